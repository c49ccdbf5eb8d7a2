"""The measured cells, the ways in which their logs are spoiled, and how SoC is scored."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.profile import Chemistry
from bms_service.telemetry.log import Log

DATA = Path(__file__).parents[2] / "shared" / "data"
SETTLING_S = 600.0
SCENARIOS = ("clean", "mid", "cheap", "bias", "sparse-10", "sparse-60")
SPARSE_STARTS = 5


class Cell(NamedTuple):
    folder: str
    chemistry: Chemistry
    capacity_ah: float
    fit: tuple[str, ...]
    test: tuple[str, ...]
    further: tuple[str, ...] = ()
    """More files that the fit did not use, several of them colder than its logs."""
    drives: tuple[str, ...] = ()
    """Those on which capacity is scored, from a wrong rating."""


CELLS = {
    "Panasonic": Cell(
        "panasonic_18650pf", "li-ion", 2.997,
        fit=("hppc_25c", "cycle1_25c", "cycle1_10c", "cycle1_0c", "cycle1_m10c"),
        test=("us06_25c", "us06_10c", "us06_0c", "la92_25c", "la92_10c", "la92_m10c", "hwfet_25c",
              "udds_0c"),
        further=("cycle2_25c", "cycle2_10c", "hwfetb_25c", "hwfet_10c", "hwfet_m10c", "la92_0c",
                  "udds_m10c", "cycle2_0c", "cycle2_m10c", "hwfet_0c", "us06_m10c"),
        drives=("us06_25c", "la92_25c", "hwfet_25c", "hwfetb_25c", "cycle2_25c"),
    ),
    "CALCE": Cell(
        "calce_inr18650_20r", "li-ion", 2.157,
        fit=("step_25c", "dst_0c", "dst_25c", "dst_45c"),
        test=("fuds_0c", "fuds_25c", "us06_25c", "us06_45c", "bjdst_25c"),
        further=("fuds_45c", "us06_0c", "bjdst_0c", "bjdst_45c"),
        drives=("fuds_25c", "us06_25c", "bjdst_25c"),
    ),
    "LFP": Cell(
        "plett_a123", "lfp", 2.0602,
        fit=("ocv_25c", "ocvcharge_25c", "dyn_5c", "dyn_25c"),
        test=("dyn_15c", "dyn_35c", "dyn_45c"),
        further=("dyn_m5c",),
        drives=("dyn_15c", "dyn_35c"),
    ),
    "Lead-acid": Cell(
        "sulzer_lead_acid_12v", "lead-acid", 19.9,
        fit=("cycling_24c:first",),
        test=("cycling_24c:second",),
    ),
}  # fmt: skip
FITTED = CELLS | {
    # No built-in profile has seen this cell.
    "LFP-26650": Cell(
        "kawakita_a123_26650", "lfp", 2.52,
        fit=("dyn_20_25c", "dyn_10_m15c"), test=(), further=("dyn_10_5c", "udds_25c"),
    )
}  # fmt: skip


class Score(NamedTuple):
    """All in points of SoC, or in percent."""

    rmse: float
    coverage: float
    width: float


def rows_of(log: Log, rows: slice) -> Log:
    return Log(log.name, *(None if column is None else column[rows] for column in log[1:]))


@functools.cache
def load(cell: Cell, name: str) -> Log:
    """One of the cell's files, or with `:first` or `:second` after its name, that half of it."""
    stem, _, half = name.partition(":")
    table = np.loadtxt(DATA / "charge" / cell.folder / f"{stem}.csv", delimiter=",", skiprows=1)
    log = Log(name, *table.T.copy())
    middle = int(np.searchsorted(log.time_s, (log.time_s[0] + log.time_s[-1]) / 2))
    return rows_of(
        log, {"": slice(None), "first": slice(middle), "second": slice(middle, None)}[half]
    )


def cheap(log: Log, capacity_ah: float, seed: int = 0) -> Log:
    """Current: gain +1 %, offset 0.02C, noise 0.005C. Voltage: 2 mV of noise, in steps of 4 mV."""
    random, size = np.random.default_rng(seed), len(log.time_s)
    return log._replace(
        current_a=1.01 * log.current_a + capacity_ah * random.normal(0.02, 0.005, size),
        voltage_v=0.004 * np.round(random.normal(log.voltage_v, 0.002) / 0.004),
    )


def spoil(log: Log, scenario: str, capacity_ah: float) -> list[Log]:
    """A scenario's runs: one or, for a sparse one, five with different first rows."""
    if scenario == "clean":
        return [log]
    if scenario == "mid":
        return [rows_of(log, slice(len(log.time_s) // 3, None))]
    if scenario == "cheap":
        return [cheap(log, capacity_ah)]
    if scenario == "bias":
        return [log._replace(current_a=log.current_a + 0.1 * capacity_ah)]
    every = int(scenario.removeprefix("sparse-"))
    firsts = range(0, every, every // SPARSE_STARTS)
    return [rows_of(cheap(log, capacity_ah), slice(first, None, every)) for first in firsts]


def score(log: Log, estimates: NDArray[np.void], discharge_only: bool = False) -> Score:
    """Score rows of soc, soc_low and soc_high, one for each row of the log. NaN is a miss."""
    assert log.soc_ref is not None
    scored = log.time_s >= log.time_s[0] + SETTLING_S
    if discharge_only:
        scored &= log.current_a > 0.1 * log.current_a.max()
    truth, rows = log.soc_ref[scored], estimates[scored]
    return Score(
        100 * float(np.sqrt(np.nanmean((rows["soc"] - truth) ** 2))),
        100 * float(np.mean((rows["soc_low"] <= truth) & (truth <= rows["soc_high"]))),
        100 * float(np.nanmean(rows["soc_high"] - rows["soc_low"])),
    )
