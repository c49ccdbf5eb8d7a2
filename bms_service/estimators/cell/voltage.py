"""Correct a hypothesis by the voltage of a charge bin.

The prediction is the circuit of cell/circuit.py, with a learned scale on each term. The model's own
error is a state: taken for white noise it would average out, and the interval would shrink to
nothing about a wrong value.
"""

import math

from bms_service.cell.circuit import circuit_voltage, lookup, ocv, resistances, soc_at
from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.curve import knot, learned_ocv, position, student
from bms_service.estimators.cell.hypothesis import (
    CAPACITY,
    DEPTH,
    ERROR,
    FAST,
    HYSTERESIS,
    LAG,
    OFFSET,
    RELAXATION,
    SIZE,
    SLOW,
    STEP,
    Hypothesis,
    Workspace,
)
from bms_service.estimators.cell.prior import Prior
from bms_service.estimators.counting.counter import Bin
from bms_service.jit import Record, kernel
from bms_service.records import Struct

PLACING = (DEPTH, LAG, CAPACITY, STEP)
"""The states that say where on its curve the cell is."""
NODES = ((-2.857, 0.011257), (-1.3556, 0.222076), (1.3556, 0.222076), (2.857, 0.011257))
"""Gauss-Hermite quadrature of five points, without the middle one."""
GRID = 24
LEAST_SPREAD = 0.004
"""A bin spans about this much SoC, however well its place is known."""
LOST_SIGMAS, LOST_CHARGE = 3.0, 0.2
"""A voltage that is this far off, while this much charge moves, is no error of the model's."""
STALE_HOURS = 48.0
"""This long after a full charge, the count is as likely to be at fault as the capacity."""


class Conditions(Struct):
    """What all the hypotheses share of the cell's recent past."""

    temperature_c: float
    hysteresis: float  # -1 after discharge to +1 after charge.
    unsettled: float  # 1 between the branches of hysteresis, and 0 once it has long been on one.
    misfit: float  # The recent variance of the voltage error, over what was expected.
    offset: float  # The mean of all the hypotheses.
    counted_hours: float  # Since the last full charge.
    offset_held: float  # The charge that must move, after a long gap, before the offset is taught.


@kernel
def weigh_voltage(
    one: Hypothesis, work: Workspace, prior: Prior, model: Record, past: Conditions, seen: Bin
) -> float:
    """Correct by the bin's mean voltage. Returns the log likelihood."""
    x, p, h, tuning = one.mean, one.covariance, work.sensitivity, prior.tuning
    depth = x[DEPTH] - (seen.charge - x[OFFSET] * seen.hours) / 2
    # Through the resistance, an offset only shifts the voltage, as an error of the curve does.
    offset = x[OFFSET] if prior.fitted else past.offset
    slow_rate = seen.rc_rate[2] - offset

    # Where on the curve the cell is, and how surely.
    expected, by_depth, by_capacity, by_step = position(one, prior, depth + x[LAG] * slow_rate)
    gradient = (by_depth, by_depth * slow_rate, by_capacity, by_step)
    spread = LEAST_SPREAD**2
    for i in range(4):
        for k in range(4):
            spread += gradient[i] * gradient[k] * p[PLACING[i], PLACING[k]]
    soc, sigma = expected, math.sqrt(max(spread, 1e-6))

    # The voltage beside the OCV.
    r0, r1, r2, r3 = resistances(model, soc, past.temperature_c)
    fast_v = model.capacity_ah * (r0 * (seen.rate - offset) + r1 * (seen.rc_rate[0] - offset))
    slow_v = model.capacity_ah * (r2 * (seen.rc_rate[1] - offset) + r3 * slow_rate)
    drop_v, hysteresis_v = x[FAST] * fast_v + x[SLOW] * slow_v, lookup(model.hysteresis_v, soc)
    branch_v, rise_v = hysteresis_v * past.hysteresis, lookup(model.charging_v, soc) * seen.charging
    beside_v = circuit_voltage(x[RELAXATION], x[HYSTERESIS] * branch_v, rise_v, drop_v)

    if sigma > tuning.wide_sigma:
        variance = (0.3 * drop_v) ** 2 + p[RELAXATION, RELAXATION] + hysteresis_v**2 + rise_v**2
        soc, sigma = _narrow(
            one, model, soc, sigma, seen.voltage_v - beside_v, past.misfit * variance
        )
    ocv_v, slope, bend = _linearise(one, model, soc, sigma)

    # The model's error: the part that lasts, and the part that is new in each bin.
    residual_v, curve_v = lookup(model.residual_v, soc), lookup(model.ocv_sigma_v, soc)
    colder = max(model.temperature_c[0] - past.temperature_c, 0.0)
    warmer = max(past.temperature_c - model.temperature_c[model.temperatures - 1], 0.0)
    drop_share = math.hypot(tuning.error_drop, tuning.error_chill * max(25 - past.temperature_c, 0))
    lasting = (
        (tuning.error_residual * residual_v) ** 2
        + drop_share**2 * (drop_v**2 + (2 * x[SLOW] * slow_v) ** 2)
        + (tuning.error_hysteresis * hysteresis_v * past.unsettled) ** 2
        + tuning.error_bend**2 * bend
        + (tuning.error_curve * curve_v) ** 2
        + (tuning.error_warm * warmer * model.full_v) ** 2
        + (rise_v / 2) ** 2
        + (tuning.error_cold * colder * slope) ** 2
    )
    noise = (tuning.noise_residual * residual_v) ** 2 + (tuning.noise_drop * drop_v) ** 2 + bend
    noise *= 1 + 0.003 / seen.hours  # A bin of a few seconds averages less.
    unseen = seen.scatter + (seen.fault_charge / seen.hours) ** 2
    noise += unseen * (0.6 * model.capacity_ah * (x[FAST] * r1 + x[SLOW] * r2)) ** 2 + 1e-7

    ekf.clear(work)
    for i in range(4):
        h[PLACING[i]] = slope * gradient[i]
    left, along = knot(soc)
    h[left], h[left + 1] = (1 - along) * curve_v, along * curve_v
    h[FAST], h[SLOW], h[HYSTERESIS], h[RELAXATION] = -fast_v, -slow_v, branch_v, 1.0
    h[OFFSET] = prior.fitted * model.capacity_ah * (x[FAST] * (r0 + r1) + x[SLOW] * (r2 + r3))
    h[ERROR] = math.sqrt(past.misfit * lasting)
    error_v = seen.voltage_v - ocv_v - beside_v
    innovation_v = error_v - slope * (expected - soc) - h[ERROR] * x[ERROR]
    held = FAST if seen.suspect else OFFSET if past.offset_held > 0 else SIZE
    likelihood = ekf.update(one, work, innovation_v, noise, held, tuning.occam)

    excess_v = abs(error_v) - LOST_SIGMAS * math.sqrt(lasting + noise + (slope * sigma) ** 2)
    if excess_v > 0:
        implied = soc_at(model, ocv(model, max(soc, 0.0)) + math.copysign(excess_v, error_v))
        _reopen(one, past, seen, depth, implied - soc)
    return likelihood


@kernel
def _linearise(
    one: Hypothesis, model: Record, soc: float, sigma: float
) -> tuple[float, float, float]:
    """The OCV's mean and slope over a spread of SoC, and the variance that the line leaves."""
    centre_v = learned_ocv(one, model, soc)
    shift_v = slope = square = 0.0
    for node, weight in NODES:
        node_v = learned_ocv(one, model, soc + sigma * node) - centre_v
        shift_v += weight * node_v
        slope += weight * node * node_v / sigma
        square += weight * node_v**2
    return centre_v + shift_v, slope, max(square - shift_v**2 - (slope * sigma) ** 2, 0.0)


@kernel
def _narrow(
    one: Hypothesis, model: Record, soc: float, sigma: float, rest_v: float, noise: float
) -> tuple[float, float]:
    """The part of a wide spread of SoC that this voltage allows, by Bayes' rule on a grid."""
    high = min(max(soc + 3 * sigma, 0.1), 1.0)
    low = min(max(soc - 3 * sigma, 0.0), high - 0.1)
    width, total, first, second = (high - low) / GRID, 1e-300, 0.0, 0.0
    below_v = learned_ocv(one, model, low)
    for point in range(GRID):
        middle = low + (point + 0.5) * width
        above_v = learned_ocv(one, model, middle + width / 2)
        variance = noise + (above_v - below_v) ** 2 / 4 + lookup(model.residual_v, middle) ** 2
        variance += lookup(model.ocv_sigma_v, middle) ** 2 + 1e-8
        weight = student(rest_v - (above_v + below_v) / 2, variance) * student(
            middle - soc, sigma**2
        )
        total, first, second = total + weight, first + weight * middle, second + weight * middle**2
        below_v = above_v
    mean = first / total
    return mean, math.sqrt(max(second / total - mean**2, 0.0) + width**2 / 4)


@kernel
def _reopen(one: Hypothesis, past: Conditions, seen: Bin, depth: float, miss: float) -> None:
    """The voltage rules this SoC out, so widen whichever of count and capacity may be wrong."""
    p = one.covariance
    variance = min(miss**2, 0.1) * min((seen.moved + 0.02 * seen.hours) / LOST_CHARGE, 1.0)
    stale = past.counted_hours / (past.counted_hours + STALE_HOURS)
    if depth < 0.3 or seen.suspect:  # Near full, no capacity explains it.
        stale = 1.0
    p[DEPTH, DEPTH] += stale * variance
    p[OFFSET, OFFSET] += stale * variance / (past.counted_hours + 2 * STALE_HOURS) ** 2
    p[CAPACITY, CAPACITY] += (1 - stale) * variance


@kernel
def weigh_steps(one: Hypothesis, work: Workspace, prior: Prior, seen: Bin) -> None:
    """Correct the resistances by how the voltage answered the bin's steps of current."""
    x, total, own = one.mean, seen.step_fast + seen.step_slow, one.covariance[FAST, FAST]
    ekf.clear(work)
    work.sensitivity[FAST], work.sensitivity[SLOW] = seen.step_fast / total, seen.step_slow / total
    predicted = (x[FAST] * seen.step_fast + x[SLOW] * seen.step_slow) / total
    miss = seen.step_voltage / total - predicted
    noise = (prior.tuning.step_noise * max(predicted, 0.3)) ** 2 * (1 + 2 / seen.steps)
    noise += 0.003**2 / total  # A cheap voltmeter's steps.
    # Wiring and wear can put a resistance far outside the prior. Once known, it must insist.
    unexplained = max(miss**2 - 6 * (noise + own), 0.0)
    one.covariance[FAST, FAST] += unexplained if own > 0.1 else min(unexplained, own)
    ekf.update(one, work, miss, noise, OFFSET, 1.0)
