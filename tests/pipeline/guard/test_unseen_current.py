import numpy as np
import pytest

from bms_service.pipeline.results import OK
from tests.pipeline.guard.plant import bad_misses, cells, first_hour, hours, house, run


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion"])
@pytest.mark.parametrize("offset_a", [0.0, 0.3])
def test_a_load_that_bypasses_the_shunt(chemistry, offset_a):
    log = cells(house(), chemistry)
    outcome = run(log._replace(current_a=np.minimum(log.current_a, 0) + offset_a), chemistry)
    assert len(outcome.raised["unseen_current"]) == 1
    assert "profile_mismatch" not in outcome.raised
    assert first_hour(outcome, "unseen_current") < 7
    assert bad_misses(outcome) < 0.01


def test_one_large_load_among_others_that_are_seen():
    log = cells(house())
    outcome = run(log._replace(current_a=log.current_a - 15 * (log.current_a > 10)))
    assert first_hour(outcome, "unseen_current") < 7


@pytest.mark.parametrize(
    ("chemistry", "current_c"),
    [("li-ion", 0.05), ("li-ion", -0.05), ("lfp", -0.05), ("lead-acid", 0.05)],
)
def test_a_steady_current_that_the_sensor_misses(chemistry, current_c):
    log = cells(
        np.repeat([0, current_c], [1500, 1000]), chemistry, soc=(0.5 + 8 * current_c,), dt_s=60
    )
    log = log.rows((log.soc[:, 0] > 0) & (log.soc[:, 0] < 1))
    assert "unseen_current" in run(log._replace(current_a=0 * log.current_a), chemistry).raised


def test_the_alarm_clears_a_day_after_the_wiring_is_mended():
    log = cells(house(2.5, 30), dt_s=30)
    log.current_a[(hours(log) < 22) & (log.current_a > 0)] = 0
    outcome = run(log)
    assert "unseen_current" in outcome.raised
    assert outcome.estimates["status"][-1] == OK


@pytest.mark.parametrize(
    ("chemistry", "share", "noise_a"), [("lfp", 0.25, 0.02), ("lfp", 0.05, 0), ("li-ion", 0.5, 0)]
)
def test_false_zeros_are_named_and_bridged(chemistry, share, noise_a):
    log = cells(house(), chemistry)
    random = np.random.default_rng(0)
    dropped = random.random(len(log.time_s)) < share
    log.current_a[dropped] = random.normal(0, noise_a, dropped.sum())
    outcome = run(log, chemistry, initial_soc=0.6)
    assert set(outcome.raised) == {"unseen_current"}
    assert bad_misses(outcome) < 0.01
    estimates, soc = outcome.estimates, outcome.true_soc
    assert np.mean((estimates["soc_low"] <= soc) & (soc <= estimates["soc_high"])) > 0.9


@pytest.mark.parametrize(("late", "hold"), [("voltage_v", 1), ("voltage_v", 30), ("current_a", 30)])
@pytest.mark.parametrize("pulse_s", [3, 200])
def test_a_load_that_really_stops_is_no_fault_however_it_is_sampled(late, hold, pulse_s):
    current_c = np.resize(np.repeat([0.3, 0.0], [pulse_s + 1, pulse_s]), 6000)
    log = cells(current_c, "li-ion", soc=(0.8,), dt_s=1)
    log.current_a[current_c == 0] = 0
    column = getattr(log, late)
    column[:] = column[np.arange(len(column)) // hold * hold]
    assert not run(log, "li-ion").raised


@pytest.mark.parametrize("chemistry", ["lfp", "li-ion", "lead-acid"])
def test_months_in_storage_are_no_fault(chemistry):
    log = cells(np.full(25000, 0.05 / 720), chemistry, soc=(1.0,), dt_s=300)
    assert not run(log._replace(current_a=0 * log.current_a), chemistry).raised
