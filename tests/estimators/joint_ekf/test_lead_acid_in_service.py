"""Four real banks, given only their chemistry and rating."""

import functools

import numpy as np
import pytest

from bms_service import Monitor
from bms_service.pipeline.alarms.conditions import SENSOR_FAULTS
from testbed import logs, scoring
from testbed.logs import DAY_S, SOUND_DAYS, STUDER_AH
from testbed.support import DATA, needs_data
from tests.estimators.plant import alarms

pytestmark = needs_data


def settings(name):
    return {"profile": "lead-acid", "capacity_ah": STUDER_AH[name], "cells_in_series": 4}


@functools.cache
def bank(name):
    return logs.read(DATA / "field" / "studer_lead_acid" / f"{name}.csv.gz")


def test_a_bank_that_starts_flat_and_is_charged_high_fits_its_profile():
    assert not alarms(scoring.run(bank("site3_2019"), **settings("site3_2019"))) - {"low_soc"}


def test_a_broken_current_reading_is_named():
    assert "unseen_current" in alarms(scoring.run(bank("site4_110ah"), **settings("site4_110ah")))


@pytest.fixture(scope="module")
def wearing_out():
    log = bank("site1")
    return scoring.run(log, **settings("site1"))[:, 0], (log.time_s - log.time_s[0]) / DAY_S


def test_a_bank_is_not_blamed_while_it_is_sound(wearing_out):
    rows, day = wearing_out
    sound = rows[day < SOUND_DAYS]
    assert not (sound["alarms"] & SENSOR_FAULTS).any()
    assert "low_soh" not in alarms(sound)
    assert np.nanmax(sound["fade_ratio"]) < 0.15


def test_a_bank_that_wears_out_is_named_before_it_fails(wearing_out):
    rows, day = wearing_out
    failing = rows[(day > 1100) & (day < 1190)]
    assert failing["fade_ratio"][-1] > 0.25
    assert "low_soh" in alarms(failing)


def test_energy_left_ends_where_the_inverter_stops():
    log, ahead = bank("site1"), 120  # Rows, of a minute each.
    monitor, voltage_v = Monitor(**settings("site1"), reserve_v=11.825), log.voltage_v[:, 0]
    promised_wh = monitor.feed(log.time_s, voltage_v, log.current_a, log.temperature_c)["energy_wh"]
    low = np.flatnonzero((voltage_v <= 47.3) & (log.current_a > 0))
    falls = low[1:][np.diff(low) > 720]
    came_wh = np.array([(voltage_v * log.current_a)[k - ahead : k].sum() / 60 for k in falls])
    assert len(falls) > 20
    assert np.mean(np.abs(promised_wh[falls - ahead] - came_wh) < 0.1 * 48 * 600) >= 0.75
