"""Logs as the circuit sees them: each voltage beside everything that it depends on."""

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.circuit import pass_current, terminal_voltage
from bms_service.cell.model import PAIRS, build_model
from bms_service.cell.profile import Profile
from bms_service.jit import Record, kernel
from bms_service.telemetry.log import Log

Array: TypeAlias = NDArray[np.float64]

INDEPENDENT_S = 60.0
"""The circuit's error lasts about this long, so rows closer than this share one row's weight."""
GAP_PERIODS = 10
SHORTEST_GAP_S = 600.0
"""An interval is a gap if it is longer than this, and than GAP_PERIODS usual intervals."""
END_SOC = 0.1
"""A log that starts this near full was last charged; this near empty, last discharged."""

_CELL = np.dtype(
    [
        ("resistance_scale", "f8"),
        ("soc", "f8"),
        ("rc_current_a", "f8", (PAIRS,)),
        ("hysteresis", "f8"),
    ]
)


class Observations(NamedTuple):
    """Rows in any order."""

    soc: Array
    temperature_c: Array
    voltage_v: Array
    current_a: Array
    rc_current_a: Array
    """A column for each RC pair."""
    hysteresis: Array
    weight: Array
    """The number of independent readings that the row is worth: about one for each minute."""

    def take(self, rows: NDArray[np.bool_] | NDArray[np.intp] | slice) -> "Observations":
        return Observations(*(column[rows] for column in self))


def join(parts: Iterable[Observations]) -> Observations:
    return Observations(*map(np.concatenate, zip(*parts, strict=True)))


def intervals(log: Log) -> tuple[Array, NDArray[np.bool_]]:
    """The time before each row, and whether the current in that time is unknown."""
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    usual_s = np.median(dt_s[dt_s > 0]) if (dt_s > 0).any() else 0.0
    return np.abs(dt_s), (dt_s < 0) | (dt_s > max(GAP_PERIODS * usual_s, SHORTEST_GAP_S))


def observe(log: Log, prior: Profile, capacity_ah: float) -> Observations:
    """Run the log's current through the circuit, and keep the rows that have a `soc_ref`."""
    soc = np.full(len(log.time_s), np.nan) if log.soc_ref is None else log.soc_ref
    dt_s, gap = intervals(log)
    cells = np.zeros(len(soc), _CELL)
    cells["hysteresis"][0] = 1.0 * (soc[0] > 1 - END_SOC) - 1.0 * (soc[0] < END_SOC)
    _drive(build_model(prior, capacity_ah), cells, np.where(gap, 0.0, log.current_a), dt_s)
    return Observations(
        soc,
        np.nan_to_num(log.temperature_c, nan=25.0),
        log.voltage_v,
        log.current_a,
        cells["rc_current_a"],
        cells["hysteresis"],
        np.clip(dt_s / INDEPENDENT_S, 1e-4, 1.0),
    ).take(np.isfinite(soc))


def predict(profile: Profile, rows: Observations, capacity_ah: float) -> Array:
    """The voltage that the profile gives for each row."""
    cells = np.ones(len(rows.soc), _CELL)
    cells["soc"] = np.clip(rows.soc, 0, 1)
    cells["rc_current_a"], cells["hysteresis"] = rows.rc_current_a, rows.hysteresis
    voltage_v = np.empty(len(cells))
    current_a, temperature_c = np.array([rows.current_a, rows.temperature_c], dtype=float)
    _voltages(build_model(profile, capacity_ah), cells, current_a, temperature_c, voltage_v)
    return voltage_v


@kernel
def _drive(model: Record, cells: Record, current_a: Array, dt_s: Array) -> None:
    for row in range(1, len(cells)):
        cells[row] = cells[row - 1]
        pass_current(model, cells[row], current_a[row], dt_s[row], model.capacity_ah)


@kernel
def _voltages(
    model: Record, cells: Record, current_a: Array, temperature_c: Array, out: Array
) -> None:
    for row in range(len(cells)):
        out[row] = terminal_voltage(model, cells[row], current_a[row], temperature_c[row])
