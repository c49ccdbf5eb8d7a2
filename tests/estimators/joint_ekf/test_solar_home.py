"""A solar home on LFP, given only its chemistry and rating."""

import numpy as np
import pytest

from testbed.logs import DAY_S, drawn_ah, with_cheap_sensor
from tests.estimators.plant import RATED_AH, alarms, biased, duty, house, run, score, words


@pytest.mark.parametrize("absorption_v", [3.45, 3.5])
def test_a_healthy_cell_that_fills_each_day_is_tracked(absorption_v):
    log = house(14, absorption_v=absorption_v)
    rows = run(log)
    error, coverage, width, bad = score(log, rows)
    assert error <= 2
    assert coverage >= 90
    assert width <= 10
    assert bad == 0
    assert not alarms(rows)


def test_a_night_load_is_no_offset():
    assert np.nanmax(np.abs(run(house(14))["current_offset_a"])) < 0.002 * RATED_AH


def test_a_cheap_sensors_offset_is_found_between_full_charges():
    log = with_cheap_sensor(house(14), RATED_AH)
    rows = run(log)
    assert rows["current_offset_a"][-1, 0] == pytest.approx(0.02 * RATED_AH, rel=0.05)
    error, coverage, _, bad = score(log, rows, from_day=7)
    assert error <= 3
    assert coverage >= 90
    assert bad == 0


def test_five_minute_samples_learn():
    log = biased(house(14), offset_a=2.0).rows(slice(None, None, 10))
    rows = run(log)
    assert words(rows[:, 0], "profile") == ["generic", "learned"]
    assert rows["current_offset_a"][-1, 0] == pytest.approx(2.0, abs=0.5)
    error, coverage, _, _ = score(log, rows, from_day=7)
    assert error <= 3
    assert coverage >= 90


@pytest.mark.parametrize("offset_a", [0.0, 2.0])
def test_cycles_equals_the_count(offset_a):
    log = house(14)
    counted = np.diff(drawn_ah(log)).clip(0).sum() / RATED_AH
    rows = run(log._replace(current_a=log.current_a + offset_a))
    assert rows["cycles"][-1, 0] == pytest.approx(counted, rel=0.05)


@pytest.mark.parametrize(("absorption_v", "seed"), [(3.45, 4), (3.52, 5)])
def test_a_bank_with_a_biased_shunt_and_a_balancer(absorption_v, seed):
    log = biased(house(7, cells=16, absorption_v=absorption_v, balancer_c=0.6 / 280, seed=seed))
    rows = run(log)
    each = np.array([score(log._replace(soc=log.soc[:, k]), rows[:, k]) for k in range(16)])
    error, coverage, width, bad = each.T
    assert error.max() <= 2
    assert coverage.min() >= 90
    assert width.max() <= 10
    assert not bad.any()
    assert not alarms(rows)


def test_a_cell_that_never_reaches_full_follows_its_string_with_one_offset():
    log = duty(*[(8, -0.1), (16, 0.03)] * 8, soc=(0.6, 0.6, 0.6, 0.52))
    assert log.soc[:, 3].max() < 0.94
    rows = run(biased(log, offset_a=2.0))
    assert rows["current_offset_a"][-1] == pytest.approx(2.0, abs=0.5)
    assert np.ptp(rows["current_offset_a"][-1]) < 0.1
    error, coverage, _, bad = score(log._replace(soc=log.soc[:, 3]), rows[:, 3], from_day=3)
    assert error <= 4
    assert coverage >= 90
    assert bad == 0


def test_a_balancer_is_no_offset():
    """Only the leading cell is monitored, and 2 A bleed from it at the top."""
    string = duty(*[(9, -0.1), (15, 0.03)] * 8, soc=(0.68, 0.6, 0.6, 0.6), balancer_c=2 / 280)
    log = string._replace(voltage_v=string.voltage_v[:, :1], soc=string.soc[:, :1])
    assert np.ptp(string.soc[-1]) < np.ptp(string.soc[0]) - 0.03
    rows = run(log)
    assert not (np.abs(rows["current_offset_a"][log.time_s > 2 * DAY_S]) > 0.5).any()
    error, _, _, bad = score(log, rows)
    assert error <= 2
    assert bad == 0
