"""Join sensors that have rows or files of their own into one table, with a column for each.

Home Assistant's history, InfluxDB and Grafana export them so. A temporary SQLite database puts
the values in order of time, so that memory stays bounded.
"""

import logging
import math
import re
import sqlite3
import statistics
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice, pairwise, starmap
from typing import NamedTuple, TypeAlias

from bms_service.errors import UserError
from bms_service.inspection.files import columns, sparse
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.columns import CURRENTS, Column
from bms_service.inspection.files.dates import Dates
from bms_service.inspection.files.formats import HISTORIES, HistoryFormat
from bms_service.inspection.files.header import DELIMITERS, split_line
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.text import BLOCK_BYTES, Text, as_text, numbered_lines
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.times import MILLISECONDS_FROM, UNIX_FROM_S
from bms_service.telemetry.vocabulary import MISSING

log = logging.getLogger(__name__)

MAX_TITLE_LINES = 200
MAX_ENTITIES = 10_000
MAX_ROWS = 20_000_000
MAX_UNREADABLE_ROWS = 500_000
POLL_S = 0.5  # Changes this close together come from one reading of the sensors.
PERIOD_RANGE_S = (1.0, 300.0)
ONE_SENSOR = HistoryFormat("a table for each sensor, joined")

Change: TypeAlias = tuple[int, float, str]
"""An entity's number, a time and a value."""
Moment: TypeAlias = tuple[float, dict[int, str]]
"""A time, and the values that hold then, by entity."""


class HistoryHeader(NamedTuple):
    format: HistoryFormat
    delimiter: str
    line: int
    names: list[str]
    time: int
    values: list[int]
    entity: list[int]
    """The positions of the parts of a row's name. With none, each value goes by its header."""


def find_history(head: bytes) -> HistoryHeader | None:
    """The header of a table with a row for each value."""
    lines = islice(numbered_lines([head[:BLOCK_BYTES]]), MAX_TITLE_LINES)
    return next(filter(None, starmap(_header_at, lines)), None)


def find_one_sensor(head: bytes) -> HistoryHeader | None:
    """The header of a table that has times, but lacks a voltage or a current."""
    for number, line in islice(numbered_lines([head[:BLOCK_BYTES]]), 2):
        for delimiter in DELIMITERS.strip(" "):
            names = split_line(line[:2000], delimiter)
            if names[1:] and (times := columns.find_columns(names, {})["time"]):
                clock = times[0][0].position
                others = [n for n, name in enumerate(names) if name and n != clock]
                return HistoryHeader(ONE_SENSOR, delimiter, number, names, clock, others, [])
    return None


def _header_at(number: int, line: bytes) -> HistoryHeader | None:
    for delimiter in DELIMITERS if re.search(b"(?i)changed|value", line[:2000]) else "":
        names = split_line(line[:2000], delimiter)
        is_wide = bool(columns.positions(names, ".*(volt|current).*"))
        for known in HISTORIES[:1] if is_wide else HISTORIES:
            time, value, entity = (
                [n for option in pattern.split("|") for n in columns.positions(names, option)][:1]
                for pattern in (known.time, known.value, known.entity)
            )
            if time and value and entity:
                taken = time + value + entity
                tags = [n for n in columns.positions(names, known.tags) if n not in taken]
                return HistoryHeader(known, delimiter, number, names, time[0], value, tags + entity)
    return None


class HistoryJoiner:
    def __init__(
        self,
        files: Sequence[tuple[HistoryHeader, Iterable[bytes]]],
        rejections: Rejections,
        options: TableOptions,
        account: Account,
    ) -> None:
        self._files, self._rejections = files, rejections
        self._options, self._account = options, account
        self._entities: dict[str, int] = {}
        self._chosen: dict[int, Column] = {}
        # Home Assistant stores only changes, also when it writes to InfluxDB.
        self._is_on_change = bool(columns.positions(files[0][0].names, "entityid"))

    def table(self) -> tuple[Text, TableOptions]:
        """The table, and the options that are left for reading it."""
        header = self._files[0][0]
        text = Text.of_rows(self._rows(), header.format.name, header.delimiter)
        named = [
            (f"{column.quantity} {column.unit.name if column.unit else ''}", column.header)
            for column in self._chosen.values()
        ]
        options = self._options._replace(columns=tuple(named), time_format=None)
        return text._replace(is_joined=True, holds_forward=self._is_on_change), options

    def _rows(self) -> Iterator[Sequence[object]]:
        changes: Iterator[Change] = chain.from_iterable(
            self._changes(*file) for file in self._files
        )
        if self._files[0][0].format.has_statistics:
            changes = _without_statistics(changes)
        try:
            with closing(sqlite3.connect("")) as database:
                database.execute("CREATE TABLE changes (entity, time_s, value)")
                database.executemany("INSERT INTO changes VALUES (?, ?, ?)", changes)
                chosen = self._chosen = _choose(list(self._entities), self._options)
                yield ["time_s", *(column.header for column in chosen.values())]
                # Downloads that overlap hold some changes twice.
                ordered = database.execute(
                    "SELECT * FROM changes GROUP BY 2, 1, 3 ORDER BY time_s, min(rowid)"
                )
                moments = self._moments((each for each in ordered if each[0] in chosen), chosen)
                for time_s, held in _with_repeats(moments) if self._is_on_change else moments:
                    yield [time_s, *map(held.get, chosen)] if held else []
        except sqlite3.Error as error:
            raise UserError(
                f"cannot sort it ({error}). Set TMPDIR to a folder with room."
            ) from None

    def _changes(self, header: HistoryHeader, blocks: Iterable[bytes]) -> Iterator[Change]:
        lines = ((n, line) for n, line in numbered_lines(blocks) if n > header.line)
        first = list(islice(lines, 2000))
        rows = (split_line(line, header.delimiter) for _, line in first)
        clock, dates = self._clock(header, [row[header.time] for row in rows if row[header.time :]])
        unreadable = 0
        for number, line in chain(first, lines):
            if number > MAX_ROWS or (unreadable := unreadable + 1) > MAX_UNREADABLE_ROWS:
                raise UserError(
                    f"it has over {MAX_ROWS:,} rows, or {MAX_UNREADABLE_ROWS:,} unreadable ones "
                    "in a row. Download fewer days, and only the battery's entities."
                )
            if line.startswith(b"#") or not line.strip(b',;\t" '):
                continue
            fields = split_line(line, header.delimiter)
            try:
                time_s = _seconds(fields[header.time], clock, dates)
                name = unicodedata.normalize("NFC", " ".join(fields[n] for n in header.entity))
                values = {name or header.names[n]: fields[n] for n in header.values}
            except UserError:
                raise
            except (ValueError, OverflowError, IndexError):
                if again := _header_at(number, line):  # InfluxDB gives each series a header.
                    header = again
                else:
                    example = f"no time in line {number}: {as_text(line[:120])}"
                    self._rejections.add("malformed", example)
                continue
            unreadable = 0
            for name, value in values.items():
                yield self._entities.setdefault(name[:300], len(self._entities)), time_s, value
            if len(self._entities) > MAX_ENTITIES:
                raise UserError(f"it has over {MAX_ENTITIES} entities. Download the battery's.")

    def _clock(self, header: HistoryHeader, examples: list[str]) -> tuple[Column, Dates]:
        named = columns.named_columns(header.names, self._options).get("time")
        clock = named[0] if named else columns.column_at(header.names, header.time, "time")
        dates = Dates(examples, self._options.time_format)
        self._account.say("Time", clock.label)
        self._account.warn(dates.warning())
        first = "".join(examples[:1]).partition(".")[0]
        if not clock.unit and first.isdecimal() and float(first) < UNIX_FROM_S:
            self._account.warn(
                f"{clock.label} states no unit, and was read in s. Otherwise give its unit, "
                f"as in {clock.flag('time_ms')}."
            )
        return clock, dates

    def _moments(self, changes: Iterator[Change], chosen: dict[int, Column]) -> Iterator[Moment]:
        """The values after each burst of changes, or none while the voltage or current lacks."""
        held: dict[int, tuple[float, str]] = {}
        most_s = {
            n: math.inf if self._is_on_change else sparse.hold_s(c) for n, c in chosen.items()
        }
        needed = [{n for n in chosen if chosen[n].quantity in q} for q in (["voltage"], CURRENTS)]
        since_s, burst = math.nan, set[int]()
        for entity, time_s, value in chain(changes, [(-1, math.inf, "")]):
            if burst and (entity in burst or time_s - since_s > POLL_S):
                fresh = {n: text for n, (at_s, text) in held.items() if since_s - at_s <= most_s[n]}
                yield since_s, fresh if all(fresh.keys() & each for each in needed) else {}
                burst.clear()
            if entity in chosen and chosen[entity].quantity == "device_soc":
                held[entity] = time_s, value  # It makes no sample of its own.
                continue
            since_s = since_s if burst else time_s
            burst.add(entity)
            if value.lower() not in MISSING:
                held[entity] = time_s, value
            elif entity in chosen:
                held.pop(entity, None)
                self._rejections.add("no_reading", f"{chosen[entity].label} is {value!r}")


def _seconds(text: str, clock: Column, dates: Dates) -> float:
    if dates.time_format or not re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d+)?", text):
        return dates.seconds(text)
    if not (number := float(text)) < 1e20:
        raise ValueError(text)
    while not clock.unit and number >= MILLISECONDS_FROM:
        number /= 1e3
    return clock.convert(number)


def _without_statistics(changes: Iterable[Change]) -> Iterator[Change]:
    """Drop runs of rows on the hour: they are hourly means, which no sensor ever read."""
    waiting: dict[int, Change | None] = {}
    dropped = kept = 0
    for change in changes:
        entity, time_s, _ = change
        if time_s % 3600:
            kept += 1
            yield from filter(None, (waiting.pop(entity, None), change))
        elif entity not in waiting:
            waiting[entity] = change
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


def _choose(entities: list[str], options: TableOptions) -> dict[int, Column]:
    """The voltages, the current, and any temperature and SoC, by their entities' numbers."""
    readings = [pair for pair in options.columns if not pair[0].startswith("time")]
    columns.check_named(entities, readings)
    named = columns.named_columns(entities, options)
    ranked = columns.find_columns(entities, {}, "entities")
    found = {quantity: groups[0] for quantity, groups in ranked.items() if groups} | named
    currents = [quantity for quantity in CURRENTS if quantity in named]
    if not currents and found.keys() >= {"charge_current", "discharge_current"}:
        currents = ["charge_current", "discharge_current"]
    currents = currents or [quantity for quantity in CURRENTS if quantity in found][:1]
    for name, is_found in (("voltage", "voltage" in found), ("current", bool(currents))):
        if not is_found:
            raise UserError(
                f"found no {name} among its entities: {columns.quoted(entities)}. "
                f"Give the file that has it as well, or name it with --column {name}=ENTITY."
            )
    voltages = found["voltage"]
    are_cells = "voltage" in named or columns.numbered_cells([c.header for c in voltages])
    chosen = voltages if are_cells else [columns.only(voltages)]
    chosen += [columns.only(found[quantity]) for quantity in currents]
    if len(probes := found.get("temperature", [])) > 1:
        log.warning("several temperatures: choose one with --column temperature=ENTITY")
    else:
        chosen += probes
    if len(gauges := found.get("device_soc", [])) == 1:
        chosen += gauges
    return {column.position: column for column in chosen}


def _with_repeats(moments: Iterator[Moment]) -> Iterator[Moment]:
    """Put back the readings that changed nothing, so that a steady value is not a gap."""
    first = list(islice(moments, 1000))
    intervals_s = [after_s - before_s for (before_s, _), (after_s, _) in pairwise(first)]
    usual_s = statistics.median_low(intervals_s or [0])
    period_s = min(max(usual_s, PERIOD_RANGE_S[0]), PERIOD_RANGE_S[1])
    yield from first[:1]
    for (before_s, before), (after_s, after) in pairwise(chain(first, moments)):
        # A sensor that turns unavailable may have died at any time in the silence.
        if before and after and after_s - before_s <= sparse.MAX_HOLD_S:
            repeats = range(1, round((after_s - before_s) / period_s))
            yield from ((before_s + n * period_s, before) for n in repeats)
        yield after_s, after
