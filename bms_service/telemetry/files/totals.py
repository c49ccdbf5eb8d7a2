"""The span, period and charge of a log's first cell, summed up as it is read."""

import math
from datetime import UTC, datetime

import numpy as np

from bms_service.jit import Record, kernel
from bms_service.records import Floats, Struct
from bms_service.telemetry.files.account import UNIX_FROM_S
from bms_service.telemetry.samples import HOLDS_FORWARD, RETAINED, Samples

GAP_S = 910.0  # The slowest pace, and its jitter. No charge is counted across a gap.
PERIOD_SAMPLES = 5000  # The period is the median of the first intervals.


class Sums(Struct):
    count: int
    cell: int
    has_others: bool
    first_s: float
    last_s: float
    last_a: float
    span_s: float
    gaps: int
    in_as: float
    out_as: float


class Totals:
    def __init__(self) -> None:
        self._sums = np.zeros(1, Sums.dtype)[0]
        self._steps_s = np.zeros(PERIOD_SAMPLES)

    def add(self, samples: Samples) -> None:
        _add(self._sums, self._steps_s, np.require(samples, requirements=["C", "A", "W"]))

    def facts(self) -> list[tuple[str, str]]:
        if not (steps_s := self._steps_s[self._steps_s > 0]).size:
            return []
        sums = self._sums
        span = _duration(sums["span_s"])
        if UNIX_FROM_S < sums["first_s"] < 1e11:
            span += f" from {datetime.fromtimestamp(sums['first_s'], UTC):%Y-%m-%d %H:%M:%S}"
        span += f", a sample every {np.median(steps_s):.4g} s"
        if gaps := int(sums["gaps"]):
            span += f", {gaps:,} gap{'s' * (gaps > 1)}"
        in_ah, out_ah = sums["in_as"] / 3600, sums["out_as"] / 3600
        digits = min(max(0, 2 - math.floor(math.log10(max(in_ah, out_ah) or 1))), 9)
        charge = f"{in_ah:,.{digits}f} Ah in, {out_ah:,.{digits}f} Ah out"
        return [
            ("Span", span),
            ("Charge", charge + ", for the first cell" * int(sums["has_others"])),
        ]


@kernel
def _add(sums: Sums, steps_s: Floats, samples: Record) -> None:
    for row in range(len(samples)):
        sample = samples[row]
        if sample.flags & RETAINED or not (
            abs(sample.current_a) < 1e9 and abs(sample.time_s) < 1e15
        ):
            continue
        if sums.count == 0:
            sums.cell, sums.first_s, sums.last_s = sample.cell, sample.time_s, sample.time_s
        if sample.cell != sums.cell:
            sums.has_others = True
            continue
        step_s = max(sample.time_s - sums.last_s, 0.0)
        if sums.count < len(steps_s):
            steps_s[sums.count] = step_s
        sums.span_s += step_s
        if step_s > GAP_S:
            sums.gaps += 1
        else:
            charge_as = step_s * (sums.last_a if sample.flags & HOLDS_FORWARD else sample.current_a)
            sums.in_as += max(-charge_as, 0.0)
            sums.out_as += max(charge_as, 0.0)
        sums.count += 1
        sums.last_s, sums.last_a = sample.time_s, sample.current_a


def _duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 3600:.2f} h" if seconds < 72 * 3600 else f"{seconds / 86400:,.1f} days"
