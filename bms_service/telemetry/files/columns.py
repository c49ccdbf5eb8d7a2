"""Work out from a table's headers which column holds what, and in which unit."""

import fnmatch
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.telemetry.files.options import TableOptions

Values = TypeVar("Values", float, NDArray[np.float64])


class Unit(NamedTuple):
    """ours = (theirs + offset) * times / per, which keeps 3712 mV exactly 3.712 V."""

    times: float = 1.0
    per: float = 1.0
    offset: float = 0.0


def _spelt(spellings: dict[str, Unit]) -> dict[str, Unit]:
    return {word: unit for words, unit in spellings.items() for word in words.split()}


UNITS = {
    "time": _spelt({
        "s sec secs second seconds": Unit(),
        "ms msec millis millisecond milliseconds": Unit(per=1e3),
        "us micros microsecond microseconds": Unit(per=1e6),
        "ns nanosecond nanoseconds": Unit(per=1e9),
        "min mins minute minutes": Unit(times=60),
        "h hr hrs hour hours": Unit(times=3600),
        "d day days": Unit(times=86400),
    }),
    "voltage": _spelt({"v volt volts": Unit(), "mv millivolt millivolts": Unit(per=1e3)}),
    "current": _spelt({
        "a amp amps ampere amperes": Unit(),
        "ma milliamp milliamps milliampere": Unit(per=1e3),
        "ua microamp microamps microampere": Unit(per=1e6),
    }),
    "temperature": _spelt({
        "c degc celsius": Unit(),
        "f degf fahrenheit": Unit(5, 9, -32),
        "k kelvin": Unit(offset=-273.15),
    }),
    "soc_ref": _spelt({"ratio": Unit(), "percent pct": Unit(per=100)}),
    "pack": {},
    "cell": {},
}  # fmt: skip

# Patterns for a header's words without its unit, the most trusted first.
_OWNER = "((cell|battery|batt|bat|bus|terminal|measured) ?)?"
_NAMES = {
    "time": (
        "time",
        "(test|total|elapsed) ?time|elapsed",
        "time ?stamp|date ?time|(unix|epoch)( ?time( ?stamp)?)?|ts|last changed",
        "date",
    ),
    "voltage": ("voltage", f"{_OWNER}(voltage|volts?)( measured)?|vbat|vbatt|vcell|ecell"),
    "current": ("current", f"{_OWNER}(current|amps)( measured)?|ibat|ibatt"),
    "temperature": (
        "temperature",
        f"{_OWNER}temp(erature)?( measured)?",
        "(aux|surface) temp(erature)?( t?1)?|temp(erature)? ?t?1",
        "ambient temp(erature)?",
    ),
    "soc_ref": ("soc ?ref",),
    "pack": ("pack( ?(id|name))?",),
    "cell": ("cell( ?(id|name))?",),
}
_SYMBOLS = {"time": "t", "voltage": "u|v", "current": "i", "temperature": "t"}
_NUMBERED_CELL = re.compile(r"\bcell ?(?:voltage |volts? |v ?)?0*(\d+)(?: voltage| volts?)?$")

# Headers that mark a format in which positive current is charge.
_CHARGE_POSITIVE = {
    "Battery Data Format": re.compile(r"test time ?/ ?\w+|test_time_(milli)?second", re.I),
    "Arbin": re.compile(r"data[ _]?point|test_time(\s*\(s\))?", re.I),
}


class Column(NamedTuple):
    position: int
    header: str
    unit: Unit | None
    """None where nothing states it."""

    def without_unit(self, text: str) -> str:
        """`3.7` from `3.7 V`, if that is this column's unit."""
        typed = re.fullmatch(r"(.*[\d)-])\s*([^\d\s)-]\D*)", text)
        word = "".join(words(typed[2])) if typed else ""
        is_ours = any(units.get(word) == (self.unit or Unit()) for units in UNITS.values())
        return typed[1] if typed and is_ours else text

    def convert(self, values: Values) -> Values:
        if self.unit is None or self.unit == Unit():
            return values
        with np.errstate(over="ignore"):
            return (values + self.unit.offset) * self.unit.times / self.unit.per


def column_at(headers: Sequence[str], position: int, quantity: str) -> Column:
    return Column(position, headers[position], _without_unit(headers[position], quantity)[1])


def words(header: str) -> list[str]:
    """`Current(mA)`, `current_ma` and `Current / mA` are all the same words."""
    text = unicodedata.normalize("NFKC", header).casefold().replace("\u03bc", "u")
    found = re.findall(r"[^\W_]+", text.replace("%", " percent ").replace("\u00b0", " "))
    return [word for word in found if word not in ("in", "deg", "utc", "iso")]


def cell_name(header: str) -> str:
    """The name of the cell whose voltage this column holds, among several."""
    numbered = _NUMBERED_CELL.search(" ".join(_without_unit(header, "voltage")[0]))
    return numbered[1] if numbered else re.sub("[/+#]", "_", header)


def numbered_cells(headers: Sequence[str]) -> list[Column]:
    """The columns with names such as `Cell 3 (mV)` and `cell_voltage_3`."""
    split = (_without_unit(header, "voltage") for header in headers)
    return [
        Column(position, headers[position], unit)
        for position, (name, unit) in enumerate(split)
        if _NUMBERED_CELL.search(" ".join(name)) and not {"temp", "temperature"} & set(name)
    ]


def charge_positive_format(headers: Sequence[str]) -> str | None:
    """The name of the table's format, if that counts charge as positive."""
    for name, mark in _CHARGE_POSITIVE.items():
        if any(mark.fullmatch(header) for header in headers):
            return name
    return None


def find_columns(headers: Sequence[str], options: TableOptions) -> dict[str, list[Column]]:
    """The candidates for each quantity: those that the user named, or else the best known."""
    found = {quantity: _known(headers, quantity) for quantity in UNITS}
    if len(cells := numbered_cells(headers)) > 1 or not found["voltage"]:
        found["voltage"] = cells
    return found | named_columns(headers, options)


def named_columns(headers: Sequence[str], options: TableOptions) -> dict[str, list[Column]]:
    """The columns that the user named, by quantity."""
    found: dict[str, list[Column]] = {}
    for name, wanted in options.columns:
        quantity, unit = parse_name(name)
        exact = [n for n, header in enumerate(headers) if header == wanted]
        loose = [
            position
            for position, header in enumerate(headers)
            if words(header) == words(wanted)
            if "*" not in wanted
        ] or [n for n, h in enumerate(headers) if fnmatch.fnmatch(h.lower(), wanted.lower())]
        found.setdefault(quantity, []).extend(
            Column(n, headers[n], unit or _without_unit(headers[n], quantity)[1])
            for n in exact or loose
        )
    return found


def parse_name(name: str) -> tuple[str, Unit | None]:
    """The quantity and unit in a name such as `current_ma`."""
    for quantity in UNITS:
        rest, unit = _without_unit(name, quantity)
        if rest == words(quantity):
            return quantity, unit
    raise UserError(
        f"--column cannot set {name!r}. Use one of {', '.join(UNITS)}, "
        "with a unit if the header has none, as in current_ma=I."
    )


def _without_unit(header: str, quantity: str) -> tuple[list[str], Unit | None]:
    name = words(header)
    if len(name) > 1 and name[-1] in UNITS[quantity]:
        return name[:-1], UNITS[quantity][name[-1]]
    return name, None


def _known(headers: Sequence[str], quantity: str) -> list[Column]:
    split = [_without_unit(header, quantity) for header in headers]
    # A bare symbol counts only with its unit: `t (s)` is a time and `T (C)` is not.
    symbol = _SYMBOLS.get(quantity, "(?!)")
    for pattern in (*_NAMES[quantity], symbol):
        matches = [
            Column(position, headers[position], unit)
            for position, (name, unit) in enumerate(split)
            if re.fullmatch(pattern, " ".join(name)) and (unit or pattern != symbol)
        ]
        if matches:
            return matches
    return []
