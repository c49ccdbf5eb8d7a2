"""Raise and clear alarms, with the table's debounce and hysteresis."""

import numpy as np

from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.table import ALARMS, BY_NAME, bit

MAX_ALARMS = 32
SOH_DOUBT = 0.05  # Nobody should replace a cell whose interval reaches further above the limit.
CHARGING_C = 0.05  # Less may be sensor offset, and does no harm in the cold.

ALARM_STATE = np.dtype(
    [
        ("active", "i8"),
        ("pending", "i8"),  # Alarms whose condition has changed, waiting out the debounce.
        ("since_s", "f8", (MAX_ALARMS,)),
    ],
    align=True,
)

SENSOR_FAULTS = sum(bit(alarm.name) for alarm in ALARMS if alarm.sensor_fault)
STALE_ALARM = bit("stale")
CAPACITY_UNSET = bit("capacity_unset")

_RAISE_AFTER_S = np.array([alarm.raise_after_s for alarm in ALARMS], float)
_CLEAR_AFTER_S = np.array([alarm.clear_after_s for alarm in ALARMS], float)


def threshold(name: str) -> tuple[int, float]:
    """An alarm's bit and hysteresis, as a constant for `beyond`."""
    return bit(name), float(BY_NAME[name].hysteresis)


_OVER_VOLTAGE = threshold("over_voltage")
_UNDER_VOLTAGE = threshold("under_voltage")
_OVER_TEMPERATURE = threshold("over_temperature")
_UNDER_TEMPERATURE = threshold("under_temperature")
_FREEZING_CHARGE = threshold("freezing_charge")
_LOW_SOC = threshold("low_soc")
_LOW_SOH = threshold("low_soh")


@kernel
def beyond(active: int, alarm: tuple[int, float], excess: float) -> int:
    """The alarm's bit if a value is past its limit by `excess`. An unknown (NaN) never is."""
    mask, hysteresis = alarm
    return mask if excess > (-hysteresis if active & mask else 0.0) else 0


@inlined
def conditions(cell: Record, limits: Record) -> int:
    """The alarms that the cell's latest step calls for."""
    active, step, temperature_c = cell.alarms.active, cell.step, cell.guard.probe_c
    wanted = cell.guard.faults | cell.standing.alarms
    wanted |= beyond(active, _OVER_VOLTAGE, step.voltage_v - limits.over_voltage_v)
    wanted |= beyond(active, _UNDER_VOLTAGE, limits.under_voltage_v - step.voltage_v)
    wanted |= beyond(active, _OVER_TEMPERATURE, temperature_c - limits.max_temperature_c)
    wanted |= beyond(active, _UNDER_TEMPERATURE, limits.min_temperature_c - temperature_c)
    # A learned offset may excuse a reading, but is too unsure to accuse one.
    if min(cell.belief.offset_a, 0.0) - step.current_a > CHARGING_C * limits.capacity_ah:
        wanted |= beyond(active, _FREEZING_CHARGE, limits.min_charge_temperature_c - temperature_c)
    wanted |= beyond(active, _LOW_SOC, limits.low_soc - cell.belief.soc)
    worn = limits.low_soh - max(cell.ageing.soh, cell.ageing.soh_high - SOH_DOUBT)
    wanted |= beyond(active, _LOW_SOH, worn)
    if not limits.has_capacity:
        wanted |= CAPACITY_UNSET
    return int(wanted)


@kernel
def debounce(alarms: Record, wanted: int, time_s: float) -> None:
    """Switch each alarm once its condition has differed from it for long enough."""
    differing = wanted ^ alarms.active
    index = 0
    while differing >> index:
        mask = 1 << index
        if differing & mask:
            if not alarms.pending & mask:
                alarms.since_s[index] = time_s
            wait_s = _RAISE_AFTER_S[index] if wanted & mask else _CLEAR_AFTER_S[index]
            if time_s - alarms.since_s[index] >= wait_s:
                alarms.active ^= mask
        index += 1
    alarms.pending = wanted ^ alarms.active


@kernel
def shown(cell: Record) -> int:
    """All of a cell's active alarms, with those that need no accepted sample."""
    return int(cell.alarms.active | cell.guard.lasting_faults | (STALE_ALARM if cell.stale else 0))
