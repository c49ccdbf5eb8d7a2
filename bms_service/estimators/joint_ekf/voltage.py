"""Correct a hypothesis by the voltage of a bin.

The prediction is the circuit of cell/circuit.py, with a learned scale on each term. The model's own
error is a state: taken for white noise it would average out, and the interval would shrink to
nothing about a wrong value.
"""

import math
from typing import NamedTuple

from bms_service.cell.circuit import lookup, weighted_resistances
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.curve import (
    curve_variance,
    knot,
    learned_ocv,
    locate,
    position,
)
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    CURVE,
    DEPTH,
    ERROR,
    FAST,
    GAIN,
    GASSING,
    HYSTERESIS,
    LAG,
    NO_STATE,
    OFFSET,
    RELAXATION,
    SIZE,
    SKIN,
    SLOW,
    STEP,
    UNSEEN,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.mixture import RESIZED, Conditions
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import Record, kernel

PLACING = (DEPTH, LAG, CAPACITY, STEP)
"""The states that say where on its curve the cell is."""
NODES = ((-2.857, 0.011257), (-1.3556, 0.222076), (1.3556, 0.222076), (2.857, 0.011257))
"""Gauss-Hermite quadrature of five points, without the middle one."""
BISECTIONS = 7


class Reading(NamedTuple):
    """A bin as one hypothesis sees it."""

    soc: float  # Where on the profile's curve the cell is expected to be...
    sigma: float
    gradient: tuple[float, float, float, float]  # ...and its derivative by each of PLACING.
    fast_v: float  # The profile's drops, its hysteresis and its rise on charge.
    slow_v: float
    branch_v: float
    rise_v: float
    drop_v: float  # With the learned scales, as is the drop at 1C.
    drop_v_per_c: float
    rest_v: float  # The OCV that the voltage implies.
    variance: float  # Of that OCV's correlated error...
    noise: float  # ...and of the error that a current which was not wholly seen gives it.


@kernel
def read(one: Hypothesis, prior: Prior, model: Record, past: Conditions, seen: Bin) -> Reading:
    x, p, tuning = one.mean, one.covariance, prior.tuning
    depth = x[DEPTH] - (seen.charge - x[OFFSET] * seen.read_hours) / 2
    # Through the resistance, an offset only shifts the voltage, as an error of the curve does.
    offset = (x[OFFSET] if prior.fitted else past.offset) - x[UNSEEN]
    slow_rate = seen.rc_rate[2] - offset

    soc, by_depth, by_capacity, by_step = position(one, prior, depth + x[LAG] * slow_rate)
    gradient = (by_depth, by_depth * slow_rate, by_capacity, by_step)
    spread = tuning.least_spread**2
    for i, row in enumerate(PLACING):
        for k, column in enumerate(PLACING):
            spread += gradient[i] * gradient[k] * p[row, column]

    weights = past.cold_row, past.warm_row, past.of_cold, past.of_warm
    r0, r1, r2, r3 = weighted_resistances(model, soc, weights)
    fast_v = model.capacity_ah * (r0 * (seen.rate - offset) + r1 * (seen.rc_rate[0] - offset))
    slow_v = model.capacity_ah * (r2 * (seen.rc_rate[1] - offset) + r3 * slow_rate)
    drop_v, hysteresis_v = x[FAST] * fast_v + x[SLOW] * slow_v, lookup(model.hysteresis_v, soc)
    drop_v_per_c = model.capacity_ah * (x[FAST] * (r0 + r1) + x[SLOW] * (r2 + r3))
    branch_v, rise_v = hysteresis_v * past.hysteresis, lookup(model.charging_v, soc) * seen.charging
    rest_v = seen.voltage_v * (1 - x[GAIN]) + drop_v - x[HYSTERESIS] * branch_v - rise_v

    chill = max(25 - past.temperature_c, 0.0)
    warmer = max(past.temperature_c - model.temperature_c[model.temperatures - 1], 0.0)
    drop_share = tuning.error_drop**2 + (tuning.error_chill * chill) ** 2
    variance = (
        drop_share * (drop_v**2 + (2 * x[SLOW] * slow_v) ** 2)
        + (tuning.error_hysteresis * hysteresis_v * past.unsettled) ** 2
        + (tuning.error_warm * warmer * model.full_v) ** 2
        + (rise_v / 2) ** 2
        + (tuning.error_skin * past.skin) ** 2 * (x[SKIN] ** 2 + tuning.skin_v**2)
    )
    unknown_rate = seen.scatter + (seen.fault_charge / seen.hours) ** 2
    unknown_v = tuning.noise_scatter * model.capacity_ah * (x[FAST] * r1 + x[SLOW] * r2)
    return Reading(
        soc,
        math.sqrt(max(spread, 1e-6)),
        gradient,
        fast_v,
        slow_v,
        branch_v,
        rise_v,
        drop_v,
        drop_v_per_c,
        rest_v - x[RELAXATION] - x[SKIN] * past.skin,
        variance,
        unknown_rate * unknown_v**2 + 1e-7,
    )


@kernel
def weigh_voltage(
    one: Hypothesis, prior: Prior, model: Record, past: Conditions, seen: Bin, now: Reading
) -> None:
    """The EKF's update, linearised about where this voltage itself puts the cell."""
    x, tuning, work = one.mean, prior.tuning, prior.work
    soc, sigma = now.soc, now.sigma
    ocv_v, slope, bend = _linearise(one, model, soc, sigma)
    variance = past.misfit * _rest_variance(one, prior, now)
    bent = bend > tuning.bent_share * (variance + lookup(model.residual_v, soc) ** 2)
    if bent and sigma > tuning.wide_sigma:
        soc, sigma, _ = locate(one, model, soc, sigma, now.rest_v, variance)
        ocv_v, slope, bend = _linearise(one, model, soc, sigma)

    residual_v, curve_v = lookup(model.residual_v, soc), lookup(model.ocv_sigma_v, soc)
    correlated_variance = (
        now.variance
        + (tuning.error_residual * residual_v) ** 2
        + (tuning.error_curve * curve_v) ** 2
        + tuning.error_bend**2 * bend
        + (_cold_soc(prior, model, past) * slope) ** 2
    )
    noise = (tuning.noise_residual * residual_v) ** 2 + (tuning.noise_drop * now.drop_v) ** 2 + bend
    noise *= (
        1 + tuning.first_bin_hours / seen.hours + (past.steady_hours / tuning.noise_rest_hours) ** 2
    )
    noise += now.noise

    _begin(one, prior, past, seen, now, slope)
    h, (left, along) = work.sensitivity, knot(soc)
    h[left], h[left + 1] = (1 - along) * curve_v, along * curve_v
    h[FAST], h[SLOW], h[HYSTERESIS] = -now.fast_v, -now.slow_v, now.branch_v
    h[RELAXATION], h[SKIN], h[GAIN] = 1.0, past.skin, ocv_v
    h[OFFSET] = now.drop_v_per_c if prior.fitted else 0.0
    h[ERROR] = math.sqrt(past.misfit * correlated_variance)
    predicted_v = ocv_v + slope * (now.soc - soc) + h[ERROR] * x[ERROR]
    ekf.update(one, work, now.rest_v - predicted_v, noise, NO_STATE)


@kernel
def bound_by_voltage(
    one: Hypothesis, prior: Prior, model: Record, past: Conditions, seen: Bin, now: Reading
) -> None:
    """Keep the SoC where this voltage is possible: on a plateau it is neither full nor empty."""
    tuning = prior.tuning
    variance = past.misfit * _rest_variance(one, prior, now)
    low, high = -1.0, 2.0
    lowest, highest = max(now.soc - 2 * now.sigma, 0.0), min(now.soc + 2 * now.sigma, 1.0)
    # A charge can lift the voltage far above any circuit's.
    charging = past.offset - min(seen.rate, seen.rc_rate[1], seen.rc_rate[2]) > tuning.resting_c
    if not charging and _rules_out(one, prior, model, now.rest_v, variance, lowest) > 0:
        low, high = _edge(one, prior, model, now.rest_v, variance, lowest, 1.0), 1.0
    if _rules_out(one, prior, model, now.rest_v, variance, highest) < 0:
        high = _edge(one, prior, model, now.rest_v, variance, highest, -1.0)
        high += tuning.bound_sigmas * _cold_soc(prior, model, past)
    low = min(low, high - 2 * tuning.bound_sigma)
    _begin(one, prior, past, seen, now, 1.0)
    ekf.confine(one, prior.work, low - now.soc, high - now.soc, tuning.bound_sigma)


@kernel
def _rules_out(
    one: Hypothesis, prior: Prior, model: Record, rest_v: float, variance: float, soc: float
) -> float:
    """+1 if the OCV is too high for this SoC, -1 if it is too low, and else 0."""
    variance += curve_variance(one, model, soc) + lookup(model.residual_v, soc) ** 2
    error_v = rest_v - learned_ocv(one, model, soc)
    if error_v**2 < prior.tuning.bound_sigmas**2 * variance:
        return 0.0
    return math.copysign(1.0, error_v)


@kernel
def _edge(
    one: Hypothesis,
    prior: Prior,
    model: Record,
    rest_v: float,
    variance: float,
    ruled_out: float,
    side: float,
) -> float:
    """The nearest SoC to one that is ruled out, above it (+1) or below (-1), that is not."""
    allowed = max(side, 0.0)
    for _ in range(BISECTIONS):
        middle = (ruled_out + allowed) / 2
        if _rules_out(one, prior, model, rest_v, variance, middle) == side:
            ruled_out = middle
        else:
            allowed = middle
    return ruled_out


@kernel
def _begin(
    one: Hypothesis, prior: Prior, past: Conditions, seen: Bin, now: Reading, slope: float
) -> None:
    """Begin a measurement of the cell's place on its curve."""
    work = prior.work
    ekf.clear(work, FAST if seen.suspect else SIZE)
    if not seen.suspect:
        held = 1 - past.novelty if one.change == RESIZED else past.held_capacity
        work.held[CAPACITY] = work.held[STEP] = held
        # The first cycles show the gain. Later it would only soak up the errors of the curve.
        work.held[GAIN] = 1 - past.novelty / (1 + (past.passed / prior.tuning.gain_charge) ** 3)
    if seen.idle:
        for k in range(CURVE, SIZE):
            work.held[k] = 1.0
    if past.offset_held > 0:
        work.held[OFFSET] = work.held[GASSING] = 1.0
    for i, index in enumerate(PLACING):
        work.sensitivity[index] = slope * now.gradient[i]


@kernel
def _rest_variance(one: Hypothesis, prior: Prior, now: Reading) -> float:
    """Of the implied OCV, with what is unlearned of the circuit."""
    p = one.covariance
    return float(
        now.variance
        + now.noise
        + (prior.tuning.bound_drop * now.drop_v) ** 2
        + now.fast_v**2 * p[FAST, FAST]
        + now.slow_v**2 * p[SLOW, SLOW]
        + now.branch_v**2 * p[HYSTERESIS, HYSTERESIS]
        + p[RELAXATION, RELAXATION]
    )


@kernel
def _cold_soc(prior: Prior, model: Record, past: Conditions) -> float:
    """The sigma of the SoC that the cold strands, below the profile's temperatures."""
    return float(prior.tuning.error_cold * max(model.temperature_c[0] - past.temperature_c, 0.0))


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
