"""A source's clock: its period, its gaps, its steps, and samples that come twice."""

import math

import numpy as np

from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.guard.verdicts import (
    ACCEPTED,
    DUPLICATE,
    OLD_BACKLOG,
    OLD_RETAINED,
    OUT_OF_ORDER,
    SPIKE,
)
from bms_service.records import Struct, UInt32
from bms_service.telemetry.samples import BACKLOG, RETAINED, UNTIMED

GAP_PERIODS = 5.0  # A few lost messages are bridged; more are a gap.
MIN_GAP_S = 30.0  # Loggers change pace between steps, and little charge fits in less.
MAX_PERIOD_S = 900.0  # Nothing slower is a period. Common bridges go up to 300 s.
MAX_GAP_S = 90 * 86400.0  # By then all is forgotten, and longer only risks overflow.
STALE_PERIODS = 3.5  # Three messages in a row are missing.
MIN_STALE_S = 15.0
FIRST_STALE_S = 400.0  # Until a second sample shows the period.
REPEAT_RUN_S = 60.0  # Redeliveries come in a burst; a longer run is a clock that went back.

# Every fourth sample leaves a mark, so a redelivery of the last 2,048 is told from a clock that
# went back, which is believed once five samples in a row have matched no mark.
MARKS = 512
MARK_EVERY = 4


class Clock(Struct):
    count: int  # Accepted samples.
    time_s: float  # Of the last accepted sample.
    arrival_s: float
    period_s: float  # 0 until known.
    gap_s: float  # The last interval, if it was a gap.
    paced: int  # Intervals in a row that took as long to arrive as they claimed.
    first_time_s: float  # Since the clock last went back.
    marked_s: float  # The marks reach back at least to this time...
    next_marked_s: float  # ...and soon only to this one.
    behind: int  # Samples in a row, ascending, from before time_s.
    behind_time_s: float
    behind_since_s: float  # On the arrival clock.
    repeating: bool  # That run is known to be a redelivery.
    first_mark: UInt32
    leap_s: float  # How far ahead the last sample was, if it was rejected for that.


RECENT = np.dtype([("marks", "u4", (MARKS,))])
"""Kept apart from the clock, which every sample touches."""


@kernel
def check_time(clock: Clock, recent: Record, sample: Record) -> int:
    """Accept a later time, or an earlier one once it is clear that the clock went back."""
    if sample.flags & UNTIMED:
        if sample.flags & RETAINED:
            return OLD_RETAINED
        if sample.flags & BACKLOG:
            return OLD_BACKLOG
    if clock.count == 0:
        return ACCEPTED
    if sample.time_s > clock.time_s + MAX_PERIOD_S:
        return _check_leap(clock, sample)
    if sample.time_s > clock.time_s:
        return ACCEPTED
    if sample.time_s == clock.time_s:
        return DUPLICATE
    if sample.flags & RETAINED:
        return OLD_RETAINED
    return _check_earlier(clock, recent, sample)


@kernel
def _check_leap(clock: Clock, sample: Record) -> int:
    """A leap into the future, or one of months, is believed only when the next sample agrees."""
    leap_s = sample.time_s - clock.time_s
    unexplained_s = leap_s - (sample.arrival_s - clock.arrival_s)
    future = min(sample.time_s - sample.arrival_s, unexplained_s) > MAX_PERIOD_S
    if not (future or leap_s > MAX_GAP_S) or clock.leap_s < leap_s <= 2 * clock.leap_s:
        return ACCEPTED
    clock.leap_s = leap_s
    return SPIKE


@kernel
def _check_earlier(clock: Clock, recent: Record, sample: Record) -> int:
    ahead_s = sample.time_s - clock.behind_time_s
    if clock.behind == 0 or ahead_s < 0 or (ahead_s > MAX_PERIOD_S and not clock.repeating):
        clock.behind = 1
        clock.behind_since_s = max(sample.arrival_s, clock.arrival_s)
        clock.repeating = False
    elif ahead_s > 0:
        clock.behind += 1
    clock.behind_time_s = sample.time_s

    mark = _mark(sample)
    seen = mark == clock.first_mark
    for index in range(MARKS):
        seen |= recent.marks[index] == mark
    could_repeat = sample.time_s >= clock.first_time_s
    if seen or (could_repeat and sample.flags & BACKLOG and sample.time_s < clock.marked_s):
        clock.repeating = True
    if clock.repeating:
        lasted_s = sample.arrival_s - clock.behind_since_s
        if seen or lasted_s < max(REPEAT_RUN_S, GAP_PERIODS * clock.period_s):
            return DUPLICATE
    needed = MARK_EVERY + 1 if could_repeat else 2
    return ACCEPTED if clock.behind >= needed else OUT_OF_ORDER


@kernel
def _mark(sample: Record) -> int:
    """A 32-bit hash of the sample's time and readings."""
    bits = np.float64(sample.time_s).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    bits += np.float64(sample.voltage_v + 7.0 * sample.current_a).view(np.uint64)
    return int((bits * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(32))


@kernel
def gap_limit_s(clock: Clock) -> float:
    if clock.period_s == 0:
        return MAX_PERIOD_S
    return float(max(GAP_PERIODS * clock.period_s, MIN_GAP_S))


@kernel
def stale_after_s(clock: Clock) -> float:
    if clock.period_s == 0:
        return FIRST_STALE_S
    return float(max(STALE_PERIODS * clock.period_s, MIN_STALE_S))


@inlined
def tick(clock: Clock, recent: Record, sample: Record, step: Step) -> None:
    """Take an accepted sample's time, and give the step its interval."""
    dt_s = sample.time_s - clock.time_s
    waited_s = sample.arrival_s - clock.arrival_s
    gap = False
    if clock.count == 0 or dt_s < 0:
        gap = clock.count > 0
        # The clock went back, so only arrival can say how long that took.
        dt_s = max(waited_s, clock.behind * max(clock.period_s, 0.1)) if gap else 0.0
        clock.first_time_s = clock.marked_s = clock.next_marked_s = sample.time_s
        clock.first_mark = _mark(sample)
    elif dt_s <= gap_limit_s(clock):
        _follow_period(clock, dt_s)
        clock.paced = clock.paced + 1 if abs(waited_s - dt_s) < 0.5 * dt_s else 0
    elif clock.paced >= 3 and dt_s > MAX_PERIOD_S and 0 < waited_s < 3 * clock.period_s:
        dt_s = waited_s  # A live source never paused: its clock jumped.
    elif dt_s <= MAX_PERIOD_S and 0.5 * dt_s < clock.gap_s < 2 * dt_s:
        clock.period_s = dt_s  # Two like intervals in a row are a new pace.
    else:
        gap = True
        clock.period_s = min(1.5 * clock.period_s, MAX_PERIOD_S)

    step.dt_s = min(dt_s, MAX_GAP_S)
    step.time_s += step.dt_s
    step.period_s = clock.period_s if clock.period_s > 0 else 1.0
    step.gap = gap
    if clock.count % MARK_EVERY == 0:
        recent.marks[clock.count // MARK_EVERY % MARKS] = _mark(sample)
    if clock.count % (MARKS * MARK_EVERY // 2) == 0:
        clock.marked_s, clock.next_marked_s = min(clock.next_marked_s, sample.time_s), sample.time_s
    clock.count += 1
    clock.behind, clock.leap_s = 0, 0.0
    clock.gap_s = dt_s if gap else 0.0
    clock.time_s = sample.time_s
    clock.arrival_s = sample.arrival_s if math.isfinite(sample.arrival_s) else sample.time_s
    if sample.flags & RETAINED:  # Its bridge may be long dead.
        clock.arrival_s = min(clock.arrival_s, sample.time_s)


@kernel
def _follow_period(clock: Clock, dt_s: float) -> None:
    """Rise fast and fall slowly, so that a burst does not make the usual pace look like gaps."""
    weight = 1.0 if clock.period_s == 0 else 0.2 if dt_s > clock.period_s else 0.05
    clock.period_s = min(clock.period_s + weight * (dt_s - clock.period_s), MAX_PERIOD_S)
