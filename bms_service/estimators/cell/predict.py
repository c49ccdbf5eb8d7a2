"""A hypothesis's time update over a charge bin."""

import math

from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.hypothesis import (
    CAPACITY,
    CURVE,
    DEPTH,
    ERROR,
    FAST,
    HYSTERESIS,
    KNOTS,
    LAG,
    OFFSET,
    RELAXATION,
    SLOW,
    STEP,
    TOP,
    Hypothesis,
)
from bms_service.estimators.cell.prior import Prior
from bms_service.estimators.counting.counter import Bin
from bms_service.jit import Record, kernel

LITHIUM_WALK, STEP_WALK = 0.002, 0.001
"""Lost lithium moves the capacity and the graphite step together, and the step wanders too."""


@kernel
def predict(one: Hypothesis, prior: Prior, model: Record, seen: Bin, count_variance: float) -> None:
    x, p, tuning = one.mean, one.covariance, prior.tuning
    moved, days = seen.moved, seen.hours / 24
    x[DEPTH] += seen.charge
    ekf.add(one, DEPTH, OFFSET, -seen.hours)
    p[DEPTH, DEPTH] += count_variance
    keep = math.exp(-moved / tuning.error_span - days)
    ekf.scale(one, ERROR, keep, 1 - keep**2)
    if p[RELAXATION, RELAXATION] > 0:
        fading = math.exp(-3600 * seen.hours / model.tau_s[2])
        ekf.scale(one, RELAXATION, fading * (p[RELAXATION, RELAXATION] > 1e-10), 0.0)

    wear = moved + 0.2 * days  # A cell ages at rest too.
    p[OFFSET, OFFSET] += tuning.offset_walk**2 * days
    p[TOP, TOP] += tuning.count_walk**2 * wear
    p[FAST, FAST] += (tuning.resistance_walk * x[FAST]) ** 2 * wear
    p[SLOW, SLOW] += (tuning.resistance_walk * x[SLOW]) ** 2 * wear
    p[CAPACITY, CAPACITY] += tuning.capacity_walk**2 * wear
    p[STEP, STEP] += STEP_WALK**2 * wear
    for i in CAPACITY, STEP:
        for k in CAPACITY, STEP:
            p[i, k] += LITHIUM_WALK**2 * wear


@kernel
def forget_curve(one: Hypothesis, prior: Prior, keep: float) -> None:
    """Let the learned curve drift back towards the profile's."""
    for i in range(KNOTS):
        ekf.scale(one, CURVE + i, keep, 0.0)
    for i in range(KNOTS):
        for k in range(KNOTS):
            one.covariance[CURVE + i, CURVE + k] += (1 - keep**2) * prior.curve_covariance[i, k]


@kernel
def bound(one: Hypothesis) -> None:
    """Keep each state where it has a meaning, whatever the input was."""
    x = one.mean
    excess = x[DEPTH] - x[CAPACITY] - 0.02
    if excess > 0:  # Whichever of the two is less certain gives way.
        p = one.covariance
        x[CAPACITY] += excess * p[CAPACITY, CAPACITY] / (p[CAPACITY, CAPACITY] + p[DEPTH, DEPTH])
    x[CAPACITY] = min(max(x[CAPACITY], 0.1), 3.0)
    x[DEPTH] = min(max(x[DEPTH], -0.05), x[CAPACITY] + 0.02)
    x[STEP] = min(max(x[STEP], -0.2 * x[CAPACITY]), 0.6 * x[CAPACITY])
    x[OFFSET] = min(max(x[OFFSET], -0.5), 0.5)
    x[FAST] = min(max(x[FAST], 0.05), 100.0)
    x[SLOW] = min(max(x[SLOW], 0.05), 100.0)
    x[HYSTERESIS] = min(max(x[HYSTERESIS], 0.0), 5.0)
    x[LAG] = min(max(x[LAG], -0.05), 1.0)
