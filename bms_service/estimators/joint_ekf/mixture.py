"""A Gaussian sum of hypotheses about one cell, and their weights."""

import math
from typing import Annotated

from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.hypothesis import CAPACITY, DEPTH, OFFSET, Hypothesis, Singles
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.prior import HYPOTHESES
from bms_service.jit import kernel
from bms_service.records import Rows, Struct

NEGLIGIBLE, NEGLIGIBLE_CHANGE = 2e-5, 1e-6
"""A hypothesis of less weight is dropped. Only a start, or a supposed change, takes its place."""
BANDS = 30
SPARED = 3.0
"""The most, in log likelihood, that a wide prior on the offset can have cost."""
LEAST_RESIZE = 0.15
"""A smaller change of the capacity is left to the ordinary hypotheses."""
UNSEEN_CURRENT, RESIZED = 1, 2


class Conditions(Struct):
    """What all the hypotheses share of the cell's recent past."""

    temperature_c: float
    cold_row: int  # These four are the `temperature_weights` of the bin.
    warm_row: int
    of_cold: float
    of_warm: float
    hysteresis: float  # -1 after discharge to +1 after charge.
    unsettled: float  # 1 between the branches of hysteresis, and 0 once it has long been on one.
    skin: float  # Lead-acid's surface charge: 1 after a charge, and fading as charge is drawn.
    misfit: float  # The recent variance of the voltage error, over what was expected.
    offset: float  # The mean of all the hypotheses.
    idle_hours: float  # At rest, and of those...
    steady_hours: float  # ...since the voltage was last far from...
    steady_v: float  # ...this.
    counted_hours: float  # Since the last full charge.
    offset_held: float  # The charge that must move, after a long gap, before the offset is taught.
    passed: float  # The charge since the curve was last started afresh.
    novelty: float  # 1 if the bin can show anything of the capacity, and 0 at rest.
    held_capacity: float  # The share of that lesson which earlier visits have already taught.


class Steps(Struct):
    """The resistance that bins with steps of the load have shown, over the profile's."""

    count: float
    log_usual: float
    scatter: float  # The variance of its logarithm.
    doubled: float  # The log likelihood ratio of each.
    halved: float
    jumped: bool  # One of them has lately been proven.


class Mixture(Struct):
    anchored: bool  # There has been a full charge to count from.
    settled: bool  # What is being learned rests on a known offset, and stands.
    emptied: bool  # A discharge has been counted to the cut-off.
    closures: int  # Unbroken counts from one full charge to the next.
    best: int  # The likeliest hypothesis that supposes no change.
    depth: float  # The weighted mean.
    deepest: float  # The greatest depth of late.
    gap_variance: float  # What gaps have added to the count since the last full charge.
    fault_charge: float  # What the present sensor fault may have hidden.
    unforgotten: float  # The share of the curve's memory that has passed since it was last aged.
    roughness: float  # A factor on the count's variance.
    untried_hours: float  # Since sudden changes were last supposed.
    overruled: float  # By how much the voltage has lately overruled the count...
    agreed_hours: float  # ...and over how long that may have gathered.
    closed_capacity: float  # As it was believed at the last full charge.
    # What has just been found, until `review` has acted on it:
    lost: bool  # The count was overruled by too much.
    swapped: bool  # And a working cell proved fuller, which no unseen load explains.
    retracted: bool  # What was counted since the last full charge is wrong.
    resized: float  # The factor by which the capacity has jumped, or 0.
    steps: Steps
    past: Conditions
    visits: Annotated[Singles, BANDS]  # How often each band of depth has been cycled through.
    memory: Learned  # From an earlier run, if its capacity is not 0.
    hypotheses: Annotated[Rows[Hypothesis], HYPOTHESES]


@kernel
def weigh(
    mixture: Mixture,
    evidence: float,
    vagueness: float,
    change_evidence: float,
    change_vagueness: float,
) -> None:
    """Bayes' rule on the last measurement, with each likelihood raised to the power `evidence`.

    `vagueness` is the share of the penalty on a vague prediction that is charged. A hypothesis
    that supposes a change has the second pair.
    """
    best = mixture.hypotheses[mixture.best]
    for one in mixture.hypotheses:
        if one.weight == 0:
            continue
        better, vaguer = one.log_fit - best.log_fit, (one.log_variance - best.log_variance) / 2
        if not one.change:
            one.log_weight += evidence * (better - vagueness * vaguer)
        elif mixture.past.offset_held <= 0:  # After a gap, nothing is a sign of change.
            gain = change_evidence * (better - change_vagueness * vaguer)
            if one.change == RESIZED:
                # At much the same size, it would gain only by fitting the model's errors again.
                apart = abs(one.mean[CAPACITY] / best.mean[CAPACITY] - 1) > LEAST_RESIZE
                gain = mixture.past.novelty * (gain if apart else min(gain, 0.0))
            one.log_weight += gain


@kernel
def spare_any_sensor(mixture: Mixture) -> None:
    """Call it after weighing evidence on the offset, and before `normalise`.

    One wide Gaussian for all sensors would lose to the right narrow one, whatever its capacity. So
    it is given the mean gain of the hypotheses that do have a kind of sensor.
    """
    before = after = 0.0
    for one in mixture.hypotheses:
        if one.weight > 0 and not (one.any_sensor or one.change):
            before, after = before + one.weight, after + math.exp(one.log_weight)
    for one in mixture.hypotheses:
        if one.weight > 0 and one.any_sensor and after > 0:
            one.log_weight = min(math.log(one.weight * after / before), one.log_weight + SPARED)


@kernel
def normalise(mixture: Mixture) -> None:
    """Turn the log weights into weights. If none is finite, the mean depth is NaN."""
    highest, total = -math.inf, 0.0
    for one in mixture.hypotheses:
        if not math.isfinite(one.log_weight + one.mean[DEPTH] + one.covariance[DEPTH, DEPTH]):
            one.log_weight = -math.inf
        highest = max(highest, one.log_weight)
    for one in mixture.hypotheses:
        alive = one.log_weight - highest > math.log(NEGLIGIBLE_CHANGE if one.change else NEGLIGIBLE)
        one.weight = math.exp(one.log_weight - highest) if alive else 0.0
        total += one.weight
    mixture.past.offset, mixture.depth, most = 0.0, 0.0 if total > 0 else math.nan, -1.0
    shift = highest + math.log(total)
    for index in range(HYPOTHESES):
        one = mixture.hypotheses[index]
        if one.weight == 0:
            one.log_weight, one.change = -math.inf, 0
            continue
        one.weight, one.log_weight = one.weight / total, one.log_weight - shift
        mixture.past.offset += one.weight * one.mean[OFFSET]
        mixture.depth += one.weight * one.mean[DEPTH]
        standing = 0.0 if one.change else one.weight
        if standing > most:
            mixture.best, most = index, standing


@kernel
def merge(mixture: Mixture) -> None:
    """Fold together the hypotheses that have come to agree, which saves stepping them."""
    for first in range(HYPOTHESES):
        one = mixture.hypotheses[first]
        for second in range(first):
            other = mixture.hypotheses[second]
            if min(one.weight, other.weight) > 0 and _agree(one, other):
                ekf.absorb(other, one)
                one.log_weight, one.weight = -math.inf, 0.0


@kernel
def _agree(one: Hypothesis, other: Hypothesis) -> bool:
    for index in CAPACITY, OFFSET, DEPTH:
        a, b = one.covariance[index, index], other.covariance[index, index]
        if (one.mean[index] - other.mean[index]) ** 2 > min(a, b) / 4 or max(a, b) > 2 * min(a, b):
            return False
    return one.change == other.change


@kernel
def moments(mixture: Mixture, index: int) -> tuple[float, float]:
    """The mean and standard deviation of one state, if no unproven change has happened."""
    total = mean = square = 0.0
    for one in mixture.hypotheses:
        if one.weight > 0 and not one.change:
            total += one.weight
            mean += one.weight * one.mean[index]
            square += one.weight * (one.mean[index] ** 2 + one.covariance[index, index])
    return mean / total, math.sqrt(max(square / total - (mean / total) ** 2, 0.0))
