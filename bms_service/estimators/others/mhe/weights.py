"""The weights of the moving-horizon problem: the paper's P, Q and R, from the profile."""

import math

from bms_service.cell.circuit import lookup
from bms_service.cell.model import PAIRS
from bms_service.estimators import snapshots
from bms_service.estimators.joint_ekf.first_sample import worked_share
from bms_service.estimators.others.belief import first_guess, gap_sigma
from bms_service.estimators.others.guess import guess_past, weigh_guess
from bms_service.estimators.others.mhe.model import Window
from bms_service.estimators.others.mhe.solver import (
    LOG_RATE,
    OCV_ERROR,
    OFFSET,
    PAIR_SCALE,
    RC,
    SERIES_SCALE,
    SIZE,
    SOC,
    VOLTAGE_ERROR,
    Stage,
)
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel

# At the start, as standard deviations.
START_WIDEN = 3.0  # On an SoC read from the first voltage, which the window then counts again.
REST_C = 0.03  # In each pair of a cell that has just been charged.
FAST_PAIR_C = 1.0  # Further, in the two fast pairs of a working cell: they follow its peaks.
SLOW_PAIR_C = 0.1  # The slow pair follows only its mean load.
OFFSET_C = 0.06  # A cheap current sensor, or a poor one.
SCALES_APART = 0.025  # Age and cold raise all resistances together: the variance not in common.
CAPACITANCE = 0.03  # More lets a misfit of the fast pairs retune the slow one, and so move SoC.

# Drift.
SOC_WALK = 1e-5  # Per root second.
GASSING = 4.0  # Charge is lost as the charging rise grows: per root of SoC, for a rise of full_v.
PAIR_NOISE_C = 0.015  # The level of what the pairs fail to follow.
GAP_LOAD_C = 0.3  # In the pairs after a gap.
OFFSET_WALK_C = 3e-6  # Per root second.
SCALE_WALK = 0.05  # Per root of SoC passed.
RATE_WALK = 0.005

# The voltage's error: part lasts a while, part goes with SoC, and part is new in each sample.
ERROR_LASTS_S = 20.0
ERROR_DROP = 0.08  # Of the drop at the usual load.
FLOAT_C = 0.015  # A sensor cannot tell a smaller discharge from a float charge, and its rise.
OCV_ERROR_DROP = 0.03  # Of the same drop, for each unit of the profile's resistance.sigma.
NOISE_FULL_V = 0.005  # Of the charge voltage.
NOISE_RESIDUAL = 2.5  # Of the fit's residual.
NOISE_DROP = 0.8  # Of the present drop: the circuit is least true under a heavy load.

# The OCV is smoothed across the uncertainty of SoC, or its wiggles would pass for information.
SPACING_SIGMAS = 2.5
LEAST_SPACING = 0.01


@kernel
def weigh_start(window: Window, model: Record, step: Step, guess: float, sigma: float) -> None:
    """The first arrival cost."""
    x, p = window.problem.arrival.mean, window.problem.arrival.covariance
    for i in range(SIZE):
        x[i] = 0.0
        for j in range(SIZE):
            p[i, j] = 0.0
    x[SOC], sigma = weigh_guess(model, step, guess, sigma)
    p[SOC, SOC] = (sigma if x[SOC] == guess else START_WIDEN * sigma) ** 2
    read, _ = first_guess(model, step, math.nan, 0.0)
    worked, slow = worked_share(read), RC + PAIRS - 1
    past = window.past
    guess_past(past, model, step)
    x[slow] = worked * past.share * past.current_a
    for i in range(RC, RC + PAIRS):
        sigma_c = REST_C + worked * (SLOW_PAIR_C if i == slow else FAST_PAIR_C)
        p[i, i] = (sigma_c * model.capacity_ah) ** 2
    p[VOLTAGE_ERROR, VOLTAGE_ERROR] = p[OCV_ERROR, OCV_ERROR] = 1.0
    p[OFFSET, OFFSET] = window.joint * (OFFSET_C * model.capacity_ah) ** 2

    x[SERIES_SCALE] = x[PAIR_SCALE] = 1.0
    scales = window.joint * model.resistance_sigma**2
    p[SERIES_SCALE, SERIES_SCALE] = p[PAIR_SCALE, PAIR_SCALE] = scales
    p[SERIES_SCALE, PAIR_SCALE] = p[PAIR_SCALE, SERIES_SCALE] = (1 - SCALES_APART) * scales
    # The rate is 1 / (R C), so it falls as the pairs' resistance rises.
    p[LOG_RATE, LOG_RATE] = scales + window.joint * CAPACITANCE**2
    for i in (SERIES_SCALE, PAIR_SCALE):
        p[i, LOG_RATE] = p[LOG_RATE, i] = -p[i, PAIR_SCALE]


@kernel
def weigh_step(window: Window, stage: Stage, model: Record, step: Step) -> None:
    """How the errors fade in this step, and the variance by which each state may stray."""
    drift, soc_per_a = stage.drift, step.dt_s / (3600 * step.capacity_ah)
    passed = abs(step.mean_current_a) * soc_per_a
    unseen_a2 = step.current_sigma_a**2
    if not step.gap:
        unseen_a2 += snapshots.over(window.load, step, step.dt_s)[1]
    drift[SOC] = SOC_WALK**2 * step.dt_s + gap_sigma(step) ** 2 + unseen_a2 * soc_per_a**2
    drift[SOC] += passed * (step.capacity_sigma_ah / step.capacity_ah) ** 2
    level_a = (GAP_LOAD_C if step.gap else PAIR_NOISE_C) * model.capacity_ah
    for k in range(PAIRS):
        keep = math.exp(-step.dt_s / model.tau_s[k])
        drift[RC + k] = (1 - keep**2) * level_a**2 + (1 - keep) ** 2 * unseen_a2

    passed += gap_sigma(step)
    stage.decay[VOLTAGE_ERROR] = math.exp(-step.dt_s / ERROR_LASTS_S)
    stage.decay[OCV_ERROR] = math.exp(-passed / model.ocv_error_span)
    for error in (VOLTAGE_ERROR, OCV_ERROR):
        drift[error] = 1 - stage.decay[error] ** 2
    drift[OFFSET] = window.joint * step.dt_s * (OFFSET_WALK_C * model.capacity_ah) ** 2
    drift[SERIES_SCALE] = drift[PAIR_SCALE] = window.joint * passed * SCALE_WALK**2
    drift[LOG_RATE] = window.joint * passed * RATE_WALK**2


@kernel
def weigh_voltage(window: Window, at: int, model: Record, step: Step, soc_sigma: float) -> None:
    """How far to trust the voltage of the stage in slot `at`, at its predicted state."""
    stage, sample = window.problem.stages[at], window.samples[at]
    soc, total_ohm = stage.x[SOC], sample.series_ohm
    drop_v = sample.series_ohm * sample.current_a
    for k in range(PAIRS):
        total_ohm += sample.pair_ohm[k]
        drop_v += sample.pair_ohm[k] * stage.x[RC + k]
    usual_v = total_ohm * math.sqrt(window.load.spread + window.load.mean_a**2)
    residual_v = lookup(model.residual_v, soc)
    charging = stage.x[RC + 1] < FLOAT_C * model.capacity_ah
    charging_v = lookup(model.charging_v, soc) if charging else 0.0

    sample.error_v = math.hypot(residual_v, ERROR_DROP * usual_v)
    sample.ocv_error_v = math.hypot(
        lookup(model.ocv_sigma_v, soc), OCV_ERROR_DROP * model.resistance_sigma * usual_v
    )
    stage.voltage.variance = (
        (NOISE_FULL_V * model.full_v) ** 2
        + (NOISE_RESIDUAL * residual_v) ** 2
        + (NOISE_DROP * drop_v) ** 2
        + charging_v**2
        + (total_ohm * step.current_sigma_a) ** 2
    )
    sample.spacing = max(LEAST_SPACING, min(SPACING_SIGMAS * soc_sigma, soc / 2, (1 - soc) / 2))
    passed = abs(sample.mean_current_a - stage.x[OFFSET]) * sample.soc_per_a
    stage.drift[SOC] += passed * (GASSING * charging_v / model.full_v) ** 2
