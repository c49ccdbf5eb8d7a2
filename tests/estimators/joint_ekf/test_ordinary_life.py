"""Ordinary things that happen to a battery, on a plant that shares nothing with the product."""

import numpy as np
import pytest

from bms_service.pipeline.alarms.table import bit
from testbed import scoring
from testbed.logs import DAY_S, Recording
from tests.estimators.plant import LFP, RATED_AH, alarms, biased, duty, house, run, score


def during(rows, alarm):
    return rows["alarms"][:, 0] & bit(alarm) != 0


def until_full(log):
    return log.rows(slice(np.flatnonzero(log.voltage_v[:, 0] > 3.48)[-1]))


def then_standing(log, days, voltage_v, current_a, noise_a):
    """The log, and then a full cell that stands at this voltage with the sensor reading this."""
    ones, random = np.ones(days * 288), np.random.default_rng(0)
    more = Recording(
        log.time_s[-1] + 100 + 300 * np.arange(len(ones)),
        random.normal(voltage_v * ones, 0.0003).round(3)[:, None],
        random.normal(current_a * ones, noise_a).round(2),
        22 * ones,
        0.985 * ones[:, None],
    )
    return Recording(*map(np.concatenate, zip(log, more, strict=True)))


@pytest.mark.parametrize("offset_a", [-0.3, 0.3])
def test_weeks_on_float_do_not_drain_it(offset_a):
    cycled = biased(until_full(house(3)), offset_a)
    rows = run(then_standing(cycled, 42, 3.38, offset_a, 0.02))
    assert rows["soc_low"][len(cycled.time_s) :].min() > 0.85
    assert not alarms(rows)


@pytest.mark.parametrize("noise_a", [0.0, 0.01])
def test_weeks_at_rest_after_a_full_charge(noise_a):
    cycled = until_full(house(3))
    settling_v = 3.33 + 0.12 * np.exp(-np.arange(42 * 288) / (3 * 288))
    rows = run(then_standing(cycled, 42, settling_v, 0.0, noise_a))
    assert rows["soc"][len(cycled.time_s) :].min() > 0.93
    assert rows["soc_low"][len(cycled.time_s) :].min() > 0.6
    assert not alarms(rows)


@pytest.mark.parametrize("gain", [0.99, 1.01])
def test_a_voltmeter_that_is_one_percent_off(gain):
    log = house(14)
    rows = run(log._replace(voltage_v=gain * log.voltage_v))
    error, _, _, bad = score(log, rows, from_day=3)
    assert error < 4
    assert bad == 0
    assert not rows["soh_high"][-1, 0] < 0.95


def test_a_charger_that_never_fills_it_gives_no_false_certainty():
    log = duty(*[(4, -0.1), (4, 0), (16, 0.025)] * 30, soc=0.4)
    assert 0.75 < log.soc.max() < 0.85
    assert score(log, run(biased(log))).bad == 0


@pytest.mark.parametrize("hour", [13, 22])
def test_a_bridge_that_repeats_itself_makes_a_gap(hour):
    log = house(14).rows(slice(6 * 2880))
    current_a = np.random.default_rng(0).normal(log.current_a, 0.02).round(2)
    log = log._replace(current_a=current_a, voltage_v=log.voltage_v.copy())
    first = 3 * 2880 + 120 * hour
    frozen = slice(first, first + 14 * 120)
    log.current_a[frozen], log.voltage_v[frozen] = (
        log.current_a[first] or 0.01,
        log.voltage_v[first],
    )
    rows = run(log)
    assert alarms(rows) == {"readings_frozen"}
    assert during(rows, "readings_frozen")[first + 60 : frozen.stop].all()
    assert not during(rows, "readings_frozen")[frozen.stop + 1 :].any()
    _, coverage, _, bad = score(log, rows, from_day=3)
    assert bad == 0
    assert coverage > 90


@pytest.mark.parametrize("size", [0.5, 2.0])
def test_a_battery_in_parallel_that_comes_or_goes(size):
    log = house(20, depth=0.6)
    changed_s = 10.6 * DAY_S
    rows = run(log._replace(current_a=log.current_a * np.where(log.time_s > changed_s, size, 1)))
    raised_s = log.time_s[during(rows, "capacity_changed")]
    assert changed_s < raised_s[0] < changed_s + 2 * DAY_S
    assert score(log, rows, from_day=raised_s[0] / DAY_S).bad == 0
    last = rows[-1, 0]
    assert last["soh_low"] < size < last["soh_high"]
    assert not last["fade_ratio"] > 0.05


def test_a_rating_that_is_doubled_with_the_battery_starts_a_new_account():
    log, before = house(20, depth=0.6), scoring.new_pipeline(**LFP)
    scoring.feed(before, log.rows(log.time_s < 10.6 * DAY_S))
    after = scoring.new_pipeline(**LFP | {"capacity_ah": 2 * RATED_AH})
    after.load(before.dump("pack"))
    log = log.rows(log.time_s >= 10.6 * DAY_S)
    rows = scoring.feed(after, log._replace(current_a=2 * log.current_a))
    assert not alarms(rows)
    assert score(log, rows, from_day=13).error < 4


def test_a_rating_that_is_halved_with_a_worn_battery_starts_a_new_account():
    log, before = house(17, depth=0.9), scoring.new_pipeline(**LFP | {"capacity_ah": 350})
    scoring.feed(before, log.rows(log.time_s < 14.6 * DAY_S))
    after = scoring.new_pipeline(**LFP | {"capacity_ah": 175})
    after.load(before.dump("pack"))
    log = log.rows(log.time_s >= 14.6 * DAY_S)
    assert not (scoring.feed(after, log._replace(current_a=log.current_a / 2))["soh_low"] > 1).any()


def test_a_corrected_rating_narrows_no_interval():
    log, kept = house(300, depth=0.3, period_s=120.0), scoring.new_pipeline(**LFP)
    scoring.feed(kept, log.rows(log.time_s < 299 * DAY_S))
    corrected = scoring.new_pipeline(**LFP | {"capacity_ah": RATED_AH + 0.1})
    corrected.load(kept.dump("pack"))
    log = log.rows(log.time_s >= 299 * DAY_S)
    was, now = (scoring.feed(each, log)[-1, 0] for each in (kept, corrected))
    for name in "soh", "fade_ratio":
        widths = [row[f"{name}_high"] - row[f"{name}_low"] for row in (was, now)]
        assert widths[1] > 0.9 * widths[0]


def test_a_rating_that_is_far_too_low_is_named_and_its_correction_harms_nothing():
    log, wrong = house(20, depth=0.6), scoring.new_pipeline(**LFP | {"capacity_ah": 110})
    assert "capacity_changed" in alarms(scoring.feed(wrong, log.rows(log.time_s < 14 * DAY_S)))
    right = scoring.new_pipeline(**LFP)
    right.load(wrong.dump("pack"))
    rows = scoring.feed(right, log.rows(log.time_s >= 14 * DAY_S))
    assert rows["soh_low"][-1, 0] < 1 < rows["soh_high"][-1, 0]
    assert "low_soh" not in alarms(rows)


def test_a_load_that_bypasses_the_shunt_for_a_week_costs_no_health():
    log = house(30)
    hidden = (log.time_s > 12 * DAY_S) & (log.time_s < 19 * DAY_S)
    rows = run(log._replace(current_a=log.current_a - 0.012 * RATED_AH * hidden))
    assert during(rows, "unseen_current")[hidden].mean() > 0.7
    assert not during(rows, "unseen_current")[-2880:].any()
    assert score(log, rows, from_day=14).error < 4
    assert rows["soh_low"][-1, 0] < 1 < rows["soh_high"][-1, 0]
    assert rows["fade_ratio"][-1, 0] < 0.04
