"""An EKF on the MHE's own states, weights and start-up: no horizon, and no iteration.

`joint` is 1 for the states of `joint-mhe`, and 0 for those of `mhe`.
"""

import math

import numba
import numpy as np

from benchmarks.baselines import kalman
from bms_service.estimators.others.belief import report
from bms_service.estimators.others.mhe import window as mhe
from bms_service.estimators.others.mhe.model import Window
from bms_service.estimators.others.mhe.solver import (
    LOG_RATE,
    MOVING,
    OFFSET,
    PAIR_SCALE,
    SERIES_SCALE,
    SIZE,
    SOC,
    slot,
)
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record

STATE = Window.dtype


def start(
    window: Record,
    belief: Belief,
    model: Record,
    step: Step,
    guess: float,
    guess_sigma: float,
    joint: float,
) -> None:
    window["joint"] = joint
    mhe.start(window, belief, model, step, guess, guess_sigma)
    # The first stage is linearised near where the voltage points, which is not the prior's mean.
    stage, arrival = window["problem"]["stages"][0], window["problem"]["arrival"]
    stage["voltage"]["residual"] -= stage["voltage"]["slope"] @ (arrival["mean"] - stage["x"])
    stage["x"] = arrival["mean"]
    _update(window)


@numba.njit
def advance(window: Window, belief: Belief, model: Record, step: Step, _: float) -> None:
    problem = window.problem
    mhe.admit(window, belief, model, step)
    problem.first, problem.length = slot(problem, 1), 1
    stage, p, a = problem.stages[problem.first], problem.arrival.covariance, np.eye(SIZE)
    for i in range(MOVING):
        a[i, i], a[i, OFFSET] = stage.decay[i], stage.by_offset[i]
        a[i, PAIR_SCALE], a[i, LOG_RATE] = stage.by_scale[i], stage.by_rate[i]
    kalman.predict_covariance(p, a, stage.drift)
    _update(window)
    report(belief, stage.x[SOC], math.sqrt(p[SOC, SOC]))


@numba.njit
def _update(window: Window) -> None:
    """Take the voltage, and clip the state to the MHE's bounds."""
    stage = window.problem.stages[window.problem.first]
    x, p, voltage = stage.x, window.problem.arrival.covariance, stage.voltage
    kalman.update(x, p, voltage.slope, voltage.residual, voltage.variance)
    x[SOC] = min(max(x[SOC], 0.0), 1.0)
    for scale in (SERIES_SCALE, PAIR_SCALE):
        x[scale] = min(max(x[scale], mhe.LEAST_SCALE), mhe.MOST_SCALE)
    x[LOG_RATE] = min(max(x[LOG_RATE], -mhe.MOST_LOG_RATE), mhe.MOST_LOG_RATE)
