"""The measured life logs, the ways in which they are cut down, and how SoH is scored."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.results import Estimates
from bms_service.telemetry.log import Log
from testbed import logs
from testbed.scenarios import DATA, cheap

Floats = NDArray[np.float64]

FOLDERS = {
    "B0005": "nasa_b0005",
    "B0018": "nasa_b0018",
    "CS2_35": "calce_cs2_35",
    "CS2_36": "calce_cs2_36",
    "CS2_38": "calce_cs2_38",
    "B0025": "nasa_b0025",
    "B0029": "nasa_b0029",
}
SIBLINGS = {
    "B0005": ("B0018",),
    "B0018": ("B0005",),
    "CS2_35": ("CS2_36", "CS2_38"),
    "CS2_36": ("CS2_35", "CS2_38"),
    "CS2_38": ("CS2_35", "CS2_36"),
    "B0025": ("B0005",),  # A square-wave load.
    "B0029": ("B0005",),  # Twice the load, and 19 degrees warmer.
}
EMPTY_V = 2.7  # Both laboratories count capacity to here.
END_OF_LIFE = 0.8
UNSCORED_CYCLES = 2
DELAY_S = 600.0
PARTIAL_V = (3.45, 4.0)
WINDOW = (0.35, 0.85)
MEDIAN_CYCLES = 15


class Life(NamedTuple):
    log: Log
    end_time_s: Floats
    """Of each full discharge."""
    capacity_ah: Floats

    @property
    def rated_ah(self) -> float:
        return float(self.capacity_ah[0])

    @property
    def soh(self) -> Floats:
        return self.capacity_ah / self.rated_ah

    def crossing(self, soh: float) -> int:
        """The first discharge at which the running median of SoH is below this, or the end."""
        padded = np.pad(self.soh, MEDIAN_CYCLES // 2, constant_values=np.nan)
        windows = np.lib.stride_tricks.sliding_window_view(padded, MEDIAN_CYCLES)
        return int(np.argmax([*(np.nanmedian(windows, axis=1) < soh), True]))


class Score(NamedTuple):
    error: float
    coverage: float
    width: float


@functools.cache
def load(name: str) -> Life:
    """By its short name, or by its folder's."""
    folder = DATA / "ageing" / FOLDERS.get(name, name)
    log, ends = logs.read(folder / "life.csv.gz"), logs.table(folder / "capacity.csv")
    columns = log.time_s, log.voltage_v[:, 0], log.current_a, log.temperature_c
    return Life(Log(name, *columns), ends["end_time_s"], ends["capacity_ah"])


def keep(log: Log, rows: NDArray[np.bool_]) -> Log:
    return Log(log.name, *(column[rows] for column in log[1:5]))


def partial(life: Life) -> Log:
    """Without the rows from a discharge's first fall below 3.45 V until a charge reaches 4.0 V."""
    log = life.log
    loaded = np.abs(log.current_a) > 0.1 * life.rated_ah
    cut = loaded & (log.current_a > 0) & (log.voltage_v < PARTIAL_V[0])
    back = (log.current_a < -0.01 * life.rated_ah) & (log.voltage_v >= PARTIAL_V[1])
    row = np.arange(len(cut))
    return keep(log, np.maximum.accumulate(row * cut) <= np.maximum.accumulate(row * back))


def window(life: Life, charges: bool = True) -> Log:
    """The cheap sensor, and only the rows between 0.85 and 0.35 of each cycle's own charge."""
    log = life.log
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    out_ah = np.cumsum(log.current_a * np.where(dt_s < 1500, dt_s, 0)) / 3600
    ends = np.searchsorted(log.time_s, life.end_time_s, side="right") - 1
    rows = np.zeros(len(out_ah), bool)
    for before, end, capacity_ah in zip([0, *ends], ends, life.capacity_ah, strict=False):
        # The discharge is counted back from its end, and the charge before it from its top.
        top = end - int(np.argmax(out_ah[before:end][::-1] < out_ah[end] - 0.9 * capacity_ah))
        left = (out_ah[end] - out_ah[top:end]) / capacity_ah
        rows[top:end] = (WINDOW[0] <= left) & (left <= WINDOW[1])
        if charges:
            left = (out_ah[end] - out_ah[before:top]) / capacity_ah
            rows[before:top] = (WINDOW[0] <= left) & (left <= WINDOW[1])
    return keep(cheap(log, life.rated_ah), rows)


def at_discharges(life: Life, estimates: Estimates) -> Estimates:
    """The first estimate 600 s or more after each discharge, or the last of all."""
    rows = np.searchsorted(estimates["time_s"], life.end_time_s + DELAY_S)
    return estimates[np.minimum(rows, len(estimates) - 1)]


def score(life: Life, estimates: Estimates, first: int = 0) -> Score:
    """Over every discharge down to SoH 0.8. An unknown SoH is a miss, and counts as 1."""
    scored = (life.soh >= END_OF_LIFE) & (np.arange(len(life.soh)) >= first + UNSCORED_CYCLES)
    truth, rows = life.soh[scored], at_discharges(life, estimates)[scored]
    widths = (rows["soh_high"] - rows["soh_low"])[np.isfinite(rows["soh"])]
    return Score(
        float(np.mean(np.abs(np.nan_to_num(rows["soh"], nan=1.0) - truth))),
        100 * float(np.mean((rows["soh_low"] <= truth) & (truth <= rows["soh_high"]))),
        float(np.mean(widths)) if len(widths) else np.nan,
    )
