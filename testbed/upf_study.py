"""Tables 2 and 4 of Liu et al. 2018.

As in the paper, the indicator is the time from 4.0 to 3.5 V, its map is fitted on the very cell
that is scored, and the filter starts from the paper's fit of that cell (its Tables 1 and 3).

The paper states neither noise, so there are two choices. "Tabled" walks by the tables' standard
deviations. "Fitted" takes the walk of `a` from the cell's own steps of SoH, and the reading's noise
from the map's median error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bms_service.estimators.health import upf
from bms_service.jit import Record
from testbed.ageing_cells import END_OF_LIFE, Floats, Life, load

LEVELS_V = (4.0, 3.5)
SEEDS = 10


class Study(NamedTuple):
    start: tuple[float, float, float, float]
    sigma: tuple[float, float, float, float]
    """Of the start, and of each step of the walk."""
    stride: int
    """Discharges to one of the paper's cycles."""
    printed: dict[str, tuple[float, float, float]]


STUDIES = {
    "B0018": Study(
        (1.002, -0.002918, 0.000105, 0.04805),
        (0.0027, 0.00009, 0.00018, 0.01251),
        1,
        {"PF": (0.0061, 0.0392, 0.0606), "UPF": (0.0050, 0.0322, 0.0458)},
    ),
    "CS2_36": Study(
        (0.9608, -0.001386, -0.001432, 0.03466),  # The main term first, as in Table 1.
        (0.0023, 0.000092, 0.000546, 0.00238),
        5,
        {"PF": (0.0155, 0.0503, 0.0935), "UPF": (0.0107, 0.0385, 0.0374)},
    ),
}


def tiedvd_s(life: Life) -> Floats:
    """The time that each discharge took from the upper level to the lower."""
    log, found = life.log, []
    for end in np.searchsorted(log.time_s, life.end_time_s, side="right"):
        loaded = log.current_a[:end][-1000:] > 0.5 * life.rated_ah
        last = int(np.flatnonzero(loaded)[-1])
        first = int(np.flatnonzero(~loaded[:last])[-1])
        rows = slice(end - len(loaded) + first, end - len(loaded) + last + 1)
        falling_v = np.minimum.accumulate(log.voltage_v[rows])
        upper_s, lower_s = np.interp(np.negative(LEVELS_V), -falling_v, log.time_s[rows])
        found.append(lower_s - upper_s)
    return np.array(found)


def mapped(indicator_s: Floats, soh: Floats) -> Floats:
    """Equation 32 by least squares: SoH = b0 + b1 HI + b2 ln(HI)."""
    basis = np.column_stack([np.ones(len(soh)), indicator_s, np.log(indicator_s)])
    return np.asarray(basis @ np.linalg.lstsq(basis, soh)[0])


def plain_update(state: Record, cycle: float, reading: float, sigma: float) -> None:
    """The plain particle filter: step blindly, then weigh by the likelihood."""
    random = np.random.default_rng([state["seed"], int(cycle)])
    p = state["particles"]
    for name in "abcd":
        p[name] += random.normal(0, state["walk"]["sigma"][name], len(p))
    soh = p["a"] * np.exp(p["b"] * cycle) + p["c"] * np.exp(p["d"] * cycle)
    fit = np.log(p["weight"] + 1e-300) - ((reading - soh) / sigma) ** 2 / 2
    p["weight"] = np.exp(fit - fit.max()) / np.exp(fit - fit.max()).sum()
    if 1 / np.sum(p["weight"] ** 2) < upf.RESAMPLE_BELOW:
        upf.resample(state)


FILTERS: dict[str, Callable[[Record, float, float, float], None]] = {
    "PF": plain_update,
    "UPF": upf.update,
}


def run(study: Study, name: str, fitted: bool, readings: Floats, soh: Floats, seed: int) -> Floats:
    """Mean error, maximum error and mean width of the 95 % interval (equations 42, 40 and 43)."""
    state = np.zeros(1, upf.UPF)[0]
    state["seed"], state["walk"]["sigma"] = seed, study.sigma
    upf.scatter(state, np.array(study.start, upf.CURVE)[()])
    errors, rows = readings - soh, []
    reading_sigma = float(1.4826 * np.median(abs(errors)) if fitted else np.std(errors))
    for cycle, reading in enumerate(readings, 1):
        FILTERS[name](state, float(cycle), reading, reading_sigma)
        rows.append(upf.estimate(state, float(cycle)))
        if fitted:
            state["walk"]["sigma"]["a"] = np.std(np.diff(soh))
    found, sigma = np.transpose(rows)
    return np.array([np.mean(abs(found - soh)), np.max(abs(found - soh)), 3.92 * sigma.mean()])


def measure(cell: str, fitted: bool) -> dict[str, Floats]:
    """Each filter's figures, as means over the seeds."""
    life, study = load(cell), STUDIES[cell]
    scored = slice(study.stride - 1, life.crossing(END_OF_LIFE), study.stride)
    soh = life.soh[scored]
    readings = mapped(tiedvd_s(life)[scored], soh)
    return {
        name: np.mean(
            [run(study, name, fitted, readings, soh, seed) for seed in range(SEEDS)], axis=0
        )
        for name in FILTERS
    }
