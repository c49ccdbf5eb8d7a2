"""What Home Assistant's discovery messages say of a bridge: names, units and devices.

They never give a current's sign, nor which voltages are cells.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from bms_service.telemetry.vocabulary import VOCABULARY

_SHORT = VOCABULARY["discovery"]
_STEP = re.compile(r"""\[(\d+)\]|(?:\[|\.get\()\s*['"]([^'"]+)['"][^\])]*[\])]|\.(\w+)""")
_PATH = re.compile(rf"value_json((?:{_STEP.pattern})+)")
_ARITHMETIC = re.compile(r"([*/])\s*(-?\d+(?:\.\d+)?)|\b(multiply)\(\s*(-?\d+(?:\.\d+)?)")


class Entity(NamedTuple):
    topic: str
    keys: tuple[str | int, ...]
    """The way to the value in a JSON payload."""
    name: str
    unit: str
    factor: float
    """By which Home Assistant multiplies the value to get that unit."""
    device: str
    is_setting: bool


def entities(topic: str, document: Any) -> list[Entity]:
    """The sensors that a message announces. Empty for any other message."""
    if not (topic.endswith("/config") and isinstance(document, dict)):
        return []
    shared = _spelled_out(document)
    parts = shared.get("components")
    tables = parts.values() if isinstance(parts, dict) else [{}]
    return [entity for own in tables for entity in _entity(shared | _spelled_out(own))]


def _spelled_out(table: Any) -> dict[str, Any]:
    return {_SHORT.get(k) or k: v for k, v in table.items()} if isinstance(table, dict) else {}


def _entity(table: dict[str, Any]) -> Iterator[Entity]:
    def text(key: str) -> str:
        return value[:500] if isinstance(value := table.get(key), str) else ""

    if not (topic := re.sub("^~|~$", lambda _: text("~"), text("state_topic"))):
        return
    template = text("value_template")
    path = _PATH.search(template)
    keys = tuple(int(n) if n else a or b for n, a, b in _STEP.findall(path[1] if path else ""))
    factor = 1.0
    for operator, number, _, multiplier in _ARITHMETIC.findall(template):
        if operand := abs(float(number or multiplier)):
            factor *= 1 / operand if operator == "/" else operand
    device = _spelled_out(table.get("device"))
    yield Entity(
        topic,
        keys,
        text("name") or text("device_class"),
        text("unit_of_measurement"),
        factor if 1e-6 <= factor <= 1e6 else 1.0,
        str(device.get("name") or device.get("identifiers") or "")[:100],
        "command_topic" in table,
    )
