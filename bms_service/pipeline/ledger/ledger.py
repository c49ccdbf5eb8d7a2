"""The books of all packs. They follow the samples, the events and the published estimates.

A batch is stepped in pieces that end with a pack's period, so its book is written up at the same
sample however the samples are batched.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bms_service.jit import Record
from bms_service.pipeline.alarms.table import BY_NAME, bit
from bms_service.pipeline.ledger import figures
from bms_service.pipeline.ledger.book import Book
from bms_service.pipeline.ledger.meter import TEST, CellMeter, PackMeter, next_due, read_samples
from bms_service.pipeline.ledger.stored import dump_book, load_book
from bms_service.pipeline.packs.batteries import Batteries
from bms_service.pipeline.results import Estimates, Event, Stepped, Summaries
from bms_service.pipeline.state.pool import Pool
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples

CUT_OFF_MARGIN = 1.04  # A BMS or a tester stops between two samples, a little above `empty_v`.
FULL_CHARGE_DAYS = {"lead-acid": 14, "lfp": 30}
"""Lead-acid sulphates without a full charge. LFP needs one to balance, and to keep SoC known."""
LEAST_OFFSET_C, LEAD_LEAST_OFFSET_C = 0.001, 0.005
"""A smaller learned offset may as well be the losses of charging, which on lead-acid are large."""
_DUE = "full_charge_due"


class Ledger:
    def __init__(
        self,
        batteries: Batteries,
        roster: Roster,
        estimate: Callable[[list[int]], Estimates],
        tell: Callable[[list[Event]], None],
    ) -> None:
        self.books: dict[str, Book] = {}
        self._batteries, self._roster, self._estimate = batteries, roster, estimate
        self._tell = tell
        self._cells, self._meters = Pool(CellMeter.dtype), Pool(PackMeter.dtype)
        self._enrolled = 0
        self._packs: list[str] = []
        self._overdue: set[str] = set()

    def enrol(self) -> None:
        """Give meters to the cells that have joined the roster."""
        for number in range(self._enrolled, len(self._roster)):
            self._cells.take()
            self._renew_cell(number)
        self._enrolled = len(self._roster)

    def step(self, samples: Samples, step: Callable[[Samples], Stepped]) -> Stepped:
        if len(samples) <= 1:  # As when messages trickle in.
            self._read(samples, stepped := step(samples))
            return stepped
        pieces: list[Stepped] = []
        while len(samples):
            count = next_due(samples, self._cells.rows[: self._enrolled], self._meters.rows)
            piece, samples = samples[:count], samples[count:]
            pieces.append(step(piece))
            self._read(piece, pieces[-1])
        if len(pieces) == 1:
            return pieces[0]
        accepted, estimates, events = zip(*pieces, strict=True)
        # As bytes, since numpy would compare and copy the records field by field.
        rows = np.concatenate([each.view(np.uint8) for each in estimates]).view(estimates[0].dtype)
        return Stepped(np.concatenate(accepted), rows, [each for its in events for each in its])

    def add_alarms(self, estimates: Estimates) -> None:
        if self._overdue:
            estimates["alarms"] |= self._cells.rows["alarms"].take(estimates["cell"])

    def add_figures(self, names: Sequence[str], summaries: Summaries) -> None:
        for row, name in enumerate(names):
            summary = summaries[row]
            if parts := self.parts(name, summary):
                figures.fill(summary, parts)
                if self._overdue and any(part.book.overdue for part in parts):
                    summary["alarms"] |= bit(_DUE)

    def parts(self, name: str, summary: Record) -> list[figures.Part]:
        """The packs whose books make up a battery's figures."""
        if math.isnan(summary["soc"]):
            return []
        if name not in self._batteries.banks:
            return [figures.Part(self.books[name], 1.0, float(summary["soc"]))]
        counted = self._batteries.counted_packs(name)
        packs = [pack for pack, counts in counted.items() if counts or not any(counted.values())]
        own = zip(packs, self._batteries.strings(packs)[["usable_ah", "soc"]].tolist(), strict=True)
        known = [(pack, usable_ah, soc) for pack, (usable_ah, soc) in own if usable_ah > 0]
        total_ah = sum(usable_ah for _, usable_ah, _ in known)
        return [figures.Part(self.books[pack], ah / total_ah, soc) for pack, ah, soc in known]

    def test_voltage_v(self, number: int) -> float:
        """The cell's voltage when its pack last reached a cut-off."""
        cell = self._cells.rows[number]
        if cell["pack"] < 0:
            return math.nan
        latest = cell["time_s"] <= self._meters.rows[cell["pack"]]["runs"][TEST]["time_s"]
        return float(cell["voltage_v" if latest else "test_v"])

    def forget(self, number: int) -> None:
        """A cell is replaced or gone. Once all of a pack's are, it is another battery."""
        self._renew_cell(number)
        pack = self._roster.names[number][0]
        times_s = self._cells.rows["time_s"][self._roster.packs.get(pack, [])]
        if pack in self.books and np.isnan(times_s).all():
            self._open_book(pack, self.books[pack].row, self.books[pack].meter["rated_ah"])
            self._mark_overdue(pack)

    def dump(self, pack: str) -> dict[str, Any]:
        if pack not in self.books or pack not in self._roster.packs:
            return {}
        names = self._roster.names
        return {"ledger": dump_book(self.books[pack], self._cells_of(pack), lambda n: names[n][1])}

    def load(self, header: dict[str, Any]) -> None:
        pack = header["pack"]
        if pack in self.books and "ledger" in header:
            book, cells = self.books[pack], self._cells_of(pack)
            load_book(book, cells, lambda n: self._roster.enrol_removed(pack, n), header["ledger"])
            self._mark_overdue(pack)

    def _cells_of(self, pack: str) -> dict[str, Record]:
        numbers = self._roster.packs.get(pack, ())
        return {self._roster.names[number][1]: self._cells.rows[number] for number in numbers}

    def _renew_cell(self, number: int) -> None:
        pack, rating = self._roster.names[number][0], self._batteries.rating(number)
        self._cells.clear(number)
        cell = self._cells.rows[number]
        cell["time_s"] = cell["voltage_v"] = cell["test_v"] = math.nan
        cell["cut_off_v"], cell["pack"] = CUT_OFF_MARGIN * rating["cut_off_v"], -1
        if self._batteries.settings(number).in_string:
            if pack not in self.books:
                self._packs.append(pack)
                self._open_book(pack, self._meters.take(), rating["capacity_ah"] or math.nan)
            cell["pack"], cell["alarms"] = self.books[pack].row, bit(_DUE) * (pack in self._overdue)

    def _open_book(self, pack: str, row: int, rated_ah: float) -> None:
        self._meters.clear(row)
        self.books[pack] = Book(self._meters, row, self._roster)
        meter = self.books[pack].meter
        meter["rated_ah"] = rated_ah
        meter["lead"] = meter["test_cell"] = meter["extreme_cells"] = -1
        meter["due_s"] = meter["top_s"] = meter["device_time_s"] = meter["extremes"] = math.nan
        meter["runs"][TEST]["time_s"] = math.nan

    def _read(self, samples: Samples, stepped: Stepped) -> None:
        """Take a piece, and the events that matter each at its own sample."""
        tables, done, ended = (self._cells.rows, self._meters.rows), 0, -1
        accepted, estimates, events = stepped
        self.add_alarms(estimates)
        for event in events:
            fault = event.event == "alarm_raised" and BY_NAME[event.alarm or ""].sensor_fault
            pack = self._roster.names[event.cell][0]
            if (fault or event.event == "full_charge") and tables[0][event.cell]["pack"] >= 0:
                rest = samples[max(done - 1, 0) :]
                found = (rest["cell"] == event.cell) & (rest["time_s"] == event.time_s)
                end = max(done - 1, 0) + int(found.argmax()) + 1
                ended = max(ended, read_samples(samples[done:end], accepted[done:end], *tables))
                done = end
                if fault:
                    self.books[pack].fault(event.alarm or "")
                else:
                    self.books[pack].full_charge()
        ended = max(ended, read_samples(samples[done:], accepted[done:], *tables))
        if ended >= 0:
            events += (own := self._end_period(self._packs[ended]))
            self._tell(own)

    def _end_period(self, pack: str) -> list[Event]:
        book = self.books[pack]
        lead, time_s = int(book.meter["lead"]), float(book.meter["time_s"])
        offset_a = float(self._estimate([lead])["current_offset_a"][0])
        chemistry = self._batteries.rating(lead)["chemistry"]
        least_c = LEAD_LEAST_OFFSET_C if chemistry == "lead-acid" else LEAST_OFFSET_C
        offset_a = offset_a if abs(offset_a) > least_c * book.meter["rated_ah"] else 0.0
        book.end_period(self._batteries.strings([pack])[0], offset_a)

        days = self._batteries.settings(lead).full_charge_days
        if days is None:
            days = FULL_CHARGE_DAYS.get(chemistry, 0)
        # With no rating nothing is counted, and so no full charge is found.
        overdue = bool(0 < days * 86400 < book.meter["since_full_s"] and book.meter["rated_ah"] > 0)
        if overdue == book.overdue:
            return []
        book.overdue = overdue
        kind = "alarm_raised" if overdue else "alarm_cleared"
        return [Event(time_s, cell, kind, _DUE) for cell in self._mark_overdue(pack)]

    def _mark_overdue(self, pack: str) -> list[int]:
        """Give the book's alarm, or none, to the cells of the string. Returns them."""
        overdue, rows = self.books[pack].overdue, self._cells.rows
        (self._overdue.add if overdue else self._overdue.discard)(pack)
        cells = [cell for cell in self._roster.packs.get(pack, ()) if rows[cell]["pack"] >= 0]
        rows["alarms"][cells] = bit(_DUE) * overdue
        return cells
