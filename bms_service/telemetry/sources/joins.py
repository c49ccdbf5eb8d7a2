"""Joining cell voltages with a current that comes in other messages.

A join sees readings in order, each with its time. None is a reading that failed. What it gives
depends on those alone, never on when it is polled.
"""

import math
import statistics
from dataclasses import dataclass, field
from typing import Protocol

BURST_S = 0.5
"""Readings this close together are from one measurement."""
STEADY_PERIOD_S = 1.0
"""The pace of samples from a send-on-change source while nothing changes. Such devices poll their
sensors about this often, so this restores the readings that they left unsent."""
_OVERDUE_PERIODS = 2.5
_LONGEST_MEAN_S = 60.0
_CLOCK_STEP_S = 5.0
_ECHO_S = 0.1


class Outlet(Protocol):
    def sample(self, cell: str, time_s: float, voltage_v: float, current_a: float) -> None: ...

    def unmatched(self, cell: str) -> None:
        """A voltage was dropped for want of a fresh current."""


@dataclass(slots=True)
class Cadence:
    """When a topic last spoke, and its usual period, which one outage does not move."""

    last_s: float | None = None
    intervals_s: list[float] = field(default_factory=list)

    @property
    def period_s(self) -> float:
        return statistics.median_low(self.intervals_s) if self.intervals_s else 0.0

    def beat(self, at_s: float) -> None:
        if self.last_s is not None and at_s > self.last_s:
            self.intervals_s = [*self.intervals_s[-2:], at_s - self.last_s]
        self.last_s = at_s


@dataclass(slots=True)
class _Paired:
    """One cell: its voltage that waits, and the charge since its last sample."""

    voltage_v: float | None = None
    voltage_s: float = 0.0
    currents: int = 0
    charge_as: float = 0.0
    span_s: float = 0.0
    last_span_s: float = 0.0


@dataclass(slots=True)
class PairingJoin:
    """For a source that sends everything periodically: each voltage meets the nearest current.

    No reading is used twice for a cell, so a dead topic gives no samples. Where currents come
    faster than a cell's voltage, its sample has their mean, so that no charge is lost.
    """

    current_a: float | None = None
    pace: Cadence = field(default_factory=Cadence)
    cells: dict[str, _Paired] = field(default_factory=dict)

    def voltage(self, cell: str, voltage_v: float | None, at_s: float, outlet: Outlet) -> None:
        state = self.cells.get(cell)
        if state is None:
            if voltage_v is None:
                return
            state = self.cells[cell] = _Paired(currents=1)
        age_s = abs(at_s - self.pace.last_s) if self.pace.last_s is not None else float("inf")
        overdue = age_s > _OVERDUE_PERIODS * max(self.pace.period_s, _LONGEST_MEAN_S / 10)
        if state.voltage_v is not None and (overdue or self.current_a is None):
            outlet.unmatched(cell)
        state.voltage_v, state.voltage_s = voltage_v, at_s
        if state.currents and age_s <= self._reach_s(0.5):
            self._pair(cell, state, outlet)

    def current(self, current_a: float | None, at_s: float, outlet: Outlet) -> None:
        self.current_a = current_a
        if current_a is None:
            return
        interval_s = max(at_s - self.pace.last_s, 0.0) if self.pace.last_s is not None else 0.0
        self.pace.beat(at_s)
        # The two reaches overlap, so that a voltage midway between currents meets one of them.
        reach_s = self._reach_s(0.75)
        for cell, state in self.cells.items():
            state.currents += 1
            state.charge_as += current_a * interval_s
            state.span_s += interval_s
            if abs(at_s - state.voltage_s) <= reach_s:
                self._pair(cell, state, outlet)
            state.voltage_v = None

    def advance(self, now_s: float, outlet: Outlet) -> None:
        """Nothing here waits for time to pass."""

    def finish(self, outlet: Outlet) -> None:
        """A voltage that still waits has no current."""

    def _reach_s(self, periods: float) -> float:
        return max(periods * self.pace.period_s, BURST_S) if self.pace.intervals_s else 2 * BURST_S

    def _pair(self, cell: str, state: _Paired, outlet: Outlet) -> None:
        current_a, at_s = self.current_a, self.pace.last_s
        if state.voltage_v is None or current_a is None or at_s is None:
            return
        # After an outage, a mean would say nothing of the moment that the voltage is from.
        longest_s = max(_OVERDUE_PERIODS * state.last_span_s, _LONGEST_MEAN_S)
        if state.currents > 1 and 0 < state.span_s <= longest_s:
            current_a = state.charge_as / state.span_s
        outlet.sample(cell, at_s, state.voltage_v, current_a)
        self.cells[cell] = _Paired(last_span_s=state.span_s)


@dataclass(slots=True)
class HoldingJoin:
    """For a source that sends on change: samples of the held values, after each burst of
    changes and at a steady pace between, for as long as the values are fresh."""

    hold_s: float
    vouched: bool
    """Any sign of life keeps all the values fresh. Otherwise each must be repeated."""
    lasting: bool = False
    """The source never repeats a value, so a silence pauses the samples but forgets nothing."""
    current_a: float | None = None
    pace: Cadence = field(default_factory=Cadence)
    voltages: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By cell: the value and its time."""
    alive_s: float = -math.inf
    sample_s: float = 0.0
    """The time of the last sample, or of the one that the open burst will give."""
    burst: set[str] = field(default_factory=set)
    """The cells that have changed in the open burst. The empty name is the current."""

    @property
    def complete(self) -> bool:
        return self.current_a is not None and bool(self.voltages)

    def voltage(self, cell: str, voltage_v: float | None, at_s: float, outlet: Outlet) -> None:
        # A bridge may give each cell under two topics.
        held_v, held_s = self.voltages.get(cell, (None, -math.inf))
        if not (cell in self.burst and held_v == voltage_v and 0 <= at_s - held_s < _ECHO_S):
            self._change(cell, at_s, outlet)
        self.remember(cell, voltage_v, at_s)

    def remember(self, cell: str, voltage_v: float | None, at_s: float) -> None:
        """Take a voltage that is no sign of life."""
        if voltage_v is None:
            self.voltages.pop(cell, None)
        else:
            self.voltages[cell] = voltage_v, at_s

    def current(self, current_a: float | None, at_s: float, outlet: Outlet) -> None:
        self._change("", at_s, outlet)
        self.current_a, self.sample_s = current_a, max(at_s, self.sample_s)
        self.pace.beat(at_s)

    def alive(self, at_s: float, outlet: Outlet) -> None:
        self.advance(at_s, outlet)
        if at_s < self.alive_s - _CLOCK_STEP_S:  # Set back: the values' ages are unknown.
            self.finish(outlet)
            self._forget()
            self.sample_s = at_s
        elif self.vouched and at_s - self.alive_s > self.hold_s:
            self._forget()
            if self.lasting:
                self.sample_s = at_s
        self.alive_s = at_s

    def advance(self, now_s: float, outlet: Outlet) -> None:
        if now_s - self.sample_s < BURST_S:
            return
        self.finish(outlet)
        if self.lasting:
            now_s = min(now_s, self.alive_s + self.hold_s)
        while self.current_a is not None and self.sample_s + STEADY_PERIOD_S + BURST_S <= now_s:
            self.sample_s += STEADY_PERIOD_S
            self._give(outlet)

    def finish(self, outlet: Outlet) -> None:
        """Close the open burst."""
        if self.burst:
            self._give(outlet)
            self.burst.clear()

    def _change(self, name: str, at_s: float, outlet: Outlet) -> None:
        self.alive(at_s, outlet)
        if name in self.burst and at_s > self.sample_s:
            self.finish(outlet)
        if not self.burst:
            self.sample_s = max(at_s, self.sample_s)
        self.burst.add(name)

    def _give(self, outlet: Outlet) -> None:
        if self.vouched:
            if self.sample_s - self.alive_s > self.hold_s:
                self._forget()
        else:
            # A source that is set to a slow pace cannot repeat itself any sooner.
            oldest_s = self.sample_s - max(self.hold_s, _OVERDUE_PERIODS * self.pace.period_s)
            if self.pace.last_s is None or self.pace.last_s < oldest_s:
                self.current_a = None
            self.voltages = {c: held for c, held in self.voltages.items() if held[1] >= oldest_s}
        for cell, (voltage_v, _) in self.voltages.items():
            if self.current_a is not None:
                outlet.sample(cell, self.sample_s, voltage_v, self.current_a)
            elif cell in self.burst:
                outlet.unmatched(cell)

    def _forget(self) -> None:
        if not self.lasting:
            self.current_a = None
            self.voltages.clear()
