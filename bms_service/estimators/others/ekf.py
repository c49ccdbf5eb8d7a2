"""The textbook EKF: SoC and the RC currents, on a model and a sensor that it takes on trust."""

import math

from bms_service.cell.circuit import lookup, ocv_slope, pass_current, resistances, terminal_voltage
from bms_service.cell.model import PAIRS
from bms_service.estimators import full_charge
from bms_service.estimators.others import kalman
from bms_service.estimators.others.belief import (
    UNKNOWN_SIGMA,
    clear,
    first_guess,
    gap_sigma,
    report,
)
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel

SOC, RC = 0, 1
SOC_WALK = 1e-4
"""SoC per root second: 0.6 points in an hour, about what a cheap sensor miscounts."""
RC_SIGMA_C = 0.3
"""The sigma of each RC current at the start, and the level that it returns to unobserved."""
SENSOR_SIGMA_V = 0.01
SLOPE_REACH = 0.02
"""The OCV's slope is taken over this much SoC either way, to smooth the table's corners."""

STATE = kalman.State.dtype


@kernel
def start(
    state: kalman.State,
    belief: Belief,
    model: Record,
    step: Step,
    soc_guess: float,
    guess_sigma: float,
) -> None:
    soc, sigma = first_guess(model, step, soc_guess, guess_sigma)
    kalman.restart(state, SOC, soc, sigma)
    for k in range(PAIRS):
        kalman.restart(state, RC + k, 0.0, RC_SIGMA_C * model.capacity_ah)
    clear(belief)
    report(belief, soc, sigma)


@kernel
def advance(state: kalman.State, belief: Belief, model: Record, step: Step) -> None:
    x, p, h = state.mean, state.covariance, state.sensitivity

    pass_current(model, belief, step.mean_current_a, step.dt_s, step.capacity_ah)
    x[SOC] = belief.soc
    unseen = gap_sigma(step) + step.current_sigma_a * step.dt_s / (3600 * step.capacity_ah)
    p[SOC, SOC] += min(SOC_WALK**2 * step.dt_s + unseen**2, UNKNOWN_SIGMA**2)
    rc_sigma_a = RC_SIGMA_C * model.capacity_ah + step.gap * abs(step.current_a)
    for k in range(PAIRS):
        x[RC + k] = belief.rc_current_a[k]
        kalman.fade(state, RC + k, math.exp(-step.dt_s / model.tau_s[k]), rc_sigma_a)

    r0, r1, r2, r3 = resistances(model, belief.soc, step.temperature_c)
    h[SOC] = ocv_slope(model, belief.soc, SLOPE_REACH)
    h[RC], h[RC + 1], h[RC + 2] = -r1, -r2, -r3
    noise = SENSOR_SIGMA_V**2 + lookup(model.residual_v, belief.soc) ** 2
    noise += (r0 * step.current_sigma_a) ** 2
    predicted_v = terminal_voltage(model, belief, step.current_a, step.temperature_c)
    belief.innovation_v = step.voltage_v - predicted_v
    kalman.correct(state, belief.innovation_v, kalman.project(state) + noise)

    if step.full:
        kalman.restart(state, SOC, model.full_soc, full_charge.SIGMA)
    for k in range(PAIRS):
        belief.rc_current_a[k] = x[RC + k]
    report(belief, x[SOC], math.sqrt(p[SOC, SOC]))
