"""LFP batteries on the plant that shares nothing with the product, and ways to watch them."""

import functools

import numpy as np

from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.results import CHOICES
from testbed import scoring, solar_plant
from testbed.logs import DAY_S, Recording
from testbed.solar_plant import House

RATED_AH = 280.0
LFP = {"profile": "lfp", "capacity_ah": RATED_AH}


@functools.cache
def house(days, **options):
    return solar_plant.simulate(House(days, **options))[0]


def duty(*spells, soc=0.6, lithium=1.0, period_s=30.0, **options):
    """Spells of (hours, C-rate). The charger holds its voltage, and the inverter stops at 0.08.

    `soc` is one value, or one for each cell of a string.
    """
    demand = np.concatenate([np.full(round(h * 3600 / period_s), float(c)) for h, c in spells])
    left, ones = lithium * np.atleast_1d(soc), np.ones(len(demand))
    settings = House(cells=len(left), period_s=float(period_s), **options)
    volts, rates, charge = solar_plant._run(settings, demand, 295.15 * ones, lithium * ones, left)
    random = np.random.default_rng(0)
    return Recording(
        period_s * np.arange(len(demand), dtype=float),
        random.normal(volts, 0.0005).round(3),
        RATED_AH * random.normal(rates, 1e-4),
        22 * ones,
        np.clip(charge / lithium, 0, 1),
    )


def biased(log, offset_a=0.3):
    return log._replace(current_a=1.01 * log.current_a + offset_a)


def run(log, **settings):
    return scoring.run(log, **LFP | settings)


def score(log, rows, from_day=1):
    later = log.time_s >= from_day * DAY_S
    return scoring.score_soc(rows[later], log.soc[later])


def alarms(rows):
    """All that were ever active."""
    return set(alarm_names(int(np.bitwise_or.reduce(rows["alarms"].ravel()))))


def words(rows, field):
    """The field's values in turn, without repeats."""
    values = rows[field]
    return [CHOICES[field][value] for value in values[np.r_[True, values[1:] != values[:-1]]]]
