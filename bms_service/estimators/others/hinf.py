"""The H-infinity observer of Muhammad et al. (2017): x <- f(x, i) + K(SoC) (v - h(x, i)).

K comes from a table that calibration/hinf_lmi.py solves offline. It is slow to undo a large
error, so an unknown start, a gap or a voltage that nothing else explains adds a second gain on
SoC, which fades as the error does.
"""

import math
from typing import Annotated

from bms_service.cell.circuit import (
    charging_rise,
    lookup,
    ocv,
    ocv_slope,
    resistances,
    soc_at,
    step_hysteresis,
)
from bms_service.cell.model import PAIRS
from bms_service.estimators import full_charge, snapshots
from bms_service.estimators.others.belief import UNKNOWN_SIGMA, Z95, clear, gap_sigma, report
from bms_service.estimators.others.guess import Past, guess_past, refute_guess, revise_past
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.records import Floats, Struct

SLOPE_REACH = 0.02  # Of SoC either way, to smooth the OCV table's corners.
RESCHEDULE_K = 0.2  # A change of temperature that moves the resistances by about 0.5 %.
DROP_SIGMA = 0.2  # The share of the profile's resistance.sigma that shows in the voltage.
OFFSET_C = 0.03  # The current bias that the interval allows for.
SPARSE_S = 2.0  # Samples further apart than this may miss some of the load.

ERROR_LASTS_S = 45.0  # In the start-up, samples closer than this repeat one voltage error.
UNSEEN_C = 0.5  # The sigma of the load before a start, or in a gap.
LOST_SIGMAS = 2.0  # A lasting voltage error beyond this is an error of SoC...
MOST_BIAS_C = 0.25  # ...unless this much bias and noise in the current explains it.
LIGHT_C, PATIENCE_S = 0.1, 1800.0  # A charge this weak may lift the voltage for this long.
NEGLIGIBLE = 0.003  # Of SoC. The start-up ends when its own error is below this.


class Schedule(Struct):
    row: int
    temperature_c: float
    series_ohm: float
    pair_ohm: Annotated[Floats, PAIRS]
    total_ohm: float
    slope_v: float
    hysteresis_v: float
    sigma_v: float  # Of the voltage at rest.
    unmasking: float  # A lasting voltage error over the part that the RC gains leave.
    steady_a_per_v: float  # What a lasting voltage error takes off the counted current.


class State(Struct):
    schedule: Schedule  # The circuit near the present SoC and temperature.
    dt_s: float
    settling: Annotated[Floats, PAIRS]  # 1 - exp(-dt / tau)
    steady_sigma: float  # Of the SoC error that the disturbances keep up.
    start_variance: float  # Of the SoC error from the start and from unseen current.
    unseen_a: Annotated[Floats, PAIRS]  # The sigma of each RC current from the same.
    lasting_v: float  # The voltage error, smoothed.
    disputed_s: float
    past: Past
    load: snapshots.Snapshots


STATE = State.dtype


@kernel
def start(
    state: State,
    belief: Belief,
    model: Record,
    step: Step,
    soc_guess: float,
    guess_sigma: float,
    gains: Record,
) -> None:
    soc, sigma = refute_guess(model, step, soc_guess, guess_sigma)
    state.schedule.row, state.dt_s = -1, -1.0
    # A guess that stands is left to the table's gain, which a biased sensor cannot mislead.
    state.start_variance, state.steady_sigma = (0.0, sigma) if soc == soc_guess else (sigma**2, 0.0)
    state.lasting_v = state.disputed_s = 0.0
    clear(belief)
    for k in range(PAIRS):
        state.unseen_a[k] = UNSEEN_C * model.capacity_ah
    guess_past(state.past, model, step)
    snapshots.forget(state.load, step)
    report(belief, soc, sigma)


@kernel
def advance(state: State, belief: Belief, model: Record, step: Step, gains: Record) -> None:
    near, rc_a, settling = state.schedule, belief.rc_current_a, state.settling
    soc_per_a = step.dt_s / (3600 * step.capacity_ah)
    soc = _predict(state, belief, model, step, soc_per_a)
    row = int(min(max(soc, 0.0), 1.0) * (len(gains.soc) - 1) + 0.5)
    if row != near.row or abs(step.temperature_c - near.temperature_c) > RESCHEDULE_K:
        _reschedule(near, model, gains, row, step.temperature_c)

    # The correction is implicit, so however long the step it cannot overshoot the voltage.
    drop_v = near.series_ohm * step.current_a
    loop_ohm = near.total_ohm + gains.soc[row] * near.slope_v * soc_per_a
    for k in range(PAIRS):
        drop_v += near.pair_ohm[k] * rc_a[k]
        loop_ohm += gains.rc[row, k] * near.pair_ohm[k] * settling[k]
    rest_v = step.voltage_v + drop_v - near.hysteresis_v * belief.hysteresis
    ocv_v = ocv(model, soc)
    # Noise in a small current can pass for a charge, so its rise must also show in the voltage.
    rest_v -= min(charging_rise(model, soc, rc_a[1]), max(rest_v - ocv_v, 0.0))
    belief.innovation_v = error_v = rest_v - ocv_v
    sigma_v = near.sigma_v + DROP_SIGMA * model.resistance_sigma * abs(drop_v)
    sigma_v += near.total_ohm * step.current_sigma_a

    if _disputes(state, belief, model, step, sigma_v):
        error_v, rest_v = 0.0, ocv_v

    state.lasting_v += settling[1] * (near.unmasking * error_v - state.lasting_v)
    if abs(state.lasting_v) > LOST_SIGMAS * sigma_v:
        _widen(state, model, soc, sigma_v)
    if state.start_variance > NEGLIGIBLE**2:
        soc = _start_up(state, model, step, soc, error_v, sigma_v)
        error_v = rest_v - ocv(model, soc)
    if not step.gap:
        correction_a = error_v * (1 / loop_ohm)
        soc += gains.soc[row] * soc_per_a * correction_a
        for k in range(PAIRS):
            rc_a[k] -= gains.rc[row, k] * settling[k] * correction_a
        _carry_errors(state, step, soc_per_a, sigma_v)

    if step.full:
        soc, state.start_variance, state.steady_sigma = model.full_soc, 0.0, full_charge.SIGMA
    sigma = math.sqrt(state.start_variance + state.steady_sigma**2)
    report(belief, soc, min(sigma, 2 * UNKNOWN_SIGMA))


@kernel
def _predict(state: State, belief: Belief, model: Record, step: Step, soc_per_a: float) -> float:
    """Pass the current through the circuit, allowing for what was unseen. Gives the SoC."""
    rc_a, settling, slow = belief.rc_current_a, state.settling, PAIRS - 1
    if step.dt_s != state.dt_s:
        state.dt_s = step.dt_s
        for k in range(PAIRS):
            settling[k] = -math.expm1(-step.dt_s / model.tau_s[k])
    mean_a, unseen_a, sparse = step.mean_current_a, 0.0, False
    if step.gap:
        unseen_a = UNSEEN_C * model.capacity_ah
        state.start_variance = min(state.start_variance + gap_sigma(step) ** 2, UNKNOWN_SIGMA**2)
    elif step.dt_s > SPARSE_S:
        snapshots.watch(state.load, step)
        mean_a, variance = snapshots.counted(state.load, step)
        unseen_a, sparse = math.sqrt(variance), True
        state.start_variance += variance * soc_per_a**2
    for k in range(PAIRS):
        lately_a = (
            snapshots.over(state.load, step, settling[k] * model.tau_s[k])[0] if sparse else mean_a
        )
        rc_a[k] += settling[k] * (lately_a - rc_a[k])
        # The floor keeps this out of the denormal numbers, which are slow.
        state.unseen_a[k] += settling[k] * (unseen_a + 1e-9 - state.unseen_a[k])
    if state.past.share > 0.01:
        rc_a[slow] += revise_past(state.past, belief.soc, step, soc_per_a, 1 - settling[slow])
    belief.hysteresis = step_hysteresis(model, belief.hysteresis, -mean_a * soc_per_a)
    return float(belief.soc - mean_a * soc_per_a)


@kernel
def _reschedule(
    near: Schedule, model: Record, gains: Record, row: int, temperature_c: float
) -> None:
    soc = row / (len(gains.soc) - 1)
    near.row, near.temperature_c = row, temperature_c
    r0, r1, r2, r3 = resistances(model, soc, temperature_c)
    near.series_ohm, near.total_ohm = r0, r0 + r1 + r2 + r3
    near.pair_ohm[0], near.pair_ohm[1], near.pair_ohm[2] = r1, r2, r3
    near.slope_v = ocv_slope(model, soc, SLOPE_REACH)
    near.hysteresis_v = lookup(model.hysteresis_v, soc)
    near.sigma_v = math.hypot(lookup(model.ocv_sigma_v, soc), lookup(model.residual_v, soc))
    loop_ohm = near.total_ohm
    for k in range(PAIRS):
        loop_ohm += gains.rc[row, k] * near.pair_ohm[k]
    near.unmasking = loop_ohm / near.total_ohm
    near.steady_a_per_v = gains.soc[row] / loop_ohm


@kernel
def _disputes(state: State, belief: Belief, model: Record, step: Step, sigma_v: float) -> bool:
    """For a while, set aside a voltage that a weak charge lifts too high, as sun does to LFP."""
    weak = -LIGHT_C * model.capacity_ah < step.current_a < 0
    likely_v = LOST_SIGMAS * sigma_v + state.schedule.slope_v * belief.soc_sigma
    if weak and belief.innovation_v > likely_v:
        state.disputed_s += step.dt_s
        return bool(state.disputed_s < PATIENCE_S)
    state.disputed_s = 0.0
    return False


@kernel
def _widen(state: State, model: Record, soc: float, sigma_v: float) -> None:
    """Widen the interval for a lasting voltage error. If no bias explains it, start up again."""
    near = state.schedule
    miss = min(abs(state.lasting_v) / (near.slope_v + 1e-6), UNKNOWN_SIGMA)
    state.steady_sigma = max(state.steady_sigma, miss / Z95)
    for k in range(PAIRS):
        sigma_v += near.pair_ohm[k] * state.unseen_a[k] / LOST_SIGMAS
    bias_v = near.total_ohm * MOST_BIAS_C * model.capacity_ah
    if abs(state.lasting_v) > LOST_SIGMAS * sigma_v + bias_v:
        miss = soc_at(model, ocv(model, soc) + state.lasting_v) - soc
        state.start_variance = max(state.start_variance, min(miss**2, UNKNOWN_SIGMA**2))


@kernel
def _start_up(
    state: State, model: Record, step: Step, soc: float, error_v: float, sigma_v: float
) -> float:
    """Move SoC towards the one that the voltage implies, as a scalar Kalman filter would."""
    near, sigma = state.schedule, math.sqrt(state.start_variance)
    for k in range(PAIRS):
        sigma_v += near.pair_ohm[k] * state.unseen_a[k]
    sigma_v += near.total_ohm * OFFSET_C * model.capacity_ah
    slope_v = near.slope_v
    if sigma > SLOPE_REACH:
        # The secant to the implied SoC, as a tangent would overshoot or stall on a bent curve.
        implied = soc_at(model, ocv(model, soc) + error_v)
        slope_v = ocv_slope(model, (soc + implied) / 2, max(abs(soc - implied) / 2, sigma))
    independent = min(step.dt_s / ERROR_LASTS_S, 1.0)
    seen_v2 = independent * slope_v**2 * state.start_variance
    gain = independent * slope_v * state.start_variance / (seen_v2 + sigma_v**2 + 1e-12)
    kept = 1 - gain * slope_v
    state.start_variance *= kept
    state.steady_sigma = kept * state.steady_sigma + gain * near.sigma_v
    return float(min(max(soc + gain * error_v, 0.0), 1.0))


@kernel
def _carry_errors(state: State, step: Step, soc_per_a: float, sigma_v: float) -> None:
    """Drive the observer's own slow error with lasting disturbances, which is their worst case."""
    near = state.schedule
    unrejected = 1 - near.steady_a_per_v * near.total_ohm
    miscount_a2 = (unrejected * OFFSET_C * step.capacity_ah) ** 2
    miscount_a2 += (step.mean_current_a * step.capacity_sigma_ah / step.capacity_ah) ** 2
    miscount_a2 += (near.steady_a_per_v * sigma_v) ** 2
    kept = 1 / (1 + near.steady_a_per_v * near.slope_v * soc_per_a)
    state.steady_sigma = kept * (state.steady_sigma + math.sqrt(miscount_a2) * soc_per_a)
    state.start_variance = kept**2 * state.start_variance + 1e-20
