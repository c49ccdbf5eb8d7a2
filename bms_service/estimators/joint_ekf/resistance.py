"""What the voltage's answer to steps of the current shows: the resistance, and a jump in it."""

import math

from bms_service.estimators.joint_ekf import changes
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    FAST,
    NO_STATE,
    OFFSET,
    SIZE,
    SLOW,
    STEP,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.mixture import Mixture
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import kernel

LEAST_STEPS = 8
"""So many bins with steps must have set the usual resistance, before a jump can be seen."""
LOG_2, LOG_3 = math.log(2), math.log(3)


@kernel
def take_steps(mixture: Mixture, prior: Prior, seen: Bin) -> None:
    tuning, total = prior.tuning, seen.step_fast + seen.step_slow
    used = mixture.depth / mixture.hypotheses[mixture.best].mean[CAPACITY]
    # Noise in the current makes steps that the voltage does not answer.
    answered = 2 * seen.step_voltage**2 > seen.step_square * total
    gassing = prior.gasses and seen.charging > tuning.resting_c * 10
    if not answered or gassing or seen.suspect or used > tuning.steps_depth:
        return
    ratio, noise = seen.step_voltage / total, tuning.step_noise_v**2 / total
    if ratio > 0 and used < tuning.jump_depth:
        _watch_for_jump(mixture, prior, math.log(ratio), tuning.step_noise**2 + noise / ratio**2)
    for one in mixture.hypotheses:
        if one.weight > 0:
            _correct(
                one, prior, seen, ratio, noise, mixture.steps.scatter, mixture.past.held_capacity
            )


@kernel
def _correct(
    one: Hypothesis,
    prior: Prior,
    seen: Bin,
    ratio: float,
    noise: float,
    scatter: float,
    held_capacity: float,
) -> None:
    """`ratio` is the measured resistance over the profile's."""
    work, fast_share = prior.work, seen.step_fast / (seen.step_fast + seen.step_slow)
    ekf.clear(work, SIZE)
    work.held[OFFSET], work.held[CAPACITY], work.held[STEP] = 1.0, held_capacity, held_capacity
    work.sensitivity[FAST], work.sensitivity[SLOW] = fast_share, 1 - fast_share
    predicted = one.mean[FAST] * fast_share + one.mean[SLOW] * (1 - fast_share)
    noise += (
        max(predicted, 0.3) ** 2 * max(prior.tuning.step_noise**2, scatter) * (1 + 2 / seen.steps)
    )
    # Wiring and wear can put a resistance far outside the prior. Once known, it must insist.
    own = one.covariance[FAST, FAST]
    unexplained = max((ratio - predicted) ** 2 - 6 * (noise + own), 0.0)
    one.covariance[FAST, FAST] += unexplained if own > 0.1 else min(unexplained, own)
    ekf.update(one, work, ratio - predicted, noise, NO_STATE)


@kernel
def _watch_for_jump(mixture: Mixture, prior: Prior, log_ratio: float, noise: float) -> None:
    """Batteries in parallel divide the resistance, so it shows at once when one comes or goes.

    This is Page's test, for a doubling and for a halving.
    """
    tuning, steps = prior.tuning, mixture.steps
    miss = log_ratio - steps.log_usual
    if steps.count >= LEAST_STEPS and steps.scatter < (LOG_2 / 3) ** 2:
        weight, most = LOG_2 / (steps.scatter + noise), tuning.jump_proof / 2.5  # It takes three.
        steps.doubled = max(steps.doubled + min(weight * (miss - LOG_2 / 2), most), 0.0)
        steps.halved = max(steps.halved + min(weight * (-miss - LOG_2 / 2), most), 0.0)
    if max(steps.doubled, steps.halved) < tuning.jump_proof:
        steps.count = min(steps.count + 1, tuning.usual_steps)
        steps.jumped &= steps.count < tuning.usual_steps
        steps.log_usual += miss / steps.count
        square = min(miss**2, LOG_2**2) if steps.count > 1 else 0.0
        steps.scatter += (square - steps.scatter) / steps.count
        return

    size, factor = 0.5 if steps.doubled > steps.halved else 2.0, math.exp(miss)
    steps.count = steps.doubled = steps.halved = 0.0
    steps.jumped = True
    for one in mixture.hypotheses:
        for index in FAST, SLOW:
            ekf.scale(one, index, factor, (factor * one.mean[index] * tuning.resize_sigma) ** 2)
    if abs(miss) < LOG_3:  # More is a joint. And one may work loose, but seldom mends itself.
        changes.suppose_resized(mixture, prior, size, tuning.jump_odds * size**2)
