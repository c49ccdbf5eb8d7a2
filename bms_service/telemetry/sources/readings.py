"""Finding one quantity in a bridge's message."""

import math
from typing import Any

from bms_service.telemetry.roster import Refused
from bms_service.telemetry.sources.patterns import JsonPath, TopicPattern
from bms_service.telemetry.sources.settings import Source

_LARGEST = 1e15  # Past any reading in any unit, and small enough for sums to stay finite.
_FAILURE_WORDS = frozenset(("", "nan", "-nan", "none", "null", "unknown", "unavailable"))


class Quantity:
    """Where a source keeps its voltage, current or temperature."""

    def __init__(self, source: Source, name: str) -> None:
        self.name = name
        self.topic = TopicPattern(source.topics(name), source.cell_pattern)
        self.path = JsonPath(paths, source.cell_pattern) if (paths := source.paths(name)) else None

    def find(self, payload: bytes, document: Any, cell: str) -> dict[str, float | Refused]:
        """Each reading, or why it is none, by cell. `cell` is what the topic named, if any."""
        if self.path is None:
            return {cell: self._number(payload.decode(errors="replace").strip('"\0 \r\n'))}
        return {
            f"{cell}-{own}" if cell and own else cell or own: self._number(value)
            for own, value in self.path.find(document)
        }

    def _number(self, value: Any) -> float | Refused:
        if value is None or (type(value) in (str, float) and str(value).lower() in _FAILURE_WORDS):
            return Refused("no_reading", f"the {self.name} is {value!r}")
        try:
            number = float(value) if not isinstance(value, bool) else None
        except (TypeError, ValueError):
            number = None
        if number is None:
            return Refused("malformed", f"the {self.name} is {value!r:.40}, not a number")
        if not abs(number) < _LARGEST:
            reason = "impossible" if math.isfinite(number) else "non_finite"
            return Refused(reason, f"the {self.name} is {number}")
        return number
