"""How a file was read, for each command to tell its user."""

import math
import shlex
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import islice

import numpy as np

from bms_service.telemetry.samples import HOLDS_FORWARD, RETAINED, Samples

LABELS = ("Time", "Voltage", "Current", "Temperature", "Others", "Sign", "Note")
MAX_SHOWN = 8  # Of each kind of line.
UNIX_FROM_S = 1e8  # A smaller time counts from the start of its log.
MIN_GAP_S = 900.0  # No charge is counted across a gap.


class Account:
    """Filled in while the file is read."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        """Each file's name, and its format."""
        self.headers: dict[str, str] = {}
        """For a table, the header of each quantity."""
        self.reverse_fix = "add --invert-current"
        """What would give the current the other sign."""
        self.warnings: list[str] = []
        """What had to be assumed. Each is whole sentences that name the flag."""
        self._facts: dict[str, dict[str, None]] = {label: {} for label in LABELS}
        self._totals = _Totals()

    def say(self, label: str, text: str) -> None:
        self._facts[label][text] = None

    def warn(self, text: str | None) -> None:
        if text and text not in self.warnings and len(self.warnings) < MAX_SHOWN:
            self.warnings.append(text)

    def flag(self, name: str) -> str:
        """The option that reads a quantity's column in another unit, such as `current_ma`."""
        header = self.headers.get(name.partition("_")[0], "HEADER")
        return f"--column {shlex.quote(f'{name}={header}')}"

    def count(self, samples: Samples) -> None:
        if len(samples):
            self._totals.add(samples)

    def lines(self) -> list[str]:
        if not self.files:
            return []
        names = list(self.files)
        name = f"{len(names):,} files, {names[0]} to {names[-1]}," if names[1:] else names[0]
        facts = [(k, text) for k, texts in self._facts.items() for text in islice(texts, MAX_SHOWN)]
        notes = [fact for fact in facts if fact[0] == "Note"]
        facts = [*facts[: len(facts) - len(notes)], *self._totals.facts(), *notes]
        lines = [
            f"Read {name} as {listed(dict.fromkeys(self.files.values()))}",
            *(f"  {label:13}{text}" for label, text in facts),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


class _Totals:
    """The span, period and charge of the first cell."""

    def __init__(self) -> None:
        self._cell = -1
        self._has_others = False
        self._first_s = self._last_s = self._period_s = math.nan
        self._last_a = self._span_s = self._net_as = self._moved_as = 0.0
        self._gaps = 0

    def add(self, samples: Samples) -> None:
        if self._cell < 0:
            self._cell = samples["cell"][0]
        time_s, current_a = samples["time_s"], samples["current_a"]
        own = samples["cell"] == self._cell
        self._has_others |= not own.all()
        own &= (np.abs(current_a) < 1e9) & (np.abs(time_s) < 1e15)
        own &= samples["flags"] & RETAINED == 0
        if not own.all():
            time_s, current_a = time_s[own], current_a[own]
        if not len(time_s):
            return
        if math.isnan(self._first_s):
            self._first_s = self._last_s = time_s[0]
        steps_s = np.maximum(np.diff(time_s, prepend=self._last_s), 0)
        if math.isnan(self._period_s) and steps_s.any():
            self._period_s = float(np.median(steps_s[steps_s > 0]))
        held_a = current_a
        if samples["flags"][0] & HOLDS_FORWARD:
            held_a = np.append(self._last_a, current_a[:-1])
        self._span_s += steps_s.sum()
        gaps = steps_s > max(MIN_GAP_S, 5 * self._period_s)
        steps_s[gaps] = 0
        charges_as = held_a * steps_s
        self._gaps += int(gaps.sum())
        self._net_as += charges_as.sum()
        self._moved_as += np.abs(charges_as).sum()
        self._last_s, self._last_a = time_s[-1], current_a[-1]

    def facts(self) -> list[tuple[str, str]]:
        if math.isnan(self._period_s):
            return []
        span = duration(self._span_s)
        if UNIX_FROM_S < self._first_s < 1e11:
            span += f" from {datetime.fromtimestamp(self._first_s, UTC):%Y-%m-%d %H:%M:%S}"
        gaps = f", {self._gaps:,} gap{'s' * (self._gaps > 1)}" if self._gaps else ""
        in_ah, out_ah = (abs(self._moved_as + s * self._net_as) / 7200 for s in (-1, 1))
        digits = max(0, 2 - math.floor(math.log10(max(in_ah, out_ah) or 1)))
        whose = ", for the first cell" * self._has_others
        return [
            ("Span", f"{span}, a sample every {self._period_s:.4g} s{gaps}"),
            ("Charge", f"{in_ah:,.{digits}f} Ah in, {out_ah:,.{digits}f} Ah out{whose}"),
        ]


def duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 3600:.2f} h" if seconds < 72 * 3600 else f"{seconds / 86400:,.1f} days"


def listed(items: Iterable[str]) -> str:
    """`a, b and c`, or the ends of a long list."""
    *others, last = items
    if len(others) > 4:
        return f"{others[0]} to {last}"
    return f"{', '.join(others)} and {last}" if others else last
