import numpy as np
import pytest

from bms_service.simulation.trace import as_samples
from tests.pipeline.rig import EPOCH_S, SENSOR, alarms, final, pipeline, steady, string


@pytest.mark.parametrize(
    ("alarm", "bad", "near", "good"),
    [
        ("over_voltage", {"voltage_v": 4.3}, {"voltage_v": 4.26}, {"voltage_v": 4.2}),
        ("under_voltage", {"voltage_v": 2.9}, {"voltage_v": 2.98}, {"voltage_v": 3.1}),
        ("over_temperature", {"temperature_c": 65}, {"temperature_c": 59}, {"temperature_c": 50}),
        ("under_temperature", {"temperature_c": -25}, {"temperature_c": -19}, {"temperature_c": 0}),
        (
            "freezing_charge",
            {"temperature_c": -5, "current_a": -1},
            {"temperature_c": 0.5, "current_a": -1},
            {"temperature_c": 5, "current_a": -1},
        ),
    ],
)
def test_an_alarm_waits_holds_and_clears(alarm, bad, near, good):
    made = pipeline(empty_v=3.0)
    time_s = EPOCH_S

    def events_of(count, values):
        nonlocal time_s
        events = made.step(steady(count, start_s=time_s, **values)).events
        time_s += count
        return [event.event for event in events if event.alarm == alarm]

    assert events_of(3, bad) + events_of(100, good) == []
    assert events_of(100, bad) == ["alarm_raised"]
    assert events_of(100, near) == []
    assert events_of(100, good) == ["alarm_cleared"]


def test_a_probe_that_reports_seldom_still_alarms():
    _, estimate = final(steady(95, temperature_c=np.where(np.arange(95) % 10, np.nan, 75)))
    assert alarms(estimate) == {"over_temperature"}
    assert estimate["max_discharge_w"] == 0


def test_lead_acid_may_charge_in_frost():
    assert not alarms(final(steady(100, 12.9, -1, -5), profile="lead-acid")[1])


def test_low_soc():
    samples = as_samples(SENSOR.read(string().discharge(1.5, 0.2)))
    assert "low_soc" not in alarms(final(samples)[1])
    assert "low_soc" in alarms(final(samples, low_soc=0.3)[1])


@pytest.mark.parametrize(("health", "worn"), [(0.7, True), (0.95, False)])
def test_low_soh(health, worn):
    cell = string((health,), dt_s=20)
    parts = [part for _ in range(4) for part in (cell.charge(1.5), cell.discharge(1.5))]
    assert ("low_soh" in alarms(final(as_samples(SENSOR.read(np.concatenate(parts))))[1])) == worn


def test_without_a_capacity_soc_rests_on_voltage_and_nothing_else_is_claimed():
    _, estimate = final(as_samples(string(soc=0.7).rest(600)), capacity_ah=None)
    assert alarms(estimate) == {"capacity_unset"}
    assert estimate["soc"] == pytest.approx(0.7, abs=0.05)
    for name in ("capacity_ah", "soh", "cycles", "energy_wh", "max_discharge_w"):
        assert np.isnan(estimate[name])


def test_each_full_charge_is_one_event():
    cell = string(dt_s=10)
    cycle = [cell.charge(1.5), cell.rest(3600), cell.discharge(1.5, 0.5), cell.charge(1.5)]
    events = pipeline().step(as_samples(SENSOR.read(np.concatenate(cycle)))).events
    assert [event.event for event in events].count("full_charge") == 2


@pytest.mark.parametrize(("on_s", "off_s"), [(2, 2), (10, 20)])
def test_a_charge_in_pulses_is_a_charge_in_frost(on_s, off_s):
    on = np.resize(np.repeat([1, 0], [on_s, off_s]), 600)
    events = pipeline().step(steady(600, 3.8 + 0.1 * on, 0.06 - 1.2 * on, -6)).events
    assert [(event.event, event.alarm) for event in events] == [("alarm_raised", "freezing_charge")]


@pytest.mark.parametrize(
    ("profile", "voltage_v", "harmed"),
    [("lto", 2.3, False), ("sodium-ion", 3.2, False), ("lfp", 3.3, True)],
)
def test_only_graphite_is_harmed_by_a_charge_in_light_frost(profile, voltage_v, harmed):
    _, estimate = final(steady(100, voltage_v, -1, -6), profile=profile)
    assert ("freezing_charge" in alarms(estimate)) == harmed


@pytest.mark.parametrize(
    ("voltage_v", "temperature_c", "too_high"),
    [(15.1, 0, False), (15.1, 25, True), (16.0, 0, True)],
)
def test_lead_acid_is_charged_harder_in_the_cold(voltage_v, temperature_c, too_high):
    samples = steady(100, 4 * voltage_v, -0.1, temperature_c)
    _, estimate = final(samples, profile="lead-acid", cells_in_series=4)
    assert ("over_voltage" in alarms(estimate)) == too_high


def test_lfp_is_under_voltage_where_a_bms_would_open():
    samples = steady(700, np.linspace(3.0, 2.3, 700), 0.3)
    stepped = pipeline(profile="lfp").step(samples)
    (event,) = (event for event in stepped.events if event.alarm == "under_voltage")
    assert samples["voltage_v"][int(event.time_s - EPOCH_S)] == pytest.approx(2.5, abs=0.05)
