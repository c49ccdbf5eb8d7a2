"""One battery's past, in rings of falling resolution. Its size never depends on its clock."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import Record
from bms_service.pipeline.packs.watchers import PERIOD_S

DAY_S = 86400
RINGS = {int(PERIOD_S): 2 * 288, 3600: 35 * 24, DAY_S: 10 * 366}
"""From the period of a point to how many are kept."""
MAX_INTERVAL_S = 1200.0
"""Summaries further apart have a gap between them."""


class Point(NamedTuple):
    """One period. NaN is unknown."""

    summaries: float
    """How many went into it; 0 in a slot that is empty."""
    time_s: float
    """Of the last."""
    covered_s: float
    soc: float
    """This, the interval and the voltage are means."""
    soc_low: float
    soc_high: float
    voltage_v: float
    min_soc: float
    max_soc: float
    spread_v: float
    """The largest."""
    capacity_ah: float
    """This and SoH are the last."""
    soh: float
    charged_wh: float
    """Within the period."""
    discharged_wh: float
    charged_total_wh: float
    discharged_total_wh: float


FIELDS = Point._fields
_TIME = FIELDS.index("time_s")


class Series:
    def __init__(self) -> None:
        self.rings = {period_s: np.zeros((count, len(FIELDS))) for period_s, count in RINGS.items()}
        self._last: Point | None = None

    def add(self, summary: Record) -> list[tuple[int, int]]:
        """Gives the period and slot of each point that changed. A repeat changes none."""
        new = self._last = self._point(summary)
        offset_s = time.localtime(new.time_s).tm_gmtoff  # So that a day is the owner's.
        changed = []
        for period_s, ring in self.rings.items():
            shift_s = offset_s if period_s == DAY_S else 0
            number = (new.time_s + shift_s) // period_s
            slot = int(number % len(ring))
            old = Point(*ring[slot].tolist())
            if not old.summaries or abs(old.time_s - new.time_s) > 1.5 * period_s:
                ring[slot] = new
            elif new.time_s > old.time_s:
                ring[slot] = _merged(old, new)
            else:
                continue
            changed.append((period_s, slot))
        return changed

    def between(self, start_s: float, end_s: float, period_s: int) -> NDArray[np.float64]:
        """The points of one ring, a row each, oldest first."""
        ring = self.rings[period_s]
        times_s = ring[:, _TIME]
        points = ring[(ring[:, 0] > 0) & (start_s <= times_s) & (times_s <= end_s)]
        return points.take(points[:, _TIME].argsort(), axis=0)

    def _point(self, summary: Record) -> Point:
        time_s, soc = float(summary["time_s"]), float(summary["soc"])
        totals = float(summary["charged_wh"]), float(summary["discharged_wh"])
        covered_s = charged_wh = discharged_wh = 0.0
        if (last := self._last or self._newest(time_s)) and time_s > last.time_s:
            covered_s = time_s - last.time_s if time_s - last.time_s < MAX_INTERVAL_S else PERIOD_S
            charged_wh = max(totals[0] - last.charged_total_wh, 0.0)
            discharged_wh = max(totals[1] - last.discharged_total_wh, 0.0)
        means = summary["soc_low"], summary["soc_high"], summary["voltage_v"]
        spread_v = summary["max_cell_v"] - summary["min_cell_v"]
        health = summary["capacity_ah"], summary["soh"]
        moved = charged_wh, discharged_wh
        return Point(
            1, time_s, covered_s, soc, *means, soc, soc, spread_v, *health, *moved, *totals
        )

    def _newest(self, time_s: float) -> Point | None:
        """The last point before a restart. If it is old, so are its totals."""
        points = self.between(time_s - DAY_S, time_s, int(PERIOD_S))
        return Point(*points[-1].tolist()) if len(points) else None


def _merged(old: Point, new: Point) -> Point:
    def mean(before: float, value: float) -> float:
        return value if math.isnan(before) else before + (value - before) / (old.summaries + 1)

    return new._replace(
        summaries=old.summaries + 1,
        covered_s=old.covered_s + new.covered_s,
        soc=mean(old.soc, new.soc),
        soc_low=mean(old.soc_low, new.soc_low),
        soc_high=mean(old.soc_high, new.soc_high),
        voltage_v=mean(old.voltage_v, new.voltage_v),
        min_soc=min(old.min_soc, new.min_soc),
        max_soc=max(old.max_soc, new.max_soc),
        spread_v=old.spread_v if old.spread_v > new.spread_v else new.spread_v,
        charged_wh=old.charged_wh + new.charged_wh,
        discharged_wh=old.discharged_wh + new.discharged_wh,
    )
