import numpy as np
import pytest

from bms_service.inspection.files.reader import read_logs
from bms_service.pipeline.alarms.conditions import SENSOR_FAULTS
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.results import FAULT, OK, STALE
from bms_service.runtime.replay.offline import replay_log
from bms_service.simulation.trace import as_samples
from testbed.support import DATA, needs_data
from tests.pipeline.rig import (
    EPOCH_S,
    SENSOR,
    alarms,
    drive,
    final,
    load,
    pipeline,
    rejected,
    same,
    steady,
    string,
)


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("voltage_v", 0, "impossible"),
        ("voltage_v", 19.4, "impossible"),
        ("voltage_v", 65.535, "impossible"),
        ("voltage_v", 2.4, "spike"),
        ("voltage_v", np.nan, "non_finite"),
        ("current_a", 90, "spike"),
        ("current_a", -6553.5, "impossible"),
        ("current_a", np.inf, "non_finite"),
        ("time_s", 1e300, "impossible"),
    ],
)
def test_a_bad_sample_is_counted_and_reaches_no_filter(field, value, reason):
    samples, _ = drive(600)
    expected = final(np.delete(samples, 305))[1]
    samples[field][305] = value
    made, estimate = final(samples)
    assert rejected(made) == {reason: 1}
    assert same(estimate, expected)


@pytest.mark.parametrize("voltage_v", [1.0, 2.5, 4.9])
def test_a_spike_that_comes_first_is_forgotten(voltage_v):
    samples, soc = drive(600)
    samples["voltage_v"][0] = voltage_v
    assert final(samples)[1]["soc"] == pytest.approx(soc[-1], abs=0.04)


def test_a_sensor_that_dies_reading_zero_goes_stale():
    made, estimate = final(steady(60, np.repeat([3.8, 0], 30)))
    assert estimate["status"] == FAULT
    made.expire(EPOCH_S + 60)
    assert made.estimates()["status"] == STALE


def test_a_reversed_sign_shows_on_a_slow_lfp_discharge():
    samples = as_samples(SENSOR.read(string(chemistry="lfp", dt_s=10).discharge(0.3, to_soc=0.3)))
    samples["current_a"] *= -1
    assert "current_sign" in alarms(final(samples, profile="lfp")[1])


def test_a_lasting_low_voltage_still_alarms():
    made, estimate = final(np.concatenate([steady(60), steady(10, 2.4, start_s=EPOCH_S + 60)]))
    assert rejected(made) == {"spike": 1}
    assert "under_voltage" in alarms(estimate)


def test_a_battery_on_the_wrong_profile_is_shown_with_the_cause():
    made = pipeline()
    events = made.step(steady(10, 13.2)).events
    (estimate,) = made.estimates()
    assert [event.alarm for event in events] == ["voltage_range"]
    assert estimate["status"] == FAULT
    assert np.isnan(estimate["soc"])
    assert final(steady(10, 13.2), profile="lfp", cells_in_series=4)[1]["status"] == OK


MISTAKES = {
    "current_sign": lambda samples: ("current_a", -samples["current_a"]),
    "current_unit": lambda samples: ("current_a", 1000 * samples["current_a"]),
    "voltage_resolution": lambda samples: ("voltage_v", samples["voltage_v"].round()),
}


@pytest.mark.parametrize("steady_load", [False, True])
@pytest.mark.parametrize("alarm", MISTAKES)
def test_a_wrong_sign_or_unit_is_named_and_nothing_is_learned(alarm, steady_load):
    samples = (
        as_samples(SENSOR.read(string().discharge(1.5, 0.2))) if steady_load else drive(5000)[0]
    )
    field, values = MISTAKES[alarm](samples)
    samples[field] = values
    _, estimate = final(samples)
    assert estimate["status"] == FAULT
    assert alarm in alarms(estimate)
    assert estimate["alarms"] & SENSOR_FAULTS == bit(alarm)
    for name in ("capacity_ah", "soh", "resistance_ohm", "current_offset_a"):
        assert np.isnan(estimate[name])


def test_a_small_current_in_milliamps_is_named():
    samples, _ = drive(3000, low_a=0.01, high_a=0.1)
    samples["current_a"] *= 1000
    assert "current_unit" in alarms(final(samples)[1])


@pytest.mark.parametrize("alarm", MISTAKES)
def test_the_estimate_recovers_once_the_setting_is_corrected(alarm):
    samples, soc = drive(4000)
    field, values = MISTAKES[alarm](samples)
    samples[field][:1000] = values[:1000]
    _, estimate = final(samples)
    assert estimate["status"] == OK
    assert estimate["soc"] == pytest.approx(soc[-1], abs=0.05)


def test_a_fine_sensor_may_rest_on_a_whole_volt():
    samples = steady(100, 4.0)
    samples["voltage_v"][:5] = 4.004
    assert final(samples)[1]["status"] == OK


@pytest.mark.parametrize(
    "sensor",
    [
        lambda amps: np.minimum(amps, 3.2),
        lambda amps: np.minimum(amps, 2.5),
        lambda amps: (amps + 3.2768) % 6.5536 - 3.2768,
    ],
    ids=["ina219", "other", "wraps"],
)
def test_clipping_is_flagged_and_the_interval_holds(sensor):
    trace = string().run(np.concatenate([load(200), load(1800, high_a=5.0, hold=20)]))
    samples, soc = as_samples(SENSOR.read(trace)), trace["soc"].ravel()
    true = pipeline(initial_soc=0.9).step(samples, True).estimates
    samples["current_a"] = sensor(samples["current_a"])
    stepped = pipeline(initial_soc=0.9).step(samples, True)
    last = stepped.estimates[-1]
    assert {event.alarm for event in stepped.events} == {"current_clipped"}
    assert last["soc_low"] < soc[-1] < last["soc_high"]
    assert last["soc_high"] - last["soc_low"] > true[-1]["soc_high"] - true[-1]["soc_low"]


@pytest.mark.parametrize("chemistry", ["li-ion", "lfp", "lead-acid"])
@pytest.mark.parametrize("dt_s", [5, 20, 300])
def test_a_regulated_current_is_not_clipping(chemistry, dt_s):
    cell = string(chemistry=chemistry, dt_s=dt_s)
    cycle = (lambda: cell.charge(1.5), lambda: cell.rest(900), lambda: cell.discharge(1.5))
    samples = as_samples(np.concatenate([part() for _ in range(6) for part in cycle]))
    estimates = pipeline(profile=chemistry).step(samples, True).estimates
    assert not (estimates["alarms"] & SENSOR_FAULTS).any()


@pytest.mark.parametrize("late", ["voltage_v", "current_a"])
def test_one_reading_a_sample_behind_the_other_is_no_fault(late):
    amps = np.resize(np.repeat([0.3, -0.9, 0.0, 2.7, -2.1], 7), 3000)
    samples = as_samples(SENSOR.read(string(soc=0.6, dt_s=60).run(amps)))
    samples[late][1:] = samples[late][:-1]
    assert not (pipeline().step(samples, True).estimates["alarms"] & SENSOR_FAULTS).any()


def test_a_coarse_sensor_may_rest_on_a_regulators_whole_volt():
    samples = steady(300, np.repeat([12.6, 14.0, 12.8], 100), np.repeat([0, -0.5, 0], 100))
    estimates = pipeline(profile="lead-acid").step(samples, True).estimates
    assert not (estimates["alarms"] & SENSOR_FAULTS).any()


def test_a_broken_probe_alarms_and_the_sample_still_counts():
    made, estimate = final(steady(100, temperature_c=-127))
    assert made.accepted_total == 100
    assert alarms(estimate) == {"temperature_sensor"}
    assert np.isnan(estimate["temperature_c"])


REAL = [
    ("charge/panasonic_18650pf/us06_m20c.csv", "li-ion", 3.0),
    ("charge/panasonic_18650pf/hppc_25c.csv", "li-ion", 3.0),
    ("charge/calce_inr18650_20r/step_25c.csv", "li-ion", 2.157),
    ("charge/calce_inr18650_20r/dst_0c.csv", "li-ion", 2.157),
    ("charge/plett_a123/dyn_5c.csv", "lfp", 2.06),
    ("charge/sulzer_lead_acid_12v/cycling_24c.csv", "lead-acid", 19.9),
    ("ageing/calce_cs2_35/life.csv.gz", "li-ion", 1.1),
]


@needs_data
@pytest.mark.parametrize(("path", "profile", "capacity_ah"), REAL)
def test_real_logs_pass_and_their_reverse_does_not(path, profile, capacity_ah):
    (log,) = read_logs(DATA / path)
    settings = {"profile": profile, "capacity_ah": capacity_ah, "learn": False}
    replayed = replay_log(log, **settings)
    assert replayed.accepted.all()
    assert not (replayed.estimates["alarms"] & SENSOR_FAULTS).any()
    reverse = replay_log(log._replace(current_a=-log.current_a), **settings).estimates
    assert np.mean(reverse["alarms"] & bit("current_sign") != 0) > 0.7
