"""Decide what the slow estimators have shown, and fill the figures of capacity and health."""

import math

from bms_service.estimators.cell import landmarks, posterior
from bms_service.estimators.cell.hypothesis import CAPACITY
from bms_service.estimators.health import forecast, level
from bms_service.estimators.signals import Ageing
from bms_service.estimators.state import Gauge, Priors, Slow
from bms_service.jit import Record, kernel

OFF, NEEDS_FULL_CHARGE, NEEDS_DISCHARGE, NEEDS_SENSOR_FIX, _, UP_TO_DATE = range(6)
KNOWN_SCALE = 0.1
"""The relative sigma below which the resistance is reported."""
LEARNED_DEPTH = 0.25
"""The curve is the cell's own once a discharge from full has gone this deep."""
MEASURED_WIDTH = 0.22
"""On LFP's plateau the capacity is only the prior's, until its interval is this narrow."""
FIRST_CYCLES, FIRST_S = 1.5, 7 * 86400.0
"""The resistance that growth is measured from is that after so many cycles, or so long."""


@kernel
def review(
    gauge: Gauge,
    slow: Slow,
    priors: Priors,
    model: Record,
    ageing: Ageing,
    ended: bool,
    faulty: bool,
) -> None:
    """Called after every bin. `ended` says that a discharge has."""
    known, health, mixture = gauge.known, slow.health, slow.mixture
    ageing.cycles = health.cycles
    ageing.counting_capacity_ah = known.capacity * model.capacity_ah
    ageing.counting_capacity_sigma_ah = known.capacity_sigma * model.capacity_ah
    if priors.cell.learns:
        gauge.curve_learned |= not health.discharging and mixture.deepest > LEARNED_DEPTH
        waiting = NEEDS_DISCHARGE if mixture.anchored else NEEDS_FULL_CHARGE
        gauge.learning = (
            NEEDS_SENSOR_FIX if faulty else UP_TO_DATE if gauge.curve_learned else waiting
        )

    if known.fast_sigma < KNOWN_SCALE * known.fast and not faulty:
        if slow.first_fast == 0 and (health.cycles > FIRST_CYCLES or health.time_s > FIRST_S):
            slow.first_fast = known.fast / (health.curve.resistance_growth or 1.0)
        if slow.first_fast > 0:
            growth = known.fast / slow.first_fast
            # The scale also takes up the tables' error from SoC to SoC, which a cycle evens out.
            share = 0.02 if ageing.resistance_growth_ratio > 0 else 1.0
            health.curve.resistance_growth += share * (growth - health.curve.resistance_growth)
            ageing.resistance_growth_ratio = health.curve.resistance_growth

    cycles = 1.0 if health.tracker.readings else 0.05  # A first discharge shows as it goes.
    overdue = health.time_s > slow.reviewed_s + 86400
    overdue |= health.cycles > slow.reviewed_cycles + cycles
    if ended or overdue or health.delivered > ageing.soh or health.tracker.time_s > slow.reviewed_s:
        slow.reviewed_s, slow.reviewed_cycles = health.time_s, health.cycles
        _report(gauge, slow, priors, model, ageing, ended)


@kernel
def _report(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, ageing: Ageing, ended: bool
) -> None:
    known, health, capacity = gauge.known, slow.health, slow.capacity
    posterior.capacity_interval(capacity, known, slow.components, slow.mixture, priors.cell)
    flat = priors.health.plateau
    evident = health.longest > level.EVIDENCE * capacity.middle and (
        slow.mixture.anchored or not flat
    )
    if evident and (level.follows_capacity(health) or health.level.middle == 0):
        level.take_capacity(health, model, capacity, flat)
    level.report(health, ageing)
    if math.isnan(ageing.soh):
        return
    forecast.report(health.tracker, priors.health.fade, ageing)

    implied = ageing.soh / level.deliverable_share(health, model)
    if ended and not level.follows_capacity(health) and implied < known.capacity:
        # Partial cycles hide most fade from the slow estimator, which takes it for the curve's.
        landmarks.shift(slow.mixture, CAPACITY, (implied - known.capacity) / 4)
    narrow = capacity.high - capacity.low < MEASURED_WIDTH * capacity.middle
    if evident and (narrow or not flat or ageing.capacity_ah > 0):
        ageing.capacity_ah = (
            max(capacity.middle, health.delivered, ageing.soh_low) * model.capacity_ah
        )
