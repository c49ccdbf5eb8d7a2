"""Find the full discharges in a life log, with the kernels that will later measure its siblings."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.profile import Profile
from bms_service.estimators.joint_ekf import gauge, memory
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow, build_priors
from bms_service.estimators.signals import STEP, Ageing, Step
from bms_service.jit import Record, kernel
from bms_service.records import Rows, Struct
from bms_service.telemetry.log import Log

GAP_PERIODS = 5.0
MIN_GAP_S = 30.0
PERIOD_SAMPLES = 5  # The usual period is the median of this many intervals either side.
POSSIBLE = (0.4, 1.15)  # Of the cut-off, and of the charge voltage.


class _Cell(Struct):
    gauge: Gauge
    ageing: Ageing
    slow: Slow


class FullDischarge(NamedTuple):
    cycles: float
    soh: float
    curve: Record
    """A `Discharge` record."""


def full_discharges(log: Log, profile: Profile, model: Record) -> list[FullDischarge]:
    steps = _steps(log, model)
    if not len(steps):
        return []
    cell = np.zeros(1, _Cell.dtype)[0]
    priors = build_priors(profile.model_copy(update={"ageing": None}), model, learns=True)
    found, row = [], 0
    while (row := _next_count(cell, priors, model, steps, row)) > 0:
        health = cell["slow"]["health"]
        soh = float(health["counted"])
        found.append(FullDischarge(float(health["cycles"]), soh, health["curve"].copy()))
    return found


def _steps(log: Log, model: Record) -> NDArray[np.void]:
    """The log's possible samples, with its gaps marked. A clock that went back makes a gap."""
    from scipy.ndimage import median_filter

    lowest_v, highest_v = np.multiply(POSSIBLE, (model["empty_v"], model["full_v"]))
    kept = (lowest_v < log.voltage_v) & (log.voltage_v < highest_v)
    kept &= np.diff(log.time_s, prepend=-np.inf) != 0
    steps = np.zeros(np.count_nonzero(kept), STEP)
    dt_s = np.diff(log.time_s[kept], prepend=log.time_s[kept][:1])
    steps["dt_s"] = np.abs(dt_s)
    steps["time_s"] = np.cumsum(steps["dt_s"])
    steps["period_s"] = median_filter(steps["dt_s"], 2 * PERIOD_SAMPLES + 1)
    steps["gap"] = (dt_s < 0) | (dt_s > np.maximum(GAP_PERIODS * steps["period_s"], MIN_GAP_S))
    steps["voltage_v"] = log.voltage_v[kept]
    steps["current_a"] = log.current_a[kept]
    steps["mean_current_a"] = np.where(steps["gap"], 0.0, steps["current_a"])
    steps["temperature_c"] = np.clip(np.nan_to_num(log.temperature_c[kept], nan=25.0), -60, 125)
    return steps


@kernel
def _next_count(cell: _Cell, priors: Priors, model: Record, steps: Rows[Step], first: int) -> int:
    """Step on until a discharge has been counted. Returns the next row, or 0 at the end."""
    counts = cell.slow.health.counts
    for row in range(first, len(steps)):
        if row == 0:
            memory.resume(cell.gauge, cell.slow, priors, model, cell.ageing)
            gauge.start(cell.gauge, cell.slow, priors, model, steps[row], math.nan, 0.0)
        elif gauge.count(cell.gauge, priors.cell.tuning, model, steps[row]):
            gauge.settle(cell.gauge, cell.slow, priors, model, steps[row], cell.ageing)
        if cell.slow.health.counts > counts:
            return row + 1
    return 0
