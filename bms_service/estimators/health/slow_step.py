"""What happens at the end of each slice: capacity first, then health, then the report."""

import math

import numpy as np

from bms_service.estimators.capacity import learner as capacity
from bms_service.estimators.capacity import meter, rtls, slices, swings
from bms_service.estimators.health import discharge, resistance
from bms_service.estimators.health import learner as health
from bms_service.jit import Record, kernel

# Capacity is unknown, and swings are pooled for SoH, until they are this sure and this long.
EVIDENCE_SIGMA = 0.45
EVIDENCE_SPAN = 0.4
DEEP_SPAN = 0.5
FIRST_SHALLOW_SPAN = 2.0  # Much rests on the first SoH, so with no deep swing it waits for this.
MAX_BIAS = 0.2  # Many swings on a poor OCV do at least this well.
SWING_NOISE = 0.25  # The share of a swing's sigma that changes from one to the next.
UNUSUAL = 1.3
TRUSTED_SIGMA = 0.06  # An RTLS capacity less sure than this leans on what SoH has shown.
CUTOFF_SOC_SIGMA = 0.01
TOO_GOOD = 1.6  # Times the rating. Likelier an offset, until that has been measured.
EVENT_CHANGE = 0.01
RECHARGE = 0.1  # After the cut-off, before it can be reached again.
OFFSET_SURPRISE_C = 0.005  # What was learned with an offset this far out is dropped.

STATE = np.dtype(
    [
        ("started", "?"),
        ("broken", "?"),  # Charge went uncounted just before this sample.
        ("cut_off", "?"),  # This sample reached the cut-off.
        ("emptied", "?"),  # And the cell has not been charged since.
        ("empty_count", "f8"),
        ("counted", "f8"),  # The last charge from full to empty, and how many there have been.
        ("counts", "i8"),
        ("announced", "f8"),  # The capacity of the last event.
        ("reported_cycles", "f8"),
        ("reported_s", "f8"),
        ("scale", resistance.SCALE),
        ("capacity", capacity.LEARNER),
    ],
    align=True,
)
"""All that an ordinary sample touches. The far larger `wear`, a `health.LEARNER`, is kept apart."""


@kernel
def close_slice(state: Record, wear: Record, prior: Record, model: Record, belief: Record) -> bool:
    """Read the open slice. True if it ends the swing."""
    learner = state.capacity
    sums = learner.meter.sums
    learner.piece.hysteresis = belief.hysteresis
    resistance.settle(state.scale, sums.discharged, sums.hours)
    wear.discharge.resistance_scale = state.scale.value
    wear.discharge.resistance_growth = state.scale.growth
    slices.read(learner.piece, learner.meter, model, state.scale)
    state.broken |= not capacity.count_slice(learner, prior.loss)
    wear.cycles = learner.cycles
    if capacity.has_turned(learner) or (learner.idle_slices > 2 and state.broken):
        return True
    add_slice(state, wear, prior, model, belief.full)
    return bool(state.broken or state.cut_off)


@kernel
def add_slice(state: Record, wear: Record, prior: Record, model: Record, full: bool) -> None:
    """Give the slice to the swing, and to the discharge curve; then open the next."""
    learner, curve = state.capacity, wear.discharge
    gauge, piece = learner.meter, learner.piece
    was_discharging, offset_c = learner.swing.direction > 0, learner.offset.rate
    was_unsure = learner.offset.doubt > OFFSET_SURPRISE_C
    capacity.add_slice(learner, model, prior.loss, full)
    if abs(learner.offset.rate - offset_c) > OFFSET_SURPRISE_C:
        capacity.distrust(learner, learner.offset.rate - offset_c)
        if was_unsure:  # Otherwise the sensor has changed, and the past stands.
            health.forget(wear)
    if learner.swing.direction > 0 and not was_discharging:
        curve.size, curve.from_full, curve.load.weight = 0, learner.topped, 0.0
        curve.began_at, curve.began_hours = gauge.opened_at, gauge.hours
        curve.origin = learner.top_count if learner.topped else gauge.opened_at
        curve.doubt = learner.top_doubt if learner.topped else gauge.doubt
    if learner.swing.direction > 0 and piece.moved >= meter.IDLE_CHARGE:
        health.note_load(wear, gauge.sums)
        discharge.add(curve, piece, model, gauge.hours)
    meter.open_slice(gauge)
    if state.broken or gauge.count < state.empty_count - RECHARGE:
        state.emptied = False


@kernel
def end_swing(state: Record, wear: Record, prior: Record, model: Record) -> None:
    """Hand what the swing showed to RTLS and to the UPF."""
    learner = state.capacity
    gauge, swing, reading = learner.meter, learner.swing, wear.reading
    if swing.direction <= 0:
        wear.discharge.size = 0
    elif state.cut_off and learner.topped:
        load, usual = wear.discharge.load, wear.usual
        left = health.stranded(wear, model, load.rate, load.temperature_c)
        weight = 1 / (CUTOFF_SOC_SIGMA**2 + (health.STRANDED_DOUBT * left) ** 2)
        swings.add(swing, left, state.empty_count, gauge.doubt, weight)
        # Under another load or temperature, the cut-off is not where it usually is.
        reading.sigma = abs(left - health.stranded(wear, model, usual.rate, usual.temperature_c))
        state.counted = state.empty_count - learner.top_count
        state.counts += 1
        health.take_count(wear, prior, model, state.counted, gauge.doubt - learner.top_doubt)
    else:
        health.take_indicator(wear, prior, model, gauge.doubt - wear.discharge.doubt)

    deep = swing.span > DEEP_SPAN
    capacity.end_swing(learner, prior.loss)
    sigma = swings.relative_sigma(learner.fresh)
    needed = EVIDENCE_SPAN if wear.tracker.known or deep else FIRST_SHALLOW_SPAN
    if sigma < EVIDENCE_SIGMA and learner.fresh_span > needed and wear.usual.weight > 0:
        reading.soh = rtls.solve(learner.fresh, swings.BETA)
        reading.sigma = reading.soh * min(SWING_NOISE * sigma, health.MAX_SIGMA)
        reading.bias = reading.soh * min(learner.swing_sigma, MAX_BIAS)
        # Swings unlike those that it was calibrated on have another bias.
        unusual = math.sqrt(max(sigma**2 - (UNUSUAL * learner.swing_sigma) ** 2, 0.0))
        unusual = max(unusual, sigma / 2 if state.counts else 0.0)
        health.take_capacity(wear, prior, model, unusual)
        rtls.forget(learner.fresh, 0.0)
        learner.fresh_span = 0.0
    health.remember(wear, model)


@kernel
def report(
    state: Record, wear: Record, ageing: Record, prior: Record, model: Record, ended: bool
) -> bool:
    """Bring `ageing` up to date. The SoC filter gets a new capacity only when a swing has ended."""
    learner = state.capacity
    ageing.cycles = learner.cycles
    ageing.resistance_growth_ratio = state.scale.growth
    stale = learner.cycles > state.reported_cycles + 1 or wear.time_s > state.reported_s + 86400
    if stale or (ended and wear.tracker.time_s == wear.time_s):
        state.reported_cycles, state.reported_s = learner.cycles, wear.time_s
        health.report(wear, prior, ageing)

    found, sigma = capacity.estimate(learner)
    lowest, highest = swings.PLAUSIBLE
    enough = learner.seen_span + learner.swing.span > EVIDENCE_SPAN and sigma < EVIDENCE_SIGMA
    if found > TOO_GOOD and learner.offset.doubt > OFFSET_SURPRISE_C:
        return False
    if not (enough and lowest < found < highest):
        return False
    if wear.rtls_calibration.tied:
        factor, doubt = wear.rtls_calibration.factor, learner.curve_sigma**2
        leaned = found * (1 + (factor - 1) * doubt / (doubt + TRUSTED_SIGMA**2))
        # A guess that the cell was new must not hide which of its peers is the weakest.
        found = min(found, leaned) if wear.tracker.allowance > 0 else leaned
    ageing.capacity_ah = found * model.capacity_ah
    if not ended:
        return False

    # The rating is a prior, which gives way once the capacity is clearly something else.
    variance = max(sigma, min(learner.swing_sigma, MAX_BIAS)) ** 2
    rated_variance = max(prior.rated_sigma**2, (found - 1) ** 2)
    trust = rated_variance / (rated_variance + variance)
    learner.capacity = 1 + trust * (found - 1)
    ageing.counting_capacity_ah = learner.capacity * model.capacity_ah
    ageing.counting_capacity_sigma_ah = math.sqrt(trust * variance) * ageing.counting_capacity_ah
    if abs(found - state.announced) < EVENT_CHANGE * found:
        return False
    state.announced = found
    return True
