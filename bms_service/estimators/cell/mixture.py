"""A Gaussian sum of hypotheses about one cell, stepped once for each charge bin.

Weights follow the evidence. A hypothesis that is ruled out or merged is dropped until the
next start or anchor.
"""

import math
from typing import Annotated

from bms_service.cell.circuit import resistances, step_hysteresis
from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.hypothesis import (
    CAPACITY,
    DEPTH,
    ERROR,
    OFFSET,
    RELAXATION,
    SLOW,
    Hypothesis,
    Singles,
    Workspace,
)
from bms_service.estimators.cell.learned import Learned
from bms_service.estimators.cell.predict import bound, forget_curve, predict
from bms_service.estimators.cell.prior import HYPOTHESES, Prior
from bms_service.estimators.cell.voltage import Conditions, weigh_steps, weigh_voltage
from bms_service.estimators.counting.counter import Bin
from bms_service.jit import Record, kernel
from bms_service.records import Rows, Struct

NEGLIGIBLE = math.log(1e-6)
"""A hypothesis of less weight is dropped."""
BAND, BANDS = 0.05, 30
ANCHORED_SIGMA = 0.03
"""While the depth is known this well, it is a count from full."""
CURVE_MEMORY, UNLEARNED_MEMORY = 300.0, 4.0
"""The charge over which a learned curve is forgotten, and the same with `learn = false`."""
ANSWERED = 0.5
"""Steps of current must explain this share of the voltage's own steps, to measure resistance."""
FIT_REACH_C = 4.0
MISFIT_CHARGE = 0.1
"""The size of the model's error is followed over this much charge."""


class Mixture(Struct):
    anchored: bool  # There has been a full charge to count from.
    settled: bool  # What is being learned rests on a known offset, and stands.
    closures: int  # Unbroken counts from one full charge to the next.
    breaks: int  # Counts since the last closure that a long gap has broken.
    best: int
    depth: float  # The weighted mean.
    deepest: float  # The greatest depth of late.
    gap_variance: float  # What gaps have added to the count since the last full charge.
    fault_charge: float  # What the present sensor fault may have hidden.
    unforgotten: float  # Charge since the curve was last aged.
    roughness: float  # How much more variance the count has than the tuning says, as a share.
    last_miss: float  # Of the count at the last closure, in sigmas.
    cycle_capacity: float  # As it was believed at the last full charge.
    past: Conditions
    visits: Annotated[Singles, BANDS]  # How often each band of depth has been cycled through.
    memory: Learned  # From an earlier run, if its capacity is not 0.
    work: Workspace
    hypotheses: Annotated[Rows[Hypothesis], HYPOTHESES]


@kernel
def take_bin(mixture: Mixture, prior: Prior, model: Record, seen: Bin, readable: bool) -> None:
    """Count the bin's charge and, if it is `readable`, weigh its voltage."""
    past, tuning = mixture.past, prior.tuning
    charge = seen.charge - past.offset * seen.hours
    past.hysteresis = step_hysteresis(model, past.hysteresis, -charge)
    settling = math.exp(-seen.moved / (2 * model.hysteresis_span))
    past.unsettled = max(1 - abs(past.hysteresis), past.unsettled * settling)
    past.counted_hours += seen.hours
    past.offset_held -= seen.moved

    # A fault errs one way, so what it hides adds up in step.
    variance = seen.fault_charge * (seen.fault_charge + 2 * mixture.fault_charge)
    variance += seen.count_variance + prior.charge_loss**2 * max(-charge, 0.0)
    variance += (1 + mixture.roughness) * tuning.count_walk**2 * seen.moved
    mixture.fault_charge = (mixture.fault_charge + seen.fault_charge) * (seen.fault_charge > 0)

    # The model errs alike in every cycle, so a depth that is visited again is little news.
    band = min(max(int(mixture.depth / BAND), 0), BANDS - 1)
    evidence = tuning.evidence / (1 + mixture.visits[band]) ** tuning.repeat_power
    if prior.step_soc > 0 and not prior.fitted:  # On a plateau, only a count can size the cell.
        evidence /= 1 + mixture.gap_variance / (2 * ANCHORED_SIGMA) ** 2
    if prior.fitted:  # A fit's small errors hold only at the temperatures that it saw.
        evidence /= 1 + (max(model.temperature_c[0] - past.temperature_c, 0.0) / FIT_REACH_C) ** 2
    mixture.visits[band] += seen.moved / (2 * BAND)

    kept = prior.learns or mixture.memory.curve_learned
    mixture.unforgotten += seen.moved / (CURVE_MEMORY if kept else UNLEARNED_MEMORY)
    # Noise in the current makes steps that the voltage does not answer.
    answered = seen.step_voltage**2 > ANSWERED * seen.step_square * (
        seen.step_fast + seen.step_slow
    )
    # Near empty, a step of current also moves the voltage along the knee.
    stepped = answered and not seen.suspect
    stepped &= mixture.depth < 0.85 * mixture.hypotheses[mixture.best].mean[CAPACITY]
    misfit = 0.0
    for one in mixture.hypotheses:
        if one.weight == 0:
            continue
        predict(one, prior, model, seen, variance)
        if mixture.unforgotten > 0.05:
            forget_curve(one, prior, math.exp(-mixture.unforgotten))
        if readable:
            if stepped:
                weigh_steps(one, mixture.work, prior, seen)
            likelihood = weigh_voltage(one, mixture.work, prior, model, past, seen)
            one.log_weight += evidence * (not seen.suspect) * likelihood
            misfit += one.weight * one.mean[ERROR] ** 2
        bound(one)
    mixture.unforgotten *= mixture.unforgotten <= 0.05
    if readable:
        share = min(seen.moved / MISFIT_CHARGE, 1.0)
        past.misfit = min(max(past.misfit * (1 + share * (misfit - 1)), 1.0), 100.0)
    _merge(mixture)
    normalise(mixture)
    mixture.deepest -= seen.moved / CURVE_MEMORY / 2
    if mixture.anchored and ekf.sigma_of(mixture.hypotheses[mixture.best], DEPTH) < ANCHORED_SIGMA:
        mixture.deepest = max(mixture.deepest, mixture.depth)


@kernel
def normalise(mixture: Mixture) -> None:
    """Turn the log weights into weights. If none is finite, the mean depth is NaN."""
    highest, total = -math.inf, 0.0
    for index in range(HYPOTHESES):
        one = mixture.hypotheses[index]
        if not math.isfinite(one.log_weight + one.mean[DEPTH] + one.covariance[DEPTH, DEPTH]):
            one.log_weight = -math.inf
        if one.log_weight > highest:
            mixture.best, highest = index, one.log_weight
    for one in mixture.hypotheses:
        one.log_weight -= highest
        if not one.log_weight > NEGLIGIBLE:
            one.log_weight = -math.inf
        one.weight = math.exp(one.log_weight)
        total += one.weight
    mixture.past.offset, mixture.depth = 0.0, 0.0 if total > 0 else math.nan
    for one in mixture.hypotheses:
        if one.weight > 0:
            one.weight /= total
            mixture.past.offset += one.weight * one.mean[OFFSET]
            mixture.depth += one.weight * one.mean[DEPTH]


@kernel
def _merge(mixture: Mixture) -> None:
    """Fold together the hypotheses that have come to agree, which saves stepping them."""
    for first in range(HYPOTHESES):
        one = mixture.hypotheses[first]
        for second in range(first * (one.weight > 0)):
            other = mixture.hypotheses[second]
            if other.weight > 0 and _agree(one, other):
                kept, dropped = (one, other) if one.weight > other.weight else (other, one)
                kept.log_weight += math.log1p(dropped.weight / kept.weight)
                dropped.log_weight, dropped.weight = -math.inf, 0.0
                break


@kernel
def _agree(one: Hypothesis, other: Hypothesis) -> bool:
    for index in CAPACITY, OFFSET, DEPTH:
        a, b = one.covariance[index, index], other.covariance[index, index]
        if (one.mean[index] - other.mean[index]) ** 2 > min(a, b) / 4 or max(a, b) > 2 * min(a, b):
            return False
    return True


@kernel
def forget_load(mixture: Mixture, model: Record, soc: float, rate_sigma: float) -> None:
    """The slow RC pairs may carry this much more or less than the counter has them."""
    _, _, r2, r3 = resistances(model, soc, mixture.past.temperature_c)
    for one in mixture.hypotheses:
        sigma_v = one.mean[SLOW] * (r2 / 2 + r3) * model.capacity_ah * rate_sigma
        one.covariance[RELAXATION, RELAXATION] += sigma_v**2


@kernel
def moments(mixture: Mixture, index: int) -> tuple[float, float]:
    """The mean and standard deviation of one state."""
    mean = square = 0.0
    for one in mixture.hypotheses:
        if one.weight > 0:
            mean += one.weight * one.mean[index]
            square += one.weight * (one.mean[index] ** 2 + one.covariance[index, index])
    return mean, math.sqrt(max(square - mean**2, 0.0))
