"""Work out from a table's headers which column may hold what, and in which unit."""

import fnmatch
import functools
import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.inspection.files.options import TableOptions

Values = TypeVar("Values", float, NDArray[np.float64])


class Unit(NamedTuple):
    """ours = (theirs + offset) * times / per, which keeps 3712 mV exactly 3.712 V."""

    name: str
    times: float = 1.0
    per: float = 1.0
    offset: float = 0.0

    def convert(self, values: Values) -> Values:
        if self[1:] == (1, 1, 0):
            return values
        with np.errstate(over="ignore"):
            return (values + self.offset) * self.times / self.per


def _spelt(spellings: dict[str, Unit]) -> dict[str, Unit]:
    return {word: unit for words, unit in spellings.items() for word in words.split()}


_AMPERES = _spelt({
    "a amp amps ampere amperes": Unit("A"),
    "ca": Unit("cA", per=100),
    "ma mamp mamps milliamp milliamps milliampere": Unit("mA", per=1e3),
    "ua microamp microamps microampere": Unit("uA", per=1e6),
})  # fmt: skip
UNITS = {
    "time": _spelt({
        "s sec secs second seconds": Unit("s"),
        "ms msec millis millisecond milliseconds": Unit("ms", per=1e3),
        "us usec micros microsecond microseconds": Unit("us", per=1e6),
        "ns nanosecond nanoseconds": Unit("ns", per=1e9),
        "min mins minute minutes": Unit("min", times=60),
        "h hr hrs hour hours": Unit("h", times=3600),
        "d day days": Unit("days", times=86400),
    }),
    "voltage": _spelt({
        "v volt volts": Unit("V"),
        "mv mvolts millivolt millivolts": Unit("mV", per=1e3),
        "uv microvolt microvolts": Unit("uV", per=1e6),
    }),
    "current": _AMPERES,
    "charge_current": _AMPERES,
    "discharge_current": _AMPERES,
    "power": _spelt({
        "w watt watts": Unit("W"),
        "mw milliwatt milliwatts": Unit("mW", per=1e3),
        "kw kilowatt kilowatts": Unit("kW", times=1e3),
    }),
    "temperature": _spelt({
        "c degc oc \u00f8c celsius": Unit("C"),
        "f degf fahrenheit": Unit("F", 5, 9, -32),
        "k kelvin": Unit("K", offset=-273.15),
    }),
    "soc_ref": _spelt({"ratio": Unit("fraction"), "percent pct": Unit("%", per=100)}),
    "mode": {},
    "pack": {},
    "cell": {},
}  # fmt: skip
CURRENTS = ("current", "charge_current", "discharge_current", "power")

# Patterns for a header's words, run together and without the unit. The most trusted is first.
# One that starts with "!" counts only with a unit: `t (s)` is a time and `T (C)` is not.
_BATTERY = "(cell|battery|batt|bat|terminal|measured)"
_WHOLE = "(pack|total|bms|bank|main|dc|avg|average|mean)"
_VOLTAGE = "(voltage|volts?|vol|potential|spannung|tension|voltaje|\u7535\u538b)"
_CURRENT = "(current|curr?|amps|amperage|strom|courant|corriente|\u7535\u6d41)"
_TEMPERATURE = "(temp|temperature?|temperatura|\u6e29\u5ea6)"
TIME_OF_DAY = "time|localtime|clock|zeit|uhrzeit|heure|hora|temps|tiempo|\u65f6\u95f4"
TOTAL_TIME = (
    "(test|total|elapsed|run|up|prog|program|cumulative)time|timeelapsed|elapsed|programduration"
    "|\u603b\u65f6\u95f4|\u6d4b\u8bd5\u65f6\u95f4"
)
DATE = "date|datum|fecha|\u65e5\u671f"
STEP_TIME = "(step|relative)time|\u76f8\u5bf9\u65f6\u95f4"
_NAMES = {
    "time": (
        TIME_OF_DAY,
        TOTAL_TIME,
        "timestamp|date(and)?time|(unix|epoch)(time(stamp)?)?|ts|lastchanged",
        "(dpt|real|absolute|system)time|(created|recorded)at|zeitstempel|\u7edd\u5bf9\u65f6\u95f4",
        DATE,
        "!t|duration|",
        STEP_TIME,
    ),
    "voltage": (
        "voltage",
        f"{_BATTERY}?{_VOLTAGE}(measured)?|[uv]{_BATTERY}|ecell",
        f"bus{_VOLTAGE}|vbus",
        f"{_WHOLE}{_BATTERY}?{_VOLTAGE}|{_BATTERY}{_WHOLE}{_VOLTAGE}|[uv]pack",
        f"!u|v|{_BATTERY}|pack|bus|",
        "u|v",
    ),
    "current": (
        "current",
        f"({_BATTERY}|bus)?{_CURRENT}(measured)?|i{_BATTERY}",
        f"({_WHOLE}|net|shunt){_BATTERY}?{_CURRENT}|{_BATTERY}({_WHOLE}|net){_CURRENT}|ipack",
        f"!i|{_BATTERY}|{_WHOLE}|",
        "i",
    ),
    "charge_current": (f"{_BATTERY}?(charge|charging|chg){_CURRENT}",),
    "discharge_current": (f"{_BATTERY}?(discharge|discharging|dchg|dsg){_CURRENT}", "loadcurrent"),
    "power": (f"({_BATTERY}|pack|dc)?(power|leistung)", f"!p|{_BATTERY}|"),
    "temperature": (
        "temperature",
        f"({_BATTERY}|bus)?{_TEMPERATURE}(measured)?|t{_BATTERY}",
        f"(aux|{_BATTERY}?surface|pack|{_BATTERY}){_TEMPERATURE}(t?0*1)?|{_TEMPERATURE}t?0*1",
        f"ambient{_TEMPERATURE}",
        "!t|t1",
    ),
    "soc_ref": ("socref",),
    "mode": (
        "md|mode|state|status|command|step(type|name|mode)|(batt?|battery|charge|b)(state|status)"
        "|\u72b6\u6001|\u5de5\u6b65(\u7c7b\u578b|\u72b6\u6001)",
    ),
    "pack": ("pack(id|name)?",),
    "cell": ("cell(id|name)?",),
}
# As a last resort, any header with one of these words and none that makes it something else.
_MENTIONS = {
    "time": r"\b(timestamp|datetime|date time)\b|^(time|date)\b(?! (to|left|remaining|zone))",
    "voltage": r"\b(voltage|volts?)\b",
    "current": r"\b(current|amps)\b",
    "temperature": r"\b(batt?|battery|cell|pack)\b.*\btemp",
}
NOT_THE_READING = re.compile(
    r"\b(shunt|min|max|minimum|maximum|delta|diff|limit|protection|recovery|balanc\w*|set|setpoint"
    r"|target|start|starter|end|cutoff|nominal|rated|alarm|status|state|mode|range|step|cycle|time"
    r"|soc|capacity|pv|solar|panel|array|grid|ac|mains|supply|motor|aux|mid|ref)\b"
)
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

    def flag(self, name: str) -> str:
        """The option that reads this column as `name`, ready to paste."""
        return f"--column {shlex.quote(f'{name}={self.header or self.position + 1}')}"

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
    headers: Sequence[str], preferred: Mapping[str, Sequence[str]], loosely: bool = True
) -> dict[str, Ranked]:
    """The candidates for each quantity. `preferred` holds the patterns of the file's format."""
    found = {}
    cells = numbered_cells(headers)
    for quantity, patterns in _NAMES.items():
        left = [column_at(headers, position, quantity) for position in range(len(headers))]
        names = [column.name for column in left]
        ranked = []
        for pattern in (*preferred.get(quantity, ()), *patterns):
            matches = re.compile(pattern.removeprefix("!")).fullmatch
            group = [
                c for c in left if matches(names[c.position]) and (c.unit or pattern[0] != "!")
            ]
            if group:
                ranked.append(group)
                left = [column for column in left if column not in group]
        if loosely and quantity in _MENTIONS and not (quantity == "voltage" and cells):
            ranked += _mentions(left, quantity)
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
        positions = (
            [n for n, header in numbered if header == wanted]
            or [n for n, _ in numbered if str(n + 1) == wanted]
            or [n for n, h in numbered if joined(h) == joined(wanted) and "*" not in wanted]
            or [n for n, header in numbered if fnmatch.fnmatch(header.lower(), wanted.lower())]
        )
        named = (column_at(headers, position, quantity) for position in positions)
        found.setdefault(quantity, []).extend(c._replace(unit=unit or c.unit) for c in named)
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


def _without_unit(header: str, quantity: str) -> tuple[tuple[str, ...], Unit | None]:
    name = words(header)
    if name and name[-1] in UNITS[quantity]:
        # `Volts` alone is a name, and says little of the unit: Maccor writes mV under it.
        if name in (("volts",), ("volt",), ("v",), ("amps",)):
            return name, None
        return name[:-1], UNITS[quantity][name[-1]]
    return name, None


def _mentions(candidates: list[Column], quantity: str) -> Ranked:
    found = []
    for column in candidates:
        text = " ".join(words(column.header))
        is_reading = quantity == "time" or not NOT_THE_READING.search(text)
        is_symbol = (quantity, column.header) == ("time", "t")
        if is_symbol or (is_reading and re.search(_MENTIONS[quantity], text)):
            found.append(column)
    ours = [column for column in found if re.search("bat|cell|pack|bms", joined(column.header))]
    return [group for group in (ours, [c for c in found if c not in ours]) if group]
