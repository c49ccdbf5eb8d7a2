"""The kinds of file that are known, and what each leaves unsaid. They are data, in formats.toml."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Literal, NamedTuple


class Format(NamedTuple):
    name: str
    marks: Sequence[str] = ()
    """Patterns that must each match a header, its words run together with the unit."""
    positive: Literal["charge", "discharge", "both"] | None = None
    """What a positive current is. Testers that can drop the sign also write a mode column."""
    title: str = ""
    """Text in or above the header that marks the format too."""
    columns: Mapping[str, Sequence[str]] = {}
    """Patterns that go before the usual ones."""
    units: Mapping[str, str] = {}
    """For headers that state none."""
    month_first: bool = False
    step_time: str = ""
    """A time column that starts again at each step."""
    wraps_daily: bool = False
    period_s: float | None = None
    """For a format with no times."""
    nested: bool = False
    """Rows that sum up a cycle or a step stand between the readings, less indented."""
    rows: str = ""
    """The pattern of its readings, where other lines stand among them."""
    header: str = ""
    """For a format with none. The last name is numbered, for all fields but a final checksum."""


class HistoryFormat(NamedTuple):
    """A table with a row for each value, and the patterns for its headers."""

    name: str
    entity: str = ""
    value: str = ""
    time: str = ""
    tags: str = "(?!)"
    """Further columns that tell entities apart."""
    has_statistics: bool = False
    """Hourly means are mixed in."""


KNOWN = tomllib.loads((resources.files(__package__) / "formats.toml").read_text("utf-8"))
FORMATS = [Format(**keys) for keys in KNOWN["tables"]]
HISTORIES = [HistoryFormat(**keys) for keys in KNOWN["histories"]]
PLAIN = Format("a table")
OWN = Format("a table with the service's own names", positive="discharge")


def recognise(headers: Sequence[str], joined: set[str], title: str) -> Format:
    """`joined` has each header's words, run together."""
    for known in FORMATS:
        if all(any(map(re.compile(mark).fullmatch, joined)) for mark in known.marks):
            return known
    titled = (known for known in FORMATS if known.title and re.search(known.title, title, re.I))
    is_own = {"voltage_v", "current_a"} <= {*headers} and {"time_s", "time"} & {*headers}
    return next(titled, OWN if is_own else PLAIN)


def by_first_bytes(kind: Literal["packed", "refused"], head: bytes) -> str | None:
    start = head[:40].decode("latin-1")
    return next((text for magic, text in KNOWN[kind].items() if start.startswith(magic)), None)
