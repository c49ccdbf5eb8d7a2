import contextlib
import sqlite3

import numpy as np
import pytest

from bms_service.outputs.history import file
from bms_service.outputs.history.alarm_log import AlarmLog
from bms_service.outputs.history.recorder import History
from bms_service.outputs.history.series import DAY_S, FIELDS, RINGS, Series
from bms_service.pipeline.results import Event, blank_packs
from bms_service.telemetry.roster import Roster
from tests.pipeline.packs.site import CELL_V, START_S, frames, in_time_order, restarted, site

BANKS = {"house": ["a", "b"]}


def hours(made, first, last):
    span = 3600 * first + 10, 3600 * last
    return in_time_order(frames(made, "a", 14.0, *span), frames(made, "b", 5.0, *span))


def test_history_survives_a_restart_and_the_journal_refills_it_once(tmp_path):
    unbroken = site(BANKS, low_soc=0.5)
    expected = History(unbroken)
    unbroken.step(hours(unbroken, 0, 6))

    made = site(BANKS, low_soc=0.5)
    history = History(made, tmp_path)
    made.step(hours(made, 0, 1))
    again = restarted(made, low_soc=0.5)  # The checkpoint is older than the history's last save.
    made.step(hours(made, 1, 3))
    history.save()
    history = History(again, tmp_path)
    again.step(hours(again, 1, 6))
    history.save()

    for span_s in (DAY_S, 7 * DAY_S, 366 * DAY_S):
        view = History(again, tmp_path).view("house", span_s)
        assert repr(view) == repr(expected.view("house", span_s))
        assert sum(view["points"]["discharged_wh"]) == pytest.approx(6 * 19 * 4 * CELL_V, rel=0.03)
    assert sorted((each["pack"], each["alarm"]) for each in view["alarms"]) == [
        ("a", "low_soc"),
        ("b", "low_soc"),
    ]


def test_a_year_is_kept_at_falling_resolution_whatever_the_clock_does():
    series, (summary,) = Series(), blank_packs(1)
    times_s = START_S + np.arange(0, 400 * DAY_S, 3 * 3600)
    for time_s in [5.0, 9e10, *times_s]:
        summary["time_s"], summary["soc"] = time_s, time_s % DAY_S / DAY_S
        summary["charged_wh"] = summary["discharged_wh"] = time_s / DAY_S
        series.add(summary)
    end_s = times_s[-1]
    days = dict(zip(FIELDS, series.between(end_s - 366 * DAY_S, end_s, DAY_S).T, strict=True))
    assert len(days["time_s"]) in (366, 367)
    np.testing.assert_allclose(days["charged_wh"][1:-1], 1, atol=0.13)
    assert (days["max_soc"] - days["min_soc"])[1:-1].min() > 0.7
    assert len(series.between(0, end_s, 3600)) <= RINGS[3600]


def test_an_alarm_on_many_cells_or_flapping_is_one_episode():
    roster = Roster()
    cells = [roster.enrol("van", name) for name in "123"]
    log = AlarmLog(roster, kept=2)
    for start_s in (0, 200, 5000, 9000):
        for event, later_s in (("alarm_raised", 0), ("alarm_cleared", 100)):
            for cell in cells:
                log.add(Event(start_s + later_s + cell, cell, event, "low_soc"))
        if start_s == 200:
            (first,) = log.of(["van"])
    assert (first.start_s, first.end_s, first.cells) == (0, 302, {"1", "2", "3"})
    assert [each.start_s for each in log.of(["van"])] == [9000, 5000]
    assert log.dropped == [first]


def test_the_alarm_of_a_removed_cell_ends():
    made = site()
    history = History(made)
    made.step(frames(made, "b", 5.0, end_s=7200))
    made.step(frames(made, "b", 5.0, 7210, 7800, [CELL_V] * 3))
    made.expire(START_S + 7800)
    made.remove(3)
    made.step(frames(made, "b", 5.0, 7810, 8400, [CELL_V] * 3))
    (episode,) = history.view("b", DAY_S)["alarms"]
    assert (episode["alarm"], episode["cells"]) == ("stale", "4")
    assert episode["end_s"] > episode["start_s"]


def recorded(folder):
    made = site(BANKS)
    history = History(made, folder)
    made.step(hours(made, 0, 1))
    history.save()
    return made, history


@pytest.mark.parametrize("damage", [lambda data: data[:5000], lambda data: b"junk" * 999])
def test_a_damaged_file_is_set_aside(tmp_path, damage):
    recorded(tmp_path)
    path = tmp_path / file.NAME
    path.write_bytes(damaged := damage(path.read_bytes()))
    made, _ = recorded(tmp_path)
    assert path.with_name(f"{file.NAME}.damaged").read_bytes() == damaged
    assert History(made, tmp_path).view("a", DAY_S)["points"]["soc"]


def test_a_newer_file_is_left_alone(tmp_path, caplog):
    path = tmp_path / file.NAME
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA user_version = {file.VERSION + 1}")
    before = path.read_bytes()
    _, history = recorded(tmp_path)
    assert history.view("a", DAY_S)["points"]["soc"]
    assert path.read_bytes() == before
    assert "upgrade" in caplog.text


def test_what_could_not_be_saved_is_saved_later(tmp_path, caplog):
    folder = tmp_path / "away"
    made, history = recorded(folder)
    assert "cannot save" in caplog.text
    folder.mkdir()
    history.save()
    assert repr(History(made, folder).view("a", DAY_S)) == repr(history.view("a", DAY_S))


def test_version_1_of_the_file_opens(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / file.NAME)) as database:
        database.executescript(f"""
            CREATE TABLE points (period_s, slot, battery, summaries, time_s, covered_s, soc,
                soc_low, soc_high, voltage_v, min_soc, max_soc, spread_v, capacity_ah, soh,
                charged_wh, discharged_wh, charged_total_wh, discharged_total_wh);
            CREATE TABLE alarms (pack, alarm, start_s, end_s, cells, active);
            INSERT INTO points VALUES (86400, 2186, 'b', 9, {START_S}, 2700, 0.5, 0.4, 0.6, 13.2,
                0.3, 0.7, 0.01, 97, NULL, 10, 20, 100, 200);
            INSERT INTO alarms VALUES ('b', 'low_soc', 5, 9, '["1"]', '[]');
            PRAGMA user_version = 1;
        """)
    made = site()
    made.step(frames(made, "b", 5.0, end_s=10))
    view = History(made, tmp_path).view("b", 366 * DAY_S)
    assert (view["days"]["capacity_ah"], view["points"]["discharged_wh"]) == ([97], [20])
    assert view["alarms"][0]["end_s"] == 9


def test_wild_samples_harm_neither_the_history_nor_the_totals(tmp_path):
    made, random = site(BANKS, estimator="joint-ekf"), np.random.default_rng(3)
    history, totals = History(made, tmp_path), np.zeros(2)
    samples = hours(made, 0, 3)
    for field, wild in {
        "time_s": [np.nan, np.inf, 0, -9e10, 9e10, 1e300],
        "voltage_v": [np.nan, 0, -3, 1e9],
        "current_a": [np.nan, -np.inf, 4000, -1e9],
    }.items():
        samples[field][random.integers(len(samples), size=60)] = random.choice(wild, 60)
    for batch in np.array_split(samples, 50):
        made.step(batch)
        before, totals = totals, made.packs(["house"])[["charged_wh", "discharged_wh"]].item()
        assert np.all(np.array(totals) >= before)
    assert totals == pytest.approx((0, 3 * 19 * 4 * CELL_V), rel=0.05)
    history.save()
    assert repr(History(made, tmp_path).view("a", DAY_S)) == repr(history.view("a", DAY_S))


@pytest.mark.parametrize("raised_s", [START_S, START_S + 1000 * DAY_S])
def test_an_alarm_that_no_cell_has_is_not_still_on(raised_s):
    made = site(low_soc=0.7)
    history = History(made)
    made.step(frames(made, "b", 5.0, end_s=60))
    made.watchers.tell([Event(raised_s, 0, "alarm_raised", "over_voltage")])
    ended = {each.alarm: each.end_s is not None for each in history.episodes("b")}
    assert ended == {"low_soc": False, "over_voltage": True}
    for cell in range(4):
        made.reset(cell)
    assert all(each.end_s is not None for each in history.episodes("b"))
