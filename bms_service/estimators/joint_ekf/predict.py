"""A hypothesis's time update over a bin."""

import math

from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    CURVE,
    DEPTH,
    ERROR,
    FAST,
    GAIN,
    GASSING,
    HYSTERESIS,
    KNOTS,
    LAG,
    OFFSET,
    RELAXATION,
    SKIN,
    SLOW,
    STEP,
    TOP,
    UNSEEN,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import Record, kernel

RANGES = (
    (CAPACITY, 0.1, 4.0),
    (OFFSET, -0.5, 0.5),
    (UNSEEN, -0.5, 0.5),
    (GASSING, -0.01, 0.1),
    (GAIN, -0.03, 0.03),
    (FAST, 0.05, 100.0),
    (SLOW, 0.05, 100.0),
    (HYSTERESIS, 0.0, 5.0),
    (SKIN, 0.0, 2.0),
    (LAG, -0.05, 1.0),
)
"""Where each state has a meaning."""
OVERRUN = 0.05
"""The count may pass full by this much, and empty by half of it."""


@kernel
def predict(one: Hypothesis, prior: Prior, model: Record, seen: Bin, count_variance: float) -> None:
    x, p, tuning = one.mean, one.covariance, prior.tuning
    days = seen.hours / 24
    x[DEPTH] += seen.charge
    p[DEPTH, DEPTH] += count_variance
    ekf.add(one, DEPTH, OFFSET, -seen.read_hours)
    ekf.add(one, DEPTH, UNSEEN, seen.hours)
    if seen.gassing > 0:
        ekf.add(one, DEPTH, GASSING, seen.gassing * seen.hours)

    keep = math.exp(-seen.moved / tuning.error_span - days / tuning.error_days)
    ekf.scale(one, ERROR, keep, 1 - keep**2)
    if p[RELAXATION, RELAXATION] > 1e-10:
        ekf.scale(one, RELAXATION, math.exp(-3600 * seen.hours / model.tau_s[2]), 0.0)

    # An unseen load varies as any does. What stays of it for long passes into the offset.
    if abs(x[UNSEEN]) > tuning.unseen_alarm_c / 10:
        share = seen.read_hours / 24 / tuning.unseen_days
        ekf.add(one, OFFSET, UNSEEN, -share)
        ekf.scale(one, UNSEEN, 1 - share, (tuning.unseen_walk * x[UNSEEN]) ** 2 * days)
    if not seen.idle:  # At rest, a change of the offset would show in the reading.
        p[OFFSET, OFFSET] += tuning.offset_walk**2 * days

    cycles = seen.moved + tuning.cycles_per_day * days
    p[TOP, TOP] += tuning.count_walk**2 * cycles
    p[FAST, FAST] += (tuning.resistance_walk * x[FAST]) ** 2 * cycles
    p[SLOW, SLOW] += (tuning.resistance_walk * x[SLOW]) ** 2 * cycles
    p[CAPACITY, CAPACITY] += tuning.capacity_walk**2 * cycles
    for i in CAPACITY, STEP:
        for k in CAPACITY, STEP:
            p[i, k] += tuning.lithium_walk**2 * cycles


@kernel
def forget_curve(one: Hypothesis, prior: Prior, keep: float) -> None:
    """Let the learned curve drift back towards the profile's."""
    for i in range(KNOTS):
        ekf.scale(one, CURVE + i, keep, 0.0)
    for i in range(KNOTS):
        for k in range(KNOTS):
            one.covariance[CURVE + i, CURVE + k] += (1 - keep**2) * prior.curve_covariance[i, k]


@kernel
def limit(one: Hypothesis) -> None:
    """Keep each state where it has a meaning, whatever the input was."""
    x, p = one.mean, one.covariance
    excess = x[DEPTH] - x[CAPACITY] - OVERRUN / 2
    if excess > 0:  # Whichever of the two is less certain gives way.
        x[CAPACITY] += excess * p[CAPACITY, CAPACITY] / (p[CAPACITY, CAPACITY] + p[DEPTH, DEPTH])
    for index, low, high in RANGES:
        x[index] = min(max(x[index], low), high)
    x[DEPTH] = min(max(x[DEPTH], -OVERRUN), x[CAPACITY] + OVERRUN / 2)
    x[STEP] = min(max(x[STEP], -0.2 * x[CAPACITY]), 0.6 * x[CAPACITY])
