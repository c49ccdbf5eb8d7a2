"""The demo's pack: four cells, one of them weak, in a solar home behind a cheap sensor."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.profile import load_profile
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Trace, cheap_sensor

CHEMISTRY = "li-ion"
RATED_AH = 3.0
HEALTH = (1.0, 0.98, 0.78, 0.96)
RESISTANCE_SCALE = (1.0, 1.05, 1.4, 1.1)
START_SOC = (0.97, 0.95, 0.96, 0.93)
SENSOR = cheap_sensor(RATED_AH)._replace(current_offset_a=0.005 * RATED_AH)
DT_S = 30.0
LOAD_C = (0.3, 0.9)
"""Of a capacity test, which the owner makes on each of the first days."""
TEST_DAYS = 2
NIGHT_SHARE = (0.3, 0.45)
"""Of the rating, drawn from dusk until dawn."""
LOAD_HOLDS_S = 300.0
CHARGE_C = 0.35
REST_S = 1200.0
DAY_S, NIGHT_S = 86400.0, 13 * 3600.0
DEVICE_AH = 1.1 * RATED_AH
"""The BMS's own gauge counts over this, and knows nothing of the weak cell."""


def days(dusk_s: float) -> Iterator[tuple[Trace, Trace]]:
    """Day after day from this dusk: the truth, and what the BMS read, with its own SoC."""
    random = np.random.default_rng(0)
    string = SeriesString(
        load_profile(CHEMISTRY),
        RATED_AH,
        HEALTH,
        soc=START_SOC,
        resistance_scale=RESISTANCE_SCALE,
        dt_s=DT_S,
        time_s=dusk_s,
    )

    def varying(low: float, high: float, count: int) -> NDArray[np.float64]:
        return random.uniform(low, high, count).repeat(round(LOAD_HOLDS_S / DT_S))

    for day in itertools.count():
        mean_a = RATED_AH * random.uniform(*NIGHT_SHARE) * 3600 / NIGHT_S
        parts = [string.run(mean_a * varying(0.2, 1.8, round(NIGHT_S / LOAD_HOLDS_S)))]
        parts += [string.charge(CHARGE_C * RATED_AH), string.rest(REST_S)]
        if day < TEST_DAYS:
            parts += [string.discharge(RATED_AH * varying(*LOAD_C, 30)), string.rest(REST_S)]
            parts.append(string.charge(CHARGE_C * RATED_AH))
        truth = np.concatenate([*parts, string.rest(dusk_s + (day + 1) * DAY_S - string.time_s)])
        read = SENSOR.read(truth, random)
        drawn_ah = np.cumsum(truth["current_a"][:, :1], axis=0) * DT_S / 3600
        read["soc"] = 1 - (drawn_ah - np.minimum.accumulate(drawn_ah.clip(max=0))) / DEVICE_AH
        yield truth, read


def true_soh() -> NDArray[np.float64]:
    """What each cell delivers alone, from full to its cut-off at the mean load, over rated."""
    profile, load_a = load_profile(CHEMISTRY), RATED_AH * float(np.mean(LOAD_C))
    lasted_s = [
        len(SeriesString(profile, RATED_AH, [health], resistance_scale=scale).discharge(load_a))
        for health, scale in zip(HEALTH, RESISTANCE_SCALE, strict=True)
    ]
    return np.array([seconds * load_a / (3600 * RATED_AH) for seconds in lasted_s])
