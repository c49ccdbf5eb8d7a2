"""Tables 2 and 4 of Liu et al. 2018.

As in the paper, the indicator is the time from 4.0 to 3.5 V, its map is fitted on the very cell
that is scored, and the filter starts from the paper's fit of that cell (its Tables 1 and 3).

The paper states neither noise. "Tabled" walks by the tables' standard deviations. "Fitted" takes
the walk of `a` from the scored cell's true steps of SoH. Both take the reading's noise from the
map's error against that truth. Only "Sibling" is blind: its map and noises are another cell's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bms_service.estimators.health import draws, upf
from bms_service.jit import Record
from testbed.ageing_cells import END_OF_LIFE, SIBLINGS, Floats, Life, load

LEVELS_V = (4.0, 3.5)
SEEDS = 10
SETUPS = ("Tabled", "Fitted", "Sibling")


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


def scatter(state: Record, centre: Record) -> None:
    """Draw the particles one step of the walk away from `centre`."""
    for particle in state["particles"]:
        steps = (*draws.normals(state), *draws.normals(state))
        for name, step in zip("abcd", steps, strict=True):
            particle[name] = centre[name] + state["walk"][name] * step
        particle["weight"] = 1 / upf.PARTICLES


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


class Readings(NamedTuple):
    soh: Floats
    sigma: float
    walk: float
    """The sigma of a step in SoH, or in `a`."""


@functools.cache
def history(cell: str, stride: int) -> tuple[Floats, Floats]:
    """At each cycle: the terms of equation 32, SoH = b0 + b1 HI + b2 ln(HI), and the true SoH."""
    life = load(cell)
    scored = slice(stride - 1, life.crossing(END_OF_LIFE), stride)
    indicator_s = tiedvd_s(life)[scored]
    return np.column_stack([indicator_s**0, indicator_s, np.log(indicator_s)]), life.soh[scored]


def read(cell: str, setup: str) -> Readings:
    study = STUDIES[cell]
    terms, soh = history(SIBLINGS[cell][0] if setup == "Sibling" else cell, study.stride)
    weights = np.linalg.lstsq(terms, soh)[0]
    readings, errors = history(cell, study.stride)[0] @ weights, terms @ weights - soh
    if setup == "Tabled":
        return Readings(readings, float(np.std(errors)), study.sigma[0])
    return Readings(readings, float(1.4826 * np.median(abs(errors))), float(np.std(np.diff(soh))))


def plain_update(state: Record, cycle: float, reading: float, sigma: float) -> None:
    """The plain particle filter: step blindly, then weigh by the likelihood."""
    random = np.random.default_rng([state["seed"], int(cycle)])
    p = state["particles"]
    for name in "abcd":
        p[name] += random.normal(0, state["walk"][name], len(p))
    soh = p["a"] * np.exp(p["b"] * cycle) + p["c"] * np.exp(p["d"] * cycle)
    fit = np.log(p["weight"] + 1e-30) - ((reading - soh) / sigma) ** 2 / 2
    p["weight"] = np.exp(fit - fit.max()) / np.exp(fit - fit.max()).sum()
    if 1 / np.sum(p["weight"] ** 2) < upf.RESAMPLE_BELOW:
        upf.resample(state)


def particle_filter(
    update: Callable[[Record, float, float, float], None], study: Study, readings: Readings
) -> Floats:
    """The mean and sigma of SoH, by seed and cycle."""
    found = np.zeros((SEEDS, len(readings.soh), 2))
    for seed in range(SEEDS):
        state = np.zeros(1, upf.Filter.dtype)[0]
        state["seed"], state["walk"] = seed, study.sigma
        scatter(state, np.array(study.start, upf.Curve.dtype)[()])
        for cycle, reading in enumerate(readings.soh, 1):
            update(state, float(cycle), reading, readings.sigma)
            found[seed, cycle - 1] = upf.estimate(state, float(cycle))
            state["walk"]["a"] = readings.walk
    return found


def scalar_kalman(study: Study, readings: Readings) -> Floats:
    """SoH itself walks at random, from the same start and with the same noises."""
    mean, variance, found = study.start[0] + study.start[2], study.sigma[0] ** 2, []
    for reading in readings.soh:
        variance += readings.walk**2
        gain = variance / (variance + readings.sigma**2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        found.append((mean, np.sqrt(variance)))
    return np.array([found])


def unfiltered(_: Study, readings: Readings) -> Floats:
    return np.array([[(reading, readings.sigma) for reading in readings.soh]])


FILTERS: dict[str, Callable[[Study, Readings], Floats]] = {
    "UPF": functools.partial(particle_filter, upf.update),
    "PF": functools.partial(particle_filter, plain_update),
    "Scalar Kalman": scalar_kalman,
    "No filter": unfiltered,
}


def measure(cell: str, setup: str, name: str) -> Floats:
    """Mean error, maximum error, width (equations 42, 40 and 43) and coverage of the 95 % interval.

    Each is a mean over the seeds.
    """
    study = STUDIES[cell]
    found = FILTERS[name](study, read(cell, setup))
    error, reach = abs(found[..., 0] - history(cell, study.stride)[1]), 1.96 * found[..., 1]
    return np.array([error.mean(), error.max(1).mean(), 2 * reach.mean(), np.mean(error <= reach)])
