"""The health indicator with no ageing fit: charge between two voltages, over what it once was.

This is TIEDVD with charge in place of time, so that the load may vary. An early discharge is kept
as Q(V), its depth at each of a set of voltages. A reading uses the two furthest voltages that both
discharges crossed. A rise of resistance moves both, and so largely cancels. But lost lithium
shows mostly above the upper one, so where both began full, half of that part is counted too.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators.health.discharge import Discharge, Load, refer
from bms_service.jit import Record, kernel
from bms_service.records import Struct

LEVELS = 64
MIN_DEPTH = 0.25  # Between the two voltages. Less says little about the rest of the curve.
REPEAT = 0.002  # Of the working range: how well a voltage repeats from one cycle to the next.
CARRY_OVER = 0.62  # Part of a curve overstates the fade of the whole, by depth ** -this.


class Reference(Struct):
    span: float  # Of the discharge that it was made from; 0 until then.
    from_full: bool
    offset: float  # Of the sensor, as it was known then.
    load: Load
    depth: Annotated[NDArray[np.float32], LEVELS]  # NaN where that discharge did not go.


@kernel
def _crossing(curve: Discharge, model: Record, level: int) -> tuple[float, float]:
    """The charge at which the discharge first fell through a voltage, and its sigma; or NaN."""
    range_v = model.full_v - model.empty_v
    level_v = model.full_v - (level + 0.5) / LEVELS * range_v
    points = curve.points
    for index in range(curve.size):
        below = points[index]
        if below.referred_v <= level_v:
            if index == 0:
                break
            above = points[index - 1]
            along = (above.referred_v - level_v) / (above.referred_v - below.referred_v)
            # The slope is taken over a wider reach, so that noise does not look like steepness.
            early, late = points[max(index - 3, 0)], points[min(index + 2, curve.size - 1)]
            slope = (early.referred_v - late.referred_v) / (late.charge - early.charge)
            sigma = (REPEAT * range_v + abs(below.referral_v)) / max(slope, 1e-6)
            return float(above.charge + along * (below.charge - above.charge)), float(sigma)
    return math.nan, math.nan


@kernel
def keep(reference: Reference, curve: Discharge, model: Record, soh: float) -> None:
    """Remember this discharge, of a cell with about this SoH."""
    reference.load.rate, reference.load.temperature_c = curve.load.rate, curve.load.temperature_c
    reference.from_full = curve.from_full
    refer(curve, reference.load, model)
    for level in range(LEVELS):
        reference.depth[level] = _crossing(curve, model, level)[0] / soh


@kernel
def read(reference: Reference, curve: Discharge, model: Record, soh: float) -> tuple[float, float]:
    """What the cell holds over what it held then, at SoH `soh`, and the sigma. Or NaN."""
    refer(curve, reference.load, model)
    top = top_depth = top_sigma = math.nan
    charge = depth = sigma = 0.0
    for level in range(LEVELS):
        at, at_sigma = _crossing(curve, model, level)
        if math.isnan(at + reference.depth[level]):
            continue
        if math.isnan(top):
            top, top_depth, top_sigma = at, float(reference.depth[level]), at_sigma
            if curve.from_full and reference.from_full:
                top, top_depth = top / 2, top_depth / 2
        charge, depth, sigma = at - top, reference.depth[level] - top_depth, at_sigma
    if depth < MIN_DEPTH or charge <= 0:
        return math.nan, math.nan
    believed = min(depth, 1.0) ** CARRY_OVER
    ratio = charge / (depth * soh)
    return 1 + believed * (ratio - 1), believed * math.hypot(sigma, top_sigma) / depth
