"""A long history in bounded memory, and the pen that draws it."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BUCKETS = 4096  # A few for each column of pixels.
DAY_S = 86400.0
_GAP_FACTOR = 30  # A line breaks where time jumps by this many usual intervals.

Values = NDArray[np.float64]


class Trace:
    """Columns over time, as the least, greatest and mean values of equal runs of samples.

    Runs double in length when there are too many, so memory is bounded and no spike is lost.
    """

    def __init__(self) -> None:
        self.samples = 0
        self._run = 1
        self._names: list[str] = []
        self._starts: NDArray[np.intp] = np.empty(0, np.intp)
        self._least = self._greatest = self._sums = self._counts = np.empty((0, 0))

    def add(self, columns: Mapping[str, Values]) -> None:
        values = np.array(list(columns.values()))
        if not self._names:
            self._names = list(columns)
            self._least = self._greatest = self._sums = self._counts = values[:, :0]
        starts = np.concatenate([self._starts, self.samples + np.arange(values.shape[1])])
        self.samples += values.shape[1]
        while self.samples > self._run * MAX_BUCKETS:
            self._run *= 2
        first = np.flatnonzero(np.diff(starts // self._run, prepend=-1))
        self._starts = starts[first]
        known = np.isfinite(values)
        self._least = np.fmin.reduceat(np.hstack([self._least, values]), first, axis=1)
        self._greatest = np.fmax.reduceat(np.hstack([self._greatest, values]), first, axis=1)
        self._sums = np.add.reduceat(np.hstack([self._sums, np.where(known, values, 0)]), first, 1)
        self._counts = np.add.reduceat(np.hstack([self._counts, known]), first, axis=1)

    def least(self, name: str) -> Values:
        return np.asarray(self._least[self._names.index(name)])

    def greatest(self, name: str) -> Values:
        return np.asarray(self._greatest[self._names.index(name)])

    def mean(self, name: str, firsts: NDArray[np.intp]) -> Values:
        """Over each group of runs, given by its first."""
        row = self._names.index(name)
        sums, counts = (np.add.reduceat(each[row], firsts) for each in (self._sums, self._counts))
        return np.asarray(sums / np.where(counts, counts, np.nan))

    def has(self, name: str) -> bool:
        return name in self._names and bool(np.isfinite(self.least(name)).any())


class TimeAxis(NamedTuple):
    start_s: float
    unit_s: float
    daily: bool
    """The span is too long to tell one day from the next, so each is drawn as its range."""

    def at(self, time_s: Any) -> Any:
        return (time_s - self.start_s) / self.unit_s


class Pen:
    """Draws one trace, lifting across gaps and steps of the clock."""

    def __init__(self, trace: Trace, axis: TimeAxis, colour: object) -> None:
        self._trace, self._colour, self._daily = trace, colour, axis.daily
        first_s, last_s = trace.least("time_s"), trace.greatest("time_s")
        self._firsts = np.arange(len(first_s))
        usual_s = np.median(np.abs(np.diff(first_s))) if len(first_s) > 1 else 0.0
        gap_s = _GAP_FACTOR * max(usual_s, 1e-3)
        if axis.daily:
            days = (first_s + time.localtime().tm_gmtoff) // DAY_S
            self._firsts = np.flatnonzero(np.diff(days, prepend=np.nan))
            first_s = last_s = trace.mean("time_s", self._firsts)
            gap_s = max(3 * DAY_S, 3 * usual_s)
        last_s = np.where(last_s - first_s > gap_s, first_s, last_s)
        jumps_s = first_s[1:] - last_s[:-1]
        # The cells of one pack may be a moment apart, which is no step of the clock.
        self._lifts = 2 * (np.flatnonzero((jumps_s < -usual_s) | (jumps_s > gap_s)) + 1)
        self._time = axis.at(self._stroke(first_s, last_s))

    def line(self, axes: "Axes", name: str, scale: float = 1, **style: Any) -> None:
        """Through every value, or through each day's mean."""
        if self._daily:
            values = self._stroke(*[self._trace.mean(name, self._firsts)] * 2)
        else:
            values = self._stroke(self._trace.greatest(name), self._trace.least(name))
        marker = "." if len(self._firsts) < 50 else ""
        style.setdefault("color", self._colour)
        axes.plot(self._time, scale * values, marker=marker, **style)

    def band(self, axes: "Axes", low: str, high: str, scale: float = 1, alpha: float = 0.2) -> None:
        """From the least of one column to the greatest of another."""
        least = np.fmin.reduceat(self._trace.least(low), self._firsts)
        greatest = np.fmax.reduceat(self._trace.greatest(high), self._firsts)
        edges = scale * self._stroke(least, least), scale * self._stroke(greatest, greatest)
        axes.fill_between(self._time, *edges, color=self._colour, alpha=alpha, linewidth=0.3)

    def _stroke(self, first: Values, last: Values) -> Values:
        return np.insert(np.column_stack([first, last]).ravel(), self._lifts, np.nan)
