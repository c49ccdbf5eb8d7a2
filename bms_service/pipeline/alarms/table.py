"""Every alarm, with its severity, debounce and advice."""

import functools
from typing import Literal, NamedTuple


class Alarm(NamedTuple):
    name: str
    severity: Literal["info", "warning", "critical"]
    raise_after_s: float
    """How long the condition must hold, in sample time."""
    clear_after_s: float
    hysteresis: float
    """How far back inside its limit the value must come, in the limit's unit."""
    advice: str
    sensor_fault: bool = False
    """The cell's status becomes `fault`."""


# Stored state refers to alarms by position: append, and never reorder.
# fmt: off
ALARMS = (
    Alarm("over_voltage", "critical", 5, 30, 0.01,
          "Above the charge voltage. Check the charger, or set full_v."),
    Alarm("under_voltage", "critical", 5, 30, 0.02,
          "Below the cut-off. Remove the load, or set empty_v."),
    Alarm("over_temperature", "critical", 10, 60, 3, "Hotter than max_temperature_c."),
    Alarm("under_temperature", "warning", 60, 60, 3, "Colder than min_temperature_c."),
    Alarm("freezing_charge", "critical", 30, 60, 1,
          "Charging a lithium cell below 0 C plates lithium. Stop the charge or warm the cell."),
    Alarm("low_soc", "warning", 30, 30, 0.03, "SoC is below low_soc. Charge the cell."),
    Alarm("low_soh", "warning", 600, 600, 0.02, "SoH is below low_soh. Plan a replacement."),
    Alarm("weak_cell", "warning", 600, 600, 0.03,
          "Holds clearly less than the other cells of its string, and limits it."),
    Alarm("self_discharge", "warning", 3600, 3600, 0.01,
          "Loses charge that the other cells of its string keep. Look for a leak or a short."),
    Alarm("stale", "warning", 0, 0, 0, "No fresh samples. Check the sensor and its bridge."),
    Alarm("capacity_unset", "warning", 0, 0, 0,
          "SoC rests on voltage alone. Set capacity_ah (--capacity-ah)."),
    Alarm("current_sign", "warning", 0, 0, 0,
          "The voltage rises with discharge current, so the sign is reversed. "
          "Set invert_current on the source.", True),
    Alarm("current_unit", "warning", 0, 0, 0,
          "The current is far too large for the cell, as if in mA. "
          "Set current_scale = 0.001 on the source, or correct capacity_ah.", True),
    Alarm("voltage_range", "warning", 0, 0, 0,
          "The voltage does not fit the profile. Check the sensor, or set profile, "
          "cells_in_series, or voltage_scale on the source.", True),
    Alarm("voltage_resolution", "warning", 0, 0, 0,
          "The voltage comes in whole volts. Ask the bridge for three decimals "
          "(Tasmota: VoltRes 3).", True),
    Alarm("current_clipped", "warning", 0, 60, 0,
          "The current is past the sensor's range. Use a smaller shunt or a wider range.", True),
    Alarm("temperature_sensor", "warning", 60, 60, 0,
          "The temperature is impossible, and is ignored. Check the probe."),
)
# fmt: on

BY_NAME = {alarm.name: alarm for alarm in ALARMS}


@functools.lru_cache(maxsize=1024)
def alarm_names(mask: int) -> tuple[str, ...]:
    """The names of the alarms whose bits are set."""
    return tuple(alarm.name for bit, alarm in enumerate(ALARMS) if mask >> bit & 1)


def bit(name: str) -> int:
    """The alarm's bit in a mask."""
    return 1 << ALARMS.index(BY_NAME[name])
