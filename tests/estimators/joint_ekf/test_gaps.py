"""Gaps in the samples of a battery on LFP's plateau, where voltage tells little."""

import numpy as np

from testbed.logs import DAY_S
from tests.estimators.plant import duty, house, run, score


def test_half_an_hour_off_moves_little():
    log = house(14).rows(slice(3 * 2880))
    off = np.flatnonzero((log.time_s > 1.6 * DAY_S) & (log.current_a > 0) & (log.soc[:, 0] < 0.8))
    log = log.rows(np.r_[: off[0], off[0] + 60 : len(log.time_s)])
    rows = run(log)
    before, after = rows[off[0] - 1 : off[0] + 1, 0]
    assert abs(after["soc"] - before["soc"]) < 0.03
    assert after["soc_low"] <= log.soc[off[0], 0] <= after["soc_high"]
    assert after["soc_high"] - after["soc_low"] < 0.25


def test_an_hour_off_each_night_is_bridged():
    log = house(14)
    log = log.rows(log.time_s % DAY_S // 3600 != 22)
    error, coverage, width, _ = score(log, run(log), from_day=4)
    assert error <= 3
    assert coverage >= 90
    assert width <= 12


def test_a_vehicle_that_is_parked_with_its_logger_off_stays_where_it_was():
    trip = [(0.05, 0), *[(0.1, 0.3), (0.05, 0.05)] * 5, (0.05, 0), (5, 0)]
    log = duty(*[(3, -0.3), (2, 0), *trip * 3] * 6)
    idle = np.abs(log.current_a) < 0.5
    log = log.rows(np.convolve(~idle, np.ones(9), "same") > 0)
    rows = run(log)
    moves = np.abs(np.diff(rows["soc"][:, 0]))[np.diff(log.time_s) > 3600]
    assert len(moves) >= 18
    assert np.mean(moves <= 0.03) >= 0.9
    _, coverage, width, bad = score(log, rows, from_day=0.2)
    assert coverage >= 90
    assert width <= 30
    assert bad == 0
