"""The default estimator: an EKF over SoC, the circuit, the sensor and the model's own error."""

import math

import numpy as np

from bms_service.cell.circuit import (
    charging_rise,
    lookup,
    ocv,
    ocv_slope,
    resistances,
    step_hysteresis,
)
from bms_service.estimators.soc import full_charge
from bms_service.estimators.soc.belief import clear, first_guess, gap_sigma, report
from bms_service.jit import Record, kernel

SOC, RC1, RC2, RC3, SCALE, OFFSET, ERROR, SHAPE = range(8)
N = 8

STATE = np.dtype(
    [
        ("mean", "f8", (N,)),
        ("covariance", "f8", (N, N)),
        ("sensitivity", "f8", (N,)),
        ("cross", "f8", (N,)),
        ("full_charge", full_charge.STATE),
    ],
    align=True,
)


@kernel
def _lag(p: Record, row: int, keep: float, from_offset: float, noise: float) -> None:
    for k in range(N):
        p[row, k] = keep * p[row, k] + from_offset * p[OFFSET, k]
    for k in range(N):
        p[k, row] = keep * p[k, row] + from_offset * p[k, OFFSET]
    p[row, row] += noise


@kernel
def _correct(state: Record, innovation: float, noise: float) -> None:
    x, p, h, cross = state.mean, state.covariance, state.sensitivity, state.cross
    for i in range(N):
        cross[i] = 0.0
        for k in range(N):
            cross[i] += p[i, k] * h[k]
        noise += h[i] * cross[i]
    for i in range(N):
        x[i] += cross[i] * innovation / noise
        for k in range(N):
            p[i, k] -= cross[i] * cross[k] / noise
    x[SOC] = min(max(x[SOC], -0.02), 1.02)
    x[SCALE] = min(max(x[SCALE], 0.1), 20.0)


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    x, p = state.mean, state.covariance
    for i in range(N):
        x[i] = 0.0
        for k in range(N):
            p[i, k] = 0.0
    x[SOC], sigma = first_guess(model, step, soc_guess, guess_sigma)
    x[SCALE] = 1.0
    p[SOC, SOC] = (sigma * (2 if math.isnan(soc_guess) else 1)) ** 2
    for k in (RC1, RC2, RC3):
        p[k, k] = (0.3 * model.capacity_ah) ** 2
    p[SCALE, SCALE] = model.resistance_sigma**2
    p[OFFSET, OFFSET] = (0.03 * model.capacity_ah) ** 2
    p[ERROR, ERROR] = p[SHAPE, SHAPE] = 1.0
    clear(belief)
    full_charge.forget(state.full_charge, step)
    report(belief, x[SOC], sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    x, p, h = state.mean, state.covariance, state.sensitivity
    seen = 0.0 if step.gap else 1.0
    mean_a = seen * (step.mean_current_a - x[OFFSET])
    per_amp = step.dt_s / (3600 * step.capacity_ah)
    change = -mean_a * per_amp
    x[SOC] += change
    noise = gap_sigma(step) ** 2 + 1e-10 * step.dt_s + (step.current_sigma_a * per_amp) ** 2
    noise += abs(change) * (step.capacity_sigma_ah / step.capacity_ah) ** 2
    _lag(p, SOC, 1.0, seen * per_amp, noise)
    for k in range(3):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        x[RC1 + k] = mean_a + keep * (x[RC1 + k] - mean_a)
        _lag(p, RC1 + k, keep, seen * (keep - 1), (1 - keep**2) * (0.02 * model.capacity_ah) ** 2)
    keep = math.exp(-step.dt_s / 40)
    x[ERROR] *= keep
    _lag(p, ERROR, keep, 0.0, 1 - keep**2)
    keep = math.exp(-(abs(change) + gap_sigma(step)) / model.ocv_error_span)
    x[SHAPE] *= keep
    _lag(p, SHAPE, keep, 0.0, 1 - keep**2)
    p[SCALE, SCALE] += 0.01 * abs(change)
    p[OFFSET, OFFSET] += 1e-12 * min(step.dt_s, 1e6) * model.capacity_ah**2
    belief.hysteresis = step_hysteresis(model, belief.hysteresis, change)

    soc = x[SOC]
    r0, r1, r2, r3 = resistances(model, soc, step.temperature_c)
    drop_v = r0 * (step.current_a - x[OFFSET]) + r1 * x[RC1] + r2 * x[RC2] + r3 * x[RC3]
    h[SOC] = ocv_slope(model, soc, math.sqrt(p[SOC, SOC]) + 0.005)
    h[RC1], h[RC2], h[RC3] = -x[SCALE] * r1, -x[SCALE] * r2, -x[SCALE] * r3
    h[SCALE], h[OFFSET] = -drop_v, x[SCALE] * r0
    h[ERROR], h[SHAPE] = lookup(model.residual_v, soc), lookup(model.ocv_sigma_v, soc)
    predicted_v = ocv(model, soc) + lookup(model.hysteresis_v, soc) * belief.hysteresis
    predicted_v += charging_rise(model, soc, x[RC2]) - x[SCALE] * drop_v
    predicted_v += h[ERROR] * x[ERROR] + h[SHAPE] * x[SHAPE]
    belief.innovation_v = step.voltage_v - predicted_v
    _correct(state, belief.innovation_v, h[ERROR] ** 2 + (0.1 * drop_v) ** 2 + 4e-6)
    if full_charge.recognise(state.full_charge, belief, model, step):
        for k in range(N):
            h[k] = 1.0 if k == SOC else 0.0
        p[SOC, SOC] += (model.full_soc - x[SOC]) ** 2
        _correct(state, model.full_soc - x[SOC], full_charge.SIGMA**2)

    for k in range(3):
        belief.rc_current_a[k] = x[RC1 + k]
    belief.resistance_scale, belief.offset_a = x[SCALE], x[OFFSET]
    belief.resistance_known = p[SCALE, SCALE] < (0.15 * x[SCALE]) ** 2
    belief.offset_known = p[OFFSET, OFFSET] < (0.01 * model.capacity_ah) ** 2
    report(belief, x[SOC], math.sqrt(p[SOC, SOC]))
