"""How far our SoC and the device's were off, by the count between two full charges.

The count should come back to where it began. What it misses by is spread over the time, and the
rest shows what SoC was. It is divided by our own capacity, so it tests that capacity little.
"""

import math
from typing import NamedTuple

import numpy as np

DAY_S = 86400.0
WINDOW_S = 30 * DAY_S
"""The record covers this long, up to its last count. No one count is longer either."""
FORGOTTEN_S = 90 * DAY_S
FEWEST_POINTS = 12
OPEN_RATIO = 0.05
"""A count that misses by more of the capacity cannot say what SoC was."""


class Point(NamedTuple):
    time_s: float
    count_ah: float
    soc: float
    device_soc: float


class Top(NamedTuple):
    """The top of a full charge."""

    time_s: float
    count_ah: float


class Span(NamedTuple):
    """One closed count."""

    start_s: float
    end_s: float
    points: float
    squares: float
    """The sum of our squared errors."""
    device_points: float
    device_squares: float


class Errors(NamedTuple):
    soc_error: float = math.nan
    device_soc_error: float = math.nan
    days: float = math.nan


_UNKNOWN = Errors()


class TrackRecord:
    def __init__(self, points: list[Point], spans: list[Span]) -> None:
        self.points, self.spans = points, spans
        self._errors: Errors | None = None

    def note(self, point: Point) -> None:
        if self.points and not 0 < point.time_s - self.points[0].time_s <= WINDOW_S:
            self.points.clear()
        self.points.append(point)

    def close(self, start: Top, end: Top, capacity_ah: float) -> None:
        open_ah, lasted_s = end.count_ah - start.count_ah, end.time_s - start.time_s
        inside = [point for point in self.points if start.time_s < point.time_s <= end.time_s]
        closes = abs(open_ah) <= OPEN_RATIO * capacity_ah
        if not (inside and closes and lasted_s <= WINDOW_S):
            return
        time_s, count_ah, *figures = np.array(inside).T
        drawn_ah = count_ah - start.count_ah - open_ah * (time_s - start.time_s) / lasted_s
        squares = (figures - (1 - drawn_ah / capacity_ah).clip(0, 1)) ** 2
        (points, device_points), sums = np.isfinite(squares).sum(1), np.nansum(squares, 1)
        scores = map(float, (points, sums[0], device_points, sums[1]))
        self.spans = [span for span in self.spans if 0 < end.time_s - span.end_s < WINDOW_S]
        self.spans.append(Span(start.time_s, end.time_s, *scores))
        self._errors = None

    def drop_points(self, until_s: float) -> None:
        self.points = [point for point in self.points if point.time_s > until_s]

    def errors(self, now_s: float) -> Errors:
        if not self.spans or abs(now_s - self.spans[-1].end_s) > FORGOTTEN_S:
            return _UNKNOWN
        if self._errors is None:
            _, _, points, squares, device_points, device_squares = np.sum(self.spans, axis=0)
            days = (self.spans[-1].end_s - self.spans[0].start_s) / DAY_S
            self._errors = Errors(_rms(squares, points), _rms(device_squares, device_points), days)
        return self._errors


def _rms(squares: float, points: float) -> float:
    return math.sqrt(squares / points) if points >= FEWEST_POINTS else math.nan
