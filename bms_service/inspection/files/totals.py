"""The span, period and charge of a log's first cell, summed up as it is read."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from bms_service.telemetry.samples import HOLDS_FORWARD, RETAINED, Samples
from bms_service.telemetry.times import MILLISECONDS_FROM, UNIX_FROM_S

GAP_S = 910.0  # The slowest pace, and its jitter. No charge is counted across a gap.


@dataclass
class Totals:
    last: np.void | None = None
    has_others: bool = False
    first_s: float = 0.0
    period_s: float = 0.0
    """The median of the first intervals."""
    span_s: float = 0.0
    gaps: int = 0
    in_ah: float = 0.0
    out_ah: float = 0.0

    def add(self, samples: Samples) -> None:
        usable = (np.abs(samples["current_a"]) < 1e9) & (np.abs(samples["time_s"]) < 1e15)
        usable &= samples["flags"] & RETAINED == 0
        if not usable.any():
            return
        if self.last is None:
            self.last = samples[usable.argmax()]
            self.first_s = float(self.last["time_s"])
        own = np.flatnonzero(usable & (samples["cell"] == self.last["cell"]))
        self.has_others |= len(own) < int(usable.sum())
        steps_s = np.diff(samples["time_s"][own], prepend=self.last["time_s"]).clip(0)
        current_a = np.append(self.last["current_a"], samples["current_a"][own])
        flowed_a = np.where(samples["flags"][own] & HOLDS_FORWARD, current_a[:-1], current_a[1:])
        drawn_ah = (flowed_a * steps_s)[steps_s <= GAP_S] / 3600
        self.in_ah -= drawn_ah[drawn_ah < 0].sum()
        self.out_ah += drawn_ah[drawn_ah > 0].sum()
        self.span_s += steps_s.sum()
        self.gaps += len(steps_s) - len(drawn_ah)
        if steps_s.any() and not self.period_s:
            self.period_s = float(np.median(steps_s[steps_s > 0]))
        self.last = samples[own[-1]].copy() if len(own) else self.last

    def facts(self) -> list[tuple[str, str]]:
        if not self.period_s:
            return []
        span = _duration(self.span_s)
        if UNIX_FROM_S < self.first_s < MILLISECONDS_FROM:
            span += f" from {datetime.fromtimestamp(self.first_s, UTC):%Y-%m-%d %H:%M:%S}"
        span += f", a sample every {self.period_s:.4g} s"
        if self.gaps:
            span += f", {self.gaps:,} gap{'s' * (self.gaps > 1)}"
        digits = min(max(0, 2 - math.floor(math.log10(max(self.in_ah, self.out_ah) or 1))), 9)
        charge = f"{self.in_ah:,.{digits}f} Ah in, {self.out_ah:,.{digits}f} Ah out"
        return [("Span", span), ("Charge", charge + ", for the first cell" * self.has_others)]


def _duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 3600:.2f} h" if seconds < 72 * 3600 else f"{seconds / 86400:,.1f} days"
