"""SoC and capacity as the whole mixture has them: a median and a 95 % interval, often lopsided.

The model errs alike in every cycle, while a filter takes each pass for news. So the intervals
also hold the errors that no repetition can cure.
"""

import math

from bms_service.cell.circuit import lookup, ocv_slope
from bms_service.estimators.cell import quantiles
from bms_service.estimators.cell.hypothesis import CAPACITY, DEPTH, FAST, OFFSET, SLOW, STEP
from bms_service.estimators.cell.mixture import Mixture, moments
from bms_service.estimators.cell.prior import Prior
from bms_service.estimators.cell.quantiles import Components, Interval
from bms_service.jit import Record, kernel
from bms_service.records import Struct

UNSEEN_REACH = 0.2
"""A discharge that stops this far short of empty says as little of the capacity as any."""
MOST_ADRIFT = 0.06
LEAST_WEIGHT = 1e-3


class Posterior(Struct):
    soc: Interval
    depth: float  # In rated capacities, as are the capacity and the step.
    capacity: float
    capacity_sigma: float
    step: float
    step_sigma: float
    offset: float  # In C.
    offset_sigma: float
    fast: float  # The scales on the profile's resistances.
    fast_sigma: float
    slow: float
    strain: float  # The usual sustained load in C, and more in the cold.


@kernel
def capacity_floor(known: Posterior, mixture: Mixture, prior: Prior) -> float:
    """The least sigma of the capacity, as a share of it."""
    tuning = prior.tuning
    unseen = min(max(1 - mixture.deepest / known.capacity, 0.0) / UNSEEN_REACH, 1.0)
    # Under a sustained load, no voltage shows how much charge is left beyond the cut-off.
    stranded = tuning.floor_hours * known.strain * min(max(known.fast, 1.0), 2.0)
    return math.sqrt(tuning.floor**2 + (tuning.floor_unseen * unseen) ** 2 + stranded**2)


@kernel
def _adrift(known: Posterior, mixture: Mixture, prior: Prior, model: Record) -> float:
    """Until a closure has checked the offset, SoC leans on the curve, and shares in its error."""
    tuning, soc = prior.tuning, min(max(1 - known.depth / known.capacity, 0.05), 0.95)
    curve = lookup(model.ocv_sigma_v, soc) / (ocv_slope(model, soc, 0.3) + 1e-6)
    if prior.step_soc > 0:  # A plateau is flatter than that slope, and its hysteresis is large.
        curve *= 2
    curve = min(tuning.adrift_curve * curve, MOST_ADRIFT)
    count = (
        tuning.adrift_offset * math.hypot(known.offset_sigma, 0.002) * mixture.past.counted_hours
    )
    count += math.sqrt(mixture.gap_variance)
    return curve * count / math.hypot(count, curve + 1e-9)


@kernel
def summarise(
    known: Posterior, parts: Components, mixture: Mixture, prior: Prior, model: Record
) -> None:
    known.depth = mixture.depth
    known.capacity, known.capacity_sigma = moments(mixture, CAPACITY)
    known.step, known.step_sigma = moments(mixture, STEP)
    known.offset, known.offset_sigma = moments(mixture, OFFSET)
    known.fast, known.fast_sigma = moments(mixture, FAST)
    known.slow = moments(mixture, SLOW)[0]
    floor = capacity_floor(known, mixture, prior)
    adrift = 0.0 if mixture.closures else _adrift(known, mixture, prior, model)
    parts.size = 0
    for one in mixture.hypotheses:
        if one.weight > LEAST_WEIGHT:
            p, capacity = one.covariance, one.mean[CAPACITY]
            used = one.mean[DEPTH] / capacity
            variance = (
                p[DEPTH, DEPTH] - 2 * used * p[DEPTH, CAPACITY] + used**2 * p[CAPACITY, CAPACITY]
            )
            variance = max(variance, 1e-6) / capacity**2 + (used * floor) ** 2 + adrift**2
            quantiles.add(parts, one.weight, 1 - used, math.sqrt(variance))
    quantiles.solve(known.soc, parts)
    known.capacity_sigma = math.hypot(known.capacity_sigma, floor * known.capacity)


@kernel
def capacity_interval(
    out: Interval, known: Posterior, parts: Components, mixture: Mixture, prior: Prior
) -> None:
    floor = capacity_floor(known, mixture, prior)
    parts.size = 0
    for one in mixture.hypotheses:
        if one.weight > LEAST_WEIGHT:
            variance = (
                max(one.covariance[CAPACITY, CAPACITY], 0.0) + (floor * one.mean[CAPACITY]) ** 2
            )
            quantiles.add(parts, one.weight, one.mean[CAPACITY], math.sqrt(variance))
    quantiles.solve(out, parts)
