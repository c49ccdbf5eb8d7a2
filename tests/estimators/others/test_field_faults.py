"""What goes wrong in the field, through the whole pipeline, on fitted and built-in profiles."""

import numpy as np
import pytest

from bms_service.calibration.hinf_table import with_gains
from bms_service.cell.circuit import soc_at
from bms_service.cell.profile import save_profile
from bms_service.runtime.replay.offline import replay_log
from bms_service.simulation.trace import Sensor
from bms_service.telemetry.log import Log
from tests.estimators.others.cells import CAPACITY_AH, as_log, fitted_profile, pulses, true_cell

DAY_S = 86400
NOISY = Sensor(1.0, 0.0, 0.001, 0.002, 0.004)


@pytest.fixture(params=["fitted", "built-in"])
def replay(request, tmp_path):
    """Gives the estimates, the true SoC beside them, and the number of full-charge events."""

    def replay(chemistry, log, **settings):
        profile = chemistry
        if replay.fitted:
            profile = str(tmp_path / "cell.toml")
            made = fitted_profile(chemistry)
            save_profile(with_gains(made) if settings.get("estimator") else made, profile)
        done = replay_log(log, profile=profile, capacity_ah=CAPACITY_AH, learn=False, **settings)
        fulls = sum(event.event == "full_charge" for event in done.events)
        return done.estimates, log.soc_ref[done.accepted], fulls

    replay.fitted = request.param == "fitted"
    return replay


def measured(*traces, sensor=NOISY):
    return as_log(sensor.read(np.concatenate(traces)))


def without(log, start_s, end_s):
    kept = (log.time_s <= start_s) | (log.time_s >= end_s)
    return Log(log.name, *(column[kept] for column in log[1:]))


def holds(estimates, truth):
    truth = np.clip(truth, 0, 1)
    return (estimates["soc_low"] <= truth) & (truth <= estimates["soc_high"])


def width(estimates):
    return estimates["soc_high"] - estimates["soc_low"]


@pytest.mark.parametrize("period_s", [10, 300])
def test_an_offset_at_rest_is_learned_and_not_counted(replay, period_s):
    cell = true_cell("li-ion", dt_s=period_s)
    cell.cells["soc"] = soc_at(cell.model, 3.80)
    log = measured(cell.rest(14 * DAY_S), sensor=NOISY._replace(current_offset_a=0.002))
    estimates, truth, _ = replay("li-ion", log)
    assert np.ptp(estimates["soc"]) < 0.03  # Counting would lose 22 points.
    assert holds(estimates, truth).all()
    assert estimates["current_offset_a"][-1] == pytest.approx(0.002, abs=0.0005)


def test_a_drain_that_the_sensor_misses_is_followed_by_voltage(replay):
    cell = true_cell("li-ion", soc=0.9, dt_s=60)
    log = measured(cell.rest(2 * DAY_S), cell.discharge(0.015, to_soc=0.3))
    estimates, truth, _ = replay("li-ion", log._replace(current_a=0 * log.current_a))
    assert abs(estimates["soc"] - truth).max() < (0.03 if replay.fitted else 0.12)
    assert holds(estimates, truth).mean() > 0.9
    assert not (estimates["capacity_ah"] < 0.95 * CAPACITY_AH).any()


@pytest.mark.parametrize("period_s", [1, 60])
@pytest.mark.parametrize(
    ("from_full", "estimator"), [(True, "joint-ekf"), (False, "joint-ekf"), (True, "hinf")]
)
def test_weak_sun_on_lfp_is_no_full_charge(replay, from_full, estimator, period_s):
    cell = true_cell("lfp", soc=1.0 if from_full else 0.61, dt_s=period_s)
    before = [cell.rest(120), cell.discharge(0.3 * CAPACITY_AH, to_soc=0.6), cell.rest(1800)]
    sun = cell.run(np.full(600 // period_s, -0.02 * CAPACITY_AH))
    sun["voltage_v"] = 3.40
    log = measured(*before, sun, cell.rest(600))
    estimates, truth, fulls = replay("lfp", log, estimator=estimator)
    since = estimates["time_s"] >= before[-1]["time_s"][-1, 0]
    assert np.ptp(estimates["soc"][since]) < (0.03 if from_full else 0.1)
    assert holds(estimates, truth)[since].all()
    assert fulls <= from_full


@pytest.mark.parametrize("chemistry", ["li-ion", "lfp", "lead-acid"])
def test_a_flickering_taper_is_one_full_charge(replay, chemistry):
    cell = true_cell(chemistry, soc=0.6, dt_s=5)
    charge, flicker = cell.charge(0.2 * CAPACITY_AH, to_soc=0.999), cell.rest(7200)
    random = np.random.default_rng(1)
    flicker["current_a"] = CAPACITY_AH * random.uniform(-0.04, 0.04, flicker.shape)
    flicker["voltage_v"] = cell.model["full_v"] - 0.2 * flicker["current_a"] / CAPACITY_AH
    estimates, _, fulls = replay(chemistry, measured(charge, flicker), initial_soc=0.4)
    assert fulls == 1
    assert estimates["soc"][-1000:].min() > 0.99
    assert estimates["soc_high"].max() <= 1


@pytest.mark.parametrize("charger_v", [3.45, 3.55])
def test_lfp_is_full_at_any_taper_past_its_knee(replay, charger_v):
    cell = true_cell("lfp", soc=0.6, dt_s=30)
    cell.model["full_v"] = charger_v
    log = measured(cell.charge(0.2 * CAPACITY_AH, taper_c=0.01), cell.discharge(1, to_soc=0.8))
    estimates, truth, fulls = replay("lfp", log)
    assert fulls == 1
    assert estimates["soc"][-1] == pytest.approx(truth[-1], abs=0.025)


def test_a_cold_cell_at_its_cut_off_is_not_empty(replay):
    cell = true_cell("li-ion", dt_s=2, temperature_c=-15)
    cell.model["empty_v"] = 3.0
    estimates, truth, _ = replay(
        "li-ion", measured(cell.rest(60), cell.discharge(pulses(0.5))), empty_v=3.0
    )
    assert truth[-1] > 0.2
    assert estimates["soc"][-1] == pytest.approx(truth[-1], abs=0.06)


def test_lfp_that_is_never_full_stays_honest_and_corrects_at_the_knee(replay):
    cell = true_cell("lfp", dt_s=120)
    days = [cell.rest(600), cell.discharge(0.1 * CAPACITY_AH, to_soc=0.7)]
    for _ in range(60):
        days += [cell.discharge(pulses(0.04), to_soc=0.2), cell.rest(3 * 3600)]
        days += [cell.charge(0.08 * CAPACITY_AH, to_soc=0.7), cell.rest(2 * 3600)]
    days += [cell.discharge(pulses(0.04), to_soc=0.04), cell.rest(3600)]
    estimates, truth, _ = replay("lfp", measured(*days, sensor=Sensor(1.01, 0.01, 0.002, 0.002)))
    assert holds(estimates, truth).mean() > 0.95
    assert width(estimates)[-20000:].max() > 1.5 * width(estimates)[5]
    assert abs(estimates["soc"][-1] - truth[-1]) < 0.025
    assert width(estimates)[-1] < np.median(width(estimates))


@pytest.mark.parametrize("period_s", [5, 60])
def test_lfp_on_solar_is_counted_between_full_charges(replay, period_s):
    cell, random = true_cell("lfp", soc=0.7, dt_s=period_s), np.random.default_rng(0)
    days = []
    for _ in range(6):
        bursts_c = 0.3 * (random.random(12 * 3600 // period_s) < 0.004)
        days += [cell.run(CAPACITY_AH * (0.03 + bursts_c))]
        days += [cell.charge(0.08 * CAPACITY_AH, taper_c=0.005)]
    estimates, truth, fulls = replay(
        "lfp", measured(*days, sensor=Sensor(1.01, 0.003, 0.001, 0.001))
    )
    since = estimates["time_s"] > days[1]["time_s"][-1, 0]
    assert fulls == 6
    assert abs(estimates["soc"] - truth)[since].max() < 0.04


@pytest.mark.parametrize(("offset_c", "standing_c"), [(0.02, 0), (0, 0.02)])
def test_a_reading_at_the_loads_stops_may_be_offset_or_load(replay, offset_c, standing_c):
    cell = true_cell("lfp")
    load_a = pulses(0.4) + standing_c * CAPACITY_AH
    sensor = NOISY._replace(current_offset_a=offset_c * CAPACITY_AH)
    estimates, truth, _ = replay("lfp", measured(cell.discharge(load_a, 0.3), sensor=sensor))
    assert holds(estimates, truth).mean() > 0.95
    if offset_c:
        assert estimates["current_offset_a"][1200] == pytest.approx(0.06, abs=0.015)


def test_a_flat_curve_gives_a_wide_interval_that_resting_does_not_narrow(replay):
    cell = true_cell("lfp", dt_s=10)
    cell.cells["soc"] = soc_at(cell.model, 3.29)
    estimates, truth, _ = replay("lfp", measured(cell.rest(DAY_S)))
    assert width(estimates)[0] > 0.3
    assert width(estimates).min() > 0.2
    assert holds(estimates, truth).all()


@pytest.mark.parametrize("chemistry", ["li-ion", "lfp"])
def test_a_reboot_under_load_resumes_there_and_wider(replay, chemistry):
    cell = true_cell(chemistry)
    before = cell.rest(60), cell.discharge(pulses(0.4), to_soc=0.83)
    down_s = cell.time_s
    log = without(measured(*before, cell.run(pulses(0.4, seed=1))), down_s, down_s + 180)
    estimates, truth, _ = replay(chemistry, log)
    back = np.searchsorted(estimates["time_s"], down_s + 1)
    assert estimates["soc"][back] == pytest.approx(0.83, abs=0.03)
    assert width(estimates)[back] > width(estimates)[back - 1] + 0.02
    assert holds(estimates, truth)[back:].all()


@pytest.mark.parametrize("chemistry", ["li-ion", "lfp", "lead-acid"])
def test_a_charge_during_a_long_gap_is_found(replay, chemistry):
    cell = true_cell(chemistry, dt_s=10)
    before = cell.rest(60), cell.discharge(pulses(0.1), to_soc=0.1)
    down_s = cell.time_s
    cell.charge(0.1 * CAPACITY_AH, to_soc=1, taper_c=0.002), cell.rest(6 * 3600)
    after = cell.rest(60), cell.discharge(pulses(0.1), to_soc=0.8)
    estimates, truth, _ = replay(chemistry, measured(*before, *after))
    since = estimates["time_s"] > down_s + 1
    assert abs(estimates["soc"] - truth)[since][60:].max() < (
        0.1 if chemistry == "lead-acid" else 0.03
    )
    assert holds(estimates, truth)[since][60:].mean() > 0.9


@pytest.mark.parametrize("chemistry", ["li-ion", "lfp"])
def test_clipped_current_widens_the_interval_and_teaches_nothing(replay, chemistry):
    cell = true_cell(chemistry)
    light = cell.rest(60), cell.discharge(pulses(0.4), to_soc=0.8)
    heavy = cell.run(3.3 + pulses(0.25)[:900])
    log = measured(*light, heavy, cell.run(pulses(0.4)[:600]))
    clipped, truth, _ = replay(chemistry, log._replace(current_a=np.minimum(log.current_a, 3.2)))
    whole, _, _ = replay(chemistry, log)
    assert width(clipped)[-601] > 1.3 * width(whole)[-601]
    assert holds(clipped, truth).mean() > 0.98
    assert clipped["resistance_ohm"][-1] == pytest.approx(whole["resistance_ohm"][-1], rel=0.1)


def test_a_swapped_cell_is_read_afresh(replay):
    cell = true_cell("li-ion", soc=0.5)
    before = cell.discharge(pulses(0.4), to_soc=0.2)
    cell.cells["soc"] = 0.95
    estimates, truth, _ = replay("li-ion", measured(before, cell.run(pulses(0.4)[:900])))
    assert abs(estimates["soc"] - truth)[-600:].max() < 0.1
    assert holds(estimates, truth)[-600:].all()


def test_lfp_does_not_stay_full_through_a_drain_that_the_sensor_misses(replay):
    cell = true_cell("lfp", dt_s=30)
    log = measured(cell.rest(3600), cell.discharge(0.03 * CAPACITY_AH, to_soc=0.1))
    estimates, truth, _ = replay("lfp", log._replace(current_a=0 * log.current_a))
    assert abs(estimates["soc"][-1] - truth[-1]) < 0.1
    assert estimates["soc"][truth < 0.3].max() < 0.4
    if replay.fitted:  # A generic curve is too doubtful for this: see the model's limits.
        assert holds(estimates, truth)[truth < 0.3].mean() > 0.9


def test_a_wrong_initial_soc_is_overruled(replay):
    cell = true_cell("li-ion", soc=0.9)
    log = measured(cell.discharge(pulses(0.4), to_soc=0.5))
    estimates, truth, _ = replay("li-ion", log, initial_soc=0.2)
    assert abs(estimates["soc"] - truth)[1200:].max() < (0.02 if replay.fitted else 0.08)
    assert holds(estimates, truth)[1200:].all()


def test_lead_acid_on_float_stays_full_and_counts_the_next_discharge(replay):
    cell = true_cell("lead-acid", soc=0.7, dt_s=60)
    charge, floating = cell.charge(0.1 * CAPACITY_AH, to_soc=1), cell.rest(7 * DAY_S)
    cell.cells["soc"] = floating["soc"] = 1
    floating["voltage_v"], floating["current_a"] = 13.6, -0.003 * CAPACITY_AH
    log = measured(charge, floating, cell.discharge(0.05 * CAPACITY_AH, to_soc=0.4))
    estimates, truth, _ = replay("lead-acid", log)
    since = estimates["time_s"] > DAY_S
    assert abs(estimates["soc"] - truth)[since].max() < 0.06
    assert holds(estimates, truth)[since].mean() > 0.95
