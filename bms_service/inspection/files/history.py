"""Tables with one row for each value: Home Assistant's history, InfluxDB and Grafana.

A temporary SQLite database puts the rows in order of time, so that memory stays bounded.
"""

import logging
import math
import re
import sqlite3
import statistics
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files import columns, spelling
from bms_service.inspection.files.account import Account, listed
from bms_service.inspection.files.batch import (
    BATCH_SAMPLES,
    DEFAULT_CELL,
    DEFAULT_PACK,
    Convention,
    FileBatch,
    OpenFile,
)
from bms_service.inspection.files.columns import UNITS, Column
from bms_service.inspection.files.dates import Dates
from bms_service.inspection.files.header import split_line
from bms_service.inspection.files.history_layout import HOME_ASSISTANT, HistoryLayout, layout_of
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.sparse import MAX_HOLD_S
from bms_service.inspection.files.text import BLOCK_BYTES, Text, as_text, numbered_lines
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import HOLDS_FORWARD, SAMPLE
from bms_service.telemetry.times import MILLISECONDS_FROM, UNIX_FROM_S

log = logging.getLogger(__name__)

MAX_ENTITIES = 10_000
MAX_ROWS = 20_000_000
MAX_UNREADABLE_ROWS = 500_000
POLL_S = 0.5  # Changes this close together come from one reading of the sensors.
PERIOD_RANGE_S = (1.0, 300.0)

_NOT_THE_READING = re.compile(
    r"\b(shunt|min|max|minimum|maximum|delta|average|limit|protection|recovery|balanc\w*|str)\b"
)


class _Reading(NamedTuple):
    time_s: float
    values: tuple[float, ...]
    """The current, the temperature, and each voltage. NaN while a sensor is unavailable."""


class HistoryReader:
    def __init__(
        self,
        text: Text,
        layout: HistoryLayout,
        roster: Roster,
        rejections: Rejections,
        options: TableOptions,
        account: Account,
    ) -> None:
        self._text, self._layout, self._roster = text, layout, roster
        self._rejections, self._options, self._account = rejections, options, account
        lines = islice(numbered_lines([text.head[:BLOCK_BYTES]]), 2000)
        self._examples = [
            row[1] for n, line in lines if n > layout.lines and (row := _fields(line, layout))
        ]
        self._dates = Dates(self._examples, options.time_format)
        time = columns.named_columns(layout.headers, options).get("time")
        self._time = (
            time[0] if time else columns.column_at(layout.headers, layout.positions[1], "time")
        )
        self._entities: dict[str, int] = {}
        self._skipped: dict[tuple[int, str], tuple[str, int]] = {}
        """For each entity and reason, an example and a count. Only chosen entities matter."""

    def source(self, name: str) -> OpenFile:
        try:
            start_s = self._seconds(self._examples[0])
        except (ValueError, OverflowError, IndexError):
            start_s = math.nan
        self._account.say("Time", self._time.label)
        self._account.warn(self._dates.warning())
        if start_s < UNIX_FROM_S and not self._time.unit and ":" not in self._examples[0]:
            self._account.warn(
                f"{self._time.label} states no unit, and was read in s. Otherwise give its unit, "
                f"as in {self._time.flag('time_ms')}."
            )
        return OpenFile(
            name, self._read(), Convention(Column("current", 0, "ENTITY", None)), start_s
        )

    def _read(self) -> Iterator[FileBatch]:
        rows = self._rows()
        if self._layout.kind is HOME_ASSISTANT:
            rows = _without_statistics(rows)
        try:
            with closing(sqlite3.connect("")) as database:
                database.execute("CREATE TABLE changes (entity, time_s, value)")
                database.executemany("INSERT INTO changes VALUES (?, ?, ?)", rows)
                if not self._entities:
                    return
                chosen = _choose(list(self._entities), self._options)
                self._report(chosen)
                changes = database.execute("SELECT * FROM changes ORDER BY time_s, rowid")
                readings, flags = _join(changes, chosen), 0
                if self._layout.is_on_change:
                    readings, flags = _with_repeats(readings), HOLDS_FORWARD
                yield from _batches(readings, chosen, flags, self._roster, self._rejections)
        except sqlite3.Error as error:
            raise UserError(
                f"cannot sort it ({error}). Set TMPDIR to a folder with room."
            ) from None

    def _report(self, chosen: list[Column | None]) -> None:
        positions = {column.position for column in chosen if column}
        for (entity, reason), (example, count) in self._skipped.items():
            if entity in positions:
                self._rejections.add(reason, example, count)
        for label, found in (
            ("Voltage", chosen[2:]),
            ("Current", chosen[:1]),
            ("Temperature", chosen[1:2]),
        ):
            if not (first := found[0]):
                self._account.say(label, "none")
                continue
            unit = first.unit or next(iter(UNITS[first.quantity].values()))
            self._account.say(label, f"{listed(c.label for c in found if c)} in {unit.name}")
            self._account.headers[first.quantity] = first.header

    def _seconds(self, text: str) -> float:
        if self._options.time_format or not re.fullmatch(r"[\d.eE+]+", text) or text.count(".") > 1:
            return self._dates.seconds(text)
        if not (number := float(text)) < 1e20:
            raise ValueError(text)
        while not self._time.unit and number >= MILLISECONDS_FROM:
            number /= 1e3
        return self._time.convert(number)

    def _rows(self) -> Iterator[tuple[int, float, float]]:
        layout, unreadable = self._layout, 0
        decimal_mark = "," if layout.delimiter == ";" else "."
        for number, line in numbered_lines(self._text.blocks()):
            if number > MAX_ROWS or unreadable > MAX_UNREADABLE_ROWS:
                raise UserError(
                    f"it has over {MAX_ROWS:,} rows, or {MAX_UNREADABLE_ROWS:,} unreadable ones "
                    "in a row. Download fewer days, and only the battery's entities."
                )
            unreadable += 1
            if number <= layout.lines or line.startswith(b"#") or not line.strip(b',;\t" '):
                continue
            try:
                state, changed, *names = _fields(line, layout)
                time_s = self._seconds(changed)
            except UserError:
                raise
            except (ValueError, OverflowError):
                if again := layout_of(number, line):  # InfluxDB gives each series a header.
                    layout = again
                else:
                    self._rejections.add("malformed", f"no time in {_example(number, line)}")
                continue
            unreadable = 0
            entity = self._entities.setdefault(" ".join(names)[:300], len(self._entities))
            if entity >= MAX_ENTITIES:
                raise UserError(
                    f"it has over {MAX_ENTITIES} entities. Download only the battery's."
                )
            try:
                # These write no thousands separators, so any mark is a decimal mark.
                value = _number(state, "." if "." in state else decimal_mark)
            except ValueError:
                self._skip(entity, "malformed", f"no number in {_example(number, line)}")
                continue
            if not math.isfinite(value):
                self._skip(entity, "no_reading", _example(number, line))
            yield entity, time_s, value

    def _skip(self, entity: int, reason: str, example: str) -> None:
        self._skipped[entity, reason] = example, self._skipped.get((entity, reason), ("", 0))[1] + 1


def _fields(line: bytes, layout: HistoryLayout) -> list[str]:
    fields = split_line(line, layout.delimiter)
    return [fields[n] for n in layout.positions] if len(fields) > max(layout.positions) else []


def _example(number: int, line: bytes) -> str:
    return f"line {number}: {as_text(line[:120])}"


def _number(text: str, decimal_mark: str) -> float:
    number, word = spelling.split_unit(text)
    for quantity in ("voltage", "current", "temperature") if word else ():
        if unit := UNITS[quantity].get(columns.joined(word)):
            return unit.convert(spelling.parse_number(number, decimal_mark))
    return spelling.parse_number(text, decimal_mark)


def _without_statistics(
    rows: Iterable[tuple[int, float, float]],
) -> Iterator[tuple[int, float, float]]:
    """Drop runs of rows on the hour: they are hourly means, which no sensor ever read."""
    waiting: dict[int, tuple[int, float, float] | None] = {}
    dropped = kept = 0
    for row in rows:
        entity, time_s, _ = row
        if time_s % 3600:
            if alone := waiting.pop(entity, None):
                yield alone
            kept += 1
            yield row
        elif entity not in waiting:
            waiting[entity] = row
        else:
            dropped += 1 + (waiting[entity] is not None)
            waiting[entity] = None
    yield from filter(None, waiting.values())
    if dropped and not kept:
        raise UserError(
            "it holds only hourly statistics, which are too coarse. "
            "Download days for which Home Assistant still has each state (by default, ten)."
        )
    if dropped:
        log.warning("skipped %d rows of hourly statistics", dropped)


def _choose(entities: list[str], options: TableOptions) -> list[Column | None]:
    """The entities of the current, the temperature (or None), and each voltage."""
    named = columns.named_columns(entities, options)
    plain = [" ".join(columns.words(entity)) for entity in entities]
    cells = [c for c in columns.numbered_cells(entities) if "volt" in plain[c.position]]
    names = [columns.cell_name(cell.header) for cell in cells]
    chosen: list[Column | None] = []
    for quantity, pattern in (("current", "current"), ("temperature", "temp"), ("voltage", "volt")):
        found = named.get(quantity, [
            columns.column_at(entities, position, quantity)
            for position, text in enumerate(plain)
            if re.search(rf"\b{pattern}", text) and not _NOT_THE_READING.search(text)
        ])  # fmt: skip
        if (
            quantity not in named
            and len(ours := [c for c in found if "batt" in plain[c.position]]) == 1
        ):
            found = ours
        if quantity == "voltage" and quantity in named and found:
            chosen += found
        elif quantity == "voltage" and quantity not in named and len(set(names)) == len(cells) > 0:
            chosen += cells
        elif len(found) == 1:
            chosen += found
        elif quantity == "temperature" and quantity not in named:
            if found:
                log.warning("several temperatures: choose one with --column temperature=ENTITY")
            chosen.append(None)
        else:
            among = ", ".join(map(repr, ([c.header for c in found] or entities)[:20]))
            raise UserError(
                f"cannot tell which entity is the {quantity} among {among}. "
                f"Name it with --column {quantity}=ENTITY."
            )
    if len({columns.cell_name(c.header) for c in chosen[2:] if c}) < len(chosen[2:]):
        raise UserError("two voltages have the same cell number. Replay one battery at a time.")
    return chosen


def _join(
    changes: Iterable[tuple[int, float, float | None]], chosen: list[Column | None]
) -> Iterator[_Reading]:
    slots = {column.position: (slot, column) for slot, column in enumerate(chosen) if column}
    values = [math.nan] * len(chosen)
    since_s, changed = math.nan, set[int]()
    for entity, time_s, value in changes:
        if entity not in slots:
            continue
        if changed and (entity in changed or time_s - since_s > POLL_S):
            yield _Reading(since_s, tuple(values))
            changed.clear()
        if not changed:
            since_s = time_s
        changed.add(entity)
        slot, column = slots[entity]
        values[slot] = math.nan if value is None else float(column.convert(value))
    if changed:
        yield _Reading(since_s, tuple(values))


def _with_repeats(readings: Iterator[_Reading]) -> Iterator[_Reading]:
    """Put back the readings that changed nothing, so that a steady value is not a gap."""
    first = list(islice(readings, 1000))
    intervals_s = [after.time_s - before.time_s for before, after in pairwise(first)]
    period_s = float(np.clip(statistics.median_low(intervals_s or [0]), *PERIOD_RANGE_S))
    yield from first[:1]
    for before, after in pairwise(chain(first, readings)):
        silence_s = after.time_s - before.time_s
        # A sensor that turns unavailable may have died at any time in the silence.
        if silence_s <= MAX_HOLD_S and not math.isnan(after.values[0]):
            for n in range(1, round(silence_s / period_s)):
                yield _Reading(before.time_s + n * period_s, before.values)
        yield after


def _batches(
    readings: Iterator[_Reading],
    chosen: list[Column | None],
    flags: int,
    roster: Roster,
    rejections: Rejections,
) -> Iterator[FileBatch]:
    voltages = [column.header for column in chosen[2:] if column]
    names = list(map(columns.cell_name, voltages)) if len(voltages) > 1 else [DEFAULT_CELL]
    while block := list(islice(readings, 1 + BATCH_SAMPLES // len(names))):
        values = np.array([reading.values for reading in block])
        values[np.isinf(values)] = np.nan
        samples = np.zeros((len(block), len(names)), SAMPLE)
        samples["flags"] = flags
        samples["time_s"] = samples["arrival_s"] = [[reading.time_s] for reading in block]
        samples["current_a"] = values[:, :1]
        samples["temperature_c"] = values[:, 1:2]
        samples["voltage_v"] = values[:, 2:]
        keep = np.isfinite(samples["voltage_v"]) & np.isfinite(samples["current_a"])
        for n in np.flatnonzero(keep.any(axis=0)):
            try:
                samples["cell"][:, n] = roster.enrol(DEFAULT_PACK, names[n])
            except Refused as refused:
                rejections.add(refused.reason, str(refused), int(keep[:, n].sum()))
                keep[:, n] = False
        yield FileBatch(samples[keep], None)
