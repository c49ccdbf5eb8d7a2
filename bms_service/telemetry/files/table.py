"""Tables with one row for each moment: plain logs, spreadsheets and cyclers' exports."""

import logging
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.telemetry.files import columns, spelling
from bms_service.telemetry.files.batch import DEFAULT_CELL, DEFAULT_PACK, Batch
from bms_service.telemetry.files.columns import Column, Unit
from bms_service.telemetry.files.grid import Grid, Mask, Numbers
from bms_service.telemetry.files.header import Header, find_header
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import SAMPLE
from bms_service.telemetry.times import MILLISECONDS_FROM

log = logging.getLogger(__name__)

EXAMPLE_ROWS = 1000  # Decimal marks are judged on this many.
SPREADSHEET_DAYS = (30_000, 70_000)  # The years 1982 to 2091, as spreadsheets count them.
NUMERIC = ("time", "voltage", "current", "temperature", "soc_ref")


def read_table(
    head: bytes,
    rest: Iterable[bytes],
    roster: Roster,
    rejections: Rejections,
    options: TableOptions,
) -> Iterator[Batch]:
    table = _Table(head, roster, rejections, options)
    line = table.header.lines + 1
    for block in chain([table.body], rest):
        grid = table.grid(block, line)
        line += grid.lines
        if len(grid):
            yield table.batch(grid)


class _Table:
    def __init__(
        self, head: bytes, roster: Roster, rejections: Rejections, options: TableOptions
    ) -> None:
        self._roster, self._rejections, self._options = roster, rejections, options
        self.header = find_header(head, options)
        self.body = b"".join(head.split(b"\n", self.header.lines)[self.header.lines :])
        self._columns = self.header.columns
        self._names = [c.position for name in ("pack", "cell") for c in self._columns[name]]
        self._positions = [c.position for found in self._columns.values() for c in found]
        self._date = next(
            (n for n, name in enumerate(self.header.names) if columns.words(name) == ["date"]), None
        )
        self._positions += [] if self._date is None else [self._date]
        self._periods = np.zeros(0)
        self._warned: set[str] = set()
        self._sign = self._choose_sign()
        self._mark = "."
        examples = self.grid(self.body, self.header.lines + 1)
        self._marks = _choose_marks(examples, self.header)
        self._mark = self._marks[self._columns["voltage"][0].position]
        if self._columns["time"]:
            self._study_times(examples)

    def grid(self, block: bytes, line: int) -> Grid:
        return Grid(block, line, self.header.delimiter, self._mark, self._positions)

    def batch(self, grid: Grid) -> Batch:
        """The grid's samples. A wide table has one for each voltage column in each row."""
        voltages = self._columns["voltage"]
        samples = np.zeros((len(grid), len(voltages)), SAMPLE)
        time_s, bad_time = self._times(grid)
        current_a, bad_current = self._numbers(grid, self._columns["current"][0])
        bad_row = bad_time | bad_current | (grid.rows["filled"] > len(self.header.names))
        bad_row[-1] |= grid.is_cut_short(len(self.header.names))
        samples["time_s"] = time_s[:, None]
        samples["current_a"] = (self._sign * current_a + 0.0)[:, None]  # Never a negative zero.
        samples["temperature_c"] = self._optional(grid, "temperature")[:, None]
        keep = np.zeros(samples.shape, bool)
        for n, column in enumerate(voltages):
            voltage_v, bad_voltage = self._numbers(grid, column)
            malformed = bad_row | bad_voltage
            finite = np.isfinite(time_s) & np.isfinite(current_a) & np.isfinite(voltage_v)
            self._skip("malformed", grid, malformed)
            self._skip("non_finite", grid, ~malformed & ~finite)
            name = columns.cell_name(column.header) if len(voltages) > 1 else DEFAULT_CELL
            cells = self._enrol(grid, ~malformed & finite, name)
            samples["voltage_v"][:, n], samples["cell"][:, n] = voltage_v, cells
            keep[:, n] = cells >= 0
        kept = samples.ravel() if keep.all() else samples[keep]
        if not self._columns["time"]:
            kept["time_s"] = self._count_periods(kept["cell"])
        kept["arrival_s"] = kept["time_s"]
        if not self._columns["soc_ref"]:
            return Batch(kept, None)
        return Batch(kept, self._optional(grid, "soc_ref")[keep.nonzero()[0]])

    def _choose_sign(self) -> float:
        known = columns.charge_positive_format(self.header.names)
        if not known or self._columns["current"][0].header == "current_a":
            return 1.0
        log.info("%s counts charge as positive: reversing the current's sign", known)
        return -1.0

    def _study_times(self, grid: Grid) -> None:
        column = self._columns["time"][0]
        plain = grid.numbers(column.position)
        texts = self._time_texts(grid, np.flatnonzero(np.isnan(plain)))
        self._dates = spelling.Dates(texts, self._options.time_format)
        times_s, _ = self._times(grid)
        group = grid.groups(self._names)
        order = np.argsort(group, kind="stable")
        steps_s = np.diff(times_s[order])[np.diff(group[order]) == 0]
        steps_s = steps_s[np.isfinite(steps_s)]
        if len(steps_s) < 3:
            return
        if np.mean(steps_s < 0) > 0.9:
            raise UserError("its newest row comes first. Sort it by time, the oldest first.")
        is_dates = np.mean((plain > SPREADSHEET_DAYS[0]) & (plain < SPREADSHEET_DAYS[1])) > 0.9
        if column.unit is None and is_dates and np.median(steps_s) < 0.05:
            raise UserError(
                f"the times in {column.header!r} could be a spreadsheet's day numbers. "
                f"Say which with --column 'time_days={column.header}' or time_s."
            )

    def _time_texts(self, grid: Grid, rows: NDArray[np.intp]) -> list[str]:
        texts = grid.texts(self._columns["time"][0].position, rows)
        if self._date is None:
            return texts
        pairs = zip(grid.texts(self._date, rows), texts, strict=True)
        return [f"{date} {text}" if spelling.is_clock(text) else text for date, text in pairs]

    def _times(self, grid: Grid) -> tuple[Numbers, Mask]:
        if not self._columns["time"]:
            return np.zeros(len(grid)), np.zeros(len(grid), bool)
        column = self._columns["time"][0]
        times_s = np.full(len(grid), np.nan)
        if not self._options.time_format:
            times_s = column.convert(self._plain(grid, column))
            grid.fill_times(column.position, times_s)
        odd = np.flatnonzero(np.isnan(times_s))

        def seconds(text: str) -> float:
            if ":" in text or self._options.time_format:
                return self._dates.seconds(text)
            return column.convert(self._parse(text, column))

        times_s, bad = _mend(times_s, odd, self._time_texts(grid, odd), seconds)
        if column.unit is None:
            for _ in ("milliseconds", "microseconds", "nanoseconds"):
                times_s[times_s >= MILLISECONDS_FROM] /= 1e3
        return times_s, bad

    def _plain(self, grid: Grid, column: Column) -> Numbers:
        if self._marks[column.position] == grid.mark:
            return grid.numbers(column.position)
        return np.full(len(grid), np.nan)

    def _parse(self, text: str, column: Column) -> float:
        return spelling.parse_number(column.without_unit(text), self._marks[column.position])

    def _numbers(self, grid: Grid, column: Column) -> tuple[Numbers, Mask]:
        """The column in our unit, NaN where it is missing, and where its text is no number."""
        values = self._plain(grid, column)
        odd = np.flatnonzero(np.isnan(values) & grid.filled(column.position))
        texts = grid.texts(column.position, odd)
        values, bad = _mend(values, odd, texts, lambda text: self._parse(text, column))
        return column.convert(values), bad

    def _optional(self, grid: Grid, quantity: str) -> Numbers:
        if not self._columns[quantity]:
            return np.full(len(grid), np.nan)
        column = self._columns[quantity][0]
        values, bad = self._numbers(grid, column)
        if bad.any():
            example = grid.describe(int(bad.argmax()))
            self._warn_once(quantity, f"{column.header!r} is unknown in rows such as {example!r}")
        values[np.isinf(values)] = np.nan
        return values

    def _enrol(self, grid: Grid, usable: Mask, default_cell: str) -> NDArray[np.int32]:
        """Each usable row's cell number, and -1 for the others."""
        group = grid.groups(self._names)
        rows = np.flatnonzero(usable)
        first = np.full(len(grid), len(grid))
        first[group[rows[::-1]]] = rows[::-1]
        first = np.sort(first[first < len(grid)])
        packs, cells = [DEFAULT_PACK] * len(first), [default_cell] * len(first)
        if self._columns["pack"]:
            packs = grid.texts(self._columns["pack"][0].position, first)
        if self._columns["cell"] and len(self._columns["voltage"]) == 1:
            cells = grid.texts(self._columns["cell"][0].position, first)
        if not "".join(packs + cells).isascii() and not grid.is_utf8():
            self._warn_once("names", "the file is not UTF-8, so names are read as Windows-1252")
        numbers = np.full(len(grid), -1, np.int32)
        for row, pack, cell in zip(first.tolist(), packs, cells, strict=True):
            try:
                numbers[group[row]] = self._roster.enrol(_name(pack), _name(cell))
            except Refused as refused:
                self._skip(refused.reason, grid, usable & (group == group[row]))
        return np.where(usable, numbers[group], -1)

    def _count_periods(self, cells: NDArray[np.int32]) -> Numbers:
        """Times for a table that has none: each cell's rows are one period apart."""
        assert self._options.period_s
        self._periods = np.pad(self._periods, (0, len(self._roster) - len(self._periods)))
        order = np.argsort(cells, kind="stable")
        earlier = np.empty(len(cells))
        earlier[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        times_s: Numbers = (self._periods[cells] + earlier) * self._options.period_s
        self._periods += np.bincount(cells, minlength=len(self._periods))
        return times_s

    def _warn_once(self, subject: str, warning: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("%s", warning)

    def _skip(self, reason: str, grid: Grid, rows: Mask) -> None:
        if rows.any():
            self._rejections.add(reason, grid.describe(int(rows.argmax())), int(rows.sum()))


def _choose_marks(grid: Grid, header: Header) -> dict[int, str]:
    """Each column's decimal mark: the one that it proves, else the one that the rest do."""
    numeric = [column for name in NUMERIC for column in header.columns[name]]
    texts = {c.position: set(grid.texts(c.position, slice(EXAMPLE_ROWS))) for c in numeric}
    proved = {position: spelling.decimal_marks(found) for position, found in texts.items()}
    unclear = {position: spelling.unclear_marks(found) for position, found in texts.items()}
    for position, _, unit in header.columns["voltage"]:
        if unclear[position] and not proved[position]:
            # No battery has thousands of volts, nor just a few millivolts.
            in_volts = unit in (None, Unit())
            proved[position] = (
                set(unclear[position]) if in_volts else {*".,"} - {*unclear[position]}
            )
    anywhere = set().union(*proved.values())
    marks = {}
    for position, name, _ in numeric:
        choices = proved[position] or anywhere or {"."}
        if unclear[position] and not proved[position] and len(anywhere) != 1:
            mark, example = next(iter(unclear[position].items()))
            if mark + header.delimiter not in (".,", ",;"):
                raise UserError(
                    f"{example!r} in column {name!r} could hold decimals or thousands. "
                    "Save the file with one decimal mark and no thousands separators."
                )
            choices = {mark}
        marks[position] = max(sorted(choices, reverse=True), key="".join(texts[position]).count)
    return marks


def _name(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def _mend(
    values: Numbers, rows: NDArray[np.intp], texts: list[str], parse: Callable[[str], float]
) -> tuple[Numbers, Mask]:
    """Read the given rows the slow way, and mark those that cannot be read."""
    bad = np.zeros(len(values), bool)
    known: dict[str, float | None] = {}
    for text in set(texts):
        try:
            known[text] = parse(text)
        except UserError:
            raise
        except (ValueError, OverflowError):
            known[text] = None
    found = [known[text] for text in texts]
    bad[rows] = [value is None for value in found]
    values[rows] = [math.nan if value is None else value for value in found]
    return values, bad
