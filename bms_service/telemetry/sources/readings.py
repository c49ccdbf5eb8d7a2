"""Finding one quantity in a bridge's message."""

import math
import re
from typing import Any

from bms_service.telemetry.roster import Refused
from bms_service.telemetry.sources.patterns import JsonPath, TopicPattern, items_of
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.vocabulary import MISSING, VOCABULARY, direction_of
from bms_service.telemetry.wire.payload import parse

_LARGEST = 1e15  # Past any reading in any unit, and small enough for sums to stay finite.
_OFFLINE = VOCABULARY["offline"].split()
_WRITTEN = re.compile(r"\s*([-+]?\d{1,15}(?:[.,]\d{1,15})?) ?(m?[VAW]|°?[CF]|K|%)?\s*")
_PAIR = re.compile(r"(?<![\w.])([A-Za-z_]\w{0,63}) ?[=:] ?([^\s,;&=]{1,64})")


def document_of(payload: bytes) -> Any:
    """JSON, or else text such as `V=12.4 I=3.1` as an object and `3.31,3.30` as a list."""
    try:
        return parse(payload)
    except Refused as refusal:
        text = payload.decode(errors="replace").strip()
        if refusal.reason != "malformed" or text.startswith(("{", "[")):
            raise
        if len(pairs := _PAIR.findall(text)) > 1:
            return dict(pairs)
        if len(items := items_of(text)) > 1 and _WRITTEN.fullmatch(items[0]):
            return items
        raise


def written_number(text: str) -> tuple[float, str] | None:
    """A number with a decimal comma or a unit, and that unit. A prefix of milli is applied."""
    if not (found := _WRITTEN.fullmatch(text)):
        return None
    number, unit = float(found[1].replace(",", ".")), found[2] or ""
    return (number / 1000, unit[1:]) if unit.startswith("m") else (number, unit)


class Quantity:
    """Where a source keeps one of its readings."""

    def __init__(self, source: Source, name: str) -> None:
        self.name = name
        self.topic = TopicPattern(source.topics(name), source.cell_pattern)
        self.path = JsonPath(paths, source.cell_pattern) if (paths := source.paths(name)) else None

    def concerns(self, document: Any) -> bool:
        return self.path is None or self.path.concerns(document)

    def find(self, payload: bytes, document: Any, cell: str) -> dict[str, float | Refused]:
        """Each reading, or why it is none, by cell. `cell` is what the topic named, if any."""
        if self.path is None:
            return {cell: self._number(payload.decode(errors="replace").strip('"\0 \r\n'))}
        return {
            f"{cell}-{own}" if cell and own else cell or own: self._number(value)
            for own, value in self.path.find(document)
        }

    def _number(self, value: Any) -> float | Refused:
        if self.name == "status":
            return float(str(value).lower() not in _OFFLINE)
        if value is None or (type(value) in (str, float) and str(value).lower() in MISSING):
            return Refused("no_reading", f"the {self.name} is {value!r}")
        if self.name == "direction":
            if (direction := direction_of(value, flags=True)) is None:
                return Refused("malformed", f"{value!r:.40} is neither charge nor discharge")
            return direction or 1.0  # What flows while the charger rests is a load.
        try:
            number = float(value) if not isinstance(value, bool) else None
        except (TypeError, ValueError):
            written = written_number(value) if isinstance(value, str) else None
            number = written[0] if written else None
        if number is None:
            return Refused("malformed", f"the {self.name} is {value!r:.40}, not a number")
        if not abs(number) < _LARGEST:
            reason = "impossible" if math.isfinite(number) else "non_finite"
            return Refused(reason, f"the {self.name} is {number}")
        return number
