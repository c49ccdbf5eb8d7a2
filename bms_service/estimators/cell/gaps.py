"""Cross a gap in the samples: by the battery's habits, and by the voltage that follows it.

Either the battery was parked, or its load went on. How often it is parked is learned from how
often the voltage is found where it was left.
"""

import math

from bms_service.cell.circuit import lookup, resistances, step_hysteresis
from bms_service.cell.model import PAIRS
from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell import mixture as slow
from bms_service.estimators.cell.curve import knot, learned_ocv, position, student
from bms_service.estimators.cell.hypothesis import CAPACITY, DEPTH, ERROR, FAST, RELAXATION, SLOW
from bms_service.estimators.cell.mixture import Mixture
from bms_service.estimators.cell.predict import bound
from bms_service.estimators.cell.prior import Prior
from bms_service.estimators.counting.counter import Counter, usual_rate
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct

LOAD_HOURS = 3.0
"""A load goes on for about this long, and then becomes any that is usual."""
WIDEST_SIGMA = 0.3
IDLE_SHARE, IDLE_C = 0.3, 0.04
"""It can have been parked if the load at one end is under this share of the usual, and this."""
BREAKING_SIGMA = 0.08
"""Such gaps tend to recur, and to be misjudged in one way, which would pass for an offset."""
HOLD_CHARGE = 1.5
"""After such a gap, this much charge moves before the voltage may teach the offset."""
POINTS = 41


class Habit(Struct):
    parked: float  # The gaps that were each, by their probabilities.
    used: float


@kernel
def cross(
    habit: Habit, mixture: Mixture, counter: Counter, prior: Prior, model: Record, step: Step
) -> tuple[float, float]:
    """Returns the charge that is taken to have been drawn, and its variance."""
    best, hours, offset = mixture.hypotheses[mixture.best], step.dt_s / 3600, mixture.past.offset
    before, after = counter.rc_rate[1] - offset, step.current_a * counter.per_ah - offset
    usual = math.hypot(usual_rate(counter), 0.1 / (1 + counter.seen_hours))
    lasting = math.exp(-hours / LOAD_HOURS)
    # One snapshot of a restless load says little of the time before it.
    lately = counter.rc_rate[2] - offset
    resumed = after + math.sqrt(counter.load.roughness) * (lately - after)
    drawn = lasting * (before + lately + 2 * resumed) / 4 * hours
    sigma = hours * math.sqrt((1 - lasting) * usual**2 + lasting * (before - after) ** 2 / 4)
    sigma = min(sigma, WIDEST_SIGMA)
    idle = min(abs(before), abs(after)) < min(IDLE_SHARE * usual, IDLE_C)
    parked = idle * (habit.parked + 1) / (habit.parked + habit.used + 2.5)

    # Bayes' rule on a grid of the charge drawn, with Student's tails for the unusual.
    known = ekf.sigma_of(best, DEPTH) + 0.003
    soc = position(best, prior, best.mean[DEPTH])[0]
    r0, r1, r2, r3 = resistances(model, max(soc, 0.2), step.temperature_c)
    fast_v = best.mean[FAST] * (r0 + r1 / 2) * model.capacity_ah
    slow_v = best.mean[SLOW] * (r1 / 2 + r2 + r3) * model.capacity_ah
    rest_v = step.voltage_v + (fast_v + slow_v / 2) * after
    noise = (slow_v / 2 * math.hypot(after, usual / 2)) ** 2 + (0.2 * fast_v * after) ** 2
    stayed = _likelihood(mixture, prior, model, best.mean[DEPTH], known, rest_v, noise, True)
    mass = total = first = second = 0.0
    low = max(-best.mean[DEPTH], drawn - 12 * sigma)
    high = max(min(best.mean[CAPACITY] - best.mean[DEPTH], drawn + 12 * sigma), low)
    for point in range(POINTS):
        change = low + (high - low) * point / (POINTS - 1)
        weight = (1 + ((change - drawn) / (sigma + 1e-6)) ** 2 / 3) ** -2
        mass += weight
        reach = math.hypot(known, (high - low) / POINTS)
        weight *= _likelihood(
            mixture, prior, model, best.mean[DEPTH] + change, reach, rest_v, noise, False
        )
        total, first, second = total + weight, first + weight * change, second + weight * change**2
    if step.voltage_suspect or not total > 0:
        used, shift, square = 1 - parked, drawn, drawn**2 + sigma**2
    else:
        used = (1 - parked) * total / ((1 - parked) * total + parked * stayed * mass)
        shift, square = first / total, second / total + ((high - low) / POINTS) ** 2
    if idle and sigma > known:
        habit.parked, habit.used = 0.98 * habit.parked + 1 - used, 0.98 * habit.used + used
    shift *= used > 0.5  # A battery that was probably parked stays where it was.
    variance = used * square - (used * shift) ** 2
    if used > 0.5:  # The voltage is weighed again in the next bins, and must not count twice.
        variance = max(
            min(2 * variance, max(variance, sigma**2)), min(2 * (shift - drawn) ** 2, 0.02)
        )

    keep = math.exp(-(used * abs(shift) + math.sqrt(variance)) / prior.tuning.error_span)
    for one in mixture.hypotheses:
        one.mean[DEPTH] += used * shift
        one.covariance[DEPTH, DEPTH] += variance
        ekf.scale(one, ERROR, keep * lasting, 1 - (keep * lasting) ** 2)
        ekf.scale(one, RELAXATION, math.exp(-step.dt_s / model.tau_s[2]), 0.0)
        bound(one)
    for k in range(PAIRS):
        target = offset + after * (1 + used) / 2 if k < 2 else offset + used * after
        counter.rc_rate[k] += (target - counter.rc_rate[k]) * -math.expm1(
            -step.dt_s / model.tau_s[k]
        )
    past = mixture.past
    mixture.gap_variance += variance
    if used * sigma > BREAKING_SIGMA or variance > (BREAKING_SIGMA / 2) ** 2:
        past.offset_held = HOLD_CHARGE
    past.counted_hours += hours
    past.hysteresis = step_hysteresis(model, past.hysteresis, -used * shift)
    past.unsettled = min(past.unsettled + math.sqrt(variance) / model.hysteresis_span, 1.0)
    forgotten = -math.expm1(-step.dt_s / model.tau_s[2])
    slow.forget_load(mixture, model, soc, forgotten * math.hypot(after, used * usual) / 2)
    slow.normalise(mixture)
    return used * shift, variance


@kernel
def _likelihood(
    mixture: Mixture,
    prior: Prior,
    model: Record,
    depth: float,
    sigma: float,
    rest_v: float,
    noise: float,
    same_branch: bool,
) -> float:
    """Of this open-circuit voltage, at about this depth."""
    best = mixture.hypotheses[mixture.best]
    soc = position(best, prior, depth)[0]
    low_v, high_v = learned_ocv(best, model, soc - sigma), learned_ocv(best, model, soc + sigma)
    hysteresis_v = lookup(model.hysteresis_v, soc)
    # A cell that rests drifts part of the way back from its branch.
    branch_v = hysteresis_v * mixture.past.hysteresis / 2 * same_branch
    curve_v = lookup(model.ocv_sigma_v, soc) * ekf.sigma_of(best, knot(soc)[0])
    curve_v *= min(abs(depth - best.mean[DEPTH]) / model.ocv_error_span + 0.1, 1.0)
    variance = noise + ((high_v - low_v) / 2) ** 2 + (hysteresis_v / (1 + same_branch)) ** 2
    variance += lookup(model.residual_v, soc) ** 2 + curve_v**2 + 1e-6
    error_v = rest_v - (low_v + high_v) / 2 - branch_v
    return student(error_v, variance)
