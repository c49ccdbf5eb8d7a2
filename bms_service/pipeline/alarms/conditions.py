"""Raise and clear alarms, with the table's debounce and hysteresis."""

import numpy as np

from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.pipeline.alarms.table import ALARMS, BY_NAME, bit
from bms_service.pipeline.limits import Limits
from bms_service.pipeline.state.cell_state import AlarmState, Cell

SOH_MARGIN = 0.05  # Nobody should replace a cell whose interval reaches further above the limit.
FAR_ABOVE_RATING = 1.45  # At slow rates, sound lead-acid holds up to 1.3 times its label.
EQUALISE_S, EQUALISE_EVERY_S = 8 * 3600.0, 3 * 86400.0
CHARGING_C, HALVING_K = 0.05, 12.0  # Less does no harm at the limit, nor half of it this far below.
LEAST_CHARGING_C = 0.022  # Less may be a cheap sensor's offset.
CHARGING_S = 120.0  # A charger that pulses is judged by its mean over this long.


SENSOR_FAULTS = sum(bit(alarm.name) for alarm in ALARMS if alarm.sensor_fault)
STALE_ALARM = bit("stale")
CAPACITY_UNSET = bit("capacity_unset")
CAPACITY_CHANGED = bit("capacity_changed")
UNSEEN_CURRENT = bit("unseen_current")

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
def conditions(cell: Cell, limits: Limits) -> int:
    """The alarms that the cell's latest step calls for."""
    active, step, temperature_c = cell.alarms.active, cell.step, cell.guard.probe_c
    wanted = cell.guard.faults | cell.standing.alarms
    # A suspect reading may still be true, unless it is impossible or its neighbour's cancels it.
    disproved = cell.guard.impossible > 0 or cell.guard.peers.paired
    voltage_v = step.voltage_v if disproved else cell.guard.voltage_v * limits.per_cell
    cold_v = limits.cold_charge_v_per_k * max(25.0 - step.temperature_c, 0.0)
    over_v = voltage_v - limits.over_voltage_v - cold_v
    if limits.equalise_v > 0 and _may_equalise(cell.alarms, step, over_v > 0):
        over_v = min(over_v, voltage_v - limits.equalise_v - cold_v)
    wanted |= beyond(active, _OVER_VOLTAGE, over_v)
    wanted |= beyond(active, _UNDER_VOLTAGE, limits.under_voltage_v - voltage_v)
    wanted |= beyond(active, _OVER_TEMPERATURE, temperature_c - limits.max_temperature_c)
    wanted |= beyond(active, _UNDER_TEMPERATURE, limits.min_temperature_c - temperature_c)
    if temperature_c < limits.min_charge_temperature_c + _FREEZING_CHARGE[1]:
        if _is_charging(cell, limits):
            too_cold_k = limits.min_charge_temperature_c - temperature_c
            wanted |= beyond(active, _FREEZING_CHARGE, too_cold_k)
    else:
        cell.alarms.charging_a = 0.0
    wanted |= beyond(active, _LOW_SOC, limits.low_soc + cell.belief.reserve_soc - cell.belief.soc)
    worn = limits.low_soh - max(cell.ageing.soh, cell.ageing.soh_high - SOH_MARGIN)
    wanted |= beyond(active, _LOW_SOH, worn)
    lost = min(cell.ageing.fade_ratio, cell.ageing.fade_ratio_low + 2 * SOH_MARGIN)
    wanted |= beyond(active, _LOW_SOH, min(lost - 1 + limits.low_soh, 1 - cell.ageing.soh))
    if cell.belief.unseen_current and not wanted & SENSOR_FAULTS:
        wanted |= UNSEEN_CURRENT
    if cell.belief.capacity_changed or cell.ageing.soh_low > FAR_ABOVE_RATING:
        wanted |= CAPACITY_CHANGED
    if not limits.has_capacity:
        wanted |= CAPACITY_UNSET
    return int(wanted)


@kernel
def _may_equalise(alarms: AlarmState, step: Step, over: bool) -> bool:
    """Whether the time that was lately spent above the usual limit is that of an equalisation."""
    if over and not step.gap:
        alarms.equalised_s = min(alarms.equalised_s + step.dt_s, 2 * EQUALISE_S)
    else:
        alarms.equalised_s = max(
            alarms.equalised_s - step.dt_s * EQUALISE_S / EQUALISE_EVERY_S, 0.0
        )
    return bool(alarms.equalised_s < EQUALISE_S)


@kernel
def _is_charging(cell: Cell, limits: Limits) -> bool:
    """Whether charge goes in, steadily or in pulses. Discharge between pulses undoes no harm."""
    alarms, step = cell.alarms, cell.step
    # A learned offset may excuse a reading, but is too unsure to accuse one.
    charging_a = max(min(cell.belief.offset_a, 0.0) - step.current_a, 0.0)
    alarms.charging_a += (charging_a - alarms.charging_a) * step.dt_s / (step.dt_s + CHARGING_S)
    below_k = max(limits.min_charge_temperature_c - cell.guard.probe_c, 0.0)
    safe_c = max(CHARGING_C * 0.5 ** (below_k / HALVING_K), LEAST_CHARGING_C)
    return bool(max(charging_a, alarms.charging_a) > safe_c * limits.capacity_ah)


@kernel
def debounce(alarms: AlarmState, wanted: int, time_s: float) -> None:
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
def shown(cell: Cell) -> int:
    """All of a cell's active alarms, with those that need no accepted sample."""
    return int(cell.alarms.active | cell.guard.lasting_faults | (STALE_ALARM if cell.stale else 0))
