"""Measurements that need no model of the voltage: full, empty, rest, and the rest of the string."""

import math

from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.hypothesis import CAPACITY, DEPTH, OFFSET, SIZE, TOP
from bms_service.estimators.cell.mixture import Mixture, moments, normalise
from bms_service.estimators.cell.predict import bound
from bms_service.estimators.cell.prior import Prior
from bms_service.estimators.cell.starts import anchor
from bms_service.estimators.cell.voltage import STALE_HOURS
from bms_service.jit import Record, kernel

FULL_SIGMA = 0.003
BALANCER_C = 0.03
"""What may pass a full cell unseen or unstored, in each bin."""
CLOSURE_HOURS = 3.0
"""Full charges that are closer together say little of the offset."""
SETTLED_SIGMA, SETTLED_CLOSURES = 0.0007, 3
"""LFP's curve and capacity are started afresh at each full charge until the offset is known this
well, or for this many."""
WORN, REGAINED = 0.85, 1.12
BREAKS = 2
"""After more broken counts in a row than this, only a closure may teach the offset."""
ROUGHNESS_SHARE, MOST_ROUGHNESS = 0.2, 30.0
OFFSET_MOVED = 6.0
"""The product of two misses in a row, in sigmas, that chance does not explain."""
REST_SIGMA, STANDING_C = 0.002, 0.01
"""A sensor's offset changes this much with temperature and load. A standing load may be this."""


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
    past, sigma = mixture.past, math.hypot(sigma, FULL_SIGMA)
    hours, broken = past.counted_hours, past.offset_held > 0
    closes = arrived and not broken and hours > CLOSURE_HOURS and mixture.gap_variance < 0.1**2
    past.counted_hours = mixture.gap_variance = 0.0
    # If every cycle has such a gap, the voltage alone would teach the same error again and again.
    mixture.breaks = 0 if closes else mixture.breaks + (arrived and broken)
    past.offset_held *= mixture.breaks > BREAKS
    if own:
        past.hysteresis = 1.0
    # A cell that was taken for worn and then gave far more was misjudged, curve and all.
    believed, mixture.cycle_capacity = mixture.cycle_capacity, moments(mixture, CAPACITY)[0]
    if 0 < believed < WORN and mixture.cycle_capacity > REGAINED * believed:
        mixture.memory.capacity_ah, mixture.anchored = 0.0, False
    if not mixture.anchored:
        mixture.cycle_capacity = 0.0
        anchor(mixture, prior, model, depth, sigma)
        return

    # Every closure has the same lesson for the hypotheses, so the later ones count for less.
    evidence = (arrived and not broken) / (1 + mixture.closures / 2) ** 2
    if closes and own:
        _judge_count(mixture, prior, depth, sigma, hours)
    mixture.closures += closes
    for one in mixture.hypotheses:
        if one.weight == 0:
            continue
        if own:
            ekf.reset(one, TOP, 0.0, 2 * FULL_SIGMA)
        p, miss = one.covariance, depth + one.mean[TOP] - one.mean[DEPTH]
        # A miss far beyond the count's sigma comes from something that is not modelled.
        p[DEPTH, DEPTH] += max(miss**2 - 4 * (p[DEPTH, DEPTH] + p[TOP, TOP] + sigma**2), 0.0)
        if not arrived:  # What goes into a full cell is burnt in a balancer, or makes gas.
            unstored = (BALANCER_C + 10 * prior.charge_loss) * hours
            p[DEPTH, DEPTH] += unstored**2 + (10 * max(miss, 0.0)) ** 2
        ekf.clear(mixture.work)
        mixture.work.sensitivity[DEPTH], mixture.work.sensitivity[TOP] = 1.0, own - 1.0
        held = OFFSET if broken else SIZE
        one.log_weight += evidence * ekf.update(one, mixture.work, miss, sigma**2, held, 1.0)
        bound(one)
    normalise(mixture)
    mixture.settled |= prior.step_soc == 0 or prior.fitted
    if closes and not mixture.settled:
        anchor(mixture, prior, model, mixture.depth, moments(mixture, DEPTH)[1])
        known = moments(mixture, OFFSET)[1] < SETTLED_SIGMA
        mixture.settled = known or mixture.closures >= SETTLED_CLOSURES


@kernel
def _judge_count(mixture: Mixture, prior: Prior, depth: float, sigma: float, hours: float) -> None:
    """Sensors differ in how well they count, and only the misses at full can tell."""
    best = mixture.hypotheses[mixture.best]
    miss = best.mean[DEPTH] - depth
    sigmas = miss / math.sqrt(best.covariance[DEPTH, DEPTH] + sigma**2)
    if not mixture.closures:  # The first miss is the offset's.
        mixture.roughness = prior.tuning.first_roughness
    elif sigmas * mixture.last_miss > OFFSET_MOVED:  # Twice the same way: the offset has moved.
        for one in mixture.hypotheses:
            one.covariance[OFFSET, OFFSET] += (miss / hours) ** 2
            one.covariance[DEPTH, DEPTH] += miss**2
            one.covariance[DEPTH, OFFSET] -= miss**2 / hours
            one.covariance[OFFSET, DEPTH] = one.covariance[DEPTH, OFFSET]
    else:
        rougher = 1 + ROUGHNESS_SHARE * (min(sigmas**2, 9.0) - 1)
        mixture.roughness = min(max((1 + mixture.roughness) * rougher - 1, 0.0), MOST_ROUGHNESS)
    mixture.last_miss = min(max(sigmas, -3.0), 3.0) * (mixture.closures > 0)


@kernel
def take_cutoff(mixture: Mixture, left: float, sigma: float) -> None:
    """The cell has reached its cut-off, with about this share of its charge left in it."""
    mixture.settled |= mixture.anchored
    stale = mixture.past.counted_hours / (mixture.past.counted_hours + STALE_HOURS)
    held = OFFSET if mixture.past.offset_held > 0 else SIZE
    for one in mixture.hypotheses:
        if one.weight > 0:
            ekf.clear(mixture.work)
            mixture.work.sensitivity[DEPTH], mixture.work.sensitivity[CAPACITY] = 1.0, left - 1
            miss = (1 - left) * one.mean[CAPACITY] - one.mean[DEPTH]
            noise = (sigma * one.mean[CAPACITY]) ** 2
            unexplained = 0.1 * max(miss**2 - noise, 0.0)
            one.covariance[CAPACITY, CAPACITY] += (1 - stale) * unexplained
            one.covariance[DEPTH, DEPTH] += stale * unexplained
            one.log_weight += ekf.update(one, mixture.work, miss, noise, held, 1.0)
            bound(one)
    normalise(mixture)


@kernel
def take_rest(mixture: Mixture, rate: float, variance: float, chance: float) -> None:
    """With this chance the sensor's reading at rest is its offset. Otherwise a load is on."""
    for one in mixture.hypotheses:
        if one.weight > 0:
            miss, own = rate - one.mean[OFFSET], one.covariance[OFFSET, OFFSET]
            near = own + variance / 2 + REST_SIGMA**2
            far = near + rate**2 + STANDING_C**2
            bare = chance * math.exp(-(miss**2) / (2 * near)) / math.sqrt(near) + 1e-12
            loaded = (1 - chance) * math.exp(-(miss**2) / (2 * far)) / math.sqrt(far) + 1e-12
            one.log_weight += math.log(bare + loaded)
            sigma = math.sqrt(near * (1 + loaded / bare) - own)
            ekf.measure(one, mixture.work, OFFSET, rate, sigma)
    normalise(mixture)


@kernel
def shift(mixture: Mixture, index: int, change: float) -> None:
    """Move one state, and the others as they correlate with it, and claim no more certainty.

    This is for evidence that rests on the same samples as the estimate itself.
    """
    for one in mixture.hypotheses:
        if one.weight > 0 and one.covariance[index, index] > 0:
            share = change / one.covariance[index, index]
            for k in range(max(index + 1, OFFSET)):
                one.mean[k] += share * one.covariance[index, k]
            bound(one)
    normalise(mixture)
