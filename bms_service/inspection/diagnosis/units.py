"""The unit of a reading that states none or the wrong one, by its size and its effect."""

import math
from collections.abc import Sequence

import numpy as np

from bms_service.inspection.diagnosis.readings import CellReadings
from bms_service.inspection.diagnosis.sign import LoadResponse

MOST_A = 1500.0
# A cell's resistance times its capacity, in volts for each C of current.
_LEAST_V_PER_C = 0.002  # The stiffest power cells drop ten times this.
_USUAL_V_PER_C = 0.09
MOST_V_PER_C = 8.0  # A frozen, worn cell has a tenth of this.
_LEAST_OHM = 1e-4  # A 300 Ah prismatic cell has twice this or more.
_MOST_C = 30.0
_MOST_CAPACITIES = 10.0  # Counted in one direction, at over 1C.
# Where batteries of the usual sizes work. A reading with no unit is put into the first that fits.
_BATTERY_V = ((11.5, 14.8), (46, 58.5), (23, 29.5), (2.9, 4.3), (5, 70), (1, 5), (70, 1000))
_TEMPERATURES = {"C": (-35, 60), "K": (240, 335), "F": (-30, 140)}


def spelled(scale: float, symbol: str) -> str:
    names = {1: symbol, 1e-3: f"m{symbol}", 1e3: f"k{symbol}"}
    return names.get(scale, f"steps of {scale:g} {symbol}")


def are_millivolts(typical: float) -> bool:
    """No battery has more volts."""
    return bool(typical >= 1500)


def is_mains(voltage_v: float) -> bool:
    return 95 < voltage_v < 255


def is_block(typical: float) -> bool:
    """Whether it can be a 12 V battery's voltage, in V or mV."""
    return any(10 < typical * scale < 16 for scale in (1, 1e-3))


def is_battery_sized(typical: float) -> bool:
    return any(low < typical * scale < high for low, high in _BATTERY_V[:4] for scale in (1, 1e-3))


def cell_scale(typical: float, named: bool = False) -> float | None:
    """Finer units are only for what is `named` a cell: a battery's mV would pass for them."""
    scales = (1, 1e-3, 0.01, *((1e-4, 1e-6) if named else ()))
    return next((scale for scale in scales if 1.6 < typical * scale < 4.8), None)


def battery_scale(typical: float) -> float:
    """For a whole battery's voltage that comes as a whole number."""
    scales = (1e-3, 0.01, 0.1, 1.0)
    fitting = (s for low, high in _BATTERY_V for s in scales if low < typical * s < high)
    return 1.0 if typical < 70 else next(fitting, 1e-6)


def temperature_unit(
    typical: float, has_decimals: bool, degrees: str = ""
) -> tuple[str, float] | None:
    """Its degrees and its scale, or None if it fits no battery. `degrees` are those stated."""
    choices = [("C", 1.0), ("K", 1.0), ("F", 1.0), ("C", 0.1), ("K", 0.1), ("C", 0.01), ("C", 1e-3)]
    if not has_decimals:  # 285 is sooner 28.5 C than a whole number of kelvin.
        choices.insert(1, ("C", 0.1) if typical > 100 else ("F", 1.0))
    for name, scale in choices:
        low, high = _TEMPERATURES[name]
        if degrees in ("", name) and low < typical * scale < high:
            return name, scale
    return None


def current_log_odds(
    peak_a: float, ohm: float | None, capacity_ah: float | None, battery_v: float
) -> float:
    """How usual such a load and such a resistance are for the battery."""
    measured: Sequence[tuple[float | None, float, float]]
    if capacity_ah:
        measured = (peak_a, 0.15 * capacity_ah, 0.8), (ohm, _USUAL_V_PER_C / capacity_ah, 0.45)
    else:  # From a small cylindrical cell to a large prismatic one.
        is_small = battery_v < 5
        measured = (peak_a, 1.0 if is_small else 15.0, 0.8), (ohm, 0.05 if is_small else 0.002, 0.9)
    misses = (math.log10(value / usual) / decades for value, usual, decades in measured if value)
    return -0.5 * sum(miss**2 for miss in misses) - 10 * (peak_a > 5 * (capacity_ah or math.inf))


def are_milliamps(peak: float, battery_v: float) -> bool:
    """For a column of which nothing else is known."""
    as_ma, as_a = (current_log_odds(peak * scale, None, None, battery_v) for scale in (1e-3, 1))
    return as_ma > as_a + 1


def is_too_much_current(cell: CellReadings, seen: LoadResponse, capacity_ah: float | None) -> bool:
    peak_a, ohm = seen.peak_a, seen.ohm
    if capacity_ah is None:
        # A step that the voltage ignores counts only if it should have been plain to see.
        return peak_a > MOST_A or (ohm is not None and peak_a > 600 and ohm < _LEAST_OHM)
    if peak_a < capacity_ah or (ohm and seen.steps and ohm * capacity_ah > 10 * _LEAST_V_PER_C):
        return False
    intervals_s = np.clip(np.diff(cell.samples["time_s"]), 0, 5 * cell.period_s)
    drawn_ah = np.append(0, cell.samples["current_a"][1:] * intervals_s / 3600)
    # Over many cycles, a small offset adds up to capacities too.
    most_ah = max(_MOST_CAPACITIES * capacity_ah, 0.2 * np.abs(drawn_ah).sum())
    too_stiff = ohm is not None and ohm * capacity_ah < _LEAST_V_PER_C
    return bool(peak_a > _MOST_C * capacity_ah or too_stiff or np.ptp(drawn_ah.cumsum()) > most_ah)


def fits_milliamps(seen: LoadResponse, capacity_ah: float | None) -> bool:
    """Whether a current that is too much would be a believable load in mA."""
    if not capacity_ah:
        return True
    v_per_c = 1000 * (seen.sure_ohm or 0) * capacity_ah
    return seen.peak_a >= 50 * capacity_ah and (not v_per_c or 0.008 < v_per_c < 1.5)


def are_milliamp_hours(capacity_ah: float, seen: LoadResponse) -> bool:
    """Banks of thousands of Ah exist, so it takes the resistance or the current to tell."""
    rate_c = seen.peak_a / capacity_ah
    if seen.sure_ohm:
        return seen.sure_ohm * capacity_ah > MOST_V_PER_C and capacity_ah > 100 and rate_c < 0.02
    least_c = 0.01 if capacity_ah >= 10_000 else 0.002 if capacity_ah > 1500 else 0.001
    return capacity_ah >= 500 and rate_c < least_c
