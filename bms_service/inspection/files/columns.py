"""Work out from a table's headers which column may hold what, and in which unit."""

import fnmatch
import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from bms_service.errors import UserError
from bms_service.inspection.files.options import Flags, TableOptions, Unclear
from bms_service.telemetry import vocabulary
from bms_service.telemetry.vocabulary import VOCABULARY, Unit, Values

_HEADERS = VOCABULARY["headers"]
CURRENTS = ("current", "charge_current", "discharge_current", "power")
UNITS = {
    quantity: {word: unit for word, unit in units.items() if unit.in_tables}
    for quantity in _HEADERS["columns"]
    for units in [vocabulary.UNITS.get(quantity.rpartition("charge_")[2], {})]
}
"""By what a column may hold, and then by word."""

_NUMBERED_CELL = re.compile(
    r"\b(?:v? ?cells? ?(?:voltages? ?|volts? ?|vol ?)?(?:m?v ?)?|voltages (?:m?v )?)0*(\d+)"
    r"(?: ?voltage| ?volts?| ?v)?$"
)
_CLOCK_SPELLING = re.compile(r"[(\[][^()\[\]:]*:[^()\[\]]*[)\]]|\bof day\b", re.I)
_WORD_BREAK = re.compile(
    r"(?:(?<=urrent)|(?<=oltage)|(?<=ower))(?=m[VAW])|(?<=[a-z]{2})(?<!urrentm|oltagem)(?<!owerm)"
    r"(?=[A-Z])|(?<=\d)(?=[A-Z])"
)


class Column(NamedTuple):
    quantity: str
    position: int
    header: str
    """In a file with no header, the column's number."""
    unit: Unit | None
    """None where nothing states it."""

    @property
    def label(self) -> str:
        return f"column {self.header}" if self.header.isdigit() else repr(self.header[:60])

    @property
    def name(self) -> str:
        return "".join(_without_unit(self.header, self.quantity)[0])

    def flag(self, name: str) -> Flags:
        """The option that reads this column as `name`."""
        return Flags([("column", f"{name}={self.header or self.position + 1}")])

    def convert(self, values: Values) -> Values:
        return self.unit.convert(values) if self.unit else values


Ranked: TypeAlias = list[list[Column]]
"""The candidates for one quantity, in groups of equal trust. The most trusted group is first."""


def column_at(headers: Sequence[str], position: int, quantity: str) -> Column:
    header = headers[position]
    return Column(quantity, position, header, _without_unit(header, quantity)[1])


@functools.lru_cache(maxsize=1 << 14)
def words(header: str) -> tuple[str, ...]:
    """`Current(mA)`, `current_ma`, `currentMa` and `Current / mA` are all the same words."""
    text = _WORD_BREAK.sub(" ", _CLOCK_SPELLING.sub(" ", header[:300]))
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    found = re.findall(r"[^\W_]+", text.replace("%", " percent ").replace("\u00b0", " "))
    return tuple(word for word in found if word not in ("in", "deg", "utc", "iso"))


def joined(header: str) -> str:
    return "".join(words(header))


@functools.cache
def matcher(pattern: str) -> Callable[[str], object]:
    """For a pattern that may name the vocabulary's parts, as `<date>` does."""
    return re.compile(
        re.sub(r"<(\w+)>", lambda p: f"({_HEADERS['parts'][p[1]]})", pattern)
    ).fullmatch


def positions(headers: Sequence[str], pattern: str) -> list[int]:
    return [n for n, header in enumerate(headers) if matcher(pattern)(joined(header))]


def cell_name(header: str) -> str:
    """The name of the cell whose voltage this column holds, among several."""
    numbered = _NUMBERED_CELL.search(" ".join(_without_unit(header, "voltage")[0]))
    return numbered[1] if numbered else re.sub("[/+#]", "_", header)


def numbered_cells(headers: Sequence[str]) -> list[Column]:
    """The columns with names such as `Cell 3 (mV)` and `cell_voltage_3`."""
    names = (" ".join(_without_unit(header, "voltage")[0]) for header in headers)
    return [
        column_at(headers, position, "voltage")
        for position, name in enumerate(names)
        if _NUMBERED_CELL.search(name) and not re.search(r"\b(temp|resist|balanc|ir\b)", name)
    ]


def find_columns(
    headers: Sequence[str], preferred: Mapping[str, Sequence[str]], loosely: str = "mentions"
) -> dict[str, Ranked]:
    """The candidates for each quantity. `preferred` holds the patterns of the file's format.

    `loosely` names the vocabulary's table for the last resort, if there is to be one.
    """
    found = {}
    cells = numbered_cells(headers)
    for quantity, patterns in _HEADERS["columns"].items():
        left = [column_at(headers, position, quantity) for position in range(len(headers))]
        names = [column.name for column in left]
        ranked = []
        for pattern in (*preferred.get(quantity, ()), *patterns):
            matches = matcher(pattern.removeprefix("!"))
            group = [
                c for c in left if matches(names[c.position]) and (c.unit or pattern[0] != "!")
            ]
            if group:
                ranked.append(group)
                left = [column for column in left if column not in group]
        if quantity in _HEADERS.get(loosely, ()) and not (quantity == "voltage" and cells):
            ranked += _mentions(left, _HEADERS[loosely][quantity], _HEADERS[loosely]["other"])
        found[quantity] = ranked
    if cells:
        found["voltage"].insert(0 if len(cells) > 1 else len(found["voltage"]), cells)
    return found


def named_columns(headers: Sequence[str], options: TableOptions) -> dict[str, list[Column]]:
    """The columns that the user named, by quantity."""
    found: dict[str, list[Column]] = {}
    for name, wanted in options.columns:
        quantity, unit = parse_name(name)
        numbered = list(enumerate(headers))
        places = (
            [n for n, header in numbered if header == wanted]
            or [n for n, _ in numbered if str(n + 1) == wanted]
            or [n for n, h in numbered if joined(h) == joined(wanted) and "*" not in wanted]
            or [n for n, header in numbered if fnmatch.fnmatch(header.lower(), wanted.lower())]
        )
        named = [column_at(headers, position, quantity) for position in places]
        named = [column._replace(unit=unit or column.unit) for column in named]
        # A later flag for the same column replaces an earlier one.
        for earlier in found.values():
            earlier[:] = [column for column in earlier if column.position not in places]
        found.setdefault(quantity, []).extend(named)
    return {quantity: named for quantity, named in found.items() if named}


def check_named(headers: Sequence[str], named: Sequence[tuple[str, str]]) -> None:
    for name, wanted in named:
        if not named_columns(headers, TableOptions(((name, wanted),))):
            raise UserError(f"--column names {wanted!r}, but the columns are {quoted(headers)}.")


def quoted(headers: Sequence[str]) -> str:
    return ", ".join(repr(name[:60]) for name in headers[:30]) or "none"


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


def _without_unit(header: str, quantity: str) -> tuple[tuple[str, ...], Unit | None]:
    name = words(header)
    if name and name[-1] in UNITS[quantity]:
        # `Volts` alone is a name, and says little of the unit: Maccor writes mV under it.
        if name in (("volts",), ("volt",), ("v",), ("amps",)):
            return name, None
        return name[:-1], UNITS[quantity][name[-1]]
    return name, None


def _mentions(candidates: list[Column], pattern: str, other: str) -> Ranked:
    found = []
    for column in candidates:
        text, is_time = " ".join(words(column.header)), column.quantity == "time"
        is_reading = is_time or not re.search(other, text)
        if (is_time and column.header == "t") or (is_reading and re.search(pattern, text)):
            found.append(column)
    ours = [column for column in found if re.search("bat|cell|pack|bms", joined(column.header))]
    return [group for group in (ours, [c for c in found if c not in ours]) if group]


def only(found: list[Column]) -> Column:
    """Raises if there are several."""
    first, *others = found
    if not others:
        return first
    headers = [column.header for column in found]
    choices = [c._replace(header="") if headers.count(c.header) > 1 else c for c in found[:6]]
    cause = f"{first.label} and {others[0].label} could each be the {first.quantity}."
    raise Unclear(cause, [column.flag(first.quantity) for column in choices], most_offered=3)
