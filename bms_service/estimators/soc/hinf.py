"""The H-infinity observer of Muhammad et al. (2017): x <- f(x, i) + K(SoC) (v - h(x, i)).

K comes from a table that calibration/gains_lmi.py solves offline. It is slow to undo a large
error, so a start, or a gap, adds a second gain on SoC that fades as the error does.
"""

import math

import numpy as np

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
from bms_service.estimators.soc import full_charge
from bms_service.estimators.soc.belief import UNKNOWN_SIGMA, clear, first_guess, gap_sigma, report
from bms_service.jit import Record, kernel

SLOPE_REACH = 0.02  # Of SoC either way, to smooth the OCV table's corners.
RESCHEDULE_K = 0.1  # A change of temperature that moves the resistances by about 0.3 %.
DROP_DOUBT = 0.2  # The share of the profile's resistance.sigma that shows in the voltage.
ERROR_LASTS_S = 60.0  # Samples closer than this repeat the same voltage error.
RC_SIGMA_C = 0.3  # The load that a cell may have been under before a start or in a gap.
OFFSET_C = 0.03  # The current bias that the interval allows for.
LOAD_LASTS_S = 5.0  # Snapshots further apart than this miss some of the load.
SCATTER_SAMPLES = 30.0  # The memory of how much the load varies between samples.
NEGLIGIBLE = 1e-4  # Of SoC. A start-up error below this needs no gain of its own.

_SCHEDULE = np.dtype(
    [
        ("row", "i8"),
        ("temperature_c", "f8"),
        ("series_ohm", "f8"),
        ("pair_ohm", "f8", (PAIRS,)),
        ("total_ohm", "f8"),
        ("slope_v", "f8"),
        ("hysteresis_v", "f8"),
        ("doubt_v", "f8"),  # In the voltage at rest.
        ("steady_a_per_v", "f8"),  # What a lasting voltage error takes off the counted current.
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("schedule", _SCHEDULE),  # The circuit near the present SoC and temperature.
        ("dt_s", "f8"),
        ("settling", "f8", (PAIRS,)),  # 1 - exp(-dt / tau)
        ("start_variance", "f8"),  # Of the SoC error from the start and from unseen current.
        ("start_rc_a", "f8", (PAIRS,)),  # The doubt in each RC current from the same.
        ("steady_sigma", "f8"),  # Of the SoC error that the disturbances keep up.
        ("previous_a", "f8"),
        ("scatter_a2", "f8"),
        ("full_charge", full_charge.STATE),
    ],
    align=True,
)


@kernel
def start(
    state: Record,
    belief: Record,
    model: Record,
    step: Record,
    soc_guess: float,
    guess_sigma: float,
    gains: Record,
) -> None:
    soc, sigma = first_guess(model, step, soc_guess, guess_sigma)
    state.schedule.row = -1
    state.dt_s = -1.0
    state.start_variance, state.steady_sigma = sigma**2, 0.0
    state.previous_a, state.scatter_a2 = step.current_a, 0.0
    for k in range(PAIRS):
        state.start_rc_a[k] = RC_SIGMA_C * model.capacity_ah
    clear(belief)
    full_charge.forget(state.full_charge, step)
    report(belief, soc, sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record, gains: Record) -> None:
    near, rc_a, settling = state.schedule, belief.rc_current_a, state.settling
    if step.dt_s != state.dt_s:
        state.dt_s = step.dt_s
        for k in range(PAIRS):
            settling[k] = -math.expm1(-step.dt_s / model.tau_s[k])

    soc_per_a = step.dt_s / (3600 * step.capacity_ah)
    soc = belief.soc - step.mean_current_a * soc_per_a
    row = int(min(max(soc, 0.0), 1.0) * (len(gains.soc) - 1) + 0.5)
    if row != near.row or abs(step.temperature_c - near.temperature_c) > RESCHEDULE_K:
        _reschedule(near, model, gains, row, step.temperature_c)
    belief.hysteresis = step_hysteresis(model, belief.hysteresis, -step.mean_current_a * soc_per_a)

    # The correction is implicit, so however long the step it cannot overshoot the voltage.
    drop_v = near.series_ohm * step.current_a
    loop_ohm = near.total_ohm + gains.soc[row] * near.slope_v * soc_per_a
    for k in range(PAIRS):
        rc_a[k] += settling[k] * (step.mean_current_a - rc_a[k])
        drop_v += near.pair_ohm[k] * rc_a[k]
        loop_ohm += gains.rc[row, k] * near.pair_ohm[k] * settling[k]
    beside_v = near.hysteresis_v * belief.hysteresis + charging_rise(model, soc, rc_a[1]) - drop_v
    belief.innovation_v = step.voltage_v - beside_v - ocv(model, soc)
    doubt_v = near.doubt_v + DROP_DOUBT * model.resistance_sigma * abs(drop_v)
    doubt_v += near.total_ohm * step.current_sigma_a

    _doubt_unseen_current(state, model, step, soc_per_a)
    error_v = belief.innovation_v
    if state.start_variance > NEGLIGIBLE**2:
        soc = _start_up(state, model, step, soc, step.voltage_v - beside_v, doubt_v)
        error_v = step.voltage_v - beside_v - ocv(model, soc)
    if not step.gap:
        correction_a = error_v / loop_ohm
        soc += gains.soc[row] * soc_per_a * correction_a
        for k in range(PAIRS):
            rc_a[k] -= gains.rc[row, k] * settling[k] * correction_a
        _carry_errors(state, step, soc_per_a, doubt_v)

    if full_charge.recognise(state.full_charge, belief, model, step):
        soc, state.start_variance, state.steady_sigma = model.full_soc, 0.0, full_charge.SIGMA
    sigma = math.sqrt(state.start_variance + state.steady_sigma**2)
    report(belief, soc, min(sigma, 2 * UNKNOWN_SIGMA))


@kernel
def _reschedule(near: Record, model: Record, gains: Record, row: int, temperature_c: float) -> None:
    soc = row / (len(gains.soc) - 1)
    near.row, near.temperature_c = row, temperature_c
    r0, r1, r2, r3 = resistances(model, soc, temperature_c)
    near.series_ohm, near.total_ohm = r0, r0 + r1 + r2 + r3
    near.pair_ohm[0], near.pair_ohm[1], near.pair_ohm[2] = r1, r2, r3
    near.slope_v = ocv_slope(model, soc, SLOPE_REACH)
    near.hysteresis_v = lookup(model.hysteresis_v, soc)
    near.doubt_v = math.hypot(lookup(model.ocv_sigma_v, soc), lookup(model.residual_v, soc))
    loop_ohm = near.total_ohm
    for k in range(PAIRS):
        loop_ohm += gains.rc[row, k] * near.pair_ohm[k]
    near.steady_a_per_v = gains.soc[row] / loop_ohm


@kernel
def _doubt_unseen_current(state: Record, model: Record, step: Record, soc_per_a: float) -> None:
    """Add what a gap, or the load between two snapshots, may have moved."""
    change_a = step.current_a - state.previous_a
    state.previous_a = step.current_a
    state.scatter_a2 += (0.5 * change_a**2 - state.scatter_a2) * (1 / SCATTER_SAMPLES)
    for k in range(PAIRS):
        unseen_a = RC_SIGMA_C * model.capacity_ah if step.gap else 0.0
        state.start_rc_a[k] += state.settling[k] * (unseen_a - state.start_rc_a[k])
    if step.gap:
        state.start_variance = min(state.start_variance + gap_sigma(step) ** 2, UNKNOWN_SIGMA**2)
    elif step.dt_s > LOAD_LASTS_S:
        state.start_variance += state.scatter_a2 * soc_per_a**2 * (1 - LOAD_LASTS_S / step.dt_s)


@kernel
def _start_up(
    state: Record, model: Record, step: Record, soc: float, rest_v: float, doubt_v: float
) -> float:
    """Move SoC towards the one that the voltage implies, as a scalar Kalman filter would."""
    near, sigma = state.schedule, math.sqrt(state.start_variance)
    for k in range(PAIRS):
        doubt_v += near.pair_ohm[k] * state.start_rc_a[k]
    slope_v, error_v = near.slope_v, rest_v - ocv(model, soc)
    if sigma > SLOPE_REACH:
        # The secant to the implied SoC, as a tangent would overshoot or stall on a bent curve.
        implied = soc_at(model, rest_v)
        slope_v = ocv_slope(model, (soc + implied) / 2, max(abs(soc - implied) / 2, sigma))
    independent = min(step.dt_s / ERROR_LASTS_S, 1.0)
    seen_v2 = independent * slope_v**2 * state.start_variance
    gain = independent * slope_v * state.start_variance / (seen_v2 + doubt_v**2 + 1e-12)
    kept = 1 - gain * slope_v
    state.start_variance *= kept
    state.steady_sigma = kept * state.steady_sigma + gain * near.doubt_v
    return float(min(max(soc + gain * error_v, 0.0), 1.0))


@kernel
def _carry_errors(state: Record, step: Record, soc_per_a: float, doubt_v: float) -> None:
    """Drive the observer's own slow error with lasting disturbances, which is their worst case."""
    near = state.schedule
    unrejected = 1 - near.steady_a_per_v * near.total_ohm
    miscount_a2 = (unrejected * OFFSET_C * step.capacity_ah) ** 2
    miscount_a2 += (step.mean_current_a * step.capacity_sigma_ah / step.capacity_ah) ** 2
    miscount_a2 += (near.steady_a_per_v * doubt_v) ** 2
    kept = 1 / (1 + near.steady_a_per_v * near.slope_v * soc_per_a)
    state.steady_sigma = kept * (state.steady_sigma + math.sqrt(miscount_a2) * soc_per_a)
    state.start_variance *= kept**2
