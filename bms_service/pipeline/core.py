"""The pipeline that every driver wraps: samples in, estimates out."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.batch import CHANGE, CURSOR, Batch, step_batch
from bms_service.pipeline.guard.verdicts import REASON_NAMES
from bms_service.pipeline.ledger.ledger import Ledger
from bms_service.pipeline.packs.batteries import Batteries
from bms_service.pipeline.packs.watchers import Watchers
from bms_service.pipeline.report import describe_cells, mark_stale
from bms_service.pipeline.results import Estimates, Event, Stepped, Summaries, blank_estimates
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setups
from bms_service.pipeline.state.archive import read_archive, write_archive
from bms_service.pipeline.state.snapshot import restore_cell, save_cells
from bms_service.pipeline.state.tables import CellTables
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples

SET_SIGMA = 0.005  # A user who sets the SoC has just measured it, or charged the cell.


class Pipeline:
    """All cells' estimators. It has no clock, and results do not depend on batching."""

    def __init__(
        self,
        settings_for: Callable[[str, str], CellSettings],
        roster: Roster,
        rejections: Rejections,
        setups: Setups | None = None,
        banks: Mapping[str, Sequence[str]] | None = None,
        ledger: bool = False,
    ) -> None:
        """The `ledger` steers no estimate, and costs more than they do on a sparse log."""
        self.roster = roster
        self.rejections = rejections
        self.accepted_total = 0
        self._settings_for = settings_for
        self._bank = CellTables(setups or Setups())
        self.batteries = Batteries(self._bank, roster, banks or {})
        self.watchers = Watchers(self.batteries, roster)
        self.ledger: Ledger | None = None
        if ledger:
            self.ledger = Ledger(self.batteries, roster, self.estimates, self.watchers.tell)
        self._changes = np.zeros(256, CHANGE)
        self._cursor = np.zeros(1, CURSOR)
        self._events: list[Event] = []

    def prepare(self, settings: CellSettings) -> None:
        """Check the settings and load their kernels, so that the first sample waits for neither."""
        setups, banks = self._bank.setups, {"bank": ["pack"]}
        trial = Pipeline(lambda *_: settings, Roster(), Rejections(), setups, banks, ledger=True)
        trial.watchers.load_kernel()
        trial.roster.enrol("pack", "cell")
        trial.step(np.zeros(2, SAMPLE))
        for book in trial.ledger.books.values() if trial.ledger else ():
            book.full_charge()
        trial.estimates()
        trial.packs(["bank"])
        trial.expire(0.0)
        trial.dump("pack")

    def step(self, samples: Samples, every_sample: bool = False, outlook: bool = True) -> Stepped:
        """Take a batch. With `every_sample`, give an estimate for each accepted sample.

        Without `outlook` those leave out energy, times and power, which cost more than the step.
        """
        self._enrol()
        if self.roster.removed:
            self._readmit(np.unique(samples["cell"]).tolist())
        if not samples.flags.carray:  # Any other kind of array would compile the kernel again.
            samples = samples.copy()
        if self.ledger:
            return self.ledger.step(samples, lambda piece: self._step(piece, every_sample, outlook))
        return self._step(samples, every_sample, outlook)

    def _step(self, samples: Samples, every_sample: bool, outlook: bool) -> Stepped:
        total = len(samples)
        verdicts, accepted = np.empty(total, np.int8), np.empty(total, np.bool_)
        estimates = blank_estimates(total if every_sample else 0)
        done = count = 0
        for part in self.watchers.parts(samples, self._events):
            batch = Batch(part, verdicts, accepted, estimates, outlook, self._changes, self._cursor)
            while done < len(part):
                tables = self._bank.tables(samples["cell"][done])
                step_batch(tables, batch, done, count, len(self.roster))
                done, count, changes = self._cursor.item()
                if changes:
                    self._tell(self._changes[:changes])
        self.accepted_total += count
        if count < total:
            self._count_rejected(samples[~accepted], verdicts[~accepted])
        events, self._events = self._events, []
        return Stepped(accepted, estimates[:count], events)

    def estimates(self, cells: Sequence[int] | NDArray[np.integer] | None = None) -> Estimates:
        """The latest estimates of these cells, or of all that have a sample or an alarm."""
        self._enrol()
        bank = self._bank
        if cells is None:
            guards = bank.cells.rows["guard"]
            cells = np.flatnonzero(guards["clock"]["count"] | guards["lasting_faults"])
        estimates = blank_estimates(len(cells))
        estimates["cell"] = cells
        describe_cells(bank.cells.rows, bank.setups.table.rows, estimates)
        if self.ledger:
            self.ledger.add_alarms(estimates)
        return estimates

    def packs(self, names: Sequence[str]) -> Summaries:
        """A summary of each named pack or bank."""
        self._enrol()
        summaries = self.batteries.summaries(names)
        if self.ledger:
            self.ledger.add_figures(names, summaries)
        return summaries

    def expire(self, now_s: float, listening_since_s: float = -math.inf) -> list[Event]:
        """Mark the cells that have fallen silent by this arrival time, while we listened."""
        cells = self._bank.cells.rows
        changed = np.zeros(len(cells), np.bool_)
        mark_stale(cells, float(now_s), float(listening_since_s), changed)
        events = [
            Event(self._time_s(number), number, "alarm_raised", "stale")
            for number in np.flatnonzero(changed).tolist()
        ]
        self.watchers.tell(events)
        return events

    def mark_silent(self, cell: int) -> None:
        """Repeat what `expire` once found."""
        self._enrol()
        self._bank.cells.rows["stale"][cell] = True

    def set_soc(self, cell: int, soc: float) -> None:
        self._enrol()
        self._bank.set_soc(cell, soc, SET_SIGMA)

    def reset(self, cell: int) -> None:
        """Forget a cell that was replaced."""
        self._enrol()
        self._bank.renew(cell, self.roster.names[cell])
        if self.ledger:
            self.ledger.forget(cell)

    def remove(self, cell: int) -> None:
        """Forget a cell that is gone, and give up its place."""
        if cell in self.roster.removed:
            return
        self._enrol()
        self.batteries.remove(cell)
        self.reset(cell)

    @contextlib.contextmanager
    def restoring(self) -> Iterator[None]:
        """Wraps a recovery, whose journal may name cells that have since been removed."""
        limit, self.roster.max_cells = self.roster.max_cells, sys.maxsize
        try:
            yield
        finally:
            self.roster.max_cells = limit
        self._enrol()
        guards = self._bank.cells.rows["guard"][: len(self.roster)]
        for cell in np.flatnonzero(guards["clock"]["count"] + guards["impossible"] == 0).tolist():
            self.remove(cell)
        if self.roster.room < 0:
            raise UserError("the stored state has more cells than max_cells: raise it")

    def stored_packs(self) -> list[str]:
        """The packs that have state to `dump`."""
        return self.batteries.stored()

    def dump(self, pack: str) -> bytes:
        """The pack's whole state, in the form that `archive` describes."""
        self._enrol()
        numbers = self.roster.packs.get(pack, [])
        entries, parts = save_cells(self._bank, numbers)
        for number, entry in zip(numbers, entries, strict=True):
            entry["name"] = self.roster.names[number][1]
        header = {"pack": pack, "cells": entries, **self.batteries.dump(pack)}
        return write_archive(header | (self.ledger.dump(pack) if self.ledger else {}), parts)

    def load(self, data: bytes) -> bool:
        """Restore a pack. False if its settings have changed, so that not all of it holds."""
        header, parts = read_archive(data)
        names = [(header["pack"], entry["name"]) for entry in header["cells"]]
        if sum(self.roster.find(*name) is None for name in names) > self.roster.room:
            raise UserError("the stored state has more cells than max_cells: raise it")
        numbers = [self.roster.enrol(*name, stored=True) for name in names]
        self._enrol()
        holds = [
            restore_cell(self._bank, number, name, entry, parts)
            for number, name, entry in zip(numbers, names, header["cells"], strict=True)
        ]
        self.batteries.load(header)
        if self.ledger:
            self.ledger.load(header)
        return all(holds)

    def settings_of(self, cell: int) -> CellSettings:
        self._enrol()
        return self._bank.setup_of[cell].settings

    def _enrol(self) -> None:
        """Give rows to the cells that have joined the roster."""
        if not (new := self.roster.names[len(self._bank.setup_of) :]):
            return
        for name in new:
            self._bank.add(name, self._settings_for(*name))
        for pack in {pack for pack, _ in new}:
            self._bank.link_string(self.roster.packs.get(pack, []))
        if self.ledger:
            self.ledger.enrol()

    def _readmit(self, numbers: Iterable[int]) -> None:
        """A removed cell that sends again comes back as a new one."""
        for number in self.roster.removed.intersection(numbers):
            self.batteries.readmit(number)

    def _time_s(self, cell: int) -> float:
        guard = self._bank.cells.rows["guard"][cell]
        clock = guard["clock"]
        return float(clock["time_s"] if clock["count"] else guard["impossible_time_s"])

    def _tell(self, changes: NDArray[np.void]) -> None:
        for time_s, cell, raised, cleared, capacity_ah, full, learned in changes.tolist():
            for event, mask in (("alarm_raised", raised), ("alarm_cleared", cleared)):
                self._events += [Event(time_s, cell, event, name) for name in alarm_names(mask)]
            if full:
                self._events.append(Event(time_s, cell, "full_charge"))
            if learned:
                self._events.append(Event(time_s, cell, "profile_learned"))
            if not math.isnan(capacity_ah):
                self._events.append(Event(time_s, cell, "capacity_updated", value=capacity_ah))

    def _count_rejected(self, samples: Samples, verdicts: NDArray[np.int8]) -> None:
        found = np.unique(verdicts, return_index=True, return_counts=True)
        for verdict, first, count in zip(*(column.tolist() for column in found), strict=True):
            sample = samples[first]
            example = (
                f"{'/'.join(self.roster.names[sample['cell']])}: {sample['voltage_v']:g} V, "
                f"{sample['current_a']:g} A at {sample['time_s']:.3f} s"
            )
            self.rejections.add(REASON_NAMES[verdict], example, count)
