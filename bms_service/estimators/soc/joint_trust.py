"""When the joint EKF sets a voltage aside, and which states it keeps one from."""

import math

from bms_service.cell.circuit import lookup, ocv, ocv_slope, soc_at
from bms_service.estimators.soc.joint_state import GAIN, OFFSET, RC2, RC3, SHAPE, SIZE, SOC
from bms_service.jit import Record, kernel

IDLE_C = 0.03
"""A smaller current is mostly the sensor's noise, and would teach too low a resistance."""
LIGHT_C, DISPUTE_SIGMAS, DISPUTE_DROP = 0.1, 3.0, 0.5
"""Under this current, a voltage this many sigmas high is disputed. The sigma includes this share
of the drop that earlier loads left."""
KNEE, KNEE_REACH, LEAVING_C = 2.0, 0.006, 0.15
"""A knee is this many times as steep as the middle of the curve, over this much SoC. A smaller
current out of it may be an offset, which the knee shows best."""
GASSING_C, GASSING_SIGMAS = 0.002, 2.0
"""Lead-acid is counted, and its voltage ignored, while a charge above this lingers."""
REFUTED_SIGMAS, REFUTED_DROP, REFUTED_SOC = 2.0, 0.8, 0.03
"""With this much doubt and this share of its drop, a voltage must miss SoC by this to refute it."""
PLAIN_MISS = 0.06
"""Of the working range. A larger miss wears out the filter's patience by its square."""
TELLING_SOC = 0.03
"""Where the OCV's doubt is worth more SoC than this, its error would pass for one of capacity."""


@kernel
def held_from(state: Record, model: Record, above_v: float) -> int:
    """The first of the states that this voltage must not teach."""
    x, h = state.mean, state.sensitivity
    knee = KNEE * ocv_slope(model, 0.5, 0.3)
    # A count that reaches the top knee early waits there, which would look like an offset.
    waiting = h[SOC] > knee and x[SOC] > 0.5 and above_v < 0
    if state.block.suspect or (waiting and x[RC2] < -IDLE_C * model.capacity_ah):
        return OFFSET
    return GAIN if h[SHAPE] > TELLING_SOC * min(h[SOC], knee) else SIZE


@kernel
def disputes(
    state: Record, model: Record, above_v: float, residual_v: float, drop_v: float
) -> bool:
    """Set aside a voltage that is too high for any likely SoC, while little current flows.

    Weak sun lifts a half-full LFP cell to where a nearly full one rests. But it may also be a
    charge that the sensor misses, so the interval grows meanwhile.
    """
    p, h, block = state.covariance, state.sensitivity, state.block
    light = abs(block.current_as) < LIGHT_C * model.capacity_ah * block.dt_s
    relaxing = h[RC2] ** 2 * p[RC2, RC2] + h[RC3] ** 2 * p[RC3, RC3]
    doubt_v = math.sqrt(residual_v**2 + h[SHAPE] ** 2 + (DISPUTE_DROP * drop_v) ** 2 + relaxing)
    if not (light and above_v > DISPUTE_SIGMAS * doubt_v + h[SOC] * math.sqrt(p[SOC, SOC])):
        state.disputed_s = 0.0
        return False
    p[SOC, SOC] += (LIGHT_C / 3600) ** 2 * block.dt_s * (block.dt_s + 2 * state.disputed_s)
    state.disputed_s += block.dt_s
    return True


@kernel
def weigh_refutal(state: Record, model: Record, rest_v: float, drop_v: float) -> None:
    """Count the time for which no SoC near the estimate could give this open-circuit voltage.

    The filter itself would explain it away: at a knee its error terms are large.
    """
    soc = state.mean[SOC]
    miss_v = rest_v - ocv(model, soc)
    margin_v = REFUTED_DROP * abs(drop_v) + lookup(model.hysteresis_v, soc)
    if abs(miss_v) > margin_v:
        sigma_v = lookup(model.ocv_sigma_v, soc_at(model, rest_v))
        margin_v = math.hypot(margin_v, REFUTED_SIGMAS * sigma_v)
        reach = REFUTED_SOC + REFUTED_SIGMAS * math.sqrt(state.covariance[SOC, SOC])
        near_v = ocv(model, soc + math.copysign(reach, miss_v))
        excess_v = math.copysign(1.0, miss_v) * (rest_v - near_v) - margin_v
        if excess_v > 0:
            plainness = excess_v / (PLAIN_MISS * (model.full_v - model.empty_v))
            state.refuted_s += state.block.dt_s * max(plainness**2, 1.0)
            return
    state.refuted_s = max(state.refuted_s - state.block.dt_s, 0.0)


@kernel
def is_gassing(state: Record, model: Record, above_ocv_v: float) -> bool:
    """On charge and for a while after, lead-acid's voltage tells of its past more than its SoC."""
    x = state.mean
    charging = -min(x[RC2], x[RC3]) > GASSING_C * model.capacity_ah
    # A voltage well below the OCV shows that the charge is only the sensor's offset.
    plausible = above_ocv_v > -GASSING_SIGMAS * lookup(model.ocv_sigma_v, x[SOC])
    return bool(model.float_v < math.inf and charging and plausible)


@kernel
def leaves_knee(state: Record, model: Record) -> bool:
    """Entering a steep end of the curve fixes the SoC. Leaving it tells nothing more, and a small
    error in the curve would hold the estimate there against the count."""
    soc = state.mean[SOC]
    inwards_a = math.copysign(1.0, soc - 0.5) * state.mean[RC2]
    if inwards_a < LEAVING_C * model.capacity_ah:
        return False
    return ocv_slope(model, soc, KNEE_REACH) > KNEE * ocv_slope(model, 0.5, 0.3)
