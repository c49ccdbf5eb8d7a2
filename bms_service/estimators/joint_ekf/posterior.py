"""SoC and capacity as the whole mixture has them: a median and a 95 % interval, often lopsided.

The model errs alike in every cycle, while a filter takes each pass for news. So the intervals
also hold the errors that no repetition can cure.
"""

import math

from bms_service.cell.circuit import lookup, ocv_slope
from bms_service.estimators.joint_ekf import quantiles
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    DEPTH,
    FAST,
    GAIN,
    OFFSET,
    SKIN,
    SLOW,
    STEP,
    UNSEEN,
    sigma_of,
)
from bms_service.estimators.joint_ekf.mixture import Mixture, moments
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.estimators.joint_ekf.quantiles import Components, Interval
from bms_service.jit import Record, kernel
from bms_service.records import Struct

UNSEEN_REACH = 0.2
"""A discharge that stops this far short of empty says as little of the capacity as any."""
MOST_UNCHECKED = 0.06
LEAST_WEIGHT = 1e-3


class Posterior(Struct):
    soc: Interval
    depth: float  # In rated capacities, as are the capacity and the step.
    depth_sigma: float
    capacity: float
    capacity_sigma: float
    likely_capacity: float  # Nearer the mode, since the tail of worn cells drags the mean down.
    step: float
    step_sigma: float
    offset: float  # In C.
    offset_sigma: float
    unseen: float
    unseen_sigma: float
    gain: float  # The voltmeter reads high by this share.
    fast: float  # The scales on the profile's resistances.
    fast_sigma: float
    slow: float
    skin_v: float  # Lead-acid's surface charge when it is whole, and how much of it there is.
    skin: float
    sustained_c: float  # The usual sustained load in C, and more in the cold.


@kernel
def capacity_floor(known: Posterior, mixture: Mixture, prior: Prior) -> float:
    """The least sigma of the capacity, as a share of it."""
    tuning = prior.tuning
    unseen = min(max(1 - mixture.deepest / known.capacity, 0.0) / UNSEEN_REACH, 1.0)
    # Under a sustained load, no voltage shows how much charge is left beyond the cut-off.
    stranded = tuning.floor_hours * known.sustained_c * min(max(known.fast, 1.0), 2.0)
    # LFP shows its capacity by the lower bend, and what lies below that differs from make to make.
    bend = tuning.floor_bend if prior.step_soc > 0 and not mixture.emptied else 0.0
    return math.sqrt(tuning.floor**2 + (tuning.floor_unseen * unseen) ** 2 + stranded**2 + bend**2)


@kernel
def _unchecked_sigma(known: Posterior, mixture: Mixture, prior: Prior, model: Record) -> float:
    """Until a closure has checked the offset, SoC leans on the curve, and shares in its error."""
    tuning, soc = prior.tuning, min(max(1 - known.depth / known.capacity, 0.05), 0.95)
    curve = lookup(model.ocv_sigma_v, soc) / (ocv_slope(model, soc, 0.3) + 1e-6)
    if prior.step_soc > 0:  # A plateau is flatter than that slope, and its hysteresis is large.
        curve *= 2
    curve = min(tuning.unchecked_curve * curve, MOST_UNCHECKED)
    count = (
        tuning.unchecked_offset * math.hypot(known.offset_sigma, 0.002) * mixture.past.counted_hours
    )
    count += math.sqrt(mixture.gap_variance)
    return curve * count / math.hypot(count, curve + 1e-9)


@kernel
def summarise(
    known: Posterior, parts: Components, mixture: Mixture, prior: Prior, model: Record
) -> None:
    known.depth, known.depth_sigma = mixture.depth, moments(mixture, DEPTH)[1]
    known.capacity, known.capacity_sigma = moments(mixture, CAPACITY)
    squares = known.likely_capacity = 0.0
    for one in mixture.hypotheses:
        if one.weight > 0:
            squares += one.weight**2
            known.likely_capacity += one.weight**2 * one.mean[CAPACITY]
    known.likely_capacity /= squares
    known.step, known.step_sigma = moments(mixture, STEP)
    known.offset, known.offset_sigma = moments(mixture, OFFSET)
    known.fast, known.fast_sigma = moments(mixture, FAST)
    known.unseen, known.unseen_sigma = moments(mixture, UNSEEN)
    known.slow, known.gain = moments(mixture, SLOW)[0], moments(mixture, GAIN)[0]
    known.skin_v, known.skin = mixture.hypotheses[mixture.best].mean[SKIN], mixture.past.skin
    floor = capacity_floor(known, mixture, prior)
    unchecked = 0.0 if mixture.closures else _unchecked_sigma(known, mixture, prior, model)
    if not mixture.anchored:  # Then nothing but the curve says how much room is left.
        soc = min(max(1 - known.depth / known.capacity, 0.0), 1.0)
        unchecked = max(unchecked, prior.tuning.never_full_sigma * min(2 * soc, 1.0))
    parts.size = 0
    for one in mixture.hypotheses:
        if one.weight > LEAST_WEIGHT:
            p, capacity = one.covariance, one.mean[CAPACITY]
            used = one.mean[DEPTH] / capacity
            variance = (
                p[DEPTH, DEPTH] - 2 * used * p[DEPTH, CAPACITY] + used**2 * p[CAPACITY, CAPACITY]
            )
            variance = max(variance, 1e-6) / capacity**2 + (used * floor) ** 2 + unchecked**2
            quantiles.add(parts, one.weight, 1 - used, math.sqrt(variance))
    quantiles.solve(known.soc, parts)
    known.capacity_sigma = math.hypot(known.capacity_sigma, floor * known.capacity)


@kernel
def capacities(parts: Components, known: Posterior, mixture: Mixture, prior: Prior) -> None:
    floor = capacity_floor(known, mixture, prior)
    parts.size = 0
    for one in mixture.hypotheses:
        if one.weight > LEAST_WEIGHT:
            sigma = math.hypot(sigma_of(one, CAPACITY), floor * one.mean[CAPACITY])
            quantiles.add(parts, one.weight, one.mean[CAPACITY], sigma)
