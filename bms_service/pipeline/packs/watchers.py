"""Shows watchers each battery's summary at the end of every five minutes of its own clock.

A batch is stepped in parts that end at those moments, so a watcher sees the same live, in a
replay and in a recovery, however the samples are batched.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import kernel
from bms_service.pipeline.packs.batteries import Batteries
from bms_service.pipeline.results import Event, Summaries
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples

PERIOD_S = 300.0
MAX_PACKS = 64
"""The first so many are watched, and those of banks. A larger site has Prometheus."""


class Watcher(Protocol):
    def summaries(self, names: Sequence[str], summaries: Summaries) -> None:
        """The state in which a pack, and its banks, ended a period."""

    def events(self, events: Sequence[Event]) -> None:
        """In their order among the summaries."""


class Watchers:
    def __init__(self, batteries: Batteries, roster: Roster) -> None:
        self._batteries, self._roster = batteries, roster
        self._watchers: list[Watcher] = []
        self._places: dict[str, int] = {}
        self._cells = np.zeros(0, [("place", "i8"), ("period", "f8")])
        self._ended = np.zeros(0)
        self._bank_ended: dict[str, float] = {}

    def add(self, watcher: Watcher) -> None:
        self._watchers.append(watcher)

    def load_kernel(self) -> None:
        _next_period(np.zeros(0, SAMPLE), 0, self._cells, self._ended)

    def follows(self, pack: str) -> bool:
        self._enrol()
        return pack in self._places

    def tell(self, events: Sequence[Event]) -> None:
        for watcher in self._watchers if events else ():
            watcher.events(events)

    def parts(self, samples: Samples, events: list[Event]) -> Iterator[Samples]:
        """Ever longer starts of the batch. The caller steps each, and appends to `events`."""
        if not self._watchers:
            yield samples
            return
        self._enrol()
        end, told = -1, 0
        while end < len(samples):
            end = _next_period(samples, end + 1, self._cells, self._ended)
            yield samples[:end]
            self.tell(events[told:])
            told = len(events)
            if end < len(samples):
                self._show(self._roster.names[samples["cell"][end]][0])

    def _enrol(self) -> None:
        if not (new := self._roster.names[len(self._cells) :]):
            return
        for pack, _ in new:
            if len(self._places) < MAX_PACKS or self._batteries.banks_of([pack]):
                self._places.setdefault(pack, len(self._places))
        rows = [(self._places.get(pack, -1), math.nan) for pack, _ in new]
        self._cells = np.append(self._cells, np.array(rows, self._cells.dtype))
        self._ended = np.append(self._ended, [math.nan] * (len(self._places) - len(self._ended)))

    def _show(self, pack: str) -> None:
        period = self._ended[self._places[pack]]
        names = [] if pack in self._batteries.banks else [pack]
        for bank in self._batteries.banks_of([pack]):
            if self._bank_ended.get(bank) != period:  # Its first pack to end a period ends it.
                self._bank_ended[bank] = period
                names.append(bank)
        summaries = self._batteries.summaries(names)
        for watcher in self._watchers:
            watcher.summaries(names, summaries)


@kernel
def _next_period(
    samples: Samples, first: int, cells: NDArray[np.void], ended: NDArray[np.float64]
) -> int:
    """The index of the next sample that begins a period for its pack, or the batch's length."""
    for index in range(first, len(samples)):
        sample = samples[index]
        if not 0 <= sample.cell < len(cells):
            raise IndexError("a sample names a cell that is not in the roster")
        cell, period = cells[sample.cell], np.floor(sample.time_s * (1 / PERIOD_S))
        if cell.place >= 0 and period != cell.period and math.isfinite(period):
            last, cell.period = cell.period, period
            if not math.isnan(last) and ended[cell.place] != last:
                ended[cell.place] = last
                return index
    return len(samples)
