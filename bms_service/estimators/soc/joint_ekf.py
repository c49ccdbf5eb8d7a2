"""The default estimator: an EKF over SoC, the circuit, the sensor and the model's own error."""

import math

import numpy as np

from bms_service.cell.circuit import charging_rise, lookup, ocv, resistances
from bms_service.cell.model import PAIRS
from bms_service.estimators.soc import full_charge, kalman, load
from bms_service.estimators.soc.belief import clear, first_guess, gap_sigma, read_voltage, report
from bms_service.jit import Record, kernel

SOC, RC1, RC2, RC3, HYSTERESIS, ERROR, SHAPE, OFFSET, GAIN, SCALE = range(10)
SIZE = 10

BLOCK_S = 3.5
START_WIDEN = 3.0
RC_REST_C = 0.04
RC_LOAD = 0.3
RC_MID_C = 0.25
RC_GUESS = 0.8
HEADROOM = 0.15
HYSTERESIS_SIGMA = 0.6
OFFSET_C = 0.023
OFFSET_WALK_C = 2e-6
OFFSET_TAIL = 0.008
OFFSET_TAIL_S = 5000.0
GAIN_WALK = 0.005
SCALE_WALK = 0.05
ERROR_S = 40.0
ERROR_RES = 1.3
ERROR_DROP = 0.06
ERROR_BEND = 0.7
ERROR_RISE = 0.5
ERROR_CHARGING = 0.005
WHITE_V = 0.0006
WHITE_RES = 0.45
WHITE_DROP = 0.15
SHAPE_K = 1.2
SHAPE_DROP = 0.1
SHAPE_BEYOND = 0.00003
SHAPE_S = 3e6
SOC_WALK = 1e-5
GASSING = 0.5
REACH = 1.3
REACH_MIN = 0.014
RC_SHARED = 0.5
OUTLIER_SIGMAS = 3.5
LOST_SIGMAS = 3.0
LOST_S = 1000.0
MISFIT_S = 40.0
MISFIT = 0.3
FAULT_S = 600.0
LONG_GAP_SIGMA = 0.03

BLOCK = np.dtype(
    [
        ("dt_s", "f8"),
        ("voltage_vs", "f8"),
        ("current_as", "f8"),
        ("rc_current_as", "f8", (PAIRS,)),
        ("counted_soc", "f8"),
        ("count_variance", "f8"),
        ("keep", "f8", (PAIRS,)),
        ("rc_variance", "f8", (PAIRS,)),
    ],
    align=True,
)

STATE = np.dtype(
    [
        *kalman.fields(SIZE),
        ("block", BLOCK),
        ("age_s", "f8"),
        ("capacity_ah", "f8"),
        ("misfit", "f8"),
        ("fault_soc", "f8"),
        ("load", load.STATE),
        ("full_charge", full_charge.STATE),
    ],
    align=True,
)


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    kalman.restart(state, OFFSET, 0.0, OFFSET_C * model.capacity_ah)
    kalman.restart(state, SCALE, 1.0, model.resistance_sigma)
    _take_capacity(state, step)
    soc, sigma = first_guess(model, step, soc_guess, guess_sigma)
    _place(state, model, step, soc, sigma * (START_WIDEN if math.isnan(soc_guess) else 1.0))
    state.age_s = state.misfit = state.fault_soc = 0.0
    load.forget(state.load, step)
    full_charge.forget(state.full_charge, step)
    clear(belief)
    _tell(state, belief, model)
    report(belief, soc, sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    if step.capacity_ah != state.capacity_ah:
        _take_capacity(state, step)
    if step.gap:
        _cross_gap(state, model, step)
    else:
        _count(state, model, step)
        if state.block.dt_s >= BLOCK_S:
            _spread(state, model, step)
            belief.innovation_v = _correct(state, model, step)
            _open_block(state.block)
    if full_charge.recognise(state.full_charge, belief, model, step):
        _hear_full(state, model)
    _tell(state, belief, model)


@kernel
def _open_block(block: Record) -> None:
    block.dt_s = block.voltage_vs = block.current_as = 0.0
    block.counted_soc = block.count_variance = 0.0
    for k in range(PAIRS):
        block.keep[k] = 1.0
        block.rc_current_as[k] = block.rc_variance[k] = 0.0


@kernel
def _take_capacity(state: Record, step: Record) -> None:
    state.capacity_ah = step.capacity_ah
    kalman.restart(state, GAIN, 0.0, step.capacity_sigma_ah / step.capacity_ah)


@kernel
def _place(state: Record, model: Record, step: Record, soc: float, sigma: float) -> None:
    kalman.restart(state, SOC, soc, min(sigma, 0.5))
    worked = min(max((1 - soc) / HEADROOM, 0.0), 1.0)
    rc_sigma_a = math.hypot(
        (RC_REST_C + RC_MID_C * worked) * model.capacity_ah, worked * RC_LOAD * step.current_a
    )
    for k in range(PAIRS):
        kalman.restart(state, RC1 + k, RC_GUESS * worked * step.current_a, rc_sigma_a)
    kalman.restart(state, HYSTERESIS, 1 - worked, HYSTERESIS_SIGMA)
    kalman.restart(state, ERROR, 0.0, 1.0)
    kalman.restart(state, SHAPE, 0.0, 1.0)
    _open_block(state.block)


@kernel
def _cross_gap(state: Record, model: Record, step: Record) -> None:
    x, p = state.mean, state.covariance
    sigma = math.sqrt(p[SOC, SOC] + gap_sigma(step) ** 2)
    if gap_sigma(step) > LONG_GAP_SIGMA:
        soc, read_sigma = read_voltage(model, step, x[SOC], sigma)
        _place(state, model, step, soc, min(START_WIDEN * read_sigma, max(sigma, read_sigma)))
        return
    p[SOC, SOC] = sigma**2
    for k in range(PAIRS):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        x[RC1 + k] += (1 - keep) * (step.current_a - x[OFFSET] - x[RC1 + k])
        kalman.fade(state, RC1 + k, keep, RC_MID_C * model.capacity_ah + abs(step.current_a))


@kernel
def _count(state: Record, model: Record, step: Record) -> None:
    x, block, dt_s = state.mean, state.block, step.dt_s
    load.watch(state, step)
    current_a, variance = load.over(state, step, dt_s)
    soc_per_a = dt_s / (3600 * step.capacity_ah)
    counted = (x[OFFSET] - current_a) * soc_per_a
    x[SOC] = min(max(x[SOC] + counted * (1 + x[GAIN]), -0.02), 1.005)
    block.counted_soc += counted
    block.count_variance += variance * soc_per_a**2
    if step.current_sigma_a > 0:
        doubt = step.current_sigma_a * soc_per_a
        block.count_variance += doubt * (doubt + 2 * state.fault_soc)
        state.fault_soc += doubt
    for k in range(PAIRS):
        keep = math.exp(-dt_s / model.tau_s[k])
        current_a, variance = load.over(state, step, model.tau_s[k] * (1 - keep))
        x[RC1 + k] += (1 - keep) * (current_a - x[OFFSET] - x[RC1 + k])
        block.keep[k] *= keep
        block.rc_variance[k] += variance * (1 - keep) ** 2 + step.current_sigma_a**2 * (1 - keep**2)
        block.rc_current_as[k] += x[RC1 + k] * dt_s
    block.dt_s += dt_s
    block.voltage_vs += step.voltage_v * dt_s
    block.current_as += step.current_a * dt_s


@kernel
def _spread(state: Record, model: Record, step: Record) -> None:
    x, p, block = state.mean, state.covariance, state.block
    dt_s, soc_per_a = block.dt_s, block.dt_s / (3600 * step.capacity_ah)
    moved = abs(x[RC3]) * soc_per_a
    state.age_s += dt_s
    state.fault_soc *= FAULT_S / (FAULT_S + dt_s)

    kalman.mix(state, SOC, 1.0, OFFSET, soc_per_a)
    kalman.mix(state, SOC, 1.0, GAIN, block.counted_soc)
    p[SOC, SOC] += block.count_variance + SOC_WALK**2 * dt_s
    p[SOC, SOC] += (GASSING * charging_rise(model, x[SOC], x[RC2]) / model.full_v) ** 2 * moved
    for k in range(PAIRS):
        kalman.mix(state, RC1 + k, block.keep[k], OFFSET, block.keep[k] - 1)
        p[RC1 + k, RC1 + k] += block.rc_variance[k]
    shared = -min(RC_SHARED, 0.7) * math.sqrt(block.count_variance)
    for k in (RC2, RC3):
        p[SOC, k] = p[k, SOC] = p[SOC, k] + shared * math.sqrt(block.rc_variance[k - RC1])

    hysteresis = x[HYSTERESIS] + block.counted_soc / model.hysteresis_span
    x[HYSTERESIS] = min(max(hysteresis, -1.0), 1.0)
    if hysteresis != x[HYSTERESIS]:
        kalman.fade(
            state, HYSTERESIS, 1 / (1 + abs(block.counted_soc) / model.hysteresis_span), 0.05
        )
    for index, age in (
        (ERROR, dt_s / ERROR_S),
        (SHAPE, moved / model.ocv_error_span + dt_s / SHAPE_S),
    ):
        keep = math.exp(-age)
        x[index] *= keep
        kalman.fade(state, index, keep, 1.0)

    p[SCALE, SCALE] += (SCALE_WALK * x[SCALE]) ** 2 * moved
    p[GAIN, GAIN] += GAIN_WALK**2 * moved
    young = OFFSET_TAIL_S / (OFFSET_TAIL_S + state.age_s)
    tail_a = OFFSET_TAIL * young**2 * min(abs(x[OFFSET]), 0.1 * model.capacity_ah)
    p[OFFSET, OFFSET] += ((OFFSET_WALK_C * model.capacity_ah) ** 2 + tail_a**2) * dt_s


@kernel
def _correct(state: Record, model: Record, step: Record) -> float:
    x, p, h, block = state.mean, state.covariance, state.sensitivity, state.block
    soc, scale, per_s = x[SOC], x[SCALE], 1 / block.dt_s
    r0, r1, r2, r3 = resistances(model, soc, step.temperature_c)
    through = block.rc_current_as
    drop_v = (r0 * block.current_as + r1 * through[0] + r2 * through[1] + r3 * through[2]) * per_s
    drop_v -= r0 * x[OFFSET]
    rest_v, rise_v = ocv(model, soc), charging_rise(model, soc, x[RC2])

    reach = REACH * math.sqrt(p[SOC, SOC]) + REACH_MIN
    middle = min(max(soc, 0.0), 1.0)
    low, high = max(middle - reach, 0.0), min(middle + reach, 1.0)
    low_v = ocv(model, low)
    h[SOC] = (ocv(model, high) - low_v) / (high - low)
    bend_v = low_v + h[SOC] * (soc - low) - rest_v
    h[RC1], h[RC2], h[RC3] = -scale * r1, -scale * r2, -scale * r3
    h[OFFSET], h[GAIN], h[SCALE] = scale * r0, 0.0, -drop_v
    h[HYSTERESIS] = lookup(model.hysteresis_v, soc)

    residual_v = lookup(model.residual_v, soc)
    load_a2 = state.load.spread + (state.load.mean_a - x[OFFSET]) ** 2
    charging = max(-x[RC2], 0.0) / (abs(x[RC2]) + 0.01 * model.capacity_ah)
    h[ERROR] = math.sqrt(
        (ERROR_RES * residual_v) ** 2
        + (ERROR_DROP * scale * (r0 + r1 + r2)) ** 2 * load_a2
        + (ERROR_BEND * bend_v) ** 2
        + (ERROR_RISE * rise_v + ERROR_CHARGING * model.full_v * charging) ** 2
    )
    knots = model.temperature_c
    beyond_c = max(
        knots[0] - step.temperature_c, step.temperature_c - knots[model.temperatures - 1], 0.0
    )
    h[SHAPE] = math.sqrt(
        (SHAPE_K * lookup(model.ocv_sigma_v, soc)) ** 2
        + (SHAPE_DROP * model.resistance_sigma * scale * (r2 + r3)) ** 2 * load_a2
        + (SHAPE_BEYOND * model.full_v * beyond_c) ** 2
    )
    predicted_v = rest_v + rise_v - scale * drop_v
    for index in HYSTERESIS, ERROR, SHAPE:
        predicted_v += h[index] * x[index]
    innovation_v = block.voltage_vs * per_s - predicted_v

    noise = (WHITE_V * model.full_v) ** 2 + (WHITE_RES * residual_v) ** 2 + MISFIT * state.misfit
    noise += (WHITE_DROP * scale * drop_v) ** 2 + (scale * r0 * step.current_sigma_a) ** 2
    variance = kalman.project(state) + noise
    variance = max(variance, math.sqrt(variance) * abs(innovation_v) / OUTLIER_SIGMAS)
    kalman.correct(state, innovation_v, variance, OFFSET if step.suspect else SIZE)

    left_v = innovation_v * noise / variance + h[ERROR] * x[ERROR]
    state.misfit += min(block.dt_s / MISFIT_S, 0.2) * (left_v**2 - state.misfit)
    lost = abs(x[SHAPE]) - LOST_SIGMAS
    if lost > 0:
        p[SOC, SOC] += min(lost * h[SHAPE] / (h[SOC] + 1e-3), 0.3) ** 2 * min(
            block.dt_s / LOST_S, 1.0
        )
    x[SOC] = min(max(x[SOC], -0.02), 1.005)
    x[SCALE] = min(max(x[SCALE], 0.1), 20.0)
    x[GAIN] = min(max(x[GAIN], -0.5), 1.0)
    x[HYSTERESIS] = min(max(x[HYSTERESIS], -1.0), 1.0)
    return float(innovation_v)


@kernel
def _hear_full(state: Record, model: Record) -> None:
    miss = model.full_soc - state.mean[SOC]
    for k in range(SIZE):
        state.sensitivity[k] = k == SOC
    state.covariance[SOC, SOC] += miss**2
    kalman.correct(state, miss, kalman.project(state) + full_charge.SIGMA**2, SIZE)
    state.mean[SOC] = max(state.mean[SOC], model.full_soc)


@kernel
def _tell(state: Record, belief: Record, model: Record) -> None:
    x, p = state.mean, state.covariance
    for k in range(PAIRS):
        belief.rc_current_a[k] = x[RC1 + k]
    belief.hysteresis = x[HYSTERESIS]
    belief.resistance_scale, belief.offset_a = x[SCALE], x[OFFSET]
    belief.resistance_known = p[SCALE, SCALE] < (0.1 * x[SCALE]) ** 2
    belief.offset_known = p[OFFSET, OFFSET] < (0.01 * model.capacity_ah) ** 2
    report(belief, x[SOC], math.sqrt(p[SOC, SOC]))
