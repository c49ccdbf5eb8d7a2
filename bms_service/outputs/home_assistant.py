"""Home Assistant's MQTT discovery: a device for each bank, pack and cell."""

import functools
import hashlib
import re
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import orjson

from bms_service.pipeline.alarms.table import ALARMS
from bms_service.pipeline.core import Pipeline

STATUS_TOPIC = "homeassistant/status"
"""When `online` arrives here, Home Assistant has restarted and needs discovery again."""
STATE_LEVEL = "home_assistant"
"""Ends the topics of the slower states that entities read: the recorder stores every change."""
EXPIRES_S = 900
"""Entities go unavailable after this silence, in case the broker has lost the last will."""
_TIME_STEP_S = 600  # A battery that is full now would else give the recorder a new time each time.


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
    state_class: str = "measurement"


_SOC = Sensor("soc", "State of charge", "%", 0, "battery", 100)
_CURRENT = Sensor("current_a", "Discharge current", "A", 2, "current")
_TEMPERATURE = Sensor("temperature_c", "Temperature", "°C", 1, "temperature")
_ENERGY = Sensor("energy_wh", "Energy left", "Wh", 1, "energy_storage")
_TO_EMPTY = Sensor("time_to_empty_s", "Time to empty", "min", 0, "duration", 1 / 60)
_TO_FULL = Sensor("time_to_full_s", "Time to full", "min", 0, "duration", 1 / 60)
_SOH = Sensor("soh", "State of health", "%", 0, scale=100, lasting=True)
_AS_ITS_STRING = (_CURRENT, _ENERGY, _TO_EMPTY, _TO_FULL)
"""A cell in a string starts with these disabled, since its battery's say the same."""

# fmt: off
CELL_SENSORS = (
    _SOC,
    Sensor("voltage_v", "Voltage", "V", 3, "voltage"),
    _CURRENT,
    _TEMPERATURE,
    _ENERGY,
    _TO_EMPTY,
    _TO_FULL,
    _SOH,
    Sensor("capacity_ah", "Capacity", "Ah", 2, lasting=True),
    Sensor("fade_ratio", "Capacity fade", "%", 1, scale=100, lasting=True),
    Sensor("cycles", "Cycles", None, 0, lasting=True),
    Sensor("cycles_left", "Cycles left", None, 0, lasting=True, enabled=False),
    Sensor("resistance_ohm", "Resistance", "mΩ", 2, scale=1000, lasting=True, enabled=False),
    Sensor("max_discharge_w", "Discharge power limit", "W", 0, "power", enabled=False),
    Sensor("max_charge_w", "Charge power limit", "W", 0, "power", enabled=False),
)
PACK_SENSORS = (
    _SOC,
    Sensor("soc_low", "State of charge, at least", "%", 0, scale=100, enabled=False),
    Sensor("soc_high", "State of charge, at most", "%", 0, scale=100, enabled=False),
    Sensor("voltage_v", "Voltage", "V", 2, "voltage"),
    _CURRENT,
    Sensor("power_w", "Discharge power", "W", 1, "power"),
    _TEMPERATURE,
    _ENERGY,
    _TO_EMPTY,
    _TO_FULL,
    _SOH,
    Sensor("soh_low", "State of health, at least", "%", 0, scale=100, lasting=True, enabled=False),
    Sensor("soh_high", "State of health, at most", "%", 0, scale=100, lasting=True, enabled=False),
    Sensor("last_full_s", "Last full charge", None, 0, "timestamp", lasting=True),
    Sensor("consumed_ah", "Drawn since full", "Ah", 1),
    Sensor("lowest_soc", "Lowest charge ahead", "%", 0, scale=100),
    Sensor("lowest_soc_low", "Lowest charge ahead, at least", "%", 0, scale=100),
    Sensor("lowest_soc_high", "Lowest charge ahead, at most", "%", 0, scale=100, enabled=False),
    Sensor("lowest_soc_time_s", "Time of the lowest charge", None, 0, "timestamp"),
    Sensor("device_soc", "Device's state of charge", "%", 0, scale=100),
    Sensor("soc_error", "Past error", "%", 1, scale=100, lasting=True),
    Sensor("device_soc_error", "Device's past error", "%", 1, scale=100, lasting=True),
    Sensor("min_cell_v", "Lowest cell", "V", 3, "voltage"),
    Sensor("max_cell_v", "Highest cell", "V", 3, "voltage"),
    Sensor("capacity_ah", "Usable capacity", "Ah", 2),
    Sensor("imbalance_ratio", "Imbalance", "%", 1, scale=100),
    Sensor("charged_wh", "Energy charged", "kWh", 3, "energy", 1e-3, lasting=True,
           state_class="total_increasing"),
    Sensor("discharged_wh", "Energy discharged", "kWh", 3, "energy", 1e-3, lasting=True,
           state_class="total_increasing"),
)
# fmt: on
_STRING_CELL_SENSORS = [
    sensor._replace(enabled=False) if sensor in _AS_ITS_STRING else sensor
    for sensor in CELL_SENSORS
]


def battery_discovery(pipeline: Pipeline, name: str, prefix: str) -> tuple[str, bytes]:
    """A pack's or a bank's configuration. Once it has no cell, an empty one, which removes it."""
    path = f"{prefix}/{name}"
    if not pipeline.batteries.cells_of(name):
        return _config_topic(path), b""
    model = "Bank" if name in pipeline.batteries.banks else "Pack"
    return _device(prefix, path, {"name": name, "model": model}, PACK_SENSORS)


def cell_discovery(pipeline: Pipeline, number: int, prefix: str) -> tuple[str, bytes]:
    """The same, for a cell."""
    pack, cell = pipeline.roster.names[number]
    path = f"{prefix}/{pack}/{cell}"
    if number in pipeline.roster.removed:
        return _config_topic(path), b""
    in_string = pipeline.settings_of(number).in_string
    device = {"name": f"{pack} {cell}", "model": "Cell"}
    if pipeline.batteries.is_whole(number):
        device = {"name": f"{pack} sensor", "model": "Sensor"}
    return _device(prefix, path, device, _STRING_CELL_SENSORS if in_string else CELL_SENSORS)


def _device(
    prefix: str, path: str, device: dict[str, str], sensors: Sequence[Sensor]
) -> tuple[str, bytes]:
    identifier = _identifier(path)
    online = {"topic": f"{prefix}/status"}
    fresh = {
        "topic": f"{path}/{STATE_LEVEL}",
        "value_template": "{{ 'offline' if value_json.status == 'stale' else 'online' }}",
    }
    components = {sensor.field: _sensor(sensor) for sensor in sensors}
    components |= {
        "problem": _any_alarm("Alarm", "problem", ("warning", "critical")),
        # Apart, so that an automation still sees a change while a warning stands.
        "critical": _any_alarm("Critical alarm", "safety", ("critical",)),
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
        component["expire_after"] = EXPIRES_S
    config = {
        "device": {"identifiers": [identifier], **device},
        "origin": {"name": "bms-service", "sw_version": _version()},
        "state_topic": f"{path}/{STATE_LEVEL}",
        "components": components,
    }
    return _config_topic(path), orjson.dumps(config)


def _config_topic(path: str) -> str:
    return f"homeassistant/device/{_identifier(path)}/config"


def _any_alarm(name: str, device_class: str, severities: tuple[str, ...]) -> dict[str, Any]:
    others = [alarm.name for alarm in ALARMS if alarm.severity not in severities]
    chosen = [alarm.name for alarm in ALARMS if alarm.severity in severities]
    test = f"reject('in', {others})" if len(others) < len(chosen) else f"select('in', {chosen})"
    return {
        "platform": "binary_sensor",
        "name": name,
        "device_class": device_class,
        "value_template": f"{{{{ 'ON' if value_json.alarms | {test} | list else 'OFF' }}}}",
    }


def _sensor(sensor: Sensor) -> dict[str, Any]:
    value = f"value_json.{sensor.field}"
    # Rounding spares Home Assistant's database a row for each change that nobody can see.
    decimals = 1 if sensor.unit == "%" else sensor.decimals
    shown = f"({value} * {sensor.scale:g}) | round({decimals})"
    is_time = sensor.device_class == "timestamp"
    if is_time:
        shown = f"({value} // {_TIME_STEP_S} * {_TIME_STEP_S}) | timestamp_utc"
    component = {
        "platform": "sensor",
        "name": sensor.name,
        "device_class": sensor.device_class,
        "unit_of_measurement": sensor.unit,
        "state_class": None if is_time else sensor.state_class,
        "suggested_display_precision": None if is_time else sensor.decimals,
        "enabled_by_default": sensor.enabled,
        "value_template": f"{{{{ none if {value} is none else {shown} }}}}",
    }
    return {key: setting for key, setting in component.items() if setting is not None}


def _identifier(path: str) -> str:
    """An id allows few characters. The hash keeps apart names that differ only in others."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", path)[:40]
    return f"{readable}_{hashlib.sha256(path.encode()).hexdigest()[:12]}"


@functools.cache
def _version() -> str:
    try:
        return metadata.version("bms-service")
    except metadata.PackageNotFoundError:
        return "unknown"
