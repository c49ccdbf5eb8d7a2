"""Moving-horizon estimation as in Shen et al. (2019), on the profile's circuit.

At each sample, the states over the last 20 are those that best explain the voltages, with SoC
inside 0 to 1 and an EKF's summary of all that came before. With i the current less its offset:

    soc[k] = soc[k-1] - i dt / capacity
    rc[k]  = i + (rc[k-1] - i) exp(-rate dt / tau)                        for each pair
    v[k]   = OCV(soc) + error - series_scale R0 i - pair_scale (R1 rc1 + R2 rc2 + R3 rc3)

The two scales and the rate stand for the paper's constant terms of R0, R1 and C1. The resistances
and the weights are read from the profile as each sample enters the window.
"""

import math

import numpy as np

from bms_service.cell.circuit import charging_rise, lookup, ocv, resistances, step_hysteresis
from bms_service.cell.model import PAIRS
from bms_service.estimators.soc import full_charge
from bms_service.estimators.soc.belief import clear, first_guess, gap_sigma, report
from bms_service.estimators.soc.mhe_solver import (
    HORIZON,
    LOG_RATE,
    OFFSET,
    PAIR_SCALE,
    PROBLEM,
    RC,
    SERIES_SCALE,
    SIZE,
    SOC,
    VOLTAGE_ERROR,
    copy_gaussian,
    find_moves,
    slot,
)
from bms_service.jit import Record, kernel

# Doubts at the start, as standard deviations.
RC_SIGMA_C = 0.3  # The cell may have been under load.
OFFSET_SIGMA_C = 0.02  # A cheap current sensor.
RATE_SIGMA = 0.5  # Of the logarithm of the pairs' speed.
SCALE_AGREEMENT = 0.8  # Age and cold raise all resistances together: their correlation.
# Drifts.
SOC_WALK = 1e-5  # Per root second.
RC_NOISE_C = 0.02  # The level of what the pairs fail to follow.
OFFSET_WALK_C = 1e-6  # Per root second.
SCALE_WALK = 0.1  # Of each scale and the rate, per root of SoC passed.
LOAD_LASTS_S = 5.0  # Snapshots further apart than this miss some of the load.
SCATTER_SAMPLES = 30.0  # The memory of how much the load varies between samples.
# The voltage's error: a part that lasts, and a part that is new in each sample.
ERROR_LASTS_S = 100.0
LASTING_RESIDUALS = 1.0
LASTING_DROP = 0.03  # A share of the resistive drop.
NOISE_V = 0.003
NOISE_DROP = 0.1

SPLINE_STEP = 0.01  # Of SoC, between the knots of the smoothed OCV.
TOLERANCE = 1e-5  # Of SoC. Gauss-Newton stops at a move below this...
MAX_ITERATIONS = 12  # ...or here, and goes on from there at the next sample.
LEAST_SCALE, MOST_SCALE, MOST_LOG_RATE = 0.1, 20.0, 2.0  # What a cell can be.

_SAMPLE = np.dtype(
    [
        ("mean_current_a", "f8"),
        ("current_a", "f8"),
        ("measured", "f8"),  # 0 in a gap, where the sensor's offset moves nothing.
        ("soc_per_a", "f8"),
        ("lags", "f8", (PAIRS,)),  # dt / tau
        ("voltage_v", "f8"),  # Less hysteresis and the charging rise.
        ("series_ohm", "f8"),
        ("pair_ohm", "f8", (PAIRS,)),
        ("lasting_v", "f8"),  # The size of the voltage error, whose state has no unit.
    ],
    align=True,
)

WINDOW = np.dtype(
    [
        ("problem", PROBLEM),
        ("samples", _SAMPLE, (HORIZON,)),  # Beside the problem's stages.
        ("joint", "f8"),  # 1 to estimate the parameters, 0 to hold them.
        ("scatter_a2", "f8"),
        ("full_charge", full_charge.STATE),
    ],
    align=True,
)


@kernel
def start(
    window: Record, belief: Record, model: Record, step: Record, soc_guess: float, sigma: float
) -> None:
    """Empty the window. Set `window.joint` first."""
    problem = window.problem
    soc, sigma = first_guess(model, step, soc_guess, sigma)
    x, p = problem.arrival.mean, problem.arrival.covariance
    for i in range(SIZE):
        x[i] = 0.0
        for j in range(SIZE):
            p[i, j] = 0.0
    x[SOC], x[SERIES_SCALE], x[PAIR_SCALE] = soc, 1.0, 1.0
    # An inferred start came from the first voltage, which the window is about to count again.
    p[SOC, SOC] = (2 * sigma if math.isnan(soc_guess) else sigma) ** 2
    for k in range(PAIRS):
        p[RC + k, RC + k] = (RC_SIGMA_C * model.capacity_ah) ** 2
    p[VOLTAGE_ERROR, VOLTAGE_ERROR] = 1.0
    scales = window.joint * model.resistance_sigma**2
    p[SERIES_SCALE, SERIES_SCALE] = p[PAIR_SCALE, PAIR_SCALE] = scales
    p[SERIES_SCALE, PAIR_SCALE] = p[PAIR_SCALE, SERIES_SCALE] = SCALE_AGREEMENT * scales
    p[LOG_RATE, LOG_RATE] = window.joint * RATE_SIGMA**2
    p[OFFSET, OFFSET] = window.joint * (OFFSET_SIGMA_C * model.capacity_ah) ** 2
    problem.first = problem.length = 0
    window.scatter_a2 = 0.0
    clear(belief)
    full_charge.forget(window.full_charge, step)
    report(belief, soc, sigma)
    if math.isnan(soc_guess):
        advance(window, belief, model, step)


@kernel
def advance(window: Record, belief: Record, model: Record, step: Record) -> None:
    problem = window.problem
    if problem.length == HORIZON:
        _forget_oldest(problem)
    _admit(window, belief, model, step)
    solve(window, model)

    x = problem.stages[slot(problem, problem.length - 1)].x
    for k in range(PAIRS):
        belief.rc_current_a[k] = x[RC + k]
    belief.resistance_scale = min(max(x[SERIES_SCALE], LEAST_SCALE), MOST_SCALE)
    belief.offset_a = x[OFFSET]
    if window.joint:
        belief.resistance_known = problem.variance[SERIES_SCALE] < (0.15 * x[SERIES_SCALE]) ** 2
        belief.offset_known = problem.variance[OFFSET] < (0.01 * model.capacity_ah) ** 2
    report(belief, x[SOC], math.sqrt(max(problem.variance[SOC], 0.0)))


@kernel
def solve(window: Record, model: Record) -> None:
    """Gauss-Newton from the present trajectory, with the step halved whenever it turns back."""
    problem = window.problem
    newest = problem.stages[slot(problem, problem.length - 1)]
    share, before = 1.0, 0.0
    for _ in range(MAX_ITERATIONS):
        for k in range(problem.length):
            at = slot(problem, k)
            if k > 0:
                previous = problem.stages[slot(problem, k - 1)]
                _linearise_step(problem.stages[at], window.samples[at], previous)
            _linearise_voltage(problem.stages[at], window.samples[at], model)
        find_moves(problem)
        move = newest.move[SOC]
        if move * before < -0.25 * before**2:
            share /= 2
        before = move
        for k in range(problem.length):
            stage = problem.stages[slot(problem, k)]
            for i in range(SIZE):
                stage.x[i] += share * stage.move[i]
        if abs(move) < TOLERANCE:
            break


@kernel
def smooth_ocv(model: Record, soc: float) -> tuple[float, float]:
    """The OCV and its slope, as a quadratic B-spline: Gauss-Newton cannot settle on a corner."""
    knot = SPLINE_STEP * np.floor(min(max(soc, 0.0), 1.0) / SPLINE_STEP + 0.5)
    below, at, above = (
        ocv(model, knot - SPLINE_STEP),
        ocv(model, knot),
        ocv(model, knot + SPLINE_STEP),
    )
    along, rise, bend = (soc - knot) / SPLINE_STEP, (above - below) / 2, above - 2 * at + below
    return at + rise * along + bend * (along**2 / 2 + 1 / 8), (rise + bend * along) / SPLINE_STEP


@kernel
def _linearise_step(stage: Record, sample: Record, previous: Record) -> None:
    x = previous.x
    current_a = sample.mean_current_a - sample.measured * x[OFFSET]
    rate = math.exp(min(max(x[LOG_RATE], -MOST_LOG_RATE), MOST_LOG_RATE))
    for i in range(SIZE):
        stage.defect[i] = x[i] - stage.x[i]
    stage.defect[SOC] -= sample.soc_per_a * current_a
    stage.decay[SOC], stage.by_offset[SOC] = 1.0, sample.measured * sample.soc_per_a
    stage.defect[VOLTAGE_ERROR] -= (1 - stage.decay[VOLTAGE_ERROR]) * x[VOLTAGE_ERROR]
    for k in range(PAIRS):
        lag, behind_a = rate * sample.lags[k], x[RC + k] - current_a
        keep = math.exp(-lag)
        stage.defect[RC + k] -= (1 - keep) * behind_a
        stage.decay[RC + k] = keep
        stage.by_offset[RC + k] = sample.measured * (keep - 1)
        stage.by_rate[RC + k] = -lag * keep * behind_a


@kernel
def _linearise_voltage(stage: Record, sample: Record, model: Record) -> None:
    x, slope = stage.x, stage.voltage.slope
    ocv_v, slope[SOC] = smooth_ocv(model, x[SOC])
    series_v, pairs_v = sample.series_ohm * (sample.current_a - x[OFFSET]), 0.0
    for k in range(PAIRS):
        pairs_v += sample.pair_ohm[k] * x[RC + k]
        slope[RC + k] = -x[PAIR_SCALE] * sample.pair_ohm[k]
    slope[VOLTAGE_ERROR], slope[OFFSET] = sample.lasting_v, x[SERIES_SCALE] * sample.series_ohm
    slope[SERIES_SCALE], slope[PAIR_SCALE] = -series_v, -pairs_v
    drop_v = x[SERIES_SCALE] * series_v + x[PAIR_SCALE] * pairs_v
    predicted_v = ocv_v + sample.lasting_v * x[VOLTAGE_ERROR] - drop_v
    stage.voltage.residual = sample.voltage_v - predicted_v


@kernel
def _forget_oldest(problem: Record) -> None:
    """Fold the oldest sample into the arrival cost, by the EKF's step that the solver took."""
    copy_gaussian(problem.next_arrival, problem.arrival)
    x, p = problem.arrival.mean, problem.arrival.covariance
    # The bound leaves with its sample, so keep what it showed: the likeliest state inside it.
    excess = x[SOC] - min(max(x[SOC], 0.0), 1.0)
    if excess:
        for i in range(SIZE):
            x[i] -= excess * p[i, SOC] / p[SOC, SOC]
    for scale in (SERIES_SCALE, PAIR_SCALE):
        x[scale] = min(max(x[scale], LEAST_SCALE), MOST_SCALE)
    x[LOG_RATE] = min(max(x[LOG_RATE], -MOST_LOG_RATE), MOST_LOG_RATE)
    problem.first = slot(problem, 1)
    problem.length -= 1


@kernel
def _admit(window: Record, belief: Record, model: Record, step: Record) -> None:
    """Append a stage where the model predicts it, with its sample and its weights."""
    problem = window.problem
    at = slot(problem, problem.length)
    stage, sample = problem.stages[at], window.samples[at]
    sample.mean_current_a, sample.current_a = step.mean_current_a, step.current_a
    sample.measured = 0.0 if step.gap else 1.0
    sample.soc_per_a = step.dt_s / (3600 * step.capacity_ah)
    for k in range(PAIRS):
        sample.lags[k] = step.dt_s / model.tau_s[k]
    stage.decay[VOLTAGE_ERROR] = math.exp(-step.dt_s / ERROR_LASTS_S)
    x = stage.x
    for i in range(SIZE):
        x[i] = problem.arrival.mean[i]
    if problem.length:
        before = slot(problem, problem.length - 1)
        _linearise_step(stage, sample, problem.stages[before])
        for i in range(SIZE):
            x[i] += stage.defect[i]
        change_a = step.current_a - window.samples[before].current_a
        window.scatter_a2 += (0.5 * change_a**2 - window.scatter_a2) / SCATTER_SAMPLES
        _weigh_step(window, stage, model, step)
        belief.hysteresis = step_hysteresis(model, belief.hysteresis, x[SOC] - belief.soc)
    problem.length += 1

    soc = x[SOC]
    r0, r1, r2, r3 = resistances(model, soc, step.temperature_c)
    sample.series_ohm = r0
    sample.pair_ohm[0], sample.pair_ohm[1], sample.pair_ohm[2] = r1, r2, r3
    sample.voltage_v = step.voltage_v - lookup(model.hysteresis_v, soc) * belief.hysteresis
    sample.voltage_v -= charging_rise(model, soc, x[RC + 1])
    drop_v = r0 * step.current_a + r1 * x[RC] + r2 * x[RC + 1] + r3 * x[RC + 2]
    sample.lasting_v = math.sqrt(
        (LASTING_RESIDUALS * lookup(model.residual_v, soc)) ** 2
        + lookup(model.ocv_sigma_v, soc) ** 2
        + (LASTING_DROP * drop_v) ** 2
    )
    stage.voltage.variance = NOISE_V**2 + (NOISE_DROP * drop_v) ** 2
    stage.voltage.variance += (r0 * step.current_sigma_a) ** 2
    _linearise_voltage(stage, sample, model)
    belief.innovation_v = stage.voltage.residual

    stage.full_variance = 0.0
    if full_charge.recognise(window.full_charge, belief, model, step):
        stage.full_soc, stage.full_variance = model.full_soc, full_charge.SIGMA**2
        stage.drift[SOC] += (model.full_soc - soc) ** 2


@kernel
def _weigh_step(window: Record, stage: Record, model: Record, step: Record) -> None:
    """How far each state may stray from the model in this step, as a variance."""
    drift, soc_per_a = stage.drift, step.dt_s / (3600 * step.capacity_ah)
    passed = abs(step.mean_current_a) * soc_per_a + gap_sigma(step)
    unseen_a2 = step.current_sigma_a**2
    if step.dt_s > LOAD_LASTS_S and not step.gap:
        unseen_a2 += window.scatter_a2 * (1 - LOAD_LASTS_S / step.dt_s)
    drift[SOC] = SOC_WALK**2 * step.dt_s + gap_sigma(step) ** 2 + unseen_a2 * soc_per_a**2
    drift[SOC] += passed * (step.capacity_sigma_ah / step.capacity_ah) ** 2
    level_a = (RC_SIGMA_C if step.gap else RC_NOISE_C) * model.capacity_ah
    for k in range(PAIRS):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        drift[RC + k] = (1 - keep**2) * level_a**2 + (1 - keep) ** 2 * unseen_a2
    drift[VOLTAGE_ERROR] = 1 - stage.decay[VOLTAGE_ERROR] ** 2
    drift[OFFSET] = window.joint * step.dt_s * (OFFSET_WALK_C * model.capacity_ah) ** 2
    for i in (SERIES_SCALE, PAIR_SCALE, LOG_RATE):
        drift[i] = window.joint * passed * SCALE_WALK**2
