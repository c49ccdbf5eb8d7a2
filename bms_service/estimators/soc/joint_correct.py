"""The joint EKF's measurement update, on a block's mean voltage.

    v = OCV(soc) + H h + rise - scale (R0 i + R1 i1 + (1 + slow) (R2 i2 + R3 i3))
        + sigma_error error + sigma_shape shape + noise

The last three terms are the model's own error. Taken for white noise, it would average out, and
the interval would shrink to nothing about a wrong value.
"""

import math

from bms_service.cell.circuit import charging_rise, lookup, ocv, ocv_slope, resistances, soc_at
from bms_service.estimators.soc import joint_trust as trust
from bms_service.estimators.soc import kalman
from bms_service.estimators.soc.joint_state import (
    ERROR,
    GAIN,
    HIGHEST_SOC,
    HYSTERESIS,
    LOWEST_SOC,
    OFFSET,
    RC1,
    RC2,
    RC3,
    SCALE,
    SHAPE,
    SLOW,
    SOC,
    bound,
)  # fmt: skip
from bms_service.jit import Record, kernel

REACH_SIGMAS, LEAST_REACH = 1.5, 0.006
"""The OCV's slope is a secant across the doubt in SoC, since a tangent misleads where it bends."""

# The short-lived error, as shares of...
ERROR_RESIDUAL = 2.1  # the fit's residual, which is smaller than on logs that it did not see,
ERROR_DROP = 0.04  # the usual resistive drop,
ERROR_BEND = 2.5  # the OCV's distance from the secant,
ERROR_RISE = 0.6  # and the charging rise.
# The lasting error, beside the profile's own, as shares of...
SHAPE_RISE = 0.33  # the charging rise,
SHAPE_WARMER = 3e-5  # and the voltage, per degree above the profile's temperatures,
SHAPE_COLDER = 0.0025  # or the OCV's slope per degree below them, where charge is slow to come out.
# White noise, as shares of...
NOISE_VOLTAGE = 0.0004  # the voltage, for the sensor,
NOISE_RESIDUAL = 0.55  # the fit's residual,
NOISE_DROP = 0.07  # the present drop,
NOISE_MISFIT = 0.15  # and the recent misfit's variance.
MISFIT_S = 100.0

OUTLIER_SIGMAS = 3.0
"""A larger innovation pulls no harder than this one would, as with Huber's loss."""
REPEATING, REPEAT_DEPTH = 6.0, 0.25
"""The OCV errs alike in every cycle, while the filter takes each pass for news. So once this many
capacities have passed, the interval also holds that error, up to this share of the depth below
full."""
EMPTY_SIGMA = 0.004
"""Where empty lies moves with temperature and age, which no voltage above it shows."""
FLATTEST = 0.15
"""Of the voltage, per unit of SoC. On a flatter curve the count leads, and less error gets in."""
LOST_SIGMAS, LOST_S = 3.0, 1000.0
"""An OCV that seems further off than this for so long means that the SoC is wrong."""


@kernel
def correct(state: Record, model: Record, temperature_c: float) -> float:
    """Returns the innovation."""
    x, h, block = state.mean, state.sensitivity, state.block
    soc, scale, per_s = x[SOC], x[SCALE], 1 / block.dt_s
    r0, r1, r2, r3 = resistances(model, soc, temperature_c)
    through = block.rc_current_as
    slow_v = (r2 * through[1] + r3 * through[2]) * per_s
    drop_v = (r0 * block.current_as + r1 * through[0]) * per_s - r0 * x[OFFSET] + slow_v
    rest_v, rise_v = ocv(model, soc), charging_rise(model, soc, x[RC2])
    residual_v = lookup(model.residual_v, soc)

    h[SOC], bend_v = _secant(state, model, rest_v)
    h[RC1] = -scale * r1
    h[RC2], h[RC3] = -scale * (1 + x[SLOW]) * r2, -scale * (1 + x[SLOW]) * r3
    h[HYSTERESIS] = lookup(model.hysteresis_v, soc)
    h[SLOW], h[OFFSET], h[SCALE], h[GAIN] = -scale * slow_v, scale * r0, -drop_v, 0.0
    if abs(drop_v) < r0 * trust.IDLE_C * model.capacity_ah:
        h[SCALE] = 0.0
    load_square = state.load.spread + (state.load.mean_a - x[OFFSET]) ** 2
    h[ERROR] = math.sqrt(
        (ERROR_RESIDUAL * residual_v) ** 2
        + (ERROR_DROP * scale * (r0 + r1 + r2)) ** 2 * load_square
        + (ERROR_BEND * bend_v) ** 2
        + (ERROR_RISE * rise_v) ** 2
    )
    h[SHAPE] = _shape_sigma(state, model, temperature_c, rise_v)

    predicted_v = rest_v + rise_v - scale * drop_v
    for index in HYSTERESIS, SLOW, ERROR, SHAPE:
        predicted_v += h[index] * x[index]
    innovation_v = block.voltage_vs * per_s - predicted_v
    if trust.is_gassing(state, model, block.voltage_vs * per_s - rest_v):
        return float(innovation_v)
    open_v = block.voltage_vs * per_s + scale * drop_v - rise_v
    trust.weigh_refutal(state, model, open_v, abs(scale * drop_v) + rise_v)
    above_v = innovation_v + h[ERROR] * x[ERROR]
    disputed = trust.disputes(state, model, above_v, residual_v, scale * drop_v)
    if disputed or trust.leaves_knee(state, model):
        return float(innovation_v)
    noise = (
        (NOISE_VOLTAGE * model.full_v) ** 2
        + (NOISE_RESIDUAL * residual_v) ** 2
        + (NOISE_DROP * scale * drop_v) ** 2
        + NOISE_MISFIT * state.misfit
        + (scale * r0 * block.current_sigma_a) ** 2
    )
    variance = kalman.project(state) + noise
    variance = max(variance, math.sqrt(variance) * abs(innovation_v) / OUTLIER_SIGMAS)
    kalman.correct(state, innovation_v, variance, trust.held_from(state, model, above_v))
    kalman.limit(state, SOC, LOWEST_SOC, HIGHEST_SOC, OFFSET)
    bound(state, model)
    _review(state, model, innovation_v * noise / variance + h[ERROR] * x[ERROR])
    return float(innovation_v)


@kernel
def _secant(state: Record, model: Record, rest_v: float) -> tuple[float, float]:
    """The slope of the secant, and its distance from the OCV at the estimate."""
    soc = state.mean[SOC]
    reach = REACH_SIGMAS * math.sqrt(state.covariance[SOC, SOC]) + LEAST_REACH
    middle = min(max(soc, 0.0), 1.0)
    low, high = max(middle - reach, 0.0), min(middle + reach, 1.0)
    low_v = ocv(model, low)
    slope = (ocv(model, high) - low_v) / (high - low)
    return slope, low_v + slope * (soc - low) - rest_v


@kernel
def _shape_sigma(state: Record, model: Record, temperature_c: float, rise_v: float) -> float:
    x = state.mean
    coldest_c, warmest_c = model.temperature_c[0], model.temperature_c[model.temperatures - 1]
    beyond_v = SHAPE_WARMER * model.full_v * max(temperature_c - warmest_c, 0.0)
    if temperature_c < coldest_c:
        beyond_v = SHAPE_COLDER * ocv_slope(model, 0.5, 0.3) * (coldest_c - temperature_c)
    return math.sqrt(
        lookup(model.ocv_sigma_v, x[SOC]) ** 2 + (SHAPE_RISE * rise_v) ** 2 + beyond_v**2
    )


@kernel
def _review(state: Record, model: Record, unexplained_v: float) -> None:
    """Doubt the voltage more where it fits badly, and the SoC where it is lastingly off."""
    x, h, dt_s = state.mean, state.sensitivity, state.block.dt_s
    state.misfit += (
        (min(unexplained_v**2, model.full_v**2) - state.misfit) * dt_s / (dt_s + MISFIT_S)
    )
    repeated = state.passed / (state.passed + REPEATING)
    shape_soc = h[SHAPE] / max(h[SOC], ocv_slope(model, 0.5, 0.3), FLATTEST * model.full_v)
    depth = abs(1 - x[SOC])
    state.floor_soc = max(repeated * min(shape_soc, REPEAT_DEPTH * depth), EMPTY_SIGMA * depth)
    excess_v = (abs(x[SHAPE]) - LOST_SIGMAS) * h[SHAPE]
    if excess_v > 0:
        implied_v = ocv(model, x[SOC]) + math.copysign(excess_v, x[SHAPE])
        lost_soc = soc_at(model, implied_v) - x[SOC]
        state.covariance[SOC, SOC] += lost_soc**2 * dt_s / (dt_s + LOST_S)
