"""A few rows of the scoreboard, given only what an owner knows, held to their limits."""

import itertools

import numpy as np
import pytest

from testbed import health_cases, logs, scoring
from testbed.support import needs_data
from tests.estimators.plant import alarms

pytestmark = needs_data


def scored(group, name):
    (entry,) = (each for each in logs.catalogue() if (each.group, each.name) == (group, name))
    log = entry.read()
    rows = scoring.run(log, **entry.settings)
    return rows[:, 0], scoring.score_soc(rows, scoring.truth_of(entry, log, rows))


@pytest.fixture(scope="module")
def home():
    return scored("pylontech_home", "module1 plain")


@pytest.fixture(scope="module")
def used():
    return list(itertools.islice(health_cases.used_cells(), 0, None, 5))


def test_soc_of_a_solar_home(home):
    rows, (error, coverage, width, bad) = home
    assert error <= 2
    assert coverage >= 90
    assert width <= 8
    assert bad < 1
    assert 44 <= rows["capacity_ah"][-1] <= 56


def test_a_solar_home_has_an_soh_within_60_days(home):
    rows, _ = home
    then = rows[np.searchsorted(rows["time_s"], rows["time_s"][0] + 60 * logs.DAY_S)]
    assert then["soh_high"] - then["soh_low"] <= 0.2


def test_soc_over_a_cells_life():
    _, (_, coverage, _, bad) = scored("life", "nasa_b0018")
    assert coverage >= 80
    assert bad < 1


def test_soh_of_used_lfp_cells_after_one_discharge(used):
    errors = [health_cases.used_cell(log)["soh"][-1] - soh for _, log, soh in used]
    assert np.mean(np.abs(errors) <= 0.025) >= 0.9


def test_used_lfp_cells_that_stop_short_are_not_misjudged(used):
    for name, log, soh in used:
        rows = health_cases.used_cell(log, stop_soc=0.3)
        assert scoring.score_soh(rows[-1:], np.array([soh])).bad == 0, name
        assert soh <= 0.88 or "low_soh" not in alarms(rows), name


def test_the_weak_cell_of_a_string_of_used_cells_is_named():
    soh = {name: soh for name, _, soh in health_cases.used_cells()}
    weak = min(soh, key=lambda name: abs(soh[name] - 0.77))
    sound = [name for name in soh if soh[name] > 0.92][:3]
    log = health_cases.used_string([*sound[:2], weak, sound[2]])
    rows = scoring.run(log, profile="lfp", capacity_ah=health_cases.USED_AH)
    assert ["weak_cell" in alarms(cell) for cell in rows.T] == [False, False, True, False]
