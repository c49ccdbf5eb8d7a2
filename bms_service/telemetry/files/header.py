"""Find a table's header among its first lines, with its delimiter and its columns."""

import csv
import re
from typing import NamedTuple

from bms_service.errors import UserError
from bms_service.telemetry.files import columns
from bms_service.telemetry.files.columns import UNITS, Column
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.files.text import as_text

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 200
_UNIT_WORDS = {word for units in UNITS.values() for word in units}


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    lines: int
    """How many lines come before the data."""
    columns: dict[str, list[Column]]
    """One column or none for each quantity, but a voltage for each cell of a wide table."""


def split_line(line: bytes, delimiter: str) -> list[str]:
    text = as_text(line).strip(" ")
    try:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def find_header(head: bytes, options: TableOptions) -> Header:
    """The first line that names a voltage and a current. Lines above it are a title."""
    if re.match(rb'\s*\[?\s*\{\s*"', head):
        raise UserError(
            "it is JSON, but not one MQTT message on each line with its topic and payload. "
            "Record with `bms record` or `mosquitto_sub -F %j`, or save a table as CSV."
        )
    if len(re.findall(rb"[\0-\x08]", head[:4096])) > 100:
        raise UserError("it is not text. Export the log as CSV.")
    lines = head.split(b"\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    best, best_score = None, (0, 0)
    for number, line in enumerate(lines):
        for delimiter in DELIMITERS:
            names = split_line(line, delimiter)
            if len(names) < 2:
                continue
            below = split_line(lines[number + 1], delimiter) if number + 1 < len(lines) else []
            has_units = _is_units(below)
            if has_units:
                names[: len(below)] = map(_with_unit, names, below)
            found = columns.find_columns(names, options)
            header = Header(names, delimiter, number + 1 + has_units, found)
            kinds = len({matches[0].position for matches in found.values() if matches})
            score = (kinds, 0 if delimiter == " " else len(names))
            # A title can mention voltage and current too, but no numbers follow it.
            if found["voltage"] and found["current"] and _has_data(lines, header):
                return _checked(header, options)
            if score > best_score:
                best, best_score = header, score
    if best is None:
        raise UserError(
            "it is neither a table nor a recording of MQTT messages. "
            "A table starts with a header such as time_s,voltage_v,current_a."
        )
    return _checked(best, options)


def _is_units(fields: list[str]) -> bool:
    found = [columns.words(field) for field in fields]
    numeric = any(word.isdigit() for field in found for word in field)
    return not numeric and sum(len(f) == 1 and f[0] in _UNIT_WORDS for f in found) >= 2


def _with_unit(name: str, unit: str) -> str:
    is_new = unit and columns.words(name)[-1:] != columns.words(unit)
    return f"{name} ({unit})" if is_new else name


def _has_data(lines: list[bytes], header: Header) -> bool:
    if header.delimiter != " ":
        return True
    first = next((line for line in lines[header.lines :] if line.strip()), b"")
    fields = split_line(first, " ")
    return len(fields) == len(header.names) and any(field[:1].isdigit() for field in fields)


def _checked(header: Header, options: TableOptions) -> Header:
    found = header.columns
    present = ", ".join(repr(name[:40]) for name in header.names[:30])
    for name, wanted in options.columns:
        if not columns.named_columns(header.names, TableOptions(((name, wanted),)))[
            columns.parse_name(name)[0]
        ]:
            raise UserError(f"--column names {wanted!r}, but the columns are {present}.")
    for quantity in ("voltage", "current", "time"):
        if not found[quantity] and not (quantity == "time" and options.period_s):
            other = ", or give --period-s" if quantity == "time" else ""
            raise UserError(
                f"found no {quantity} column among {present}. "
                f"Name it with --column {quantity}=HEADER{other}."
            )
    for quantity, matches in found.items():
        if len(matches) > 1 and not (quantity == "voltage" and _are_cells(matches, options)):
            raise UserError(
                f"{matches[0].header!r} and {matches[1].header!r} could each be the {quantity}. "
                f"Choose with --column {quantity}=HEADER, or remove one."
            )
    return header


def _are_cells(voltages: list[Column], options: TableOptions) -> bool:
    headers = [column.header for column in voltages]
    named = any(columns.parse_name(name)[0] == "voltage" for name, _ in options.columns)
    distinct = len(set(map(columns.cell_name, headers))) == len(headers)
    return distinct and (named or len(columns.numbered_cells(headers)) == len(headers))
