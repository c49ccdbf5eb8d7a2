"""One hypothesis about the cell: the state of an EKF, and the algebra on it.

Charge is in rated capacities, and current in C.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import kernel
from bms_service.records import Floats, Struct

DEPTH = 0  # The charge below full.
ERROR = 1  # The model's passing voltage error, in standard deviations.
RELAXATION = 2  # Volts left over from load that was not seen.
TOP = 3  # The depth at which this cell stands when its string is full.
# A sensor fault must teach nothing to the states from here on.
FAST = 4  # The scale on the profile's series resistor and fastest RC pair...
SLOW = 5  # ...and on its two slow pairs.
HYSTERESIS = 6  # The scale on the profile's.
LAG = 7  # Hours of the slow current by which the electrodes' surface leads the count.
CAPACITY = 8
STEP = 9  # The depth of the graphite step, in LFP.
CURVE = 10  # The OCV's departure from the profile's at each knot, in standard deviations.
KNOTS = 13
OFFSET = CURVE + KNOTS  # Measured minus true current.
SIZE = OFFSET + 1

Singles = NDArray[np.float32]


class Hypothesis(Struct):
    log_weight: float
    weight: float
    mean: Annotated[Floats, SIZE]
    covariance: Annotated[Singles, SIZE, SIZE]


class Workspace(Struct):
    sensitivity: Annotated[Floats, SIZE]  # H: the measurement's derivative by each state.
    cross: Annotated[Singles, SIZE]  # P H'


@kernel
def reset(one: Hypothesis, index: int, mean: float, sigma: float) -> None:
    """Forget what was known of one state."""
    for other in range(SIZE):
        one.covariance[index, other] = one.covariance[other, index] = 0.0
    one.mean[index], one.covariance[index, index] = mean, sigma**2


@kernel
def scale(one: Hypothesis, index: int, keep: float, variance: float) -> None:
    """x[index] <- keep x[index] + noise"""
    p = one.covariance
    own = keep**2 * p[index, index] + variance
    for k in range(SIZE):
        p[index, k] = p[k, index] = keep * p[index, k]
    p[index, index] = own
    one.mean[index] *= keep


@kernel
def add(one: Hypothesis, index: int, source: int, share: float) -> None:
    """x[index] <- x[index] + share x[source]"""
    p = one.covariance
    own = p[index, index] + share * (2 * p[index, source] + share * p[source, source])
    for k in range(SIZE):
        p[index, k] = p[k, index] = p[index, k] + share * p[source, k]
    p[index, index] = max(own, 0.0)
    one.mean[index] += share * one.mean[source]


@kernel
def clear(work: Workspace) -> None:
    for k in range(SIZE):
        work.sensitivity[k] = 0.0


@kernel
def update(
    one: Hypothesis, work: Workspace, innovation: float, noise: float, held: int, occam: float
) -> float:
    """Correct by one measurement, whose derivatives are in `work`. Returns its log likelihood.

    Errors have heavy tails: an outlier pulls no harder than one of 2.5 sigmas (Huber), and the
    likelihood is Student's. States from `held` on keep their mean and variance (Schmidt).
    `occam` is the share of the likelihood's penalty on a vague prediction that is charged.
    """
    p, h, cross = one.covariance, work.sensitivity, work.cross
    for k in range(SIZE):
        cross[k] = 0.0
    for i in range(SIZE):
        if h[i] != 0:
            share = np.float32(h[i])
            for k in range(SIZE):
                cross[k] += share * p[i, k]
    variance = 0.0
    for k in range(SIZE):
        variance += h[k] * cross[k]
    variance = max(variance, 0.0) + noise
    likelihood = -0.5 * occam * math.log(variance) - 2.5 * math.log1p(
        innovation**2 / (4 * variance)
    )

    root = 1 / math.sqrt(max(variance, math.sqrt(variance) * abs(innovation) / 2.5))
    for k in range(SIZE):
        cross[k] *= np.float32(root)
    for i in range(held):
        gain = cross[i]
        one.mean[i] += gain * root * innovation
        for k in range(SIZE):
            p[i, k] -= gain * cross[k]
    for i in range(held, SIZE):
        for k in range(held):
            p[i, k] = p[k, i]
    return likelihood


@kernel
def measure(one: Hypothesis, work: Workspace, index: int, value: float, sigma: float) -> float:
    """Correct by a measurement of one state itself."""
    clear(work)
    work.sensitivity[index] = 1.0
    return update(one, work, value - one.mean[index], sigma**2, SIZE, 1.0)


@kernel
def sigma_of(one: Hypothesis, index: int) -> float:
    return math.sqrt(max(one.covariance[index, index], 0.0))
