"""Home Assistant's history download: one row for each change, grouped by entity.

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
from bms_service.telemetry.files import columns, spelling
from bms_service.telemetry.files.batch import BATCH_SAMPLES, DEFAULT_CELL, DEFAULT_PACK, Batch
from bms_service.telemetry.files.columns import Column
from bms_service.telemetry.files.header import DELIMITERS, MAX_TITLE_LINES, split_line
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.files.text import as_text, numbered_lines
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import HOLDS_FORWARD, SAMPLE

log = logging.getLogger(__name__)

HEADERS = (["entity", "id"], ["state"], ["last", "changed"])
MAX_ENTITIES = 10_000
POLL_S = 0.5  # Changes this close together come from one reading of the sensors.
MAX_HOLD_S = 6 * 3600.0  # A longer silence is more likely an outage than a steady battery.
PERIOD_RANGE_S = (1.0, 300.0)

_NOT_THE_READING = re.compile(
    r"\b(shunt|min|max|minimum|maximum|delta|average|limit|protection|recovery|balanc\w*)\b"
)


class Layout(NamedTuple):
    delimiter: str
    lines: int
    """How many lines come before the data."""
    positions: list[int]
    """Of the entity, the state and the time."""


class _Reading(NamedTuple):
    time_s: float
    values: tuple[float, ...]
    """The current, the temperature, and each voltage. NaN while a sensor is unavailable."""


def recognise(head: bytes) -> Layout | None:
    for number, line in islice(numbered_lines([head]), MAX_TITLE_LINES):
        for delimiter in DELIMITERS if b"changed" in line.lower() else "":
            names = [columns.words(name) for name in split_line(line, delimiter)]
            if all(name in names for name in HEADERS):
                return Layout(delimiter, number, [names.index(name) for name in HEADERS])
    return None


def read_history(
    head: bytes,
    rest: Iterable[bytes],
    layout: Layout,
    roster: Roster,
    rejections: Rejections,
    options: TableOptions,
) -> Iterator[Batch]:
    entities: dict[str, int] = {}
    examples = (_fields(line, layout) for _, line in numbered_lines([head]))
    dates = spelling.Dates((row[-1] for row in examples if row), options.time_format)
    rows = _rows(chain([head], rest), layout, dates, entities, rejections)
    try:
        with closing(sqlite3.connect("")) as database:
            database.execute("CREATE TABLE changes (entity, time_s, value)")
            database.executemany("INSERT INTO changes VALUES (?, ?, ?)", _without_statistics(rows))
            if not entities:
                return
            chosen = _choose(list(entities), options)
            changes = database.execute("SELECT * FROM changes ORDER BY time_s, rowid")
            readings = _with_repeats(_join(changes, chosen))
            yield from _batches(readings, chosen, roster, rejections)
    except sqlite3.Error as error:
        raise UserError(f"cannot sort it ({error}). Set TMPDIR to a folder with room.") from None


def _fields(line: bytes, layout: Layout) -> list[str]:
    fields = split_line(line, layout.delimiter)
    return [fields[n] for n in layout.positions] if len(fields) > max(layout.positions) else []


def _rows(
    blocks: Iterable[bytes],
    layout: Layout,
    dates: spelling.Dates,
    entities: dict[str, int],
    rejections: Rejections,
) -> Iterator[tuple[int, float, float]]:
    decimal_mark = "," if layout.delimiter == ";" else "."
    for number, line in numbered_lines(blocks):
        if number <= layout.lines or not line.strip(b',;\t" '):
            continue
        try:
            entity, state, changed = _fields(line, layout)
            time_s = dates.seconds(changed)
            # Home Assistant writes no thousands separators, so any mark is a decimal mark.
            value = spelling.parse_number(state, "." if "." in state else decimal_mark)
        except UserError:
            raise
        except (ValueError, OverflowError):
            rejections.add("malformed", f"line {number}: {as_text(line[:120])}")
            continue
        if len(entities) > MAX_ENTITIES:
            raise UserError(f"it has over {MAX_ENTITIES} entities. Download only the battery's.")
        if not math.isfinite(value):
            rejections.add("no_reading", f"line {number}: {as_text(line[:120])}")
        yield entities.setdefault(entity, len(entities)), time_s, value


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
            listed = ", ".join(map(repr, ([c.header for c in found] or entities)[:20]))
            raise UserError(
                f"cannot tell which entity is the {quantity} among {listed}. "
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
    roster: Roster,
    rejections: Rejections,
) -> Iterator[Batch]:
    voltages = [column.header for column in chosen[2:] if column]
    names = list(map(columns.cell_name, voltages)) if len(voltages) > 1 else [DEFAULT_CELL]
    while block := list(islice(readings, 1 + BATCH_SAMPLES // len(names))):
        values = np.array([reading.values for reading in block])
        values[np.isinf(values)] = np.nan
        samples = np.zeros((len(block), len(names)), SAMPLE)
        samples["flags"] = HOLDS_FORWARD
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
        yield Batch(samples[keep], None)
