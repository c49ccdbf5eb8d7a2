"""Recognise the header of a table that has one row for each value."""

import re
from itertools import islice
from typing import NamedTuple

from bms_service.inspection.files import columns
from bms_service.inspection.files.header import DELIMITERS, split_line
from bms_service.inspection.files.text import BLOCK_BYTES, numbered_lines

MAX_TITLE_LINES = 200


class HistoryKind(NamedTuple):
    """Patterns for the headers, their words run together."""

    name: str
    entity: str
    value: str
    time: str
    tags: str = "(?!)"
    """Further columns that tell entities apart."""


HOME_ASSISTANT = HistoryKind("Home Assistant's history", "entityid", "state", "lastchanged")
KINDS = (
    HOME_ASSISTANT,
    HistoryKind(
        "an InfluxDB export", "field", "value", "time", "(?!(result|table|start|stop|)$).*"
    ),
    HistoryKind(
        "a table with a row for each value",
        "entityid|metric|series|sensor|variable|parameter|signal|topic|key|pid|measurement|name",
        "value",
        "time(stamp)?(m?s)?|datetime|date|ts|seconds",
    ),
)


class HistoryLayout(NamedTuple):
    kind: HistoryKind
    delimiter: str
    lines: int
    """How many lines come before the data."""
    headers: list[str]
    positions: list[int]
    """Of the value, the time, and each part of the entity's name."""

    @property
    def is_on_change(self) -> bool:
        """Home Assistant stores only changes, also when it writes to InfluxDB."""
        return "entityid" in map(columns.joined, self.headers)


def recognise(head: bytes) -> HistoryLayout | None:
    for number, line in islice(numbered_lines([head[:BLOCK_BYTES]]), MAX_TITLE_LINES):
        if layout := layout_of(number, line):
            return layout
    return None


def layout_of(number: int, line: bytes) -> HistoryLayout | None:
    for delimiter in DELIMITERS if re.search(b"(?i)changed|value", line[:2000]) else "":
        headers = split_line(line[:2000], delimiter)
        names = list(map(columns.joined, headers))
        is_wide = any(re.search("volt|current", name) for name in names)
        for kind in [HOME_ASSISTANT] if is_wide else KINDS:
            found = [
                [n for option in pattern.split("|") for n in _matching(option, names)][:1]
                for pattern in (kind.value, kind.time, kind.entity)
            ]
            if all(found):
                (value,), (time,), (entity,) = found
                tags = [n for n in _matching(kind.tags, names) if n not in (value, time, entity)]
                return HistoryLayout(kind, delimiter, number, headers, [value, time, *tags, entity])
    return None


def _matching(pattern: str, names: list[str]) -> list[int]:
    return [n for n, name in enumerate(names) if re.fullmatch(pattern, name)]
