"""The health indicator with no ageing fit: charge between two voltages, over what it once was.

This is TIEDVD with charge in place of time, so that the load may vary. A ladder of voltages
remembers the depth of discharge at each rung, and a reading uses the two furthest rungs that the
discharge crossed. A rise of resistance moves both rungs, and so largely cancels.
"""

import math

import numpy as np

from bms_service.estimators.health.discharge import LOAD
from bms_service.jit import Record, kernel

RUNGS = 64
MIN_DEPTH = 0.48  # Between the two rungs. Less says little about the rest of the curve.
REPEAT = 0.002  # Of the working range: how well a voltage repeats from one cycle to the next.
CARRY_OVER = 0.62  # Part of a curve overstates the fade of the whole, by depth ** -this.
SHAPE_DOUBT = 0.1  # Of the fade since the ladder was made, over the depth seen.

LADDER = np.dtype(
    [
        ("made", "?"),
        ("soh", "f8"),  # When it was made, and the bias in that.
        ("bias", "f8"),
        ("load", LOAD),
        ("depth", "f4", (RUNGS,)),  # NaN where no discharge has been.
    ],
    align=True,
)


@kernel
def _crossing(discharge: Record, model: Record, rung: int) -> tuple[float, float]:
    """The charge at which the discharge first fell through a rung, and its sigma; or NaN."""
    range_v = model.full_v - model.empty_v
    level_v = model.full_v - (rung + 0.5) / RUNGS * range_v
    points = discharge.points
    for index in range(discharge.size):
        below = points[index]
        if below.referred_v <= level_v:
            if index == 0:
                break
            above = points[index - 1]
            along = (above.referred_v - level_v) / (above.referred_v - below.referred_v)
            # The slope is taken over a wider reach, so that noise does not look like steepness.
            early, late = points[max(index - 3, 0)], points[min(index + 2, discharge.size - 1)]
            slope = (early.referred_v - late.referred_v) / (late.charge - early.charge)
            sigma = (REPEAT * range_v + abs(below.referral_v)) / max(slope, 1e-6)
            return float(above.charge + along * (below.charge - above.charge)), float(sigma)
    return math.nan, math.nan


@kernel
def make(ladder: Record, discharge: Record, model: Record, soh: float, bias: float) -> None:
    """Remember a discharge, referred to `ladder.load`, of a cell with this SoH."""
    ladder.made, ladder.soh, ladder.bias = True, soh, bias
    for rung in range(RUNGS):
        ladder.depth[rung] = _crossing(discharge, model, rung)[0] / soh


@kernel
def read(ladder: Record, discharge: Record, model: Record, reading: Record) -> bool:
    """SoH = charge between the rungs / depth between them. False if too little is shared."""
    top = top_depth = top_sigma = 0.0
    topped = False
    charge = depth = sigma = 0.0
    for rung in range(RUNGS):
        if math.isnan(ladder.depth[rung]):
            continue
        at, at_sigma = _crossing(discharge, model, rung)
        if math.isnan(at):
            continue
        if topped:
            charge, depth, sigma = at - top, ladder.depth[rung] - top_depth, at_sigma
        else:
            topped, top, top_depth, top_sigma = True, at, float(ladder.depth[rung]), at_sigma
    if depth < MIN_DEPTH or charge <= 0:
        return False
    believed = depth**CARRY_OVER
    reading.soh = ladder.soh + believed * (charge / depth - ladder.soh)
    reading.sigma = believed * math.hypot(sigma, top_sigma) / depth
    reading.bias = math.hypot(ladder.bias, SHAPE_DOUBT * (reading.soh - ladder.soh) / depth)
    return True
