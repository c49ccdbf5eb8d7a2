"""Sum a cell's estimators up as a `Learned` record, and start them again from one."""

import math

from bms_service.cell.circuit import lookup, resistances
from bms_service.estimators import ageing as ageing_review
from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.curve import learned_ocv, position
from bms_service.estimators.cell.hypothesis import CAPACITY, CURVE, FAST, KNOTS, SLOW, Hypothesis
from bms_service.estimators.cell.learned import Learned
from bms_service.estimators.cell.prior import KNOT_SOC, Prior
from bms_service.estimators.gauge import KNOWN_OFFSET_C
from bms_service.estimators.health import forecast, readings, tracker
from bms_service.estimators.signals import Ageing
from bms_service.estimators.state import Gauge, Priors, Slow
from bms_service.jit import Record, kernel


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
    if known.fast_sigma < ageing_review.KNOWN_SCALE * known.fast:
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
    learned.retention = slow.health.tracker.retention
    learned.cycles_left = ageing.cycles_left if ageing.cycles_left > 0 else 0.0


@kernel
def resume(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, ageing: Ageing, time_s: float
) -> None:
    """Set up zeroed estimators from the mixture's memory, which is all 0 for a new cell.

    The mixture itself takes its part at `gauge.start`.
    """
    learned, health = slow.mixture.memory, slow.health
    per_ah = 1 / model.capacity_ah
    ageing.capacity_ah = learned.capacity_ah if learned.capacity_measured else math.nan
    ageing.counting_capacity_ah = learned.capacity_ah or model.capacity_ah
    ageing.counting_capacity_sigma_ah = priors.cell.capacity_sigma * model.capacity_ah
    ageing.soh = ageing.soh_low = ageing.soh_high = ageing.fade_ratio = math.nan
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan
    ageing.resistance_growth_ratio = math.nan
    ageing.cycles = health.cycles = slow.reviewed_cycles = learned.discharged_ah * per_ah
    health.time_s = slow.reviewed_s = time_s
    health.usual.temperature_c, health.curve.resistance_scale = 25.0, 1.0
    health.usual.rate = learned.usual_load_a * per_ah
    gauge.curve_learned = learned.curve_learned
    if priors.cell.learns:
        waiting = (
            ageing_review.NEEDS_DISCHARGE if learned.anchored else ageing_review.NEEDS_FULL_CHARGE
        )
        gauge.learning = ageing_review.UP_TO_DATE if gauge.curve_learned else waiting
    if learned.resistance_growth > 0:
        ageing.resistance_growth_ratio = health.curve.resistance_growth = learned.resistance_growth

    retention, soh = learned.retention or 1.0, learned.deliverable_ah * per_ah
    if learned.retention > 0:
        readings.begin(health, priors.health, retention, soh or 1.0)
        ageing.fade_ratio = max(1 - retention, 0.0)
    if soh > 0:
        ageing.soh, ageing.soh_low = soh, learned.deliverable_low_ah * per_ah
        ageing.soh_high = learned.deliverable_high_ah * per_ah
        health.carried.low, health.carried.high = (
            ageing.soh_low / retention,
            ageing.soh_high / retention,
        )
        health.carried.middle, health.carried_at = soh / retention, retention
        health.carried_cycles = health.cycles
    if learned.retention > 0 and learned.cycles_left > 0 and soh > forecast.END_OF_LIFE:
        health.start.b = math.log(forecast.END_OF_LIFE / soh) / learned.cycles_left
        health.start.c = health.start.d = 0.0
        tracker.begin(health.tracker, retention, health.start, tracker.SIBLING_PACE_SIGMA)
        health.tracker.readings = forecast.MIN_READINGS
    if soh > 0:
        forecast.report(health.tracker, priors.health.fade, ageing)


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
