"""Packs and banks as mr-manuel's dbus-mqtt-battery reads them, so that a Victron GX has our SoC.

That driver counts charge as positive, and keeps a key's last value until the key comes again. It
is sent no charge limits, as those are a BMS's to set.
"""

import math
from collections.abc import Sequence
from typing import Any

import orjson

from bms_service.outputs.payloads import Messages, pack_objects
from bms_service.pipeline.alarms.table import BY_NAME
from bms_service.pipeline.core import Pipeline
from bms_service.telemetry.sources.presets import OWN_BATTERY_KEY, OWN_BATTERY_MARK

_ALARMS = {
    "HighVoltage": "over_voltage",
    "LowVoltage": "under_voltage",
    "LowSoc": "low_soc",
    "CellImbalance": "cell_spread",
    "HighTemperature": "over_temperature",
    "LowTemperature": "under_temperature",
    "LowChargeTemperature": "freezing_charge",
}
_LEVELS = {"warning": 1, "critical": 2}


def victron_messages(pipeline: Pipeline, names: Sequence[str], prefix: str) -> Messages:
    """None for a battery whose figures are old or unknown, so that the driver times out."""
    messages = []
    rated_ah = pipeline.packs(names)["rated_ah"].tolist()
    for state, rated in zip(pack_objects(pipeline, names), rated_ah, strict=True):
        capacity_ah = state["capacity_ah"] if math.isfinite(state["capacity_ah"]) else rated
        needed = state["voltage_v"], state["current_a"], state["power_w"], state["soc"]
        if state["status"] != "stale" and all(map(math.isfinite, needed)):
            message = _message(state, capacity_ah)
            messages.append((f"{prefix}/{state['pack']}/victron", orjson.dumps(message)))
    return messages


def _message(state: dict[str, Any], capacity_ah: float) -> dict[str, Any]:
    """orjson writes NaN as null, which clears an optional number."""
    alarms = {
        theirs: _LEVELS[BY_NAME[ours].severity] * (ours in state["alarms"])
        for theirs, ours in _ALARMS.items()
    }
    return {
        "Dc": {
            "Power": round(0.0 - state["power_w"], 1),
            "Voltage": round(state["voltage_v"], 3),
            "Current": round(0.0 - state["current_a"], 2),
            "Temperature": round(state["temperature_c"], 1),
        },
        "Soc": round(100 * state["soc"], 1),
        "Soh": round(100 * state["soh"], 1),
        "InstalledCapacity": round(capacity_ah, 2),
        "Capacity": round(capacity_ah * state["soc"], 2),
        "ConsumedAmphours": round(capacity_ah * (1 - state["soc"]), 2),
        "TimeToGo": round(state["time_to_empty_s"], 0),
        "System": {
            "MinCellVoltage": round(state["min_cell_v"], 3),
            "MaxCellVoltage": round(state["max_cell_v"], 3),
        },
        "Alarms": alarms | {"InternalFailure": int(state["status"] == "fault")},
        OWN_BATTERY_KEY: OWN_BATTERY_MARK,
    }
