"""Recent estimates of every cell, for the status page. They are not kept across a restart."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.results import STALE, Estimates

FIELDS = ("soc", "soc_low", "soc_high", "voltage_v", "current_a")
POINTS = 240
"""In half precision this is 2.4 kB a cell, and finer than a chart's pixels."""
SHORTEST_PERIOD_S = 0.25
PERIOD_PER_CELL_S = 1e-3
"""Keeps the reading of a large site to a small share of the processor."""
SPAN_S = 12 * 3600.0


class _Snapshot(NamedTuple):
    time_s: float
    source_time_s: float
    values: NDArray[np.float16]


class Recent:
    """Starts fine, and halves its resolution when full, until it spans `SPAN_S` or more.

    The span counts on the cells' clocks too, so an accelerated replay is not thinned to noise.
    """

    def __init__(self) -> None:
        self.period_s = SHORTEST_PERIOD_S
        self._snapshots: list[_Snapshot] = []

    def add(self, time_s: float, estimates: Estimates, cells: int) -> None:
        """Call every `period_s`, with a time that never steps."""
        fresh = estimates[(estimates["status"] != STALE) & np.isfinite(estimates["time_s"])]
        if not (len(fresh) or self._snapshots):
            return
        values = np.full((len(FIELDS), cells), np.nan, np.float16)
        with np.errstate(over="ignore"):
            values[:, fresh["cell"]] = [fresh[field] for field in FIELDS]
        source_time_s = fresh["time_s"][0] if len(fresh) else np.nan
        self._snapshots.append(_Snapshot(time_s, source_time_s, values))
        self.period_s = max(self.period_s, cells * PERIOD_PER_CELL_S)
        if len(self._snapshots) > POINTS:
            self._make_room()

    def of(self, cell: int, now_s: float) -> dict[str, Any]:
        """A list for each of `FIELDS` and for `age_s`, oldest first. NaN is a gap."""
        known = [shot for shot in self._snapshots if cell < shot.values.shape[1]]
        rows = np.array([shot.values[:, cell] for shot in known], float).reshape(-1, len(FIELDS))
        ages_s = [round(now_s - shot.time_s, 2) for shot in known]
        return dict(zip(FIELDS, rows.T.round(4).tolist(), strict=True), age_s=ages_s)

    def _make_room(self) -> None:
        first, last = self._snapshots[0], self._snapshots[-1]
        spans_s = last.time_s - first.time_s, last.source_time_s - first.source_time_s
        if any(span_s >= SPAN_S for span_s in spans_s):
            del self._snapshots[0]
        else:
            self._snapshots = self._snapshots[::2]
            self.period_s *= 2
