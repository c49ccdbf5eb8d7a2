"""Sum a cell's estimators up as a `Learned` record, and start them again from one."""

import math

from bms_service.cell.circuit import lookup, resistances
from bms_service.estimators.health import account, figures, forecast, readings
from bms_service.estimators.health.account import LEVEL, RETENTION
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf import review
from bms_service.estimators.joint_ekf.curve import learned_ocv, position
from bms_service.estimators.joint_ekf.gauge import KNOWN_OFFSET_C
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    CURVE,
    FAST,
    KNOTS,
    SLOW,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.prior import KNOT_SOC, Prior
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel

FADE_REACH = 0.02
"""Either side of a fade that was stored with no interval."""


@kernel
def remember(
    learned: Learned, gauge: Gauge, slow: Slow, priors: Priors, model: Record, ageing: Ageing
) -> None:
    """Fill a zeroed record, for a cell that has started."""
    known, mixture, rated_ah = gauge.known, slow.mixture, model.capacity_ah
    best, (r0, r1, r2, r3) = mixture.hypotheses[mixture.best], resistances(model, 0.5, 25.0)
    learned.anchored, learned.curve_learned = mixture.anchored, gauge.curve_learned
    learned.capacity_measured = ageing.capacity_ah > 0
    if learned.capacity_measured or learned.curve_learned:
        learned.capacity_ah = (
            ageing.capacity_ah if ageing.capacity_ah > 0 else best.mean[CAPACITY] * rated_ah
        )
        learned.capacity_sigma_ah = known.capacity_sigma * rated_ah
        learned.step_ah = known.step * rated_ah * (priors.cell.step_soc > 0)
    learned.deepest_ah, learned.discharged_ah = mixture.deepest * rated_ah, ageing.cycles * rated_ah
    if known.offset_sigma < KNOWN_OFFSET_C:
        learned.offset_a, learned.offset_sigma_a = (
            known.offset * rated_ah,
            known.offset_sigma * rated_ah,
        )
    if known.fast_sigma < review.KNOWN_SCALE * known.fast:
        learned.fast_ohm, learned.slow_ohm = known.fast * (r0 + r1), known.slow * (r2 + r3)
    learned.resistance_growth = slow.health.curve.resistance_growth
    learned.usual_load_a = slow.health.usual.rate * rated_ah
    for k in range(KNOTS):
        learned.ocv_v[k] = learned_ocv(best, model, KNOT_SOC[k])
        learned.ocv_sigma_v[k] = lookup(model.ocv_sigma_v, KNOT_SOC[k]) * ekf.sigma_of(
            best, CURVE + k
        )
    if ageing.soh > 0:
        learned.deliverable_ah = ageing.soh * rated_ah
        learned.deliverable_low_ah = ageing.soh_low * rated_ah
        learned.deliverable_high_ah = ageing.soh_high * rated_ah
    learned.voltage_gain = best.mean[ekf.GAIN]
    if slow.health.account.readings:
        learned.retention = math.exp(slow.health.account.mean[RETENTION])
    if ageing.fade_ratio_high > 0:
        learned.fade_low, learned.fade_high = ageing.fade_ratio_low, ageing.fade_ratio_high
    learned.cycles_left = ageing.cycles_left if ageing.cycles_left > 0 else 0.0


@kernel
def resume(gauge: Gauge, slow: Slow, priors: Priors, model: Record, ageing: Ageing) -> None:
    """Set up zeroed estimators from the mixture's memory, which is all 0 for a new cell.

    The mixture itself takes its part at `gauge.start`.
    """
    learned, health = slow.mixture.memory, slow.health
    per_ah = 1 / model.capacity_ah
    figures.forget(ageing)
    ageing.capacity_ah = learned.capacity_ah if learned.capacity_measured else math.nan
    ageing.counting_capacity_ah = learned.capacity_ah or model.capacity_ah
    ageing.counting_capacity_sigma_ah = priors.cell.capacity_sigma * model.capacity_ah
    ageing.resistance_growth_ratio = learned.resistance_growth or math.nan
    health.curve.resistance_growth, health.curve.resistance_scale = learned.resistance_growth, 1.0
    ageing.cycles = health.cycles = health.age = slow.reviewed_age = learned.discharged_ah * per_ah
    health.usual.rate, health.usual.temperature_c = learned.usual_load_a * per_ah, 25.0
    gauge.curve_learned = learned.curve_learned
    if priors.cell.learns:
        gauge.learning = review.waiting_for(gauge, learned.anchored)

    readings.open_account(health)
    books, tuning, retention = health.account, priors.health.tuning, learned.retention or 1.0
    if learned.retention > 0:
        fade = ageing.fade_ratio = max(1 - retention, 0.0)
        ageing.fade_ratio_low = (
            learned.fade_low if learned.fade_high else max(fade - FADE_REACH, 0.0)
        )
        ageing.fade_ratio_high = learned.fade_high or fade + FADE_REACH
        books.mean[RETENTION] = books.counted_retention = slow.followed = math.log(retention)
        books.readings = slow.readings = 1
        doubt = ((ageing.fade_ratio_high - fade) / (2 * retention)) ** 2
        books.covariance[RETENTION, RETENTION] = doubt
    if learned.deliverable_ah > 0:
        ageing.soh, ageing.soh_low = (
            learned.deliverable_ah * per_ah,
            learned.deliverable_low_ah * per_ah,
        )
        ageing.soh_high = learned.deliverable_high_ah * per_ah
        books.mean[LEVEL], books.carried = math.log(ageing.soh / retention), True
        # What was stored is level times retention, so their errors are opposed.
        p, sigma = books.covariance, (ageing.soh_high - ageing.soh_low) / (4 * ageing.soh)
        p[LEVEL, LEVEL] = sigma**2 + p[RETENTION, RETENTION]
        p[LEVEL, RETENTION] = p[RETENTION, LEVEL] = -p[RETENTION, RETENTION]
        health.longest = learned.deepest_ah * per_ah
        if learned.retention > 0 and learned.cycles_left > 0 and ageing.soh > forecast.END_OF_LIFE:
            ageing.cycles_left, health.trend.cycles = learned.cycles_left, health.cycles
            forecast.resume(health.trend, tuning, retention, ageing)
        forecast.report(health.trend, tuning, priors.health.fade, ageing)
    account.copy(health.closed, books)


@kernel
def ocv_at(one: Hypothesis, prior: Prior, model: Record, soc: float) -> float:
    """A hypothesis's OCV at a true SoC."""
    return learned_ocv(one, model, position(one, prior, (1 - soc) * one.mean[CAPACITY])[0])


@kernel
def lay_out(own: Record, slow: Slow, prior: Prior, model: Record) -> None:
    """Write the learned circuit into a copy of the profile's model, for another SoC estimator."""
    best, points = slow.mixture.hypotheses[slow.mixture.best], len(own.ocv_v)
    for point in range(points):
        below_v = own.ocv_v[point - 1] + 1e-5 if point else 0.0
        own.ocv_v[point] = max(ocv_at(best, prior, model, point / (points - 1)), below_v)
    for point in range(len(own.ocv_sigma_v)):
        index = CURVE + min(int(KNOTS * point / len(own.ocv_sigma_v)), KNOTS - 1)
        own.ocv_sigma_v[point] = model.ocv_sigma_v[point] * min(
            max(ekf.sigma_of(best, index), 0.3), 1.0
        )
    for row in range(model.temperatures):
        for point in range(model.resistance_ohm.shape[1]):
            for k in range(4):
                scale = best.mean[FAST if k < 2 else SLOW]
                own.resistance_ohm[row, point, k] = scale * model.resistance_ohm[row, point, k]
    own.resistance_sigma = min(model.resistance_sigma, 0.3)
