"""The health indicator with an ageing fit: which of the sibling's discharges is this one like?

It is TIEDVD between every pair of voltages at once. For each SoH the sibling's curve is slid
along the measured one, and the misfit is weighed as a shift (another resistance), plus a slow
wander (another specimen), plus a share of the correction for the load, plus noise.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.ageing_fit import AgeingFit
from bms_service.estimators.health.discharge import Discharge, Load, refer
from bms_service.jit import Record, kernel
from bms_service.records import Struct

SOH_GRID = np.linspace(0.4, 1.3, 91)
DEPTHS = 41
MIN_SPAN = 0.25
# As shares of the working range of voltage. Sibling cells differ by this much.
SHIFT = 0.007
WANDER = 0.0052  # Per root of the rated capacity.
NOISE = 0.0013
REPEATABLE = 0.35  # The share of the sigma that changes between discharges that are alike.
ADRIFT = 1.3  # Times the bias, when the discharge was not seen from full.
BEYOND_SIGMA = 0.3  # Of the distance to the nearest SoH that the sibling showed.
MAX_MISFIT = 25.0  # Mean square, in sigmas. Worse is not the same type of cell.
LEAST_SIGMA = 0.003


class Map(Struct):
    present: bool
    lowest_soh: float
    highest_soh: float
    load: Load
    voltage_v: Annotated[NDArray[np.float32], len(SOH_GRID), DEPTHS]


def build(fit: AgeingFit) -> Record:
    """Spread the fit's curves over the grid. Beyond them, the nearest keeps its shape."""
    depths = np.linspace(0, 1, DEPTHS)
    curves = np.array([np.interp(depths, np.linspace(0, 1, len(v)), v) for v in fit.voltage_v])
    grid = np.transpose([np.interp(SOH_GRID, fit.soh, column) for column in curves.T])
    return np.array(
        (True, fit.soh[0], fit.soh[-1], (fit.rate_c, fit.temperature_c, 1), grid), Map.dtype
    )[()]


@kernel
def _misfit(
    curve: Record, discharge: Discharge, soh: float, start: float, range_v: float
) -> tuple[float, float]:
    """The chi-square with charge 0 at depth `start`, and the Gauss-Newton step in `start`.

    A scalar Kalman filter on the shift whitens the residuals, their derivatives and the error of
    the correction for the load. That is one error for all points, and is projected out.
    """
    variance = (SHIFT * range_v) ** 2
    shift = slope_shift = squares = cross = slopes = 0.0
    load_shift = load_error = load_slope = 0.0
    loads = 1.0
    last = discharge.points[0].charge
    for index in range(discharge.size):
        point = discharge.points[index]
        position = (start + point.charge / soh) * (DEPTHS - 1)
        left = int(min(max(position, 0.0), DEPTHS - 2.0))
        rise = curve[left + 1] - curve[left]
        error = point.referred_v - curve[left] - (position - left) * rise - shift
        slope = rise * (DEPTHS - 1) - slope_shift
        load = point.referral_v - load_shift
        variance += (WANDER * range_v) ** 2 * (point.charge - last)
        weight = 1 / (variance + (NOISE * range_v) ** 2 + (point.referral_v / 2) ** 2)
        squares += weight * error * error
        cross += weight * error * slope
        slopes += weight * slope * slope
        loads += weight * load * load
        load_error += weight * load * error
        load_slope += weight * load * slope
        gain = variance * weight
        shift += gain * error
        slope_shift += gain * slope
        load_shift += gain * load
        variance *= 1 - gain
        last = point.charge
    cross -= load_error * load_slope / loads
    slopes -= load_slope**2 / loads
    return squares - load_error**2 / loads, cross / (slopes + 1e-9)


@kernel
def read(table: Map, discharge: Discharge, model: Record) -> tuple[float, float, float]:
    """The posterior mean of SoH over the grid, its noise and its bias. NaN if no curve fits."""
    refer(discharge, table.load, model)
    range_v = model.full_v - model.empty_v
    first, last = discharge.points[0], discharge.points[discharge.size - 1]
    least = math.inf
    total = mean = square = 0.0
    for row, soh in enumerate(SOH_GRID):
        room = 1.02 - last.charge / soh
        if room < 0:
            continue
        start, curve = 0.0, table.voltage_v[row]
        if not discharge.from_full:  # The search begins where the first voltages agree.
            above = 0
            while above < DEPTHS and curve[above] > first.referred_v:
                above += 1
            start = min(max((above - 0.5) / (DEPTHS - 1) - first.charge / soh, 0.0), room)
        misfit = math.inf
        for _ in range(1 if discharge.from_full else 6):
            squares, move = _misfit(curve, discharge, soh, start, range_v)
            misfit = min(misfit, squares)
            if abs(move) < 0.002:
                break
            start = min(max(start + move, 0.0), room)
        if misfit < least:  # Weights are kept relative to the best so far.
            kept = math.exp((misfit - least) / 2)
            total, mean, square, least = total * kept, mean * kept, square * kept, misfit
        weight = math.exp((least - misfit) / 2)
        total, mean, square = total + weight, mean + weight * soh, square + weight * soh * soh
    if not least < MAX_MISFIT * discharge.size:
        return math.nan, math.nan, math.nan
    soh = mean / total
    sigma = math.sqrt(max(square / total - soh**2, 0.0) + LEAST_SIGMA**2)
    sigma *= math.sqrt(max(least / discharge.size, 1.0))
    beyond = max(table.lowest_soh - soh, soh - table.highest_soh, 0.0)
    bias = math.hypot(sigma * (1.0 if discharge.from_full else ADRIFT), BEYOND_SIGMA * beyond)
    return soh, REPEATABLE * sigma, bias
