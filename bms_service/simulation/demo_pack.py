"""The demo's pack: four cells, one of them weak, cycled for ever behind a cheap sensor."""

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
SENSOR = cheap_sensor(RATED_AH)
DT_S = 10.0
LOAD_C = (0.3, 0.9)
LOAD_HOLDS_S = 300.0
CHARGE_C = 0.7
REST_S = 1200.0


def cycles(start_s: float) -> Iterator[tuple[Trace, Trace]]:
    """Cycle after cycle, down to the weak cell's cut-off: the truth, and what the sensor read."""
    random = np.random.default_rng(0)
    string = SeriesString(
        load_profile(CHEMISTRY),
        RATED_AH,
        HEALTH,
        soc=START_SOC,
        resistance_scale=RESISTANCE_SCALE,
        dt_s=DT_S,
        time_s=start_s,
    )
    while True:
        load_a = RATED_AH * random.uniform(*LOAD_C, size=30).repeat(round(LOAD_HOLDS_S / DT_S))
        truth = np.concatenate(
            [
                string.rest(REST_S),
                string.discharge(load_a),
                string.rest(REST_S),
                string.charge(CHARGE_C * RATED_AH),
            ]
        )
        yield truth, SENSOR.read(truth, random)


def true_soh() -> NDArray[np.float64]:
    """What each cell delivers alone, from full to its cut-off at the mean load, over rated."""
    profile, load_a = load_profile(CHEMISTRY), RATED_AH * float(np.mean(LOAD_C))
    lasted_s = [
        len(SeriesString(profile, RATED_AH, [health], resistance_scale=scale).discharge(load_a))
        for health, scale in zip(HEALTH, RESISTANCE_SCALE, strict=True)
    ]
    return np.array([seconds * load_a / (3600 * RATED_AH) for seconds in lasted_s])
