"""A hypothesis's own OCV curve: the profile's, stretched to its capacity, plus a departure."""

import math

from bms_service.cell.circuit import lookup, ocv
from bms_service.estimators.cell.hypothesis import CAPACITY, CURVE, KNOTS, STEP, Hypothesis
from bms_service.estimators.cell.prior import Prior
from bms_service.jit import Record, kernel

STEP_REACH = 0.08
"""The graphite step is over this far above its middle."""
LOWER_BEND = 0.4
"""Only below this does LFP's curve show its capacity. The slope of a plateau is no measure."""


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
def student(error: float, variance: float) -> float:
    """The density of an error with heavy tails, up to a factor."""
    return (1 + error**2 / (7 * variance)) ** -4 / math.sqrt(variance)
