import numpy as np
import pytest

from bms_service.pipeline.alarms.table import bit
from testbed.alarms import replay, samples_of
from tests.pipeline.guard.plant import CURVES, bad_misses, cells, first_hour, house, run
from tests.pipeline.rig import alarms, pipeline


@pytest.mark.parametrize("chemistry", CURVES)
@pytest.mark.parametrize("offset_a", [0.0, 2.0, -2.0])
def test_each_chemistry_fits_its_own_profile_even_with_a_cheap_sensor(chemistry, offset_a):
    log = cells(house(3, 30), chemistry, dt_s=30)
    outcome = run(log._replace(current_a=log.current_a + offset_a), chemistry)
    assert set(outcome.raised) <= {"low_soc"}
    assert offset_a or bad_misses(outcome) < 0.01


@pytest.mark.parametrize(
    ("chemistry", "profile"),
    [
        ("lfp", "li-ion"),
        ("sodium-ion", "li-ion"),
        ("lto", "li-ion"),
        ("li-ion", "lfp"),
        ("lto", "lfp"),
        ("lfp", "lto"),
    ],
)
def test_a_wrong_chemistry_is_named_within_a_day_and_claims_nothing(chemistry, profile):
    outcome = run(cells(house(), chemistry), profile)
    assert len(outcome.raised["profile_mismatch"]) == 1
    assert first_hour(outcome, "profile_mismatch") < 24
    held = outcome.estimates[outcome.estimates["alarms"] & bit("profile_mismatch") != 0]
    assert held["time_s"][-1] == outcome.estimates["time_s"][-1]
    assert (held["soc_high"] - held["soc_low"] == 1).all()


def test_under_a_steady_load_lfp_is_told_from_li_ion_in_half_an_hour():
    outcome = run(cells(np.full(300, 0.14)), "li-ion")
    assert first_hour(outcome, "profile_mismatch") < 0.5


@pytest.mark.parametrize("chemistry", ["lfp", "lto"])
def test_a_night_load_is_enough_on_a_battery_that_never_fitted(chemistry):
    assert first_hour(run(cells(house(0.25), chemistry), "li-ion"), "profile_mismatch") < 3


def test_an_empty_cell_with_an_offset_is_cleared_by_its_first_charge():
    log = cells(np.repeat([0, -0.3], [1200, 700]), "li-ion", (0.03,))
    outcome = run(log._replace(current_a=log.current_a + 2), "li-ion")
    assert "profile_mismatch" not in alarms(outcome.estimates[-1])


@pytest.mark.parametrize("told", [14, 18])
def test_a_wrong_series_count(told):
    log = cells(house())
    log = log._replace(voltage_v=16 * log.voltage_v)
    assert "profile_mismatch" in run(log, cells_in_series=told).raised


@pytest.mark.parametrize(
    ("chemistry", "current_c", "within_h"),
    [
        ("lfp", house(0.5), 7),
        ("li-ion", np.full(500, 0.4), 1.4),
        ("li-ion", np.random.default_rng(0).uniform(0, 0.8, 100), 0.2),
    ],
    ids=["house", "steady", "restless"],
)
def test_a_capacity_in_milliamp_hours(chemistry, current_c, within_h):
    outcome = run(cells(current_c, chemistry, (0.8,)), chemistry, capacity_ah=100_000)
    assert set(outcome.raised) == {"profile_mismatch"}
    assert first_hour(outcome, "profile_mismatch") < within_h


@pytest.mark.parametrize("chemistry", CURVES)
@pytest.mark.parametrize("rate_c", [0.05, 0.15, 0.3, 0.6])
def test_steady_cycles_fit_their_own_profile(chemistry, rate_c):
    current_c = np.repeat([rate_c, -rate_c] * 2, round(0.9 / rate_c * 60))
    raised = run(cells(current_c, chemistry, (0.95,), dt_s=60), chemistry).raised
    assert set(raised) <= {"low_soc", "over_voltage"}


@pytest.mark.parametrize("size", [0.6, 1.3])
def test_a_worn_or_underrated_cell_still_fits(size):
    log = cells(house(3, 30), "li-ion", (0.45,), size=size, dt_s=30)
    assert "profile_mismatch" not in run(log, "li-ion").raised


def test_correcting_the_capacity_clears_the_alarm_at_once():
    log = cells(house(0.5))
    wrong = replay(log.rows(slice(-10)), profile="lfp", capacity_ah=100_000)
    assert "profile_mismatch" in wrong.raised
    right = pipeline(profile="lfp", capacity_ah=100)
    right.load(wrong.pipeline.dump("pack"))
    right.step(samples_of(log.rows(slice(-10, None))))
    assert not alarms(right.estimates()[0])
