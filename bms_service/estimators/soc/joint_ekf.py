"""The default estimator: an EKF over SoC, the circuit, the sensor and the model's own error.

joint_state.py lists the states. Charge is counted at every sample, and the voltage is weighed
once in a few seconds, so that a faster source costs little more and claims no more.
"""

import math

from bms_service.cell.circuit import ocv_slope, resistances
from bms_service.cell.model import PAIRS
from bms_service.estimators.soc import full_charge, kalman, load, zero
from bms_service.estimators.soc.belief import (
    UNKNOWN_SIGMA,
    clear,
    gap_sigma,
    read_voltage,
    report,
)
from bms_service.estimators.soc.guess import weigh_guess, worked_share
from bms_service.estimators.soc.joint_correct import correct
from bms_service.estimators.soc.joint_predict import count, forget, slow_sigma, spread
from bms_service.estimators.soc.joint_state import (
    ERROR,
    GAIN,
    HYSTERESIS,
    OFFSET,
    RC1,
    RC3,
    SCALE,
    SHAPE,
    SLOW,
    SOC,
    STATE,
    bound,
    open_block,
)  # fmt: skip
from bms_service.estimators.soc.joint_trust import IDLE_C
from bms_service.jit import Record, kernel

__all__ = ["STATE", "advance", "start"]

BLOCK_S = 3.5
"""The least time between corrections: well inside the fastest RC pair's."""
IDLE_BLOCK_S, IDLE_GROWTH = 120.0, 0.01
"""At rest it grows to this, by this share of the filter's age. Weeks of needless corrections would
let the sensor's noise walk the estimate along what the voltage cannot tell apart."""
WIDENING = 1.9
"""On an SoC read from one voltage, since the filter goes on to weigh that same voltage."""
RELAXING_C, RELAXING_SOC = 0.7, 0.2
"""A cell at rest may still be relaxing from this load, which may hide this much SoC at most."""
LONG_GAP_SIGMA = 0.15
"""After a gap that adds more doubt than this, the SoC is read afresh."""
PATIENCE_S = 1800.0
"""So it is when the voltage has been disputed, or has refuted the SoC, for this long."""
RC_GUESS, USUAL_C, USUAL_TIMES = 0.6, 0.1, 7.0
"""The load before the first sample is taken as this share of its current, plus a usual load, but
that at most this many times the current."""
RC_RESTED_C, RC_WORKED_C = 0.012, 0.22
"""The doubt in the RC currents of a full cell, and what is added for one that was at work."""
RC_DOUBT = 0.3
"""And beside those, this share of the load that is assumed."""
WORKED_HYSTERESIS, HYSTERESIS_SIGMA = 0.9, 1.2
"""A cell that is found part full leans this far towards the discharge branch."""
OFFSET_C = 0.02
"""The offset of a usual sensor."""
SENSOR_GAIN = 0.02
"""The count is never surer than this: sensors and capacities drift with temperature."""
CARRIED_OFFSET_C, CARRIED_AGE_S = 0.003, 1e6
"""The doubt in an offset that was known before this start, and the age that it is given."""
KNOWN_OFFSET_C, KNOWN_SCALE = 0.01, 0.1
"""The doubts below which the offset and the resistance are reported."""


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    """An offset that `belief` knows is kept: it belongs to the sensor, which has not changed."""
    carried = belief.offset_known
    offset_sigma_a = (CARRIED_OFFSET_C if carried else OFFSET_C) * model.capacity_ah
    kalman.restart(state, OFFSET, belief.offset_a if carried else 0.0, offset_sigma_a)
    state.offset_age_s = CARRIED_AGE_S if carried else 0.0
    kalman.restart(state, SCALE, 1.0, model.resistance_sigma)
    kalman.restart(state, SLOW, 0.0, slow_sigma(model))
    state.capacity_ah = step.capacity_ah
    kalman.restart(state, GAIN, 0.0, _gain_sigma(step))
    soc, sigma = weigh_guess(model, step, soc_guess, guess_sigma)
    guessed = soc == soc_guess
    _place(state, model, step, soc, sigma if guessed else _widen(model, step, soc, sigma))
    state.misfit = state.fault_soc = state.passed = 0.0
    state.blind = False
    zero.forget(state.zero, carried)
    load.forget(state.load, step)
    full_charge.forget(state.full_charge, step)
    clear(belief)
    _tell(state, belief, model)
    report(belief, soc, guess_sigma if guessed else sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    if step.capacity_ah != state.capacity_ah:
        _take_capacity(state, step)
        bound(state, model)
    if belief.full and step.voltage_v >= model.float_v:
        # The current now only makes gas: it says nothing of the charge, or of the sensor.
        _place(state, model, step, model.full_soc, full_charge.SIGMA)
    elif max(state.disputed_s, state.refuted_s) > PATIENCE_S:
        state.blind = step.current_a == 0
        _read_afresh(state, model, step, UNKNOWN_SIGMA)
    elif step.gap:
        _cross_gap(state, model, step)
    else:
        if not state.zero.heard and zero.watch(state.zero, model, step, state.load.last_a):
            _hear_zero(state, model)
        count(state, model, step)
        if state.block.dt_s >= _block_s(state, model):
            spread(state, model, _gain_sigma(step))
            belief.innovation_v = correct(state, model, step.temperature_c)
            open_block(state.block)
        belief.busy_next = state.block.dt_s + step.dt_s >= BLOCK_S
    if full_charge.recognise(state.full_charge, belief, model, step):
        _hear_full(state, model)
    _tell(state, belief, model)


@kernel
def _block_s(state: Record, model: Record) -> float:
    x = state.mean
    if max(abs(x[RC1]), abs(x[RC3])) > IDLE_C * model.capacity_ah:
        return BLOCK_S
    return float(min(BLOCK_S + IDLE_GROWTH * state.offset_age_s, IDLE_BLOCK_S))


@kernel
def _gain_sigma(step: Record) -> float:
    return float(max(step.capacity_sigma_ah / step.capacity_ah, SENSOR_GAIN))


@kernel
def _take_capacity(state: Record, step: Record) -> None:
    """Mix a new capacity with the one that GAIN implied. Both saw the same data, so the doubt is
    that of a mixture, not of two measurements."""
    own = (1 + state.mean[GAIN]) * step.capacity_ah / state.capacity_ah - 1
    own_variance = state.covariance[GAIN, GAIN]
    new_variance = _gain_sigma(step) ** 2
    kept = new_variance / (new_variance + own_variance + 1e-12)
    variance = kept * own_variance + (1 - kept) * (new_variance + kept * own**2)
    kalman.restart(state, GAIN, kept * own, math.sqrt(variance))
    state.capacity_ah = step.capacity_ah


@kernel
def _widen(model: Record, step: Record, soc: float, sigma: float) -> float:
    """The doubt to start with, for an SoC that was read from one voltage."""
    _, r1, r2, r3 = resistances(model, soc, step.temperature_c)
    relaxing_v = (r1 + r2 + r3) * worked_share(soc) * RELAXING_C * model.capacity_ah
    slope = ocv_slope(model, 0.5, 0.3) + 1e-3
    return math.hypot(WIDENING * sigma, min(relaxing_v / slope, RELAXING_SOC))


@kernel
def _place(state: Record, model: Record, step: Record, soc: float, sigma: float) -> None:
    """Set the states that depend on the cell's recent past, which is unknown."""
    kalman.restart(state, SOC, soc, min(sigma, 1.5 * UNKNOWN_SIGMA))
    worked, current_a = worked_share(soc), abs(step.current_a)
    past_a = RC_GUESS * current_a + min(USUAL_C * model.capacity_ah, USUAL_TIMES * current_a)
    past_a = math.copysign(worked * past_a, step.current_a)
    rc_sigma_a = (RC_RESTED_C + RC_WORKED_C * worked) * model.capacity_ah
    for k in range(PAIRS):
        kalman.restart(state, RC1 + k, past_a, math.hypot(rc_sigma_a, RC_DOUBT * past_a))
    kalman.restart(state, HYSTERESIS, 1 - (1 + WORKED_HYSTERESIS) * worked, HYSTERESIS_SIGMA)
    kalman.restart(state, ERROR, 0.0, 1.0)
    kalman.restart(state, SHAPE, 0.0, 1.0)
    state.disputed_s = state.refuted_s = state.floor_soc = 0.0
    open_block(state.block)


@kernel
def _read_afresh(state: Record, model: Record, step: Record, prior_sigma: float) -> None:
    soc, sigma = read_voltage(model, step, state.mean[SOC], prior_sigma)
    _place(state, model, step, soc, min(_widen(model, step, soc, sigma), max(prior_sigma, sigma)))
    load.forget(state.load, step)


@kernel
def _cross_gap(state: Record, model: Record, step: Record) -> None:
    x, p = state.mean, state.covariance
    sigma = math.sqrt(p[SOC, SOC] + gap_sigma(step) ** 2)
    if gap_sigma(step) > LONG_GAP_SIGMA:
        _read_afresh(state, model, step, sigma)
        return
    p[SOC, SOC] = sigma**2
    forget(state, ERROR, 0.0, 1.0)
    forget(state, SHAPE, math.exp(-gap_sigma(step) / model.ocv_error_span), 1.0)
    for k in range(PAIRS):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        x[RC1 + k] += (1 - keep) * (step.current_a - x[OFFSET] - x[RC1 + k])
        kalman.fade(state, RC1 + k, keep, RC_WORKED_C * model.capacity_ah + abs(step.current_a))
    state.disputed_s = 0.0


@kernel
def _hear_zero(state: Record, model: Record) -> None:
    offset_a, sigma_a = zero.weigh(state.zero, model)
    kalman.measure(state, OFFSET, offset_a - state.mean[OFFSET], sigma_a)
    bound(state, model)


@kernel
def _hear_full(state: Record, model: Record) -> None:
    """A measurement of SoC itself, which also corrects what made the count miss."""
    miss = model.full_soc - state.mean[SOC]
    state.covariance[SOC, SOC] += miss**2  # The miss may as well come from something unmodelled.
    kalman.measure(state, SOC, miss, full_charge.SIGMA)
    state.mean[SOC] = max(state.mean[SOC], model.full_soc)
    bound(state, model)


@kernel
def _tell(state: Record, belief: Record, model: Record) -> None:
    x, p = state.mean, state.covariance
    for k in range(PAIRS):
        belief.rc_current_a[k] = x[RC1 + k]
    belief.hysteresis = x[HYSTERESIS]
    belief.resistance_scale, belief.offset_a = x[SCALE], x[OFFSET]
    belief.resistance_known = p[SCALE, SCALE] < (KNOWN_SCALE * x[SCALE]) ** 2
    belief.offset_known = p[OFFSET, OFFSET] < (KNOWN_OFFSET_C * model.capacity_ah) ** 2
    report(belief, x[SOC], math.sqrt(p[SOC, SOC] + state.floor_soc**2))
