"""Home Assistant's MQTT discovery: a device for each cell, and one for each string."""

import hashlib
import re
from collections.abc import Iterable
from importlib import metadata
from typing import Any, NamedTuple

import orjson

from bms_service.outputs.payloads import Messages
from bms_service.telemetry.roster import Roster

STATUS_TOPIC = "homeassistant/status"
"""When `online` arrives here, Home Assistant has restarted and needs discovery again."""


class Sensor(NamedTuple):
    """An entity that shows one number of a state message."""

    field: str
    name: str
    unit: str | None
    decimals: int
    device_class: str | None = None
    scale: float = 1
    lasting: bool = False
    """It changes over weeks, so it stays available when the samples stop."""
    enabled: bool = True


_SOC = Sensor("soc", "State of charge", "%", 0, "battery", 100)
_VOLTAGE = Sensor("voltage_v", "Voltage", "V", 3, "voltage")
_CURRENT = Sensor("current_a", "Discharge current", "A", 2, "current")

CELL_SENSORS = (
    _SOC,
    _VOLTAGE,
    _CURRENT,
    Sensor("temperature_c", "Temperature", "°C", 1, "temperature"),
    Sensor("energy_wh", "Energy left", "Wh", 1, "energy_storage"),
    Sensor("time_to_empty_s", "Time to empty", "min", 0, "duration", 1 / 60),
    Sensor("time_to_full_s", "Time to full", "min", 0, "duration", 1 / 60),
    Sensor("soh", "State of health", "%", 0, scale=100, lasting=True),
    Sensor("capacity_ah", "Capacity", "Ah", 2, lasting=True),
    Sensor("fade_ratio", "Capacity fade", "%", 1, scale=100, lasting=True),
    Sensor("cycles", "Cycles", None, 0, lasting=True),
    Sensor("cycles_left", "Cycles left", None, 0, lasting=True, enabled=False),
    Sensor("resistance_ohm", "Resistance", "mΩ", 1, scale=1000, lasting=True, enabled=False),
    Sensor("max_discharge_w", "Discharge power limit", "W", 0, "power", enabled=False),
    Sensor("max_charge_w", "Charge power limit", "W", 0, "power", enabled=False),
)
PACK_SENSORS = (
    _SOC,
    _VOLTAGE,
    _CURRENT,
    Sensor("capacity_ah", "Usable capacity", "Ah", 2),
    Sensor("imbalance_ratio", "Imbalance", "%", 1, scale=100),
)


def discovery(
    cells: Iterable[int], roster: Roster, prefix: str, cell_topics: bool = True
) -> Messages:
    """The configuration of these cells and their packs. Sending it again does no harm.

    A pack of one cell gets no device of its own, unless that cell has no topic.
    """
    names = [roster.names[cell] for cell in cells]
    origin = {"name": "bms-service", "sw_version": _version()} if names else {}
    messages = [
        _device(prefix, (pack,), PACK_SENSORS, origin)
        for pack in dict.fromkeys(pack for pack, _ in names)
        if len(roster.packs[pack]) > 1 or not cell_topics
    ]
    if cell_topics:
        messages += [_device(prefix, name, CELL_SENSORS, origin) for name in names]
    return messages


def _device(
    prefix: str, name: tuple[str, ...], sensors: Iterable[Sensor], origin: dict[str, str]
) -> tuple[str, bytes]:
    path = "/".join((prefix, *name))
    identifier = _identifier(path)
    online = {"topic": f"{prefix}/status"}
    fresh = {
        "topic": f"{path}/state",
        "value_template": "{{ 'offline' if value_json.status == 'stale' else 'online' }}",
    }
    components = {sensor.field: _sensor(sensor) for sensor in sensors}
    components |= {
        "problem": {
            "platform": "binary_sensor",
            "name": "Alarm",
            "device_class": "problem",
            "value_template": "{{ 'ON' if value_json.alarms else 'OFF' }}",
        },
        "alarms": {
            "platform": "sensor",
            "name": "Active alarms",
            "entity_category": "diagnostic",
            # Home Assistant refuses a state of over 255 characters.
            "value_template": "{{ (value_json.alarms | join(', ') or 'none')[:255] }}",
        },
    }
    live = {sensor.field for sensor in sensors if not sensor.lasting}
    for key, component in components.items():
        component["unique_id"] = f"{identifier}_{key}"
        component["availability"] = [online, fresh] if key in live else [online]
        component["availability_mode"] = "all"
    config = {
        "device": {
            "identifiers": [identifier],
            "name": " ".join(name),
            "model": "Pack" if len(name) == 1 else "Cell",
        },
        "origin": origin,
        "state_topic": f"{path}/state",
        "components": components,
    }
    return f"homeassistant/device/{identifier}/config", orjson.dumps(config)


def _sensor(sensor: Sensor) -> dict[str, Any]:
    value = f"value_json.{sensor.field}"
    # Rounding spares Home Assistant's database a row for each change that nobody can see.
    shown = f"({value} * {sensor.scale:g}) | round({sensor.decimals + 1})"
    component = {
        "platform": "sensor",
        "name": sensor.name,
        "device_class": sensor.device_class,
        "unit_of_measurement": sensor.unit,
        "state_class": "measurement",
        "suggested_display_precision": sensor.decimals,
        "enabled_by_default": sensor.enabled,
        "value_template": f"{{{{ none if {value} is none else {shown} }}}}",
    }
    return {key: setting for key, setting in component.items() if setting is not None}


def _identifier(path: str) -> str:
    """An id allows few characters. The hash keeps apart names that differ only in others."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", path)[:40]
    return f"{readable}_{hashlib.sha256(path.encode()).hexdigest()[:12]}"


def _version() -> str:
    try:
        return metadata.version("bms-service")
    except metadata.PackageNotFoundError:
        return "unknown"
