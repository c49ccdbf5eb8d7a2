"""Find a table's header among its first lines, with its delimiter, format and likely columns."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from bms_service.errors import UserError
from bms_service.inspection.files import columns, dates, formats
from bms_service.inspection.files.columns import CURRENTS, UNITS, Ranked
from bms_service.inspection.files.formats import Format
from bms_service.inspection.files.numbering import guess_columns
from bms_service.inspection.files.options import TableOptions, Unclear
from bms_service.inspection.files.text import as_text

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 2000
MAX_COLUMNS = 5000
MAX_NAMES_TRIED = 50_000  # Bounds the search in a file that is all words.
CLOCK_PARTS = ("year", "month", "day", "hour", "min(ute)?", "sec(ond)?")
_UNIT_WORDS = {word for units in UNITS.values() for word in units}
_NUMERIC = re.compile(r"""[=$"'(\[]*[-+\u2212]?[.,]?\d""")
_DEVICE = re.compile(r".{1,80} \[\d+\]")


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    lines: int
    """How many lines come before the data."""
    format: Format
    candidates: dict[str, Ranked]
    named: dict[str, list[columns.Column]]
    """What the user chose, which replaces the candidates."""

    def columns(self, *quantities: str) -> list[columns.Column]:
        """All that could hold one of these quantities, the most trusted first."""
        return [
            column for quantity in quantities for group in self.ranked(quantity) for column in group
        ]

    def ranked(self, quantity: str) -> Ranked:
        return [self.named[quantity]] if quantity in self.named else self.candidates[quantity]

    def positions(self, pattern: str) -> list[int]:
        return columns.positions(self.names, pattern)


def split_line(line: bytes, delimiter: str) -> list[str]:
    text = as_text(line).strip(" ")
    try:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip() for field in fields]


def guess_delimiter(lines: list[bytes]) -> str:
    """For rows of data. The comma comes late, as it may be a decimal mark."""
    lines = [line for line in lines if line.strip()]
    counts = {mark: sum(mark.encode() in line.strip() for line in lines) for mark in "\t;|, "}
    return next((mark for mark, count in counts.items() if count > len(lines) / 2), ",")


def find_header(head: bytes, options: TableOptions) -> Header:
    """The line above the data that names the most. Lines above it are a title."""
    if len(re.findall(rb"[\0-\x08]", head[:4096])) > 100:
        raise UserError("it is not text. Export the log as CSV.")
    lines = head.split(b"\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    best, best_score = None, (False, 0, 0)
    tried = data_lines = 0
    for number, line in enumerate(lines):
        splits = {mark: split_line(line, mark) for mark in DELIMITERS if mark.encode() in line}
        splits = {mark: names for mark, names in splits.items() if len(names) > 1}
        data_lines += best_score[0] and bool(splits)
        if data_lines > 5 or tried > MAX_NAMES_TRIED:
            break
        for delimiter, names in splits.items():
            if len(names) > MAX_COLUMNS or _is_data(names):
                continue
            if delimiter == " " and guess_delimiter(lines[number + 1 :][:30]) != " ":
                continue  # The spaces are inside its names.
            tried += len(names)
            header = _header_at(lines, number, names, delimiter, options)
            score = _score(header, lines, options)
            # A summary may have the same columns, and stand just above the readings' own header.
            is_below = best and score[0] and header.lines > best.lines and names != best.names
            if score > best_score or is_below:
                best, best_score, data_lines = header, score, 0
    if not best_score[0] and (best is None or best_score[1] < 2 or _is_by_number(options)):
        best = _headerless(lines, options) or best
    if best is None:
        raise UserError(
            "it is neither a table nor a recording of MQTT messages. A table starts with a header "
            f"such as time_s,voltage_v,current_a, of at most {MAX_COLUMNS:,} columns."
        )
    _check(best, lines, options)
    return best


def _is_by_number(options: TableOptions) -> bool:
    return any(wanted.isdigit() for _, wanted in options.columns)


def _is_data(fields: list[str]) -> bool:
    filled = list(filter(None, fields))
    named = sum(bool(re.search("volt|curr|amp|time", field, re.I)) for field in filled)
    return named < 2 and sum(bool(_NUMERIC.match(field)) for field in filled) >= len(filled) / 2


def _header_at(
    lines: list[bytes], number: int, names: list[str], delimiter: str, options: TableOptions
) -> Header:
    below = split_line(b"".join(lines[number + 1 : number + 2]), delimiter)
    titles = [split_line(line, delimiter) for line in lines[:number][:10] if b" [" in line]
    # A serial monitor stamps the header as it does each row.
    names = ["Timestamp" if dates.clock_parts(name) else name for name in names]
    if devices := [title for title in titles if any(map(_DEVICE.fullmatch, title[1:]))]:
        names = _with_devices(names, devices[-1])
    if has_units := _is_units(below):
        names[: len(below)] = map(_with_unit, names, below)
    if delimiter == " ":
        names = _with_date(names, _rows_below(lines, number + 1 + has_units, " ", 1))
    known = formats.recognise(
        names, set(map(columns.joined, names)), as_text(b"\n".join([*lines[:3], lines[number]]))
    )
    candidates = columns.find_columns(
        names, known.columns, loosely="" if delimiter == " " else "mentions"
    )
    for quantity in known.units.keys() - {"time"}:
        unit = UNITS[quantity][known.units[quantity]]
        for group in candidates[quantity][:1]:
            group[:] = [column._replace(unit=column.unit or unit) for column in group]
    named = columns.named_columns(names, options)
    return Header(names, delimiter, number + 1 + has_units, known, candidates, named)


def _with_devices(names: list[str], above: list[str]) -> list[str]:
    """Put before each name its device, which a line above gives once for a run of columns."""
    found, device = [], ""
    for name, label in zip(names, [*above, *[""] * len(names)], strict=False):
        is_device = _DEVICE.fullmatch(label)
        device = label if is_device else device
        found.append(label if label and not is_device else f"{device} {name}".strip())
    return found


def _is_units(fields: list[str]) -> bool:
    found = [columns.words(field) for field in fields[:MAX_COLUMNS]]
    numeric = any(word.isdigit() for field in found for word in field)
    return not numeric and sum(len(f) == 1 and f[0] in _UNIT_WORDS for f in found) >= 2


def _with_unit(name: str, unit: str) -> str:
    is_new = unit and columns.words(name)[-1:] != columns.words(unit)
    return f"{name} ({unit.strip('[]()')})" if is_new else name


def _with_date(names: list[str], rows: list[list[str]]) -> list[str]:
    """Between spaces, a date and a time of day are two fields under one name."""
    for row in rows:
        clocks = [n for n, field in enumerate(row) if dates.clock_parts(field)]
        if len(row) == len(names) + 1 and clocks and clocks[0]:
            return [*names[: clocks[0] - 1], "Date", *names[clocks[0] - 1 :]]
    return names


def _rows_below(lines: list[bytes], first: int, delimiter: str, count: int) -> list[list[str]]:
    filled = [line for line in lines[first : first + 4 * count + 4] if line.strip()]
    return [split_line(line, delimiter) for line in filled[:count]]


def _score(header: Header, lines: list[bytes], options: TableOptions) -> tuple[bool, int, int]:
    """Whether it is complete and has numbers below it; how much it names; and its width."""
    needed = [header.columns("voltage"), header.columns(*CURRENTS)]
    firsts = {found[0].position for found in (*needed, header.columns("time")) if found}
    is_complete = all(needed) and len(firsts) >= (
        2 if options.period_s or header.format.period_s else 3
    )
    if is_complete:
        rows = _rows_below(lines, header.lines, header.delimiter, 30)
        if header.delimiter == " ":
            rows = [row for row in rows[:1] if len(row) == len(header.names)]
        is_complete = any(
            _NUMERIC.match("".join(row[column.position : column.position + 1]))
            for column in needed[0] + needed[1]
            for row in rows
        )
    return is_complete, len(firsts), 0 if header.delimiter == " " else len(header.names)


def _headerless(lines: list[bytes], options: TableOptions) -> Header | None:
    """A table whose columns have only their numbers, unless a line above it is as wide."""
    delimiter = guess_delimiter([line for line in lines if line.strip()][-50:])
    rows = [split_line(line, delimiter) for line in lines]
    data = [n for n, row in enumerate(rows) if 1 < len(row) <= MAX_COLUMNS and _is_data(row)]
    if not (data := [n for n in data if any(rows[n])]):
        return None
    ((width, _),) = Counter(len(rows[n]) for n in data).most_common(1)
    data = [n for n in data if len(rows[n]) == width]
    if any(len(row) == width and any(row) for row in rows[max(data[0] - 2, 0) : data[0]]):
        return None
    names = [str(n + 1) for n in range(width)]
    named = columns.named_columns(names, options)
    return Header(names, delimiter, data[0], formats.PLAIN, {name: [] for name in UNITS}, named)


def _check(header: Header, lines: list[bytes], options: TableOptions) -> None:
    columns.check_named(header.names, options.columns)
    found = {q[0]: header.columns(*q) for q in (["voltage"], CURRENTS, ["time"])}
    known = {quantity: group[0].position for quantity, group in found.items() if group}
    if options.period_s or header.format.period_s:
        known.setdefault("time", -1)
    if not (missing := [quantity for quantity in found if quantity not in known]):
        return
    cause = f"found no {missing[0]} among the columns {columns.quoted(header.names)}."
    if header.names[0] == "1":
        cause = f"it has no header: its first row is {as_text(lines[header.lines][:80])!r}."
    rows = _rows_below(lines, header.lines, header.delimiter, MAX_TITLE_LINES)
    whole = [row for row in rows if len(row) == len(rows[len(rows) // 2]) and _is_data(row)]
    raise Unclear(cause, guess_columns(whole, known), most_offered=1)
