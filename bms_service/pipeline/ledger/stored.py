"""A book as JSON, under "ledger" in the header of its pack's state. `null` is unknown.

Meters are stored field by field, so a later release may add one. Cells go by name.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bms_service.errors import UserError
from bms_service.jit import Record
from bms_service.pipeline.ledger.book import Book, CapacityTest, Closing, Extreme, Mark
from bms_service.pipeline.ledger.track_record import Point, Span, TrackRecord

VERSION = 1
_CELL_NUMBERS = ("lead", "test_cell", "extreme_cells")
_DERIVED = ("pack", "cut_off_v", "rated_ah", "alarms")


def dump_book(book: Book, cells: dict[str, Record], name_of: Callable[[int], str]) -> Any:
    meter = _fields(book.meter)
    for field in _CELL_NUMBERS:
        meter[field] = [name_of(cell) if cell >= 0 else None for cell in np.ravel(meter[field])]
    return {
        "version": VERSION,
        "meter": meter,
        "cells": {name: _fields(cell) for name, cell in cells.items()},
        "period": book.nights.period,
        "drawn_ah": book.nights.drawn_ah.tolist(),
        "points": [list(point) for point in book.record.points],
        "spans": [list(span) for span in book.record.spans],
        "tests": [list(test) for test in book.tests],
        "extremes": {name: list(extreme) for name, extreme in book.extremes.items()},
        "mark": list(book.mark),
        "closing": book.closing and list(book.closing),
        "last_full_s": book.last_full_s,
        "faulted": book.faulted,
        "overdue": book.overdue,
    }


def load_book(
    book: Book, cells: dict[str, Record], number_of: Callable[[str], int], stored: Any
) -> None:
    try:
        if stored["version"] > VERSION:
            raise UserError(f"its ledger has version {stored['version']}: upgrade bms-service")
        meter = dict(stored["meter"])
        for field in _CELL_NUMBERS:
            numbers = [-1 if name is None else number_of(name) for name in meter[field]]
            meter[field] = np.reshape(numbers, np.shape(book.meter[field]))
        _set_fields(book.meter, meter)
        for name in cells.keys() & stored["cells"].keys():
            _set_fields(cells[name], stored["cells"][name])
        book.nights.period = stored["period"]
        book.nights.drawn_ah[:] = np.array(stored["drawn_ah"], float)
        points = [Point(*_known(point)) for point in stored["points"]]
        book.record = TrackRecord(points, [Span(*span) for span in stored["spans"]])
        book.tests = [CapacityTest(*_known(test)) for test in stored["tests"]]
        book.extremes = {name: Extreme(*each) for name, each in stored["extremes"].items()}
        book.mark = Mark(*_known(stored["mark"]))
        book.closing = stored["closing"] and Closing(*_known(stored["closing"]))
        (book.last_full_s,) = _known([stored["last_full_s"]])
        book.faulted, book.overdue = stored["faulted"], stored["overdue"]
    except UserError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise UserError(f"the stored ledger is damaged: {error}") from error


def _known(values: list[Any]) -> list[Any]:
    return [math.nan if value is None else value for value in values]


def _fields(record: Record) -> dict[str, Any]:
    return {
        name: [*map(_fields, record[name])] if record[name].dtype.names else record[name].tolist()
        for name in record.dtype.names
        if name not in _DERIVED
    }


def _set_fields(record: Record, fields: dict[str, Any]) -> None:
    for name in fields.keys() & record.dtype.names:
        if record[name].dtype.names:
            for row, stored in zip(record[name], fields[name], strict=True):
                _set_fields(row, stored)
        else:
            record[name] = np.array(fields[name], record[name].dtype)
