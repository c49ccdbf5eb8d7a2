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
          "The voltage is too high. Stop charging, and lower the charger's voltage. "
          "If the maker allows this voltage, set full_v to it."),
    Alarm("under_voltage", "critical", 5, 30, 0.02,
          "The voltage is too low. Switch the loads off, and charge soon. "
          "If the maker allows this voltage, set empty_v to it."),
    Alarm("over_temperature", "critical", 10, 60, 3,
          "The battery is too hot. Stop charging and heavy loads, and let it cool. "
          "Keep away if it swells, hisses or smells."),
    Alarm("under_temperature", "warning", 60, 60, 3,
          "The battery is too cold to work well. Warm it, and keep the load light until then."),
    Alarm("freezing_charge", "critical", 30, 60, 1,
          "The battery is being charged below freezing, which damages it for good. "
          "Stop the charger until the battery is warm."),
    Alarm("low_soc", "warning", 30, 30, 0.03,
          "The battery is nearly empty. Charge it, or switch some loads off."),
    Alarm("low_soh", "warning", 600, 600, 0.02,
          "The battery holds much less than it should. Check that capacity_ah is the figure "
          "on its label; if so, plan to replace it."),
    Alarm("weak_cell", "warning", 600, 600, 0.03,
          "This cell holds clearly less than the others, and limits the whole battery. "
          "Balancing will not cure that: plan to replace the cell."),
    Alarm("self_discharge", "warning", 3600, 3600, 0.01,
          "This cell loses charge that the others keep. Look for a stuck balancer, or a load "
          "wired to it alone. If there is none, or the cell is warm, take it out of service."),
    Alarm("stale", "warning", 0, 0, 0,
          "Readings have stopped, so the figures are old. "
          "Check that the sensor has power and can reach the network."),
    Alarm("capacity_unset", "warning", 0, 0, 0,
          "The battery's size is not set, so its charge is a guess from the voltage. "
          "Set capacity_ah (--capacity-ah) to the amp-hours on its label."),
    Alarm("current_sign", "warning", 0, 0, 0,
          "Charging and discharging are swapped: the current's sign is reversed. "
          "Set invert_current on the source, or remove it if it is set.", True),
    Alarm("current_unit", "warning", 0, 0, 0,
          "The current is far too large for this battery, as if in mA. "
          "Set current_scale = 0.001 on the source, or correct capacity_ah.", True),
    Alarm("voltage_range", "warning", 0, 0, 0,
          "The voltage is impossible for this kind of battery. Check the sensor's wires, then "
          "profile, cells_in_series, and voltage_scale on the source.", True),
    Alarm("voltage_resolution", "warning", 0, 0, 0,
          "The voltage comes in whole volts, which is too coarse. Set the sensor to send three "
          "decimals (Tasmota: VoltRes 3).", True),
    Alarm("current_clipped", "warning", 0, 60, 0,
          "More current flows than the sensor can measure. "
          "Choose a wider range, or fit a shunt that is rated for more amps.", True),
    Alarm("temperature_sensor", "warning", 60, 60, 0,
          "The temperature reading is impossible, and is ignored. Check the probe and its plug."),
    Alarm("cell_tap", "warning", 20, 300, 0,
          "This cell's voltage reading is wrong, so its charge follows the other cells. "
          "Check the thin sense wires on its terminals, and their plug at the BMS.", True),
    Alarm("cell_spread", "warning", 600, 600, 0,
          "This cell's voltage is far from the others'. Measure it with a meter. If the meter "
          "agrees, charge fully and let the battery balance; if not, check the sense wires."),
    Alarm("unseen_current", "warning", 0, 0, 0,
          "Current flows that the sensor misses. Check that every load and charger is wired "
          "through the shunt, and that its reading does not drop out to 0.", True),
    Alarm("high_resistance", "warning", 600, 3600, 0,
          "The voltage sags far too much under load. A bad joint can get hot: switch off, then "
          "clean and tighten the terminals. If they are sound, the cell is failing."),
    Alarm("profile_mismatch", "warning", 0, 0, 0,
          "The readings do not fit the battery that is configured. Check profile (the "
          "chemistry), cells_in_series, and that capacity_ah is in Ah and not mAh.", True),
    Alarm("full_charge_due", "info", 0, 0, 0,
          "The battery has not been full for a long time. Charge it fully: that balances its "
          "cells, keeps lead-acid from sulphating, and makes the figures exact again."),
    Alarm("readings_frozen", "warning", 0, 0, 0,
          "The same reading keeps coming, so the bridge has probably lost its sensor or BMS. "
          "Check the link between them, and restart the bridge.", True),
    Alarm("capacity_changed", "warning", 0, 0, 0,
          "The capacity has jumped, or is far from capacity_ah. If no battery was added or "
          "removed, look for a tripped BMS, fuse or breaker. Otherwise correct capacity_ah."),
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
