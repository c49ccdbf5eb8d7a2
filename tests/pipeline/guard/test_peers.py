import numpy as np
import pytest

from bms_service.pipeline.results import OK
from tests.pipeline.guard.plant import bad_misses, cells, cells_with, first_hour, hours, house, run
from tests.pipeline.rig import alarms


def string(chemistry="lfp", count=4, days=1.0, dt_s=10.0, **options):
    options = {"soc": [0.6] * count, **options}
    return cells(house(days, dt_s), chemistry, dt_s=dt_s, **options)


@pytest.mark.parametrize(
    ("chemistry", "count", "dt_s", "errors_v"),
    [
        ("lfp", 4, 10, {1: 0.5, 2: -0.5}),
        ("lfp", 4, 300, {0: -0.5, 1: 0.5}),
        ("lfp", 24, 30, {19: 0.15, 20: -0.15}),
        ("lfp", 3, 10, {2: -0.2}),
        ("li-ion", 4, 10, {0: -0.3}),
        ("lfp", 4, 10, {1: -3.3, 2: 3.3}),  # A broken wire: neither reading is possible.
    ],
)
def test_a_cell_with_a_loose_tap_carries_on_from_its_string(chemistry, count, dt_s, errors_v):
    log = string(chemistry, count, dt_s=dt_s)
    sound = run(log, chemistry).estimates[-count:]
    for cell, error_v in errors_v.items():
        log.voltage_v[(hours(log) > 18) & (hours(log) < 20), cell] += error_v
    outcome = run(log, chemistry)
    assert cells_with(outcome, "cell_tap") == set(errors_v)
    assert set(outcome.raised) == {"cell_tap"}
    assert first_hour(outcome, "cell_tap") < 18 + 5 * dt_s / 3600 + 0.01
    estimates = outcome.estimates
    during = estimates[np.abs(estimates["time_s"] - log.time_s[0] - 19.8 * 3600) <= dt_s / 2]
    assert set(during["cell"]) == set(range(count))
    assert np.ptp(during["soc"]) < 0.03
    assert (during["soc_low"] < log.soc[hours(log) >= 19.8][0]).all()
    assert (during["soc_high"] > log.soc[hours(log) >= 19.8][0]).all()
    assert (estimates["status"][-count:] == OK).all()
    assert estimates["soc"][-count:] == pytest.approx(sound["soc"], abs=0.02)


def test_a_tap_that_is_loose_from_the_start_opposes_its_neighbour():
    log = string(days=0.1)
    log.voltage_v[:, 1:3] += (-0.2, 0.2)
    assert cells_with(run(log), "cell_tap") == {1, 2}


@pytest.mark.parametrize(
    ("chemistry", "error_v"), [("li-ion", -0.13), ("lfp", -0.13), ("li-ion", 0.2)]
)
def test_a_reading_that_is_always_off_is_named(chemistry, error_v):
    log = string(chemistry, days=2)
    log.voltage_v[:, 0] += error_v
    outcome = run(log, chemistry)
    assert cells_with(outcome, "cell_spread") == cells_with(outcome, "cell_tap") == {0}
    assert first_hour(outcome, "cell_spread") < 6
    assert alarms(outcome.estimates[-4]) == {"cell_tap"}


@pytest.mark.parametrize("chemistry", ["li-ion", "lead-acid", "sodium-ion"])
def test_a_cell_that_really_is_emptier_is_no_bad_tap(chemistry):
    outcome = run(string(chemistry, days=2, soc=(0.6, 0.6, 0.35, 0.6)), chemistry)
    assert cells_with(outcome, "cell_spread") == {2}
    assert "cell_tap" not in outcome.raised
    assert bad_misses(outcome) < 0.01


def test_a_cell_that_sags_more_under_a_long_load_is_no_bad_tap():
    log = cells(np.repeat([0, 1.0], [10, 300]), soc=[0.98] * 4, ohm_ah=(0.05, 0.05, 0.35, 0.05))
    assert "cell_tap" not in run(log).raised


def test_of_two_cells_neither_is_blamed_for_its_tap():
    outcome = run(string("lead-acid", soc=(0.6, 0.3)), "lead-acid")
    assert cells_with(outcome, "cell_spread") == {0, 1}
    assert "cell_tap" not in outcome.raised


@pytest.mark.parametrize("dt_s", [5, 60, 300])
def test_a_healthy_bank_may_fan_out_at_both_knees(dt_s):
    random = np.random.default_rng(5)
    current_c = np.repeat(
        [-0.2, 0, 0.3, 0, -0.3], np.array([7200, 1800, 11400, 1800, 9000]) // dt_s
    )
    soc, size = random.uniform(0.57, 0.6, 16), random.uniform(0.99, 1.02, 16)
    log = cells(current_c, soc=soc, size=size, ohm_ah=random.uniform(0.09, 0.13, 16), dt_s=dt_s)
    log.voltage_v[:] += random.uniform(-0.008, 0.008, 16)
    assert np.ptp(log.voltage_v, axis=1).max() > 0.2
    assert set(run(log, empty_v=2.0).raised) <= {"low_soc"}


def test_a_string_whose_readings_all_die_is_not_carried():
    log = string(days=0.02)
    log.voltage_v[100:] = 0
    outcome = run(log)
    assert set(outcome.raised) == {"voltage_range"}
    assert len(outcome.estimates) == 400
