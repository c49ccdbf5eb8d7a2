"""Capacity from the slope of charge on SoC along discharges, by RTLS.

The SoC is read from each bin's voltage on the profile's own curve. No counted charge and nothing
learned enters it, so the result cannot merely confirm the capacity in use. Each discharge has its
own intercept, which takes up whatever error of the voltage is constant along it.
"""

from bms_service.estimators.health import rtls
from bms_service.jit import kernel
from bms_service.records import Struct

BETA = 0.05
"""var(charge) / var(SoC): counting is some four times as precise as the voltage."""
NEEDED_SPAN = 1.0
"""Discharges are pooled until they add up to this much charge."""


class HalfCycles(Struct):
    weight: float  # Of the points of this discharge, and their means.
    mean_soc: float
    mean_depth: float
    span: float  # Of the discharges pooled so far.
    moments: rtls.Moments


@kernel
def add(pool: HalfCycles, soc: float, depth: float, weight: float) -> None:
    """Pair a point with the weighted mean of those before it (Welford's update)."""
    fall, charge = pool.mean_soc - soc, depth - pool.mean_depth
    share = weight / (pool.weight + weight)
    rtls.add(pool.moments, fall, charge, pool.weight * share)
    pool.weight += weight
    pool.mean_soc -= share * fall
    pool.mean_depth += share * charge


@kernel
def end(pool: HalfCycles, span: float) -> float:
    """End a discharge. Gives the capacity over the rating once enough are pooled, or else 0."""
    pool.span += span * (pool.weight > 0)
    pool.weight = 0.0
    if pool.span < NEEDED_SPAN:
        return 0.0
    capacity = rtls.solve(pool.moments, BETA)
    forget(pool)
    return capacity if capacity > 0 else 0.0


@kernel
def forget(pool: HalfCycles) -> None:
    rtls.forget(pool.moments, 0.0)
    pool.weight = pool.span = 0.0
