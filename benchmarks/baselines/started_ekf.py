"""`ekf` with the start-up of `hinf`, and a state for the current sensor's offset.

The start-up tests a given SoC against the first voltage, and allows for the load before the first
sample. The noises are those of `ekf`. An `offset_sigma_c` of 0 switches the offset state off.
"""

import math
from typing import Annotated

import numba
import numpy as np

from benchmarks.baselines import kalman
from bms_service.cell.circuit import lookup, ocv_slope, pass_current, resistances, terminal_voltage
from bms_service.cell.model import PAIRS
from bms_service.estimators.others.belief import clear, report
from bms_service.estimators.others.ekf import RC_SIGMA_C, SENSOR_SIGMA_V, SLOPE_REACH, SOC_WALK
from bms_service.estimators.others.guess import Past, guess_past, refute_guess, revise_past
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record
from bms_service.records import Floats, Struct

SOC, RC, OFFSET, SIZE = 0, 1, 1 + PAIRS, 2 + PAIRS


class State(Struct):
    covariance: Annotated[Floats, SIZE, SIZE]
    past: Past


STATE = State.dtype


def start(
    state: Record,
    belief: Belief,
    model: Record,
    step: Step,
    guess: float,
    guess_sigma: float,
    offset_sigma_c: float,
) -> None:
    soc, sigma = refute_guess(model, step, guess, guess_sigma)
    sigmas_a = model["capacity_ah"] * np.array([RC_SIGMA_C] * PAIRS + [offset_sigma_c])
    state["covariance"] = np.diag([sigma, *sigmas_a]) ** 2
    guess_past(state["past"], model, step)
    clear(belief)
    report(belief, soc, sigma)


@numba.njit
def advance(state: State, belief: Belief, model: Record, step: Step, _: float) -> None:
    p, a = state.covariance, np.eye(SIZE)
    move, q, c = np.zeros(SIZE), np.zeros(SIZE), np.zeros(SIZE)
    soc_per_a, slow = step.dt_s / (3600 * step.capacity_ah), PAIRS - 1
    pass_current(model, belief, step.mean_current_a - belief.offset_a, step.dt_s, step.capacity_ah)
    a[SOC, OFFSET], q[SOC] = soc_per_a, SOC_WALK**2 * step.dt_s
    for k in range(PAIRS):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        a[RC + k, RC + k], a[RC + k, OFFSET] = keep, keep - 1
        q[RC + k] = (1 - keep**2) * (RC_SIGMA_C * model.capacity_ah) ** 2
    if state.past.share > 0.01:
        keep = a[RC + slow, RC + slow]
        belief.rc_current_a[slow] += revise_past(state.past, belief.soc, step, soc_per_a, keep)
    kalman.predict_covariance(p, a, q)

    r0, r1, r2, r3 = resistances(model, belief.soc, step.temperature_c)
    c[SOC], c[OFFSET] = ocv_slope(model, belief.soc, SLOPE_REACH), r0
    c[RC], c[RC + 1], c[RC + 2] = -r1, -r2, -r3
    expected_v = terminal_voltage(
        model, belief, step.current_a - belief.offset_a, step.temperature_c
    )
    noise = SENSOR_SIGMA_V**2 + lookup(model.residual_v, belief.soc) ** 2
    kalman.update(move, p, c, step.voltage_v - expected_v, noise)
    for k in range(PAIRS):
        belief.rc_current_a[k] += move[RC + k]
    belief.offset_a += move[OFFSET]
    report(belief, belief.soc + move[SOC], math.sqrt(p[SOC, SOC]))
