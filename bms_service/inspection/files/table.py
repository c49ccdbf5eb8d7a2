"""Tables with one row for each moment: plain logs, spreadsheets and testers' exports."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, tee

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.diagnosis.units import are_millivolts
from bms_service.inspection.files import columns, formats, order, selection, sparse, time_choice
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import Convention, FileBatch, OpenFile
from bms_service.inspection.files.columns import CURRENTS, UNITS
from bms_service.inspection.files.fields import Fields
from bms_service.inspection.files.grid import Grid
from bms_service.inspection.files.header import CLOCK_PARTS, find_header
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.reshape import only_rows
from bms_service.inspection.files.rows import REMARKS, RowReader, Shape
from bms_service.inspection.files.text import BLOCK_BYTES, Text, split_block
from bms_service.inspection.files.timeline import Timeline
from bms_service.telemetry.samples import HOLDS_FORWARD
from bms_service.telemetry.wire.decoder import Decoder

FIRST_EXAMPLES, LATER_EXAMPLES = 1000, 300  # Rows that a table is judged by.
MAX_FIELDS = 1 << 20  # In one grid.
MAX_UNUSABLE_ROWS = 5_000_000  # In a row. Fewer in a table of many cells.
DATE_SEARCH_BLOCKS = 128


class Table:
    """Works out from a table's head how to read it, and then reads it."""

    def __init__(
        self,
        text: Text,
        decoder: Decoder,
        options: TableOptions,
        account: Account,
        other_dates: Sequence[str] = (),
    ) -> None:
        self._text, self._rejections = text, decoder.rejections
        self._options, self._account = options, account
        self.header = header = find_header(text.head, options)
        body = b"".join(text.head.split(b"\n", header.lines)[header.lines :])
        (self._body,) = only_rows([body], header.format)
        self._rest = only_rows(text.rest, header.format)
        self._first_line = text.first_line + header.lines

        # Summaries are less indented than the readings, whose first headers are empty.
        indent = next(n for n, name in enumerate([*header.names, "end"]) if name)
        self._summaries = list(range(indent * header.format.nested))
        times = [column for group in header.candidates["time"] for column in group]
        numeric = [*header.columns(*(name for name in UNITS if UNITS[name])), *times]
        helpers = header.positions("|".join(["<device>", *(f"{p}s?" for p in CLOCK_PARTS)]))
        self._positions = [c.position for c in (*header.columns(*UNITS), *times)]
        self._positions += helpers + self._summaries
        self._mark, self._width = ".", len(header.names)
        self._fields = Fields(self._examples(), numeric, header.delimiter)
        self._mark = self._fields.marks[header.columns("voltage")[0].position]
        examples = self._examples()
        self._chosen = chosen = selection.select(header, examples, self._fields, account)
        self._width = self._find_width(examples)

        self._timeline, period_s = None, options.period_s or header.format.period_s
        if header.columns("time") and not self._prefers_period():
            self._timeline = self._choose_timeline(examples, other_dates)
            if not text.is_joined:
                time_choice.describe(self._timeline, account)
        else:
            why = "as --period-s says" if options.period_s else "as this format has it"
            account.say("Time", f"a row every {period_s:g} s, {why}")
        used = [*chosen.voltages, *chosen.currents, *filter(None, chosen[2:])]
        self._positions = [column.position for column in used] + self._summaries
        self._positions += self._timeline.positions if self._timeline else []
        self._is_descending = bool(self._timeline and self._timeline.is_descending)
        last_name = max(n for n, name in enumerate(header.names) if name or not n)
        shape = Shape(
            last_name + 1, self._width, self._is_descending, *self._study_blanks(examples)
        )
        clock = self._timeline or period_s
        assert clock
        self._rows = RowReader(
            chosen, self._fields, clock, shape, decoder.roster, decoder.rejections
        )

    def open(self, name: str) -> OpenFile:
        known = self.header.format
        is_plain = known in (formats.PLAIN, formats.OWN)
        self._account.files[name] = (
            self._text.origin if self._text.origin and is_plain else known.name
        )
        batches, line = self._batches(), self._timeline
        if not line:
            return OpenFile(name, batches, self._convention())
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
        return OpenFile(
            name, batches, self._convention(), line.start_s, line.origin_s, line.is_clock, unclear
        )

    def _prefers_period(self) -> bool:
        """With `--period-s`, a column that merely mentions a time is not the time."""
        known = columns.find_columns(self.header.names, self.header.format.columns, loosely="")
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
            ~np.isin(grid.first_bytes(), REMARKS) | (grid.rows["filled"] >= self._width)
        )

    def _choose_timeline(self, examples: Grid, other_dates: Sequence[str]) -> Timeline:
        def choose(dates: Sequence[str]) -> Timeline:
            names, time_format = self._chosen.names, self._options.time_format
            return time_choice.choose_timeline(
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
        if is_whole or not 0 < high_v < 2 * low_v or are_millivolts(high_v):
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
        is_reversed = re.compile(formats.KNOWN["reversed_by_name"]).fullmatch
        undoes = column.header != "current_a" and any(map(is_reversed, self.header.names))
        plain = Convention(column, -1 if undoes else 1, flag_undoes=undoes, mode=mode)
        if known.positive == "both":
            return plain._replace(is_unsigned=True)
        if not known.positive or (known.positive == "charge" and column.header == "current_a"):
            return plain._replace(sign=-1) if column.quantity == "charge_current" else plain
        sign = -1 if known.positive == "charge" else 1
        return plain._replace(
            sign=sign, reason="as this format has it", is_firm=known is formats.OWN
        )

    def _batches(self) -> Iterator[FileBatch]:
        cost = (1 + len(self._chosen.voltages) // 32) ** 2
        unusable, most = 0, max(MAX_UNUSABLE_ROWS // cost, 1000)
        blocks = chain(split_block(self._body, BLOCK_BYTES), self._rest)
        for grid in self._grids(blocks, self._first_line):
            batch = self._rows.batch(grid) if len(grid) else None
            unusable = 0 if batch and len(batch.samples) else unusable + grid.lines
            if unusable > most:
                causes = "".join(f"; {line}" for line in self._rejections.news())
                raise UserError(f"over {most:,} rows in a row hold no sample{causes}.")
            if batch:
                batch.samples["flags"] |= HOLDS_FORWARD * self._text.holds_forward
                yield batch
