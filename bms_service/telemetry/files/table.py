"""Tables with one row for each moment: plain logs, spreadsheets and testers' exports."""

import logging
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, tee

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.telemetry.files import columns, formats, order, selection, sparse, timeline
from bms_service.telemetry.files.account import Account
from bms_service.telemetry.files.batch import DEFAULT_CELL, DEFAULT_PACK, Batch, Convention, Source
from bms_service.telemetry.files.columns import CURRENTS, UNITS, Column
from bms_service.telemetry.files.fields import Fields
from bms_service.telemetry.files.grid import Grid, Mask, Numbers
from bms_service.telemetry.files.header import CLOCK_PARTS, find_header
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.files.sign import mode_flag
from bms_service.telemetry.files.text import BLOCK_BYTES, Text, split_block
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import SAMPLE

log = logging.getLogger(__name__)

FIRST_EXAMPLES, LATER_EXAMPLES = 1000, 300  # Rows that a table is judged by.
MAX_FIELDS = 1 << 20  # In one grid.
MAX_UNUSABLE_ROWS = 5_000_000  # In a row. Fewer in a table of many cells.
DATE_SEARCH_BLOCKS = 128
_REMARKS = list(b"#*~")


class Table:
    def __init__(
        self,
        text: Text,
        roster: Roster,
        rejections: Rejections,
        options: TableOptions,
        account: Account,
        other_dates: Sequence[str] = (),
    ) -> None:
        self._roster, self._rejections = roster, rejections
        self._options, self._account = options, account
        self.header = header = find_header(text.head, options)
        self._body = b"".join(text.head.split(b"\n", header.lines)[header.lines :])
        self._rest, self._first_line = text.rest, text.first_line + header.lines
        self._periods = np.zeros(0)
        self._warned: set[str] = set()

        # Summaries are less indented than the readings, whose first headers are empty.
        indent = next(n for n, name in enumerate([*header.names, "end"]) if name)
        self._summaries = list(range(indent * header.format.nested))
        times = [column for group in header.candidates["time"] for column in group]
        numeric = [*header.columns(*(name for name in UNITS if UNITS[name])), *times]
        helpers = header.positions("|".join([selection.SOURCE, *(f"{p}s?" for p in CLOCK_PARTS)]))
        self._positions = [c.position for c in (*header.columns(*UNITS), *times)]
        self._positions += helpers + self._summaries
        self._mark, self._width = ".", len(header.names)
        self._fields = Fields(self._examples(), numeric, header.delimiter)
        self._mark = self._fields.marks[header.columns("voltage")[0].position]
        examples = self._examples()
        self._chosen = chosen = selection.select(header, examples, self._fields, account)
        self._width = self._find_width(examples)

        self._timeline = None
        if header.columns("time") and not self._prefers_period():
            self._timeline = self._choose_timeline(examples, other_dates)
            timeline.describe(self._timeline, account)
        else:
            account.say("Time", f"a row every {options.period_s:g} s, as --period-s says")
        used = [*chosen.voltages, *chosen.currents, *filter(None, chosen[2:])]
        self._positions = [column.position for column in used] + self._summaries
        self._positions += self._timeline.positions if self._timeline else []
        self._is_descending = bool(self._timeline and self._timeline.is_descending)
        self._holders: dict[int, sparse.Holder] = {}
        self._is_sparse, self._lead = self._study_blanks(examples)

    def source(self, name: str) -> Source:
        batches, line = self._batches(), self._timeline
        if not line:
            return Source(name, batches, self._convention())
        if self._is_descending:
            self._account.say("Note", "the newest row comes first, so it is read from its end")
            batches = order.last_first(batches)
        steps_s = np.abs(line.steps_s)
        if len(steps_s) > 5 and steps_s.any() and np.mean(steps_s == 0) > 0.2:
            resolution_s = float(np.quantile(steps_s[steps_s > 0], 0.1, method="lower"))
            self._account.say(
                "Note", f"rows that share a time are spread over {resolution_s:.3g} s"
            )
            batches = order.spread(batches, resolution_s)
        unclear = list(line.dates.examples.values())[:20]
        return Source(
            name, batches, self._convention(), line.start_s, line.origin_s, line.is_clock, unclear
        )

    def _prefers_period(self) -> bool:
        """With `--period-s`, a column that merely mentions a time is not the time."""
        known = columns.find_columns(self.header.names, self.header.format.columns, loosely=False)
        return bool(
            self._options.period_s and not known["time"] and "time" not in self.header.named
        )

    def _grids(self, blocks: Iterable[bytes], line: int, most: int = MAX_FIELDS) -> Iterator[Grid]:
        """Each with so few lines that its arrays stay small, however many columns are read."""
        most //= len(set(self._positions))
        for block in blocks:
            is_small = len(block) < most or block.count(b"\n") < most
            for part in [block] if is_small else split_block(block, most):
                grid = Grid(part, line, self.header.delimiter, self._mark, self._positions)
                line += grid.lines
                if self._summaries:
                    grid = grid.take(~np.any([grid.filled(n) for n in self._summaries], axis=0))
                yield grid

    def _examples(self) -> Grid:
        """The first rows, and others from all over the file's head."""
        grid = next(self._grids([self._body.lstrip(b"\n") or b"\n"], self._first_line))
        scale = min(1.0, 50 / len(set(self._positions)))
        first = np.arange(min(len(grid), int(scale * FIRST_EXAMPLES) + 20))
        # In pairs, so that sensors that take turns all show.
        later = np.linspace(0, len(grid) - 2, int(scale * LATER_EXAMPLES) // 2).astype(np.intp)
        rows = np.union1d(first, np.concatenate([later, later + 1]) if len(grid) > 2 else first)
        grid = grid.take(rows)
        return grid.take(
            ~np.isin(grid.first_bytes(), _REMARKS) | (grid.rows["filled"] >= self._width)
        )

    def _choose_timeline(self, examples: Grid, other_dates: Sequence[str]) -> timeline.Timeline:
        def choose(dates: Sequence[str]) -> timeline.Timeline:
            names, time_format = self._chosen.names, self._options.time_format
            return timeline.choose_timeline(
                self.header, examples, self._fields, names, time_format, dates
            )

        line = choose(other_dates)
        if len(line.dates.orders) == 1:
            return line
        self._rest, ahead = tee(self._rest)
        later = line.later_dates(self._grids(islice(ahead, DATE_SEARCH_BLOCKS), 0))
        return choose([*other_dates, *later]) if later else line

    def _find_width(self, examples: Grid) -> int:
        """More fields than headers are read, if all rows have them and the voltage is in place."""
        names, widths = len(self.header.names), examples.rows["filled"]
        if len(widths) < 3 or np.mean(widths > names) < 0.9:
            return names
        width, column = int(np.median(widths)), self._chosen.voltages[0]
        voltage_v = self._fields.numbers(examples, column)[0]
        low_v, high_v = np.quantile(np.nan_to_num(voltage_v, posinf=0, neginf=0), (0.2, 0.8))
        # Between commas, a decimal comma splits a number in two.
        is_whole = self.header.delimiter == "," and set(examples.texts(column.position)) <= {
            str(volts) for volts in range(100)
        }
        counts = f"its rows have {width} fields, but there are {names} headers"
        if is_whole or not 0 < high_v < min(2 * low_v, selection.MILLIVOLTS_FROM):
            raise UserError(
                f"{counts}, as in {examples.describe(0)!r}. Add the missing header, or save it "
                "with decimal points."
            )
        self._account.warn(f"{counts.capitalize()}. The last fields were left out.")
        return int(widths.max())

    def _study_blanks(self, examples: Grid) -> tuple[bool, str | None]:
        """Whether other sensors have rows of their own, and who leads if these two do."""
        chosen = self._chosen
        if not self._timeline or len(examples) < 4 or examples.groups(chosen.names).any():
            return False, None
        has_voltage, has_current = (
            np.isfinite(self._fields.numbers(examples, found[0])[0])
            for found in (chosen.voltages, chosen.currents)
        )
        if lead := sparse.leading_quantity(self._timeline.times_s, has_voltage, has_current):
            self._account.say("Note", "voltage and current have rows of their own, and are joined")
            return True, lead
        others = ~has_voltage & ~has_current & np.isfinite(self._timeline.times_s)
        others &= ~examples.filled(chosen.voltages[0].position)
        others &= examples.rows["filled"] > self._timeline.column.position + 1
        if is_sparse := others.sum() > max(2, 0.01 * len(others)):
            self._account.say("Note", "other sensors have rows of their own; a temperature holds")
        return bool(is_sparse), None

    def _convention(self) -> Convention:
        known, (column, *others) = self.header.format, self._chosen.currents
        mode = self._chosen.mode.label if self._chosen.mode else ""
        if others or (column.quantity in self.header.named and column.quantity in CURRENTS[1:3]):
            sign = -1 if column.quantity == "charge_current" else 1
            reason = "as the columns' names say" if others else "as --column says"
            return Convention(column, sign, reason, is_firm=True, is_stated=True, mode=mode)
        undoes = formats.is_reversed_by_name(self.header.names, column.header)
        plain = Convention(column, -1 if undoes else 1, flag_undoes=undoes, mode=mode)
        if known.positive == "both":
            return plain._replace(is_unsigned=True)
        if not known.positive or (known.positive == "charge" and column.header == "current_a"):
            return plain._replace(sign=-1) if column.quantity == "charge_current" else plain
        sign = -1 if known.positive == "charge" else 1
        return plain._replace(
            sign=sign, reason="as this format has it", is_firm=known is formats.OWN
        )

    def _batches(self) -> Iterator[Batch]:
        unusable, most = 0, MAX_UNUSABLE_ROWS // (1 + len(self._chosen.voltages) // 32)
        blocks = chain(split_block(self._body, BLOCK_BYTES), self._rest)
        for grid in self._grids(blocks, self._first_line):
            batch = self._batch(grid) if len(grid) else None
            unusable = 0 if batch and len(batch.samples) else unusable + grid.lines
            if unusable > most:
                causes = "".join(f"; {line}" for line in self._rejections.news())
                raise UserError(f"over {most:,} rows in a row hold no sample{causes}.")
            if batch:
                yield batch

    def _batch(self, grid: Grid) -> Batch:
        """The grid's samples. A wide table has one for each voltage column in each row."""
        chosen, line = self._chosen, self._timeline
        time_s, bad_time = (
            line.read(grid) if line else (np.zeros(len(grid)), np.zeros(len(grid), bool))
        )
        read = {c: self._fields.numbers(grid, c) for c in (*chosen.currents, *chosen.voltages)}
        temperature_c = self._optional(grid, chosen.temperature)
        wanted = self._wanted_rows(grid, read, bad_time)
        if self._is_sparse and chosen.temperature:
            temperature_c = self._held(chosen.temperature, time_s, temperature_c)
        if self._lead:
            read = {c: (self._held(c, time_s, values), bad) for c, (values, bad) in read.items()}

        self._drop_misshapen(grid, wanted)
        if line:
            self._drop_unread(grid, wanted, line.column, time_s, bad_time)
        for column in chosen.currents:
            self._drop_unread(grid, wanted, column, *read[column])
        current_a = self._current_a(read)

        samples = np.zeros((len(grid), len(chosen.voltages)), SAMPLE)
        samples["time_s"], samples["current_a"] = time_s[:, None], current_a[:, None]
        samples["temperature_c"] = temperature_c[:, None]
        if chosen.mode:
            samples["flags"] = _mode_flags(grid, chosen.mode)[:, None]
        if chosen.currents[0].quantity == "power" or len(chosen.currents) > 1:
            self._drop_unread(
                grid, wanted, chosen.voltages[0], current_a, read[chosen.voltages[0]][1]
            )
        group = grid.groups(chosen.names)
        for n, column in enumerate(chosen.voltages):
            usable = wanted.copy()
            self._drop_unread(grid, usable, column, *read[column], each=1)
            name = columns.cell_name(column.header) if len(chosen.voltages) > 1 else DEFAULT_CELL
            samples["voltage_v"][:, n] = read[column][0]
            samples["cell"][:, n] = self._enrol(grid, group, usable, name)
        soc_ref = self._optional(grid, chosen.soc_ref) if chosen.soc_ref else None
        if self._is_descending:
            samples, soc_ref = samples[::-1], None if soc_ref is None else soc_ref[::-1]
        keep = samples["cell"] >= 0
        kept = samples.ravel() if keep.all() else samples[keep]
        if not line:
            kept["time_s"] = self._count_periods(kept["cell"])
        kept["arrival_s"] = kept["time_s"]
        return Batch(kept, None if soc_ref is None else soc_ref[keep.nonzero()[0]])

    def _wanted_rows(
        self, grid: Grid, read: dict[Column, tuple[Numbers, Mask]], bad_time: Mask
    ) -> Mask:
        """All but remarks, repeats of the header, and the rows of other sensors."""
        voltage, current = self._chosen.voltages[0], self._chosen.currents[0]
        (voltage_v, bad_voltage), (current_a, bad_current) = read[voltage], read[current]
        blank_v, blank_a = np.isnan(voltage_v), np.isnan(current_a)
        wanted = np.ones(len(grid), bool)
        if (empty := blank_v & blank_a).any() or bad_time.any():
            wanted &= ~((empty | bad_time) & np.isin(grid.first_bytes(), _REMARKS))
            rows = np.flatnonzero(bad_voltage & bad_current)
            texts = grid.texts(voltage.position, rows)
            wanted[rows] &= np.array([text != voltage.header for text in texts], bool)
        if self._is_sparse:
            blank = {"voltage": blank_v, "current": blank_a, None: empty}[self._lead]
            wanted &= ~blank | bad_voltage | bad_current | bad_time
        return wanted

    def _held(self, column: Column, time_s: Numbers, values: Numbers) -> Numbers:
        return self._holders.setdefault(column.position, sparse.Holder()).fill(time_s, values)

    def _current_a(self, read: dict[Column, tuple[Numbers, Mask]]) -> Numbers:
        first, *others = (read[column][0] for column in self._chosen.currents)
        with np.errstate(all="ignore"):
            if others:
                return np.abs(first) - np.abs(others[0])
            if self._chosen.currents[0].quantity == "power":
                first = first / sum(read[column][0] for column in self._chosen.voltages)
        return first + 0.0  # Never a negative zero.

    def _drop_misshapen(self, grid: Grid, wanted: Mask) -> None:
        if (wide := wanted & (grid.rows["filled"] > self._width)).any():
            cause = f"{grid.rows['filled'][wide.argmax()]} fields for {self._width} headers"
            self._skip("malformed", grid, wide, cause)
            wanted &= ~wide
        if wanted[-1] and grid.is_cut_short(len(self.header.names)):
            self._skip("malformed", grid, np.arange(len(grid)) == len(grid) - 1, "the file ends")
            wanted[-1] = False

    def _drop_unread(
        self, grid: Grid, wanted: Mask, column: Column, values: Numbers, bad: Mask, each: int = 0
    ) -> None:
        """Count the rows that this column spoils, and take them out of `wanted`."""
        if not (lost := wanted & (bad | ~np.isfinite(values))).any():
            return
        kind = "time" if column.quantity == "time" else "number"
        for reason, rows, cause in (
            ("malformed", lost & bad, f"{column.label} is no {kind}"),
            ("non_finite", lost & ~bad, f"{column.label} is missing or infinite"),
        ):
            self._skip(reason, grid, rows, cause, each)
        wanted &= ~lost

    def _optional(self, grid: Grid, column: Column | None) -> Numbers:
        if not column:
            return np.full(len(grid), np.nan)
        values, bad = self._fields.numbers(grid, column)
        if bad.any():
            row = int(bad.argmax())
            if grid.texts(column.position, slice(row, row + 1)) != [column.header]:
                warning = f"{column.label} is unknown in rows such as {grid.describe(row)!r}"
                self._warn_once(column.quantity, warning)
        values[np.isinf(values)] = np.nan
        return values

    def _enrol(
        self, grid: Grid, group: NDArray[np.intp], usable: Mask, default_cell: str
    ) -> NDArray[np.int32]:
        """Each usable row's cell number, and -1 for the others."""
        chosen, rows = self._chosen, np.flatnonzero(usable)
        first = rows[:1]
        if chosen.names:
            first = np.full(len(grid), len(grid))
            first[group[rows[::-1]]] = rows[::-1]
            first = np.sort(first[first < len(grid)])
        packs, cells = [DEFAULT_PACK] * len(first), [default_cell] * len(first)
        if chosen.pack:
            packs = grid.texts(chosen.pack.position, first)
        if chosen.cell and len(chosen.voltages) == 1:
            cells = grid.texts(chosen.cell.position, first)
        if not "".join(packs + cells).isascii() and not grid.is_utf8():
            self._warn_once("names", "the file is not UTF-8, so names are read as Windows-1252")
        numbers = np.full(len(grid), -1, np.int32)
        counts = None
        for row, pack, cell in zip(first.tolist(), packs, cells, strict=True):
            try:
                numbers[group[row]] = self._roster.enrol(_name(pack), _name(cell))
            except Refused as refused:
                counts = np.bincount(group[rows]) if counts is None else counts
                example = f"{str(refused).partition(':')[0]}, in {grid.describe(row)}"
                self._rejections.add(refused.reason, example, int(counts[group[row]]))
        return np.where(usable, numbers[group], -1)

    def _count_periods(self, cells: NDArray[np.int32]) -> Numbers:
        """Times for a table that has none: each cell's rows are one period apart."""
        assert self._options.period_s
        self._periods = np.pad(self._periods, (0, len(self._roster) - len(self._periods)))
        by_cell = np.argsort(cells, kind="stable")
        earlier = np.empty(len(cells))
        earlier[by_cell] = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
        times_s: Numbers = (self._periods[cells] + earlier) * self._options.period_s
        self._periods += np.bincount(cells, minlength=len(self._periods))
        return times_s

    def _warn_once(self, subject: str, warning: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("%s", warning)

    def _skip(self, reason: str, grid: Grid, rows: Mask, cause: str, each: int = 0) -> None:
        """A row counts once for each of its cells, unless `each` is given."""
        if rows.any():
            count = int(rows.sum()) * (each or len(self._chosen.voltages))
            self._rejections.add(reason, f"{cause} in {grid.describe(int(rows.argmax()))}", count)


def _mode_flags(grid: Grid, column: Column) -> NDArray[np.uint32]:
    group = grid.groups([column.position])
    examples = np.zeros(group.max() + 1, np.intp)
    examples[group] = np.arange(len(group))
    return np.array(list(map(mode_flag, grid.texts(column.position, examples))), np.uint32)[group]


def _name(text: str) -> str:
    return unicodedata.normalize("NFC", text)
