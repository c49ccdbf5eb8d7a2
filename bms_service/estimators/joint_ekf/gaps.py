"""Cross a gap in the samples: by the battery's habits, and by the voltage that follows it.

Either the battery was parked, or its load went on. How often it is parked is learned from how
often the voltage is found where it was left.
"""

import math

from bms_service.cell.circuit import lookup, resistances, step_hysteresis
from bms_service.cell.model import PAIRS
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Counter
from bms_service.estimators.joint_ekf.curve import locate, position
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    DEPTH,
    ERROR,
    FAST,
    GAIN,
    RELAXATION,
    SLOW,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.mixture import Mixture, normalise
from bms_service.estimators.joint_ekf.predict import limit
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.estimators.joint_ekf.starts import forget_load
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct

WIDEST_SIGMA = 0.5
HABIT_KEPT = 0.98
"""At each gap."""


class Habit(Struct):
    parked: float  # The gaps that were each, by their probabilities.
    used: float


@kernel
def usual_rate(counter: Counter, prior: Prior) -> float:
    """The root mean square of the load, which is unknown at first."""
    unknown = prior.tuning.relaxing_c / 2 / (1 + counter.seen_hours)
    return math.sqrt(counter.usual_square + unknown**2)


@kernel
def cross(
    habit: Habit, mixture: Mixture, counter: Counter, prior: Prior, model: Record, step: Step
) -> tuple[float, float]:
    """Returns the charge that is taken to have been drawn, and its variance."""
    tuning, past, hours = prior.tuning, mixture.past, step.dt_s / 3600
    best, usual = mixture.hypotheses[mixture.best], usual_rate(counter, prior)
    before, lately = counter.rc_rate[1] - past.offset, counter.rc_rate[2] - past.offset
    after = step.current_a * counter.per_ah - past.offset

    # What was drawn if the load went on. One snapshot of a restless load says little of that.
    steady = math.exp(-hours / tuning.load_hours)
    resumed = after + math.sqrt(counter.snapshots.roughness) * (lately - after)
    median = max(min(before, lately), min(max(before, lately), resumed))
    drawn = steady * (median + resumed) / 2 * hours
    sigma = hours * math.sqrt(
        (1 - steady) * usual**2 + steady * ((before - after) ** 2 + lately**2 / 2) / 4
    )
    sigma = min(sigma, WIDEST_SIGMA)
    idle = min(abs(before), abs(after)) < min(tuning.idle_share * usual, tuning.idle_c)
    used = 1 - (habit.parked + 1) / (habit.parked + habit.used + 2.5) if idle else 1.0

    shift, variance = drawn, tuning.gap_tails * sigma**2
    soc, capacity = position(best, prior, best.mean[DEPTH])[0], best.mean[CAPACITY]
    if not step.voltage_suspect:
        rest_v, noise = _rest_voltage(mixture, model, step, soc, after, usual)
        known = (tuning.full_sigma + min(ekf.sigma_of(best, DEPTH), sigma)) / capacity
        reach, hysteresis_v = math.hypot(known, sigma / capacity), lookup(model.hysteresis_v, soc)
        # Given the time, a battery is often charged until it is full.
        filled = (
            tuning.filled_chance * (1 - steady) if hours * tuning.fill_c > best.mean[DEPTH] else 0.0
        )
        found, spread, if_used = _locate_used(
            best, prior, model, soc - drawn / capacity, reach, filled, rest_v, noise, hysteresis_v
        )
        # A cell that rests drifts part of the way back from its branch.
        parked_v = rest_v - hysteresis_v * past.hysteresis / 2
        if_parked = locate(best, model, soc, known, parked_v, noise + hysteresis_v**2 / 4)[2]
        used = used * if_used / (used * if_used + (1 - used) * if_parked)
        shift += (1 - (known / reach) ** 2) * ((soc - found) * capacity - drawn)
        variance = min(variance, tuning.gap_tails * (spread * capacity) ** 2)
        if idle and sigma > known * capacity:
            habit.parked = HABIT_KEPT * habit.parked + 1 - used
            habit.used = HABIT_KEPT * habit.used + used
    # A battery that was probably parked stays where it was.
    change = used * shift if used > 0.5 else 0.0
    variance = used * (variance + (shift - change) ** 2) + (1 - used) * change**2

    keep = steady * math.exp(-(abs(change) + math.sqrt(variance)) / tuning.error_span)
    relaxed = -math.expm1(-step.dt_s / model.tau_s[2])
    for one in mixture.hypotheses:
        one.mean[DEPTH] += change
        one.covariance[DEPTH, DEPTH] += variance + (2 * tuning.self_discharge_sigma * hours) ** 2
        ekf.scale(one, ERROR, keep, 1 - keep**2)
        ekf.scale(one, RELAXATION, 1 - relaxed, 0.0)
        limit(one)
    for k in range(PAIRS):
        target = past.offset + after * ((1 + used) / 2 if k < 2 else used)
        counter.rc_rate[k] += (counter.rc_rate[k] - target) * math.expm1(
            -step.dt_s / model.tau_s[k]
        )
    # Such gaps tend to recur, and to be misjudged in one way, which would pass for an offset.
    if max(used * sigma / 2, math.sqrt(variance)) > tuning.breaking_sigma:
        past.offset_held = tuning.held_charge
    mixture.gap_variance += variance
    past.counted_hours += hours
    past.hysteresis = step_hysteresis(model, past.hysteresis, -change)
    past.unsettled = min(past.unsettled + math.sqrt(variance) / model.hysteresis_span, 1.0)
    past.idle_hours = past.steady_hours = 0.0
    forget_load(mixture, model, soc, relaxed * math.hypot(after, used * usual) / 2)
    normalise(mixture)
    return change, variance


@kernel
def _locate_used(
    one: Hypothesis,
    prior: Prior,
    model: Record,
    soc: float,
    sigma: float,
    filled: float,
    rest_v: float,
    noise: float,
    hysteresis_v: float,
) -> tuple[float, float, float]:
    """As `locate`, for a cell that is at about this SoC or, with the chance `filled`, is full."""
    noise, near = noise + hysteresis_v**2, prior.tuning.bound_sigma
    soc, sigma, likelihood = locate(one, model, soc, sigma, rest_v, noise)
    top, _, if_filled = locate(one, model, model.full_soc, near, rest_v - hysteresis_v, noise)
    likelihood += filled * (if_filled - likelihood)
    filled *= if_filled / likelihood
    variance = (1 - filled) * (sigma**2 + filled * (top - soc) ** 2) + filled * near**2
    return soc + filled * (top - soc), math.sqrt(variance), likelihood


@kernel
def _rest_voltage(
    mixture: Mixture, model: Record, step: Step, soc: float, rate: float, usual: float
) -> tuple[float, float]:
    """The OCV that one sample implies, and its variance, with the load before it unknown."""
    x = mixture.hypotheses[mixture.best].mean
    r0, r1, r2, r3 = resistances(model, max(soc, 0.2), step.temperature_c)
    fast_v = x[FAST] * (r0 + r1 / 2) * model.capacity_ah
    slow_v = x[SLOW] * (r1 / 2 + r2 + r3) * model.capacity_ah
    rise_v = lookup(model.charging_v, soc) if rate < 0 else 0.0
    rest_v = step.voltage_v * (1 - x[GAIN]) + (fast_v + slow_v / 2) * rate - rise_v / 2
    variance = (slow_v / 2 * math.hypot(rate, usual / 2)) ** 2 + (0.2 * fast_v * rate) ** 2
    return rest_v, variance + rise_v**2
