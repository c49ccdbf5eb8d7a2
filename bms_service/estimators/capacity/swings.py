"""Maximum capacity from swings: runs of slices in one direction, each a line of charge on SoC.

Every swing has its own intercept, which takes up whatever error of the voltage is constant along
it. Capacities are over the rated capacity.
"""

import math

import numpy as np

from bms_service.estimators.capacity import rtls
from bms_service.jit import Record, kernel

BETA = 0.05
"""var(charge) / var(SoC): counting is some four times as precise as the voltage."""
SOC_FLOOR = 0.015  # No one swing gives its change of SoC better than this.
DRIFT = 0.005  # Of the capacity, per root cycle: this sets the forgetting.
MAX_DOUBT = 0.15  # Of its charge. A slower swing must wait until the sensor's offset is known.
MIN_SPAN = 0.1
PLAUSIBLE = (0.05, 5.0)

SWING = np.dtype(
    [
        ("direction", "i8"),  # +1 discharging, -1 charging, 0 not yet known.
        ("weight", "f8"),
        ("mean_soc", "f8"),
        ("mean_count", "f8"),
        ("first_count", "f8"),
        ("first_doubt", "f8"),
        ("span", "f8"),  # Charge from its first point to its last, and the doubt in that.
        ("doubt", "f8"),
        ("moments", rtls.MOMENTS),
    ],
    align=True,
)


@kernel
def begin(swing: Record, direction: int) -> None:
    swing.direction = direction
    swing.weight = swing.span = swing.doubt = 0.0
    rtls.forget(swing.moments, 0.0)


@kernel
def add(swing: Record, soc: float, count: float, doubt: float, weight: float) -> None:
    """Pair a point with the weighted mean of those before it (Welford's update)."""
    if not weight > 0:
        return
    if swing.weight == 0:
        swing.mean_soc, swing.mean_count = soc, count
        swing.first_count, swing.first_doubt = count, doubt
    fall, charge = swing.mean_soc - soc, count - swing.mean_count
    share = weight / (swing.weight + weight)
    rtls.add(swing.moments, fall, charge, swing.weight * share)
    swing.weight += weight
    swing.mean_soc -= share * fall
    swing.mean_count += share * charge
    swing.span = max(swing.span, abs(count - swing.first_count))
    swing.doubt = doubt - swing.first_doubt


@kernel
def worth(swing: Record) -> float:
    """The weight for its moments that leaves 1 / xx as the relative variance of its capacity."""
    lowest, highest = PLAUSIBLE
    if swing.span < MIN_SPAN or swing.doubt > MAX_DOUBT * swing.span:
        return 0.0
    if not lowest < rtls.solve(swing.moments, BETA) < highest:
        return 0.0
    return float(1 / (1 + swing.moments.xx * (SOC_FLOOR**2 + swing.doubt**2) / swing.span**2))


@kernel
def age(moments: Record, cycles: float) -> None:
    """Forget as much as the capacity may have drifted."""
    rtls.forget(moments, 1 / (1 + moments.xx * DRIFT**2 * cycles))


@kernel
def relative_sigma(moments: Record) -> float:
    return 1 / math.sqrt(moments.xx) if moments.xx > 0 else math.inf
