"""One hypothesis about the cell: the state of an EKF, and the algebra on it.

Charge is in rated capacities, and current in C.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import kernel
from bms_service.records import Floats, Struct

KNOTS = 13
(
    DEPTH,  # The charge below full.
    ERROR,  # The model's correlated voltage error, in standard deviations.
    RELAXATION,  # Volts left over from load that was not seen.
    TOP,  # The depth at which this cell stands when its string is full.
    # A sensor fault must teach nothing to the states from here on.
    FAST,  # The scale on the profile's series resistor and fastest RC pair...
    SLOW,  # ...and on its two slow pairs.
    HYSTERESIS,  # The scale on the profile's.
    SKIN,  # The volts by which lead-acid stands high just after a charge.
    LAG,  # Hours of the slow current by which the electrodes' surface leads the count.
    OFFSET,  # Measured minus true current.
    UNSEEN,  # Current that passes no sensor, self-discharge included.
    GASSING,  # Charging current that stores nothing, for each unit of a bin's `gassing`.
    GAIN,  # The voltmeter reads high by this share.
    CAPACITY,
    STEP,  # The depth of the graphite step, in LFP.
    CURVE,  # The OCV's departure from the profile's at each knot, in standard deviations.
) = range(16)
SIZE = CURVE + KNOTS
NO_STATE = -1

Singles = NDArray[np.float32]


class Hypothesis(Struct):
    log_weight: float
    weight: float
    change: int  # The sudden change that it supposes and that is not yet proven, or 0.
    any_sensor: bool  # It stands for all kinds of sensor, and so takes no part in their contest.
    log_fit: float  # Of the last measurement: the log likelihood is this less half...
    log_variance: float  # ...of this.
    mean: Annotated[Floats, SIZE]
    covariance: Annotated[Singles, SIZE, SIZE]


class Workspace(Struct):
    """Scratch, which no result outlasts."""

    outlier_sigmas: float
    sensitivity: Annotated[Floats, SIZE]  # H: the measurement's derivative by each state.
    held: Annotated[Singles, SIZE]  # The share of its correction that each state is denied.
    cross: Annotated[Singles, SIZE]  # P H'
    held_cross: Annotated[Singles, SIZE]
    spare: Hypothesis


@kernel
def sigma_of(one: Hypothesis, index: int) -> float:
    return math.sqrt(max(one.covariance[index, index], 0.0))


@kernel
def reset(one: Hypothesis, index: int, mean: float, sigma: float) -> None:
    """Forget what was known of one state."""
    scale(one, index, 0.0, sigma**2)
    one.mean[index] = mean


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
def absorb(one: Hypothesis, other: Hypothesis) -> None:
    """Give `one` the weight, mean and covariance of the two together."""
    x, p, total = one.mean, one.covariance, one.weight + other.weight
    share = other.weight / total
    for i in range(SIZE):
        apart = (1 - share) * (other.mean[i] - x[i])
        for k in range(SIZE):
            spread = apart * (other.mean[k] - x[k])
            p[i, k] += share * (other.covariance[i, k] - p[i, k] + spread)
    for i in range(SIZE):
        x[i] += share * (other.mean[i] - x[i])
    one.weight, one.log_weight = total, math.log(total)


@kernel
def copy(one: Hypothesis, source: Hypothesis) -> None:
    one.weight, one.log_weight, one.change = source.weight, source.log_weight, source.change
    one.any_sensor = False
    for i in range(SIZE):
        one.mean[i] = source.mean[i]
        for k in range(SIZE):
            one.covariance[i, k] = source.covariance[i, k]


@kernel
def clear(work: Workspace, first_held: int) -> None:
    """Begin a measurement, which is to teach nothing to the states from `first_held` on.

    Nor does it teach the voltmeter's gain, unless the caller then says so.
    """
    for k in range(SIZE):
        work.sensitivity[k], work.held[k] = 0.0, k >= first_held
    work.held[GAIN] = 1.0


@kernel
def update(one: Hypothesis, work: Workspace, innovation: float, noise: float, blamed: int) -> None:
    """Correct by one measurement, whose sensitivities are in `work`.

    An outlier pulls no harder than one of `outlier_sigmas` (Huber), unless a state is `blamed`.
    Then the measurement is believed, and that state is taken to have jumped.
    """
    variance = _assess(one, work, innovation, noise, blamed) + noise
    variance = max(variance, math.sqrt(variance) * abs(innovation) / work.outlier_sigmas)
    _correct(one, work, innovation / variance, 1 / variance)


@kernel
def measure(one: Hypothesis, work: Workspace, index: int, value: float, sigma: float) -> None:
    """Correct by a measurement of one state itself."""
    clear(work, SIZE)
    work.sensitivity[index] = 1.0
    update(one, work, value - one.mean[index], sigma**2, NO_STATE)


@kernel
def confine(one: Hypothesis, work: Workspace, low: float, high: float, softness: float) -> None:
    """Cut the 95 % interval of H x to lie between these distances from its mean.

    Unlike a measurement, a bound adds nothing when it is repeated. No sigma falls below
    `softness`, and a far miss is blamed on the depth.
    """
    variance = _assess(one, work, min(max(low, 0.0), high), softness**2, DEPTH) + 1e-12
    reach = 2 * math.sqrt(variance)
    low, high = low - softness, high + softness
    if low > -reach or high < reach:
        width = min(reach, high) - max(-reach, low)
        one.log_fit += math.log(max(width / (2 * reach), 0.5))  # The share that was possible.
        width = max(width, min(2 * reach, 4 * softness, high - low))
        middle = min(max(0.0, low + width / 2), high - width / 2)
        _correct(one, work, middle / variance, (variance - (width / 4) ** 2) / variance**2)


@kernel
def project(one: Hypothesis, work: Workspace) -> float:
    """Work out P H', and return H P H'."""
    h, cross = work.sensitivity, work.cross
    for k in range(SIZE):
        cross[k] = 0.0
    for i in range(SIZE):
        if h[i] != 0:
            share = np.float32(h[i])
            for k in range(SIZE):
                cross[k] += share * one.covariance[i, k]
    variance = 0.0
    for k in range(SIZE):
        variance += h[k] * cross[k]
    return max(variance, 0.0)


@kernel
def _assess(
    one: Hypothesis, work: Workspace, innovation: float, noise: float, blamed: int
) -> float:
    """Note the likelihood, by Student's t with four degrees of freedom. Returns H P H'."""
    predicted = project(one, work)
    variance = predicted + noise
    one.log_fit = -2.5 * math.log1p(innovation**2 / (4 * variance))
    one.log_variance = math.log(variance)
    unexplained = innovation**2 - 4 * variance
    if blamed == NO_STATE or unexplained <= 0:
        return predicted
    one.covariance[blamed, blamed] += unexplained / work.sensitivity[blamed] ** 2
    return project(one, work)


@kernel
def _correct(one: Hypothesis, work: Workspace, pull: float, shrink: float) -> None:
    """x += pull P H' and P -= shrink P H' H P, less what is held (a partial Schmidt update)."""
    cross, held = work.cross, work.held_cross
    for k in range(SIZE):
        held[k] = work.held[k] * cross[k]
        one.mean[k] += pull * (cross[k] - held[k])
    for i in range(SIZE):
        whole, denied = np.float32(shrink * cross[i]), np.float32(shrink * held[i])
        for k in range(SIZE):
            one.covariance[i, k] -= whole * cross[k] - denied * held[k]
