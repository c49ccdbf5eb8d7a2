"""A hypothesis's own OCV curve: the profile's, stretched to its capacity, plus a departure."""

import math

from bms_service.cell.circuit import lookup, ocv
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    CURVE,
    GAIN,
    KNOTS,
    STEP,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import Record, kernel

STEP_REACH = 0.08
"""The graphite step is over this far above its middle."""
LOWER_BEND = 0.4
"""Only below this does LFP's curve show its capacity. The slope of a plateau is no measure."""
POINTS, REACH = 24, 4.0
"""The grid of `locate`, and how many sigmas it spans either way."""


@kernel
def position(one: Hypothesis, prior: Prior, depth: float) -> tuple[float, float, float, float]:
    """Where a depth lies on the profile's curve, with derivatives by depth, capacity and step.

    In LFP the graphite step moves towards full as lithium is lost. So the curve below it keeps
    its length in charge, and the upper plateau gives way.
    """
    capacity = one.mean[CAPACITY]
    if prior.step_soc == 0:
        return 1 - depth / capacity, -1 / capacity, depth / capacity**2, 0.0
    below = capacity - one.mean[STEP]
    stretch = prior.step_soc / below
    joint_depth = max(capacity - (prior.step_soc + STEP_REACH) / stretch, 0.02)
    if depth >= joint_depth:
        soc = (capacity - depth) * stretch
        return soc, -stretch, (stretch - soc / below) * (soc < LOWER_BEND), soc / below
    slope = max(1 - (capacity - joint_depth) * stretch, 0.01) / joint_depth
    return 1 - depth * slope, -slope, 0.0, 0.0


@kernel
def knot(soc: float) -> tuple[int, float]:
    """The state of the knot below this SoC, and how far it is to the next."""
    soc = min(soc, 1.0) if soc > 0 else 0.0
    along = (KNOTS - 1) * (soc + math.sqrt(soc)) / 2
    left = min(int(along), KNOTS - 2)
    return CURVE + left, along - left


@kernel
def learned_ocv(one: Hypothesis, model: Record, soc: float) -> float:
    """Level above full, and falling on below empty, so that a count that has run out is refuted."""
    left, along = knot(soc)
    departure = one.mean[left] + along * (one.mean[left + 1] - one.mean[left])
    profile_v = ocv(model, min(max(soc, 0.0), 1.0)) + 3 * model.full_v * min(soc, 0.0)
    return float(profile_v + departure * lookup(model.ocv_sigma_v, soc))


@kernel
def curve_variance(one: Hypothesis, model: Record, soc: float) -> float:
    """Of the voltage that is read at rest at this SoC, from what is unlearned of curve and gain."""
    p, (left, along) = one.covariance, knot(soc)
    sigma_v, ocv_v = lookup(model.ocv_sigma_v, soc), lookup(model.ocv_v, soc)
    own = (1 - along) * p[left, left] + along * p[left + 1, left + 1]
    shared = (1 - along) * p[left, GAIN] + along * p[left + 1, GAIN]
    variance = sigma_v**2 * own + 2 * sigma_v * ocv_v * shared + ocv_v**2 * p[GAIN, GAIN]
    return float(max(variance, 0.0))


@kernel
def locate(
    one: Hypothesis, model: Record, soc: float, sigma: float, rest_v: float, noise: float
) -> tuple[float, float, float]:
    """Narrow a wide spread of SoC by an OCV, with Bayes' rule on a grid, which no bend misleads.

    Returns the mean, the sigma, and the likelihood of that voltage.
    """
    high = min(max(soc + REACH * sigma, 1 / POINTS), 1.0)
    low = min(max(soc - REACH * sigma, 0.0), high - min(REACH * sigma, 1 / POINTS))
    width, mass, total, first, second = (high - low) / POINTS, 0.0, 1e-300, 0.0, 0.0
    below_v = learned_ocv(one, model, low)
    for point in range(POINTS):
        middle = low + (point + 0.5) * width
        above_v = learned_ocv(one, model, middle + width / 2)
        variance = noise + (above_v - below_v) ** 2 / 4 + lookup(model.residual_v, middle) ** 2
        variance += curve_variance(one, model, middle) + 1e-8
        weight = student(middle - soc, sigma**2)
        mass += weight
        weight *= student(rest_v - (above_v + below_v) / 2, variance)
        total, first, second = total + weight, first + weight * middle, second + weight * middle**2
        below_v = above_v
    mean = first / total
    return mean, math.sqrt(max(second / total - mean**2, 0.0) + width**2 / 4), total / mass


@kernel
def student(error: float, variance: float) -> float:
    """The density of an error with heavy tails, up to a factor."""
    return (1 + error**2 / (7 * variance)) ** -4 / math.sqrt(variance)
