"""The current sensor's zero, from what it reads each time the load stops.

That reading is the offset plus any standing load. It is likelier to be the offset the smaller it
is, both in amps and beside the largest current, which the sensor's range must span.
"""

import math

import numpy as np

from bms_service.jit import Record, kernel

LARGEST_C = 0.12
"""A larger reading is a load."""
STEADY_C = 0.028
"""The most that noise moves a reading from one sample to the next."""
SETTLED_S, NEEDED_S, NEEDED_STOPS = 5.0, 30.0, 3
"""A stop counts once it has lasted the first time. The others are totals."""
SPARSE_S = 6.0
"""Slower snapshots can miss the load in a lasting way, for which the offset must stay free."""
USUAL_A, USUAL_SHARE = 0.3, 0.09
"""A reading this large, or this share of the peak, is as likely to be a standing load."""
FLOOR_C = 0.0025
"""A sensor's offset changes this much with temperature and load."""

STATE = np.dtype(
    [
        ("peak_a", "f8"),
        ("steady_s", "f8"),
        ("loaded", "?"),  # Since the last stop.
        ("heard", "?"),
        ("stops", "i4"),
        ("seconds", "f8"),
        ("mean_a", "f8"),
        ("variance", "f8"),
        ("chance", "f8"),  # That the reading was the offset.
    ],
    align=True,
)


@kernel
def forget(zero: Record, known: bool) -> None:
    zero.peak_a = zero.steady_s = zero.seconds = zero.mean_a = zero.variance = zero.chance = 0.0
    zero.loaded, zero.heard, zero.stops = False, known, 0


@kernel
def watch(zero: Record, model: Record, step: Record, last_a: float) -> bool:
    """True once, when enough stops have been seen."""
    loaded = abs(step.current_a) > LARGEST_C * model.capacity_ah
    moved = abs(step.current_a - last_a) > STEADY_C * model.capacity_ah
    zero.peak_a = max(zero.peak_a, abs(step.current_a))
    zero.loaded |= loaded
    if loaded or moved or step.suspect or step.dt_s > SPARSE_S:
        zero.steady_s = 0.0
        return False
    zero.steady_s += step.dt_s
    if zero.steady_s < SETTLED_S:
        return False
    zero.stops += zero.loaded
    zero.loaded = False
    zero.seconds += step.dt_s
    share, change_a = step.dt_s / zero.seconds, step.current_a - zero.mean_a
    zero.mean_a += share * change_a
    zero.variance = (1 - share) * (zero.variance + share * change_a**2)
    zero.heard = zero.seconds >= NEEDED_S and zero.stops >= NEEDED_STOPS
    return bool(zero.heard)


@kernel
def weigh(zero: Record, model: Record) -> tuple[float, float]:
    """The offset that the stops suggest, and its standard deviation."""
    square = zero.mean_a**2 + zero.variance
    zero.chance = 1 / (1 + square / USUAL_A**2 + square / (USUAL_SHARE * zero.peak_a) ** 2)
    variance = (1 - zero.chance) * square + zero.variance + (FLOOR_C * model.capacity_ah) ** 2
    return zero.chance * zero.mean_a, math.sqrt(variance)
