"""The way back from certainty: hypotheses that something has suddenly changed.

Every few hours the mixture is copied, at the small chance of each change in that time. The copy
doubts what the change would upset. If it then predicts better than all the rest, it takes over.
This is also the test of whether voltage and current still agree: while they do not, the copies
gain weight and the interval widens, and the one that wins names the cause.
"""

import math

from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    DEPTH,
    ERROR,
    STEP,
    UNSEEN,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.mixture import (
    BANDS,
    LEAST_RESIZE,
    RESIZED,
    UNSEEN_CURRENT,
    Mixture,
    merge,
    normalise,
)
from bms_service.estimators.joint_ekf.predict import forget_curve
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import kernel

PROVEN = 0.9
"""The weight at which a change is taken to have happened."""


@kernel
def review(mixture: Mixture, prior: Prior, seen: Bin) -> None:
    """Called after each bin."""
    tuning, spare = prior.tuning, prior.work.spare
    accept_proven(mixture)
    mixture.agreed_hours = min(mixture.agreed_hours + seen.hours, 24.0)
    if abs(mixture.overruled) > tuning.overruled_limit:
        mixture.swapped = mixture.overruled < 0 and not seen.idle and seen.charge > 0
        _lose_count(mixture, prior)
    if not seen.suspect:
        mixture.untried_hours += seen.hours
    if mixture.untried_hours <= tuning.change_hours:
        return
    days, mixture.untried_hours = mixture.untried_hours / 24, 0.0
    merge(mixture)
    if mixture.past.offset_held > 0:  # A gap would explain whatever is found.
        normalise(mixture)  # The best hypothesis may be one that was merged away.
        return

    _collapse(mixture, spare)
    # A load that has come unseen will go again.
    chance = tuning.unseen_chance * (1 + (2 * spare.mean[UNSEEN] / tuning.unseen_alarm_c) ** 2)
    ekf.reset(spare, UNSEEN, 0.0, math.hypot(tuning.unseen_sigma, spare.mean[UNSEEN]))
    _suppose(mixture, spare, UNSEEN_CURRENT, min(chance, 0.5) * days)
    if mixture.anchored:
        _collapse(mixture, spare)
        _resize(spare, 1.0, tuning.resize_sigma)
        forget_curve(spare, prior, tuning.resize_keep)
        _suppose(mixture, spare, RESIZED, tuning.resize_chance * days)


@kernel
def _lose_count(mixture: Mixture, prior: Prior) -> None:
    """The voltage has overruled the count, sooner than any hypothesis was ready for."""
    most = 3 * prior.tuning.unseen_sigma
    rate = min(max(mixture.overruled / mixture.agreed_hours, -most), most)
    for one in mixture.hypotheses:
        ekf.reset(one, UNSEEN, (one.mean[UNSEEN] + rate) / 2, abs(rate))
        ekf.reset(one, ERROR, 0.0, 1.0)
        one.covariance[DEPTH, DEPTH] += mixture.overruled**2
    mixture.overruled = mixture.agreed_hours = 0.0
    mixture.past.misfit, mixture.lost = 1.0, True
    retract_capacity(mixture)


@kernel
def suppose_resized(mixture: Mixture, prior: Prior, size: float, odds: float) -> None:
    """With these odds, the battery has just become about `size` times as large."""
    _collapse(mixture, prior.work.spare)
    _resize(prior.work.spare, size, prior.tuning.resize_sigma / 2)
    _suppose(mixture, prior.work.spare, RESIZED, odds)


@kernel
def accept_proven(mixture: Mixture) -> None:
    """Once the supposed changes outweigh all the rest, the likeliest of them has happened."""
    supposed, likeliest = 0.0, mixture.hypotheses[mixture.best]
    for one in mixture.hypotheses:
        if one.change:
            supposed += one.weight
            if one.weight > likeliest.weight:
                likeliest = one
    if supposed < PROVEN:
        return
    if likeliest.change == RESIZED:
        mixture.resized = likeliest.mean[CAPACITY] / mixture.hypotheses[mixture.best].mean[CAPACITY]
        if abs(mixture.resized - 1) > LEAST_RESIZE:
            for band in range(BANDS):
                mixture.visits[band] = 0.0
        mixture.closed_capacity = 0.0
    else:
        retract_capacity(mixture)
    likeliest.change = 0
    normalise(mixture)


@kernel
def retract_capacity(mixture: Mixture) -> None:
    """The count was wrong, and so may be what it has lately taught of the capacity."""
    mixture.retracted = True
    if mixture.closed_capacity > 0:
        change = mixture.closed_capacity - mixture.hypotheses[mixture.best].mean[CAPACITY]
        for one in mixture.hypotheses:
            one.mean[CAPACITY] += change
            one.covariance[CAPACITY, CAPACITY] += change**2 / 2


@kernel
def _collapse(mixture: Mixture, spare: Hypothesis) -> None:
    """Sum up in one Gaussian the hypotheses that suppose no change."""
    ekf.copy(spare, mixture.hypotheses[mixture.best])
    for index, one in enumerate(mixture.hypotheses):
        if one.weight > 0 and not one.change and index != mixture.best:
            ekf.absorb(spare, one)


@kernel
def _resize(one: Hypothesis, size: float, sigma: float) -> None:
    """The battery has become about `size` times as large, at some time since it was full."""
    ekf.scale(one, DEPTH, (1 + size) / 2, ((1 - size) * one.mean[DEPTH] / 3) ** 2)
    for index in CAPACITY, STEP:
        ekf.scale(one, index, size, 0.0)
    for i in CAPACITY, STEP:
        for k in CAPACITY, STEP:
            one.covariance[i, k] += sigma**2 * one.mean[i] * one.mean[k]


@kernel
def _suppose(mixture: Mixture, spare: Hypothesis, change: int, odds: float) -> None:
    """Join the spare to the hypothesis of the same change, or put it in the weakest one's place."""
    spare.weight *= odds
    spare.log_weight, spare.change = math.log(spare.weight), change
    weakest = mixture.hypotheses[0]
    for one in mixture.hypotheses:
        if one.change == change:
            weakest = one
            break
        if one.weight < weakest.weight:
            weakest = one
    if weakest.change == change:
        ekf.absorb(weakest, spare)
    elif weakest.weight < spare.weight:
        ekf.copy(weakest, spare)
    normalise(mixture)
