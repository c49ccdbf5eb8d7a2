import numpy as np
import pytest

from bms_service.pipeline.results import OK, STALE
from bms_service.telemetry.samples import BACKLOG, HOLDS_FORWARD, RETAINED, UNTIMED
from tests.pipeline.rig import EPOCH_S, alarms, drive, final, pipeline, rejected, same, steady


@pytest.mark.parametrize(("first", "last"), [(2999, 3000), (2980, 3000), (1501, 3000), (0, 3000)])
def test_a_redelivery_counts_once(first, last):
    samples, _ = drive(3600)
    made, estimate = final(np.concatenate([samples[:last], samples[first:]]))
    assert same(estimate, final(samples)[1])
    assert made.accepted_total == len(samples)
    assert sum(rejected(made).values()) == last - first


def test_a_backlog_of_any_length_counts_once():
    samples, _ = drive(3600)
    again = samples[1:].copy()
    again["flags"] = BACKLOG
    assert same(final(np.concatenate([samples[:3000], again]))[1], final(samples)[1])


@pytest.mark.parametrize(("rows", "jump_s"), [(2500, 365 * 86400), (slice(2500, None), -300)])
def test_a_wrong_time_in_a_backlog_does_not_cost_the_rest(rows, jump_s):
    samples, _ = drive(3600)
    samples["flags"] = BACKLOG
    samples["time_s"][rows] += jump_s
    assert final(samples)[0].accepted_total >= len(samples) - 4


def test_one_late_sample_is_dropped():
    samples, _ = drive(100)
    made, _ = final(samples[[*range(50), 51, 50, *range(52, 100)]])
    assert rejected(made) == {"out_of_order": 1}


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("jump_s", [3 * 86400, 3600, -3600, -600, -EPOCH_S])
def test_a_clock_step_invents_no_charge_and_locks_nothing_out(jump_s, live):
    samples, _ = drive(3600)
    expected = final(samples)[1]
    samples["time_s"][2000:] += jump_s
    if not live:
        samples["arrival_s"] = samples["time_s"]
    made, estimate = final(samples)
    assert made.accepted_total >= len(samples) - 4
    assert estimate["time_s"] == samples["time_s"][-1]
    assert estimate["cycles"] == pytest.approx(expected["cycles"], abs=0.02)
    assert estimate["soc"] == pytest.approx(expected["soc"], abs=0.005 if live else 0.03)


def test_a_bridge_that_restarts_at_1970_twice_is_not_locked_out():
    boot = steady(600, start_s=0)
    samples = np.concatenate([boot, boot, boot])
    samples["voltage_v"][601:] += 0.004
    samples["voltage_v"][1201:] += 0.004
    samples["arrival_s"] = EPOCH_S + np.arange(len(samples))
    assert final(samples)[0].accepted_total > len(samples) - 130


def test_the_current_of_a_gap_is_not_counted_and_widens_the_interval():
    samples = np.concatenate([steady(100, 3.9, 1.0), steady(1, 3.9, 1.0, start_s=EPOCH_S + 7200)])
    before, after = pipeline(estimator="coulomb").step(samples, True).estimates[-2:]
    assert after["soc"] == pytest.approx(before["soc"], abs=0.01)
    assert after["soc_high"] - after["soc_low"] > before["soc_high"] - before["soc_low"]


def test_a_slower_pace_becomes_the_period():
    slow = steady(11, np.linspace(3.88, 3.72, 11), 3.0, start_s=EPOCH_S + 69, dt_s=60)
    samples = np.concatenate([steady(10, 4.07), slow])
    _, estimate = final(samples, estimator="coulomb", initial_soc=0.9)
    assert estimate["soc"] == pytest.approx(0.9 - 10 / 60, abs=0.005)


def test_a_value_sent_on_change_holds_forward():
    samples = steady(2, 3.7, [3.0, 0.0], dt_s=360)
    samples["flags"] = HOLDS_FORWARD
    _, estimate = final(samples, estimator="coulomb", initial_soc=0.9)
    assert estimate["soc"] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize(("flag", "reason"), [(RETAINED, "retained"), (BACKLOG, "backlog")])
def test_an_old_message_without_a_time_counts_no_charge(flag, reason):
    old = steady(20, 3.8, 3.0, start_s=EPOCH_S + 10, dt_s=10)
    old["flags"] = flag | UNTIMED
    made, estimate = final(np.concatenate([steady(10), old]))
    assert rejected(made) == {reason: 20}
    assert same(estimate, final(steady(10))[1])


def test_a_dead_bridges_retained_sample_is_stale_at_once():
    sample = steady(1)
    sample["flags"], sample["arrival_s"] = RETAINED, EPOCH_S + 86400
    made, _ = final(sample)
    assert [event.alarm for event in made.expire(EPOCH_S + 86401)] == ["stale"]


@pytest.mark.parametrize("period_s", [1, 60, 300])
def test_staleness_follows_the_period_and_identical_samples_stay_fresh(period_s):
    samples = steady(1001, dt_s=period_s)
    made, _ = final(samples[:-1])
    last_s = samples["arrival_s"][-2]
    assert made.expire(last_s + 3 * period_s) == []
    assert made.estimates()["status"] == OK

    assert len(made.expire(last_s + 4 * period_s + 15)) == 1
    assert made.expire(last_s + 1e6) == []
    (estimate,) = made.estimates()
    assert (estimate["status"], alarms(estimate)) == (STALE, {"stale"})
    assert np.isnan(estimate["max_discharge_w"])

    assert [event.event for event in made.step(samples[-1:]).events] == ["alarm_cleared"]
    assert same(made.estimates()[0], final(samples)[1])


@pytest.mark.parametrize(
    ("pace", "days"), [("live", 2), ("burst", 2), ("burst", 3 * 365), ("file", 10 * 365)]
)
def test_one_sample_dated_far_ahead_is_rejected_alone(pace, days):
    samples, _ = drive(600)
    expected = final(np.delete(samples, [200, 400]))[1]
    if pace == "burst":
        samples["arrival_s"] = EPOCH_S + 600 + 1e-4 * np.arange(600)
    samples["time_s"][[200, 400]] += days * 86400
    if pace == "file":
        samples["arrival_s"] = samples["time_s"]
    made, estimate = final(samples)
    assert rejected(made) == {"spike": 2}
    assert same(estimate, expected)
