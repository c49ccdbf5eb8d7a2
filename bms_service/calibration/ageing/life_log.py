"""Find the full discharges in a life log, with the kernels that will later measure its siblings."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.profile import Profile
from bms_service.estimators import ageing
from bms_service.estimators.signals import AGEING, BELIEF, STEP
from bms_service.estimators.soc import coulomb
from bms_service.jit import Record, kernel
from bms_service.telemetry.log import Log

GAP_PERIODS = 5.0
MIN_GAP_S = 30.0
PERIOD_SAMPLES = 5  # The usual period is the median of this many intervals either side.
POSSIBLE = (0.4, 1.15)  # Of the cut-off, and of the charge voltage.

_CELL = np.dtype(
    [
        ("soc", coulomb.STATE),
        ("belief", BELIEF),
        ("state", ageing.STATE),
        ("wear", ageing.WEAR),
        ("ageing", AGEING),
    ],
    align=True,
)


class FullDischarge(NamedTuple):
    cycles: float
    soh: float
    curve: Record
    """A `DISCHARGE` record."""


def full_discharges(log: Log, profile: Profile, model: Record) -> list[FullDischarge]:
    steps = _steps(log, model)
    if not len(steps):
        return []
    cell = np.zeros(1, _CELL)[0]
    prior = ageing.build_prior(profile.model_copy(update={"ageing": None}), model)
    ageing.start(cell["state"], cell["wear"], cell["ageing"], prior, model, np.uint64(0))
    coulomb.start(cell["soc"], cell["belief"], model, steps[0], math.nan, math.nan)
    found, row = [], 0
    while (row := _next_count(cell, prior, model, steps, row)) > 0:
        state, wear = cell["state"], cell["wear"]
        found.append(
            FullDischarge(
                cycles=float(cell["ageing"]["cycles"]),
                soh=float(state["counted"]),
                curve=wear["discharge"].copy(),
            )
        )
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
def _next_count(cell: Record, prior: Record, model: Record, steps: Record, first: int) -> int:
    """Step on until a discharge has been counted. Returns the next row, or 0 at the end."""
    counts = cell.state.counts
    for row in range(first, len(steps)):
        step = steps[row]
        step.capacity_ah = cell.ageing.counting_capacity_ah
        coulomb.advance(cell.soc, cell.belief, model, step)
        ageing.advance(cell.state, cell.wear, cell.ageing, prior, model, cell.belief, step)
        if cell.state.counts > counts:
            return row + 1
    return 0
