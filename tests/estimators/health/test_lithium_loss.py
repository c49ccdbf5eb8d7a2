"""A simulated solar year on LFP, which never goes near empty."""

import numpy as np

from bms_service.pipeline.alarms.table import alarm_names
from testbed.health_cases import solar_year


def low_soh(rows):
    return np.array(["low_soh" in alarm_names(int(mask)) for mask in rows["alarms"]])


def test_lost_lithium_shows_as_fade_and_raises_low_soh_in_time():
    rows, capacity = solar_year(0.3, seed=2)
    assert np.abs(np.nan_to_num(rows["fade_ratio"]) - (1 - capacity)).max() <= 0.03
    assert low_soh(rows)[capacity < 0.72].all()
    assert not low_soh(rows)[capacity > 0.88].any()


def test_seasons_are_no_fade():
    rows, _ = solar_year(0.0, seed=2)
    assert np.nanmax(rows["fade_ratio"]) < 0.02
    assert not low_soh(rows).any()
