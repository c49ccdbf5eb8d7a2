"""Tables in which each sensor writes its own rows, as a dashboard's outer join gives them."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection import Mask, Numbers
from bms_service.inspection.files.columns import Column

MAX_HOLD_S = 6 * 3600.0  # A longer silence is more likely an outage than a steady battery.
MAX_VOLTAGE_HOLD_S = 900.0  # Under a changing current, a voltage cannot stay the same.


def hold_s(column: Column) -> float:
    return MAX_VOLTAGE_HOLD_S if column.quantity == "voltage" else MAX_HOLD_S


class Holder:
    """Fills a column's blanks with its last value, from one block to the next."""

    def __init__(self, column: Column) -> None:
        self._most_s = hold_s(column)
        self._time_s = self._value = math.nan

    def fill(self, time_s: Numbers, values: Numbers) -> Numbers:
        times_s, values = np.append(self._time_s, time_s), np.append(self._value, values)
        last = _last_known(np.isfinite(values) & np.isfinite(times_s))
        self._time_s, self._value = times_s[last[-1]], values[last[-1]]
        with np.errstate(invalid="ignore"):
            is_recent = np.abs(times_s - times_s[last]) <= self._most_s
        return np.where(is_recent, values[last], np.nan)[1:]


def leading_quantity(time_s: Numbers, has_voltage: Mask, has_current: Mask) -> str | None:
    """Whose rows become the samples, or None if most rows have both.

    It is the one that comes more often, or else the one that completes each pair.
    """
    voltages, currents = int(has_voltage.sum()), int(has_current.sum())
    if (
        not (voltages and currents)
        or (has_voltage & has_current).sum() > max(voltages, currents) / 2
    ):
        return None
    rarer = has_voltage if voltages < currents else has_current
    if np.count_nonzero(np.diff(rarer)) < rarer.sum() / 2:  # A sensor that failed for a time.
        return None
    if max(voltages, currents) > 1.5 * min(voltages, currents):
        return "voltage" if voltages > currents else "current"
    time_s = np.nan_to_num(time_s, posinf=0, neginf=0)
    current_age_s, voltage_age_s = (
        np.median(np.abs(time_s - time_s[_last_known(held)])[leads])
        for held, leads in ((has_current, has_voltage), (has_voltage, has_current))
    )
    return "voltage" if current_age_s < voltage_age_s else "current"


def _last_known(known: Mask) -> NDArray[np.intp]:
    return np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
