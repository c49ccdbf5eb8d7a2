"""Measurements that need no model of the voltage: full, empty, rest, and the rest of the string."""

import math

from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.changes import accept_proven, retract_capacity
from bms_service.estimators.joint_ekf.hypothesis import CAPACITY, DEPTH, GASSING, OFFSET, SIZE, TOP
from bms_service.estimators.joint_ekf.mixture import (
    Mixture,
    moments,
    normalise,
    spare_any_sensor,
    weigh,
)
from bms_service.estimators.joint_ekf.predict import limit
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.estimators.joint_ekf.starts import anchor
from bms_service.jit import Record, kernel

SETTLED_CLOSURES = 3
MOST_ROUGHNESS = 30.0


@kernel
def take_full(
    mixture: Mixture,
    prior: Prior,
    model: Record,
    depth: float,
    sigma: float,
    arrived: bool,
    own: bool,
) -> None:
    """The cell is at this depth: below full, or unless `own`, below where its string's charge ends.

    On arriving there, this also corrects what made the count miss.
    """
    past, tuning, work = mixture.past, prior.tuning, prior.work
    sigma = math.hypot(sigma, tuning.full_sigma)
    hours, broken = past.counted_hours, past.offset_held > 0
    closes = arrived and not broken and hours > tuning.closure_hours
    past.counted_hours = mixture.gap_variance = past.offset_held = 0.0
    if own:
        past.hysteresis = 1.0
    if not mixture.anchored:
        anchor(mixture, prior, model, depth, sigma)
        return

    if closes and abs(mixture.depth - depth) > tuning.open_count:
        retract_capacity(mixture)
    if closes and own:
        _judge_count(mixture, prior, depth, sigma)
    for one in mixture.hypotheses:
        if one.weight == 0:
            continue
        if own:
            ekf.reset(one, TOP, 0.0, 2 * tuning.full_sigma)
        miss = depth + one.mean[TOP] - one.mean[DEPTH]
        if not arrived:  # What goes into a full cell is burnt in a balancer.
            unstored = math.hypot(tuning.balancer_c * hours, 10 * max(miss, 0.0))
            one.covariance[DEPTH, DEPTH] += unstored**2
        ekf.clear(work, SIZE)
        work.sensitivity[DEPTH], work.sensitivity[TOP], work.held[OFFSET] = 1.0, own - 1.0, broken
        work.held[CAPACITY] = past.held_capacity if arrived and not broken else 1.0
        work.held[GASSING] = broken
        ekf.update(one, work, miss, sigma**2, DEPTH)
        limit(one)
    if arrived and not broken:
        # Every closure has the same lesson for the sensors, so the later ones count for less.
        weigh(mixture, 1 / (1 + mixture.closures / 2) ** 2, 1.0, 1.0, 1.0)
        spare_any_sensor(mixture)
    mixture.closures += closes
    normalise(mixture)
    accept_proven(mixture)

    mixture.closed_capacity = mixture.hypotheses[mixture.best].mean[CAPACITY]
    mixture.settled |= prior.step_soc == 0 or prior.fitted
    if closes and not mixture.settled:
        anchor(mixture, prior, model, mixture.depth, moments(mixture, DEPTH)[1])
        known = moments(mixture, OFFSET)[1] < tuning.settled_offset
        mixture.settled = known or mixture.closures >= SETTLED_CLOSURES


@kernel
def _judge_count(mixture: Mixture, prior: Prior, depth: float, sigma: float) -> None:
    """Sensors differ in how well they count, and only the misses at full can tell."""
    best = mixture.hypotheses[mixture.best]
    squared = (best.mean[DEPTH] - depth) ** 2 / (best.covariance[DEPTH, DEPTH] + sigma**2)
    if mixture.closures:
        rougher = 1 + prior.tuning.roughness_share * (min(squared, 9.0) - 1)
        mixture.roughness = min(max((1 + mixture.roughness) * rougher - 1, 0.0), MOST_ROUGHNESS)
    else:  # The first miss is the offset's.
        mixture.roughness = prior.tuning.first_roughness


@kernel
def take_empty(mixture: Mixture, prior: Prior, left: float, sigma: float) -> None:
    """The cell is nearly empty, with about this share of its charge left in it."""
    past, work = mixture.past, prior.work
    mixture.settled |= mixture.anchored
    blamed = CAPACITY if past.counted_hours < prior.tuning.stale_hours else DEPTH
    for one in mixture.hypotheses:
        if one.weight > 0:
            ekf.clear(work, SIZE)
            work.sensitivity[DEPTH], work.sensitivity[CAPACITY] = 1.0, left - 1
            work.held[OFFSET] = past.offset_held > 0
            miss = (1 - left) * one.mean[CAPACITY] - one.mean[DEPTH]
            noise = (sigma * one.mean[CAPACITY]) ** 2
            one.covariance[blamed, blamed] += 0.1 * max(miss**2 - noise, 0.0)
            ekf.update(one, work, miss, noise, ekf.NO_STATE)
            limit(one)
    weigh(mixture, 1.0, 1.0, 1.0, 1.0)
    normalise(mixture)
    accept_proven(mixture)


@kernel
def take_rest(mixture: Mixture, prior: Prior, rate: float, variance: float, chance: float) -> None:
    """With this chance the sensor's reading at rest is its offset. Otherwise a load is on."""
    tuning = prior.tuning
    for one in mixture.hypotheses:
        if one.weight > 0:
            miss, own = rate - one.mean[OFFSET], one.covariance[OFFSET, OFFSET]
            near = own + variance
            far = near + rate**2 + tuning.standing_c**2
            bare = chance * math.exp(-(miss**2) / (2 * near)) / math.sqrt(near) + 1e-12
            loaded = (1 - chance) * math.exp(-(miss**2) / (2 * far)) / math.sqrt(far) + 1e-12
            one.log_weight += math.log(bare + loaded)
            ekf.measure(one, prior.work, OFFSET, rate, math.sqrt(near * (1 + loaded / bare) - own))
    spare_any_sensor(mixture)
    normalise(mixture)


@kernel
def fade(mixture: Mixture, change: float) -> None:
    """The logarithm of the capacity has changed by this much."""
    for one in mixture.hypotheses:
        one.mean[CAPACITY] *= math.exp(change)


@kernel
def shift(mixture: Mixture, index: int, change: float) -> None:
    """Move one state, and the others as they correlate with it, and claim no more certainty.

    This is for evidence that rests on the same samples as the estimate itself.
    """
    for one in mixture.hypotheses:
        if one.weight > 0 and one.covariance[index, index] > 0:
            share = change / one.covariance[index, index]
            for k in range(SIZE):
                if k != OFFSET or index == OFFSET:
                    one.mean[k] += share * one.covariance[index, k]
            limit(one)
    normalise(mixture)
