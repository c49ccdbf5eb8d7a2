"""The cell as the moving-horizon problem sees it, with its derivatives.

With i the current less the sensor's offset, and for each RC pair:

    soc[k] = soc[k-1] - i dt / capacity
    rc[k]  = pair_scale i + (rc[k-1] - pair_scale i) exp(-rate dt / tau)
    v[k]   = OCV(soc) + errors - series_scale R0 i - R1 rc1 - R2 rc2 - R3 rc3

The two scales and the rate stand for the constant terms of R0, R1 and C1 in Shen et al. (2019).
pair_scale is on the pairs' input, so that it never multiplies a noisy state, which would bias it.
"""

import math
from typing import Annotated

import numpy as np

from bms_service.cell.circuit import ocv
from bms_service.cell.model import PAIRS
from bms_service.estimators import snapshots
from bms_service.estimators.others.guess import Past
from bms_service.estimators.others.mhe.solver import (
    HORIZON,
    LOG_RATE,
    OCV_ERROR,
    OFFSET,
    PAIR_SCALE,
    RC,
    SERIES_SCALE,
    SIZE,
    SOC,
    VOLTAGE_ERROR,
    Problem,
    Stage,
)
from bms_service.jit import Record, kernel
from bms_service.records import Floats, Rows, Struct


class Sample(Struct):
    mean_current_a: float
    pair_current_a: Annotated[Floats, PAIRS]  # The mean over the time that each pair remembers.
    measured: float  # 0 in a gap, where the sensor's offset moves nothing.
    soc_per_a: float
    lags: Annotated[Floats, PAIRS]  # dt / tau
    current_a: float
    voltage_v: float  # Less hysteresis and the charging rise.
    series_ohm: float
    pair_ohm: Annotated[Floats, PAIRS]
    error_v: float  # The sizes of the two errors, whose states have no unit.
    ocv_error_v: float
    spacing: float  # Of SoC, between the knots of the smoothed OCV.


"""A stage's constants, fixed as its sample enters the window."""


class Window(Struct):
    problem: Problem
    samples: Annotated[Rows[Sample], HORIZON]  # Beside the problem's stages.
    joint: float  # 1 to estimate the parameters, 0 to hold them.
    past: Past
    load: snapshots.Snapshots


@kernel
def smooth_ocv(model: Record, soc: float, spacing: float) -> tuple[float, float]:
    """The OCV and its slope, as a quadratic B-spline: Gauss-Newton cannot settle on a corner."""
    knot = spacing * np.floor(soc / spacing + 0.5)
    below, at, above = ocv(model, knot - spacing), ocv(model, knot), ocv(model, knot + spacing)
    along, rise, bend = (soc - knot) / spacing, (above - below) / 2, above - 2 * at + below
    return at + rise * along + bend * (along**2 / 2 + 1 / 8), (rise + bend * along) / spacing


@kernel
def linearise_step(stage: Stage, sample: Sample, previous: Stage) -> None:
    """Set the stage's defect and the entries of A, about the previous stage's state."""
    x, defect = previous.x, stage.defect
    offset_a, rate = sample.measured * x[OFFSET], math.exp(x[LOG_RATE])
    for i in range(SIZE):
        defect[i] = x[i] - stage.x[i]
    defect[SOC] -= sample.soc_per_a * (sample.mean_current_a - offset_a)
    stage.decay[SOC], stage.by_offset[SOC] = 1.0, sample.measured * sample.soc_per_a
    for error in (VOLTAGE_ERROR, OCV_ERROR):
        defect[error] -= (1 - stage.decay[error]) * x[error]
    for k in range(PAIRS):
        current_a, lag = sample.pair_current_a[k] - offset_a, rate * sample.lags[k]
        keep, behind_a = math.exp(-lag), x[RC + k] - x[PAIR_SCALE] * current_a
        defect[RC + k] -= (1 - keep) * behind_a
        stage.decay[RC + k] = keep
        stage.by_offset[RC + k] = sample.measured * (keep - 1) * x[PAIR_SCALE]
        stage.by_scale[RC + k] = (1 - keep) * current_a
        stage.by_rate[RC + k] = -lag * keep * behind_a


@kernel
def linearise_voltage(stage: Stage, sample: Sample, model: Record) -> None:
    """Set the stage's voltage residual and C, about its own state."""
    x, slope = stage.x, stage.voltage.slope
    predicted_v, slope[SOC] = smooth_ocv(model, x[SOC], sample.spacing)
    series_v = sample.series_ohm * (sample.current_a - x[OFFSET])
    predicted_v -= x[SERIES_SCALE] * series_v
    slope[SERIES_SCALE], slope[OFFSET] = -series_v, x[SERIES_SCALE] * sample.series_ohm
    for k in range(PAIRS):
        predicted_v -= sample.pair_ohm[k] * x[RC + k]
        slope[RC + k] = -sample.pair_ohm[k]
    predicted_v += sample.error_v * x[VOLTAGE_ERROR] + sample.ocv_error_v * x[OCV_ERROR]
    slope[VOLTAGE_ERROR], slope[OCV_ERROR] = sample.error_v, sample.ocv_error_v
    stage.voltage.residual = sample.voltage_v - predicted_v
