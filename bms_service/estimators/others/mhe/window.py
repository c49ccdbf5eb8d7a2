"""Moving-horizon estimation as in Shen et al. (2019).

At each sample, the states over the last 20 are those that best explain the voltages, with SoC
inside 0 to 1 and an EKF's summary of all that came before.
"""

import math

from bms_service.cell.circuit import charging_rise, lookup, resistances, step_hysteresis
from bms_service.cell.model import PAIRS
from bms_service.estimators import full_charge, snapshots
from bms_service.estimators.others.belief import clear, first_guess, report
from bms_service.estimators.others.mhe.model import (
    Sample,
    Window,
    linearise_step,
    linearise_voltage,
)
from bms_service.estimators.others.mhe.solver import (
    HORIZON,
    LOG_RATE,
    OFFSET,
    PAIR_SCALE,
    RC,
    SERIES_SCALE,
    SIZE,
    SOC,
    Problem,
    copy_gaussian,
    find_moves,
    slot,
)
from bms_service.estimators.others.mhe.weights import weigh_start, weigh_step, weigh_voltage
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.records import Floats

TOLERANCE = 1e-5  # Of SoC. Gauss-Newton stops at a move below this...
MAX_ITERATIONS = 12  # ...or here, and goes on from there at the next sample.
LEAST_SCALE, MOST_SCALE, MOST_LOG_RATE = 0.1, 20.0, 2.0  # What a cell can be.
KNOWN_SCALE, KNOWN_OFFSET_C = 0.1, 0.01  # A parameter is reported below this sigma.


@kernel
def start(
    window: Window, belief: Belief, model: Record, step: Step, soc_guess: float, sigma: float
) -> None:
    """Open a window on this one sample. Set `window.joint` first."""
    problem = window.problem
    problem.first = problem.length = 0
    weigh_start(window, model, step, soc_guess, sigma)
    snapshots.forget(window.load, step)
    clear(belief)
    soc, sigma = first_guess(model, step, soc_guess, sigma)
    report(belief, soc, math.sqrt(problem.arrival.covariance[SOC, SOC]))
    admit(window, belief, model, step)
    report(belief, soc, sigma)


@kernel
def advance(window: Window, belief: Belief, model: Record, step: Step) -> None:
    problem = window.problem
    admit(window, belief, model, step)
    solve(window, model)

    x = problem.stages[slot(problem, problem.length - 1)].x
    for k in range(PAIRS):
        belief.rc_current_a[k] = x[RC + k] / x[PAIR_SCALE]
    belief.resistance_scale, belief.offset_a = x[SERIES_SCALE], x[OFFSET]
    if window.joint:
        variance = problem.variance
        belief.resistance_known = variance[SERIES_SCALE] < (KNOWN_SCALE * x[SERIES_SCALE]) ** 2
        belief.offset_known = variance[OFFSET] < (KNOWN_OFFSET_C * model.capacity_ah) ** 2
    report(belief, x[SOC], math.sqrt(max(problem.variance[SOC], 0.0)))


@kernel
def solve(window: Window, model: Record) -> None:
    """Gauss-Newton from the present trajectory, with the step halved whenever it turns back."""
    problem = window.problem
    newest = problem.stages[slot(problem, problem.length - 1)]
    share, before = 1.0, 0.0
    for _ in range(MAX_ITERATIONS):
        for k in range(problem.length):
            at = slot(problem, k)
            if k > 0:
                previous = problem.stages[slot(problem, k - 1)]
                linearise_step(problem.stages[at], window.samples[at], previous)
            linearise_voltage(problem.stages[at], window.samples[at], model)
        find_moves(problem)
        move = newest.move[SOC]
        if move * before < -0.25 * before**2:
            share /= 2
        before = move
        for k in range(problem.length):
            stage = problem.stages[slot(problem, k)]
            for i in range(SIZE):
                stage.x[i] += share * stage.move[i]
            _keep_plausible(stage.x)
        if abs(move) < TOLERANCE:
            break


@kernel
def admit(window: Window, belief: Belief, model: Record, step: Step) -> None:
    """Append a stage where the model predicts it, with its sample and its weights."""
    problem = window.problem
    if problem.length == HORIZON:
        _forget_oldest(problem)
    at = slot(problem, problem.length)
    stage, sample = problem.stages[at], window.samples[at]
    x, variance = stage.x, problem.arrival.covariance[SOC, SOC]
    for i in range(SIZE):
        x[i] = problem.arrival.mean[i]
    stage.full_variance = 0.0
    if problem.length:
        _take_current(window, sample, model, step)
        weigh_step(window, stage, model, step)
        linearise_step(stage, sample, problem.stages[slot(problem, problem.length - 1)])
        for i in range(SIZE):
            x[i] += stage.defect[i]
        variance = stage.drift[SOC]
        passed = sample.mean_current_a * sample.soc_per_a
        belief.hysteresis = step_hysteresis(model, belief.hysteresis, -passed)
        if step.full:
            stage.full_soc, stage.full_variance = model.full_soc, full_charge.SIGMA**2
            stage.drift[SOC] += (model.full_soc - x[SOC]) ** 2
    if step.gap or not problem.length:
        # The search starts, and the resistances are read, near where the voltage points.
        implied, sigma = first_guess(model, step, math.nan, 0.0)
        x[SOC] += (implied - x[SOC]) * variance / (variance + sigma**2)
    problem.length += 1

    r0, r1, r2, r3 = resistances(model, x[SOC], step.temperature_c)
    sample.series_ohm, sample.current_a = r0, step.current_a
    sample.pair_ohm[0], sample.pair_ohm[1], sample.pair_ohm[2] = r1, r2, r3
    rise_v = charging_rise(model, x[SOC], x[RC + 1] / x[PAIR_SCALE])
    hysteresis_v = lookup(model.hysteresis_v, x[SOC]) * belief.hysteresis
    sample.voltage_v = step.voltage_v - hysteresis_v - rise_v
    weigh_voltage(window, at, model, step, max(belief.soc_sigma, math.sqrt(variance)))
    linearise_voltage(stage, sample, model)
    belief.innovation_v = stage.voltage.residual


@kernel
def _take_current(window: Window, sample: Sample, model: Record, step: Step) -> None:
    sample.measured = 0.0 if step.gap else 1.0
    sample.soc_per_a = step.dt_s / (3600 * step.capacity_ah)
    if not step.gap:
        snapshots.watch(window.load, step)
    sample.mean_current_a = sample.measured * snapshots.counted(window.load, step)[0]
    for k in range(PAIRS):
        sample.lags[k] = step.dt_s / model.tau_s[k]
        remembered_a, _ = snapshots.over(window.load, step, min(step.dt_s, model.tau_s[k]))
        sample.pair_current_a[k] = sample.measured * remembered_a


@kernel
def _forget_oldest(problem: Problem) -> None:
    """Fold the oldest sample into the arrival cost, by the EKF's step that the solver took."""
    copy_gaussian(problem.next_arrival, problem.arrival)
    x, p = problem.arrival.mean, problem.arrival.covariance
    # The bound leaves with its sample, so keep what it showed: the likeliest state inside it.
    excess = x[SOC] - min(max(x[SOC], 0.0), 1.0)
    if excess:
        for i in range(SIZE):
            x[i] -= excess * p[i, SOC] / p[SOC, SOC]
    _keep_plausible(x)
    problem.first = slot(problem, 1)
    problem.length -= 1


@kernel
def _keep_plausible(x: Floats) -> None:
    for scale in (SERIES_SCALE, PAIR_SCALE):
        x[scale] = min(max(x[scale], LEAST_SCALE), MOST_SCALE)
    x[LOG_RATE] = min(max(x[LOG_RATE], -MOST_LOG_RATE), MOST_LOG_RATE)
