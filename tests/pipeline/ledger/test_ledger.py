"""The ledger, on a simulated string whose truth is known."""

import functools

import numpy as np
import pytest

from bms_service.cell.profile import load_profile
from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.ledger import stored
from bms_service.pipeline.ledger.nights import Nights
from bms_service.pipeline.settings import CellSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Sensor, as_samples
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import device_soc_flags

DAY_S, HOUR_S = 86400, 3600
DUSK_S = 1_770_055_200.0
RATED_AH, NIGHT_A, DEVICE_OFF = 100.0, 3.0, 0.08


def pipeline(banks=None, packs="a", **settings):
    chosen = CellSettings(**{"capacity_ah": RATED_AH, "learn": False} | settings)
    made = Pipeline(lambda *_: chosen, Roster(), Rejections(), banks=banks, ledger=True)
    for pack in packs:
        for cell in "12":
            made.roster.enrol(pack, cell)
    return made


def string(health=(1.0, 1.0), **options):
    options = {"dt_s": 60.0, "time_s": DUSK_S} | options
    return SeriesString(load_profile("li-ion"), RATED_AH, health, **options)


@functools.cache
def days(count=7):
    """Each night draws 42 Ah in 14 hours, and each morning fills the battery."""
    cells, parts = string(), []
    for day in range(1, count + 1):
        parts += [cells.run([NIGHT_A] * 14 * 60), cells.charge(20.0)]
        parts.append(cells.rest(DUSK_S + day * DAY_S - cells.time_s))
    return np.concatenate(parts)


def samples_of(trace, cells=(0, 1)):
    samples = as_samples(Sensor(voltage_noise_v=0.001, current_noise_a=0.02).read(trace), cells)
    device_soc = (trace["soc"].ravel() - DEVICE_OFF).clip(0, 1)
    samples["flags"] = [device_soc_flags(soc) for soc in device_soc.tolist()]
    return samples


def until(trace, days, hours=0.0):
    return trace[trace["time_s"][:, 0] <= DUSK_S + days * DAY_S + hours * HOUR_S]


def after(trace, name="a", **settings):
    made = pipeline(**settings)
    made.step(samples_of(trace))
    return made.packs([name])[0]


def test_the_night_is_forecast_from_the_past_ones():
    summary = after(until(days(), 6, 2))
    assert summary["lowest_soc"] == pytest.approx(0.58, abs=0.03)
    assert summary["lowest_soc_low"] <= summary["lowest_soc"] <= summary["lowest_soc_high"]
    assert summary["lowest_soc_time_s"] == pytest.approx(DUSK_S + 6 * DAY_S + 14 * HOUR_S, abs=1800)
    assert np.isnan(after(until(days(), 2, 2))["lowest_soc"])


def test_the_interval_holds_nine_nights_in_ten():
    random, nights, held = np.random.default_rng(0), Nights(), []
    for day in range(600):
        drawn_ah = random.normal(40, 6)
        if night := nights.forecast(1.0, RATED_AH):
            held.append(night.low <= 1 - drawn_ah / RATED_AH <= night.high)
        for period in range(48):
            share = 1 / 24 if period < 24 else -1 / 24
            nights.add(DUSK_S + day * DAY_S + (period + 1) * 1800, drawn_ah * share)
    assert 0.85 < np.mean(held) < 0.95


def test_time_to_go_does_not_outlast_the_forecast():
    # A quiet evening, after nights that each drew 60 Ah from midnight on.
    cells, parts = string(), []
    for day in range(1, 7):
        parts += [cells.run([0.5] * 6 * 60 + [10.0] * 6 * 60), cells.charge(20.0)]
        parts.append(cells.rest(DUSK_S + day * DAY_S - cells.time_s))
    summary = after(until(np.concatenate(parts), 5, 4), reserve_soc=0.5)
    assert summary["lowest_soc"] < 0.5
    assert summary["time_to_empty_s"] / HOUR_S == pytest.approx(2 + 4.7, abs=0.6)


def test_a_load_that_will_soon_empty_it_overrules_the_past_nights():
    cells = string(time_s=DUSK_S + 6 * DAY_S)
    summary = after(np.concatenate([until(days(), 6), cells.run([60.0] * 25)]), reserve_soc=0.1)
    assert summary["time_to_empty_s"] < 1.5 * HOUR_S
    assert summary["lowest_soc"] <= 0.11
    assert summary["lowest_soc_time_s"] <= summary["time_s"] + summary["time_to_empty_s"]


def test_the_last_full_charge_and_the_charge_drawn_since():
    summary = after(until(days(), 3, 10))
    assert summary["consumed_ah"] == pytest.approx(10 * NIGHT_A, abs=1)
    assert -8 * HOUR_S < summary["last_full_s"] - (DUSK_S + 3 * DAY_S) < HOUR_S
    never = after(string(soc=0.6).run([NIGHT_A] * 300))
    assert np.isnan([never["last_full_s"], never["consumed_ah"], never["soc_error"]]).all()


def test_the_track_record_scores_us_and_the_device_as_the_truth_does():
    made, trace = pipeline(), days()
    estimates = made.step(samples_of(trace), every_sample=True).estimates
    (summary,) = made.packs(["a"])
    drawn = (trace["soc"] < 0.99).ravel() & (trace["time_s"].ravel() > DUSK_S + DAY_S)
    true_error = np.sqrt(np.mean((estimates["soc"] - trace["soc"].ravel())[drawn] ** 2))
    assert summary["soc_error"] == pytest.approx(true_error, abs=0.01)
    assert summary["device_soc_error"] == pytest.approx(DEVICE_OFF, abs=0.01)
    assert summary["device_soc"] == pytest.approx(trace["soc"][-1, 1] - DEVICE_OFF, abs=1e-3)


def test_the_devices_figure_steers_nothing():
    samples, made = samples_of(days(2)), (pipeline(), pipeline())
    made[0].step(samples)
    samples["flags"] = 0
    made[1].step(samples)
    assert made[0].estimates().tobytes() == made[1].estimates().tobytes()
    assert np.isnan(made[1].packs(["a"])[["device_soc", "device_soc_error"]].item()).all()


def test_a_count_across_a_gap_is_not_scored():
    trace = days()
    hour = (trace["time_s"][:, 0] - DUSK_S) % DAY_S // HOUR_S
    assert np.isnan(after(trace[(hour < 4) | (hour > 6)])["soc_error"])


def capacity_test(spoil=lambda trace: trace):
    cells = string((1.0, 0.9), soc=0.8, temperature_c=18.0, dt_s=10.0)
    before = np.concatenate([cells.charge(30.0), cells.rest(HOUR_S)])
    test = cells.discharge(20.0)
    made = pipeline()
    made.step(samples_of(np.concatenate([before, spoil(test), cells.rest(600)])))
    return made, test, cells


def test_a_discharge_from_full_to_the_cut_off_is_a_capacity_test():
    made, trace, cells = capacity_test()
    for _ in range(2):  # While it is the run under way, and after the next full charge.
        (test,) = made.ledger.books["a"].all_tests()
        assert test.charge_ah == pytest.approx(20 * len(trace) / 360, rel=0.003)
        assert test.energy_wh == pytest.approx(20 * trace["voltage_v"].sum() / 360, rel=0.003)
        assert (test.current_a, test.temperature_c) == pytest.approx((20, 18), rel=0.01)
        assert (test.cell, test.time_s) == ("2", trace["time_s"][-1, 0])
        volts = [made.ledger.test_voltage_v(cell) for cell in (0, 1)]
        assert volts == pytest.approx(trace["voltage_v"][-1], abs=0.005)
        made.step(samples_of(cells.charge(30.0)))
    extremes = made.ledger.books["a"].all_extremes()
    assert extremes["lowest_v"].cell == "2"
    assert extremes["charge_a"].value == pytest.approx(30, abs=0.2)


@pytest.mark.parametrize(
    "spoil", [lambda trace: trace[:-200], lambda trace: np.delete(trace, np.s_[300:370], axis=0)]
)
def test_a_discharge_that_is_cut_short_or_partly_unseen_is_none(spoil):
    assert capacity_test(spoil)[0].ledger.books["a"].all_tests() == []


def test_a_full_charge_falls_due_for_the_pack_and_then_clears():
    made, cells = pipeline(full_charge_days=2), string(soc=0.6)
    events = made.step(samples_of(cells.run(np.resize([2.0] * 60 + [-2.0] * 60, 3 * 1440)))).events
    due = [event for event in events if event.alarm == "full_charge_due"]
    assert [(event.cell, event.event) for event in due] == [
        (0, "alarm_raised"),
        (1, "alarm_raised"),
    ]
    assert due[0].time_s == pytest.approx(DUSK_S + 2 * DAY_S, abs=HOUR_S)
    state, made = made.dump("a"), pipeline(full_charge_days=2)
    made.load(state)
    for mask in (*made.estimates()["alarms"], *made.packs(["a"])["alarms"]):
        assert "full_charge_due" in alarm_names(int(mask))
    events = made.step(samples_of(np.concatenate([cells.charge(20), cells.rest(HOUR_S)]))).events
    assert [e.event for e in events if e.alarm == "full_charge_due"] == ["alarm_cleared"] * 2
    # A battery that stays full needs no other charge.
    assert not [e for e in made.step(samples_of(cells.rest(3 * DAY_S))).events if e.alarm]


def test_a_bank_adds_up_its_packs():
    made, trace = pipeline({"both": ["a", "b"]}, "ab"), until(days(), 5, 10)
    samples = np.concatenate([samples_of(trace), samples_of(trace, (2, 3))])
    made.step(samples[np.argsort(samples["time_s"], kind="stable")])
    (bank,) = made.packs(["both"])
    assert bank["consumed_ah"] == pytest.approx(2 * 10 * NIGHT_A, abs=2)
    assert bank["lowest_soc"] == pytest.approx(0.58, abs=0.03)
    assert bank["device_soc_error"] == pytest.approx(DEVICE_OFF, abs=0.01)


def test_neither_batches_nor_restarts_change_a_figure():
    samples, whole, made = samples_of(until(days(), 5, 3)), pipeline(), pipeline()
    events, told = whole.step(samples).events, []
    for batch in np.array_split(samples, 37):
        told += made.step(batch).events
        state, made = made.dump("a"), pipeline()
        made.load(state)
    assert told == events
    assert repr(made.packs(["a"])) == repr(whole.packs(["a"]))
    assert repr(made.ledger.dump("a")) == repr(whole.ledger.dump("a"))


def test_a_pack_that_is_reset_starts_a_new_book_but_one_cell_does_not():
    made = pipeline()
    made.step(samples_of(days(3)))
    made.reset(0)
    assert made.ledger.books["a"].all_extremes()
    made.reset(1)
    assert not made.ledger.books["a"].all_extremes()


def test_a_ledger_from_a_later_release_is_refused(monkeypatch):
    made = pipeline()
    made.step(samples_of(days(2)))
    with monkeypatch.context() as patch:
        patch.setattr(stored, "VERSION", stored.VERSION + 1)
        state = made.dump("a")
    with pytest.raises(UserError, match="upgrade"):
        pipeline().load(state)
