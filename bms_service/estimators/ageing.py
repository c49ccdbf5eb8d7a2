"""The two slow timescales behind one call: capacity by RTLS, then SoH by the UPF.

A sample only adds to sums. The estimators run once a slice of charge, or once a discharge.
"""

import math

import numpy as np

from bms_service.cell.circuit import resistances
from bms_service.cell.profile import Profile
from bms_service.estimators.capacity import learner as capacity
from bms_service.estimators.capacity import meter, offset, rtls, slices, swings
from bms_service.estimators.health import discharge, forecast, indicator_map, resistance
from bms_service.estimators.health import learner as health
from bms_service.jit import Record, kernel

CHARGE_LOSS = {"li-ion": 0.01, "lfp": 0.01, "lead-acid": 0.2}
"""The most of a cycle's charge that the cell itself may lose."""
RATED_SIGMA = 0.1  # Of a real cell's capacity about its rating...
FITTED_SIGMA = 0.03  # ...and about the capacity that a fitted profile found.
REPORT_SIGMA = 0.45  # Capacity, or a first SoH, is unknown while its relative sigma is above this.
READING_SPAN = 0.4  # Swings are pooled to this much charge before SoH takes them.
TRUSTED_SIGMA = 0.06  # An RTLS capacity less sure than this leans on what SoH has shown.
MAX_BIAS = 0.2  # Many swings on a poor OCV do at least this well.
EVENT_CHANGE = 0.01
EMPTY_MARGIN = 0.004  # Of the cut-off: a tester stops at it, and a sensor may read just above.
PULSE = 2.5  # Times the usual load. A stronger pulse that touches the cut-off is not the end.
RECHARGE = 0.1  # After the cut-off, before it can be reached again.
OFFSET_SURPRISE_C = 0.005  # What was learned with an offset this far out is dropped.

PRIOR = np.dtype(
    [("loss", "f8"), ("rated_sigma", "f8"), ("fade", forecast.FADE), ("indicator_map", indicator_map.MAP)], align=True
)
STATE = np.dtype(
    [
        ("started", "?"),
        ("emptied", "?"),
        ("empty_count", "f8"),
        ("counted", "f8"),  # The last charge from full to empty.
        ("counts", "i8"),
        ("announced", "f8"),  # The capacity of the last event.
        ("reported_cycles", "f8"),
        ("reported_s", "f8"),
        ("capacity", capacity.LEARNER),
        ("health", health.LEARNER),
    ],
    align=True,
)


def build_prior(profile: Profile, model: Record) -> Record:
    """Lay out what the profile says about ageing for the kernels."""
    prior = np.zeros(1, PRIOR)[0]
    prior["loss"] = CHARGE_LOSS[profile.chemistry]
    fitted = profile.origin == "fitted" and math.isclose(
        profile.capacity_ah or 0.0, model["capacity_ah"], rel_tol=FITTED_SIGMA
    )
    prior["rated_sigma"] = FITTED_SIGMA if fitted else RATED_SIGMA
    fit = profile.ageing
    prior["fade"] = forecast.build(fit)
    if fit:
        prior["indicator_map"] = indicator_map.build(fit)
    return prior


@kernel
def start(state: Record, ageing: Record, prior: Record, model: Record, seed: int) -> None:
    """Begin with a zeroed state and nothing known."""
    state.capacity.offset.sigma = state.capacity.offset.doubt = offset.START_SIGMA_C
    state.capacity.capacity = 1.0
    state.health.tracker.filter.seed = seed
    state.health.usual.temperature_c = 25.0
    state.health.scale.growth = math.nan
    resistance.restart(state.health.scale)
    ageing.capacity_ah = ageing.resistance_growth_ratio = math.nan
    _unknown_health(ageing)
    ageing.cycles = 0.0
    ageing.counting_capacity_ah = model.capacity_ah
    ageing.counting_capacity_sigma_ah = prior.rated_sigma * model.capacity_ah


@kernel
def _unknown_health(ageing: Record) -> None:
    ageing.soh = ageing.soh_low = ageing.soh_high = math.nan
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan


@kernel
def advance(
    state: Record, ageing: Record, prior: Record, model: Record, belief: Record, step: Record
) -> bool:
    """Take one step. True when `capacity_ah` has changed enough to announce."""
    learner, scale = state.capacity, state.health.scale
    gauge = learner.meter
    if step.gap or step.suspect or not state.started:
        follows = state.started and not step.suspect
        broken = not (follows and meter.bridge(gauge, learner.offset, model, step))
        state.started = not step.suspect
        if broken and not follows and gauge.sums.hours == 0 and learner.swing.weight == 0:
            capacity.lose_track(learner)
            changed = False
        else:
            changed = _slow_step(state, ageing, prior, model, belief, step, broken, math.nan)
        meter.resume(gauge, learner.offset, model, step)
        return changed

    last_v, last_rate, last_count = gauge.voltage_v, gauge.rate, gauge.count
    last_drop_v = resistance.drop_v(scale, gauge)
    meter.count(gauge, learner.offset, model, step, belief.full)
    if abs(gauge.rate - last_rate) > resistance.MIN_STEP_C and step.dt_s < resistance.MAX_STEP_S:
        predicted_v = resistance.drop_v(scale, gauge) - last_drop_v
        resistance.add_step(scale, predicted_v, last_v - step.voltage_v)
        offset.note_rest(learner.offset, last_rate if abs(last_rate) < abs(gauge.rate) else gauge.rate)
    capacity.note_full(learner, model, belief.full)

    empty_count = math.nan
    at_cutoff = step.voltage_v <= model.empty_v * (1 + EMPTY_MARGIN) and not state.emptied
    if at_cutoff and 0 < gauge.rate < PULSE * state.health.usual.rate:
        past = max(model.empty_v - step.voltage_v, 0.0) / max(last_v - step.voltage_v, 1e-6)
        empty_count = gauge.count - min(past, 1.0) * (gauge.count - last_count)
    if (
        abs(gauge.count - gauge.opened_at) < meter.SLICE_CHARGE
        and gauge.sums.hours < meter.SLICE_HOURS
        and math.isnan(empty_count)
    ):
        return False
    return _slow_step(state, ageing, prior, model, belief, step, False, empty_count)


@kernel
def _slow_step(
    state: Record,
    ageing: Record,
    prior: Record,
    model: Record,
    belief: Record,
    step: Record,
    broken: bool,
    empty_count: float,
) -> bool:
    """Close the slice, and the swing if it is over: at a turn, the cut-off or a `broken` count."""
    learner, wear = state.capacity, state.health
    gauge = learner.meter
    wear.time_s = step.time_s
    ended = False
    if gauge.sums.hours > 0:
        learner.piece.hysteresis = belief.hysteresis
        resistance.settle(wear.scale, gauge.sums.discharged, gauge.sums.hours)
        slices.read(learner.piece, gauge, model, wear.scale)
        seen = capacity.count_slice(learner, prior.loss)
        wear.cycles = learner.cycles
        if not seen or capacity.has_turned(learner):
            _end_swing(state, prior, model, math.nan)
            ended = True
        if not seen:
            capacity.lose_track(learner)
        _add_slice(state, prior, model, belief.full)
        meter.open_slice(gauge)
    if broken or not math.isnan(empty_count):
        _end_swing(state, prior, model, empty_count)
        ended = True
    if broken:
        capacity.lose_track(learner)
    if broken or gauge.count < state.empty_count - RECHARGE:
        state.emptied = False

    soc = belief.soc if broken or learner.piece.soc_sigma > slices.MAX_SOC_SIGMA else learner.piece.soc
    usable = model.capacity_ah if soc > resistance.MIN_SOC else 0.0
    for k, ohm in enumerate(resistances(model, soc, step.temperature_c)):
        wear.scale.volts_per_c[k] = usable * ohm
    return _report(state, ageing, prior, model, ended)


@kernel
def _add_slice(state: Record, prior: Record, model: Record, full: bool) -> None:
    learner, curve = state.capacity, state.health.discharge
    gauge, piece = learner.meter, learner.piece
    was_discharging, offset_c = learner.swing.direction > 0, learner.offset.rate
    capacity.add_slice(learner, model, prior.loss, full)
    if abs(learner.offset.rate - offset_c) > OFFSET_SURPRISE_C:
        capacity.distrust(learner, learner.offset.rate - offset_c)
        health.forget(state.health)
    if learner.swing.direction <= 0:
        return
    if not was_discharging:
        curve.size, curve.from_full, curve.load.weight = 0, learner.topped, 0.0
        curve.began_at, curve.began_hours = gauge.opened_at, gauge.hours
        curve.origin = learner.top_count if learner.topped else gauge.opened_at
        curve.doubt = learner.top_doubt if learner.topped else gauge.doubt
    if piece.moved >= meter.IDLE_CHARGE:
        health.note_load(state.health, gauge.sums)
        discharge.add(curve, piece, model, gauge.hours)


@kernel
def _end_swing(state: Record, prior: Record, model: Record, empty_count: float) -> None:
    """Hand what the swing showed to RTLS and to the UPF."""
    learner, wear = state.capacity, state.health
    gauge, swing, reading = learner.meter, learner.swing, wear.reading
    discharged = swing.direction > 0
    if not discharged:
        wear.discharge.size = 0
    counted = False
    if not math.isnan(empty_count):
        state.emptied, state.empty_count = True, empty_count
        counted = learner.topped and discharged
    if counted:
        load, usual = wear.discharge.load, wear.usual
        left = health.stranded(wear, model, load.rate, load.temperature_c)
        swings.add(swing, left, empty_count, gauge.doubt, 1 / (0.01**2 + (left / 3) ** 2))
        # Under another load or temperature, the cut-off is not where it usually is.
        unusual = left - health.stranded(wear, model, usual.rate, usual.temperature_c)
        reading.sigma = abs(unusual)
        state.counted = empty_count - learner.top_count
        state.counts += 1
        health.take_count(wear, prior, model, state.counted, gauge.doubt - learner.top_doubt)
    elif discharged:
        health.take_indicator(wear, prior, model, gauge.doubt - wear.discharge.doubt)

    capacity.end_swing(learner, prior.loss)
    sigma = swings.relative_sigma(learner.fresh)
    if sigma < REPORT_SIGMA and learner.fresh_span > READING_SPAN and wear.usual.weight > 0:
        reading.soh = rtls.solve(learner.fresh, swings.BETA)
        reading.sigma = reading.soh * min(sigma / 4, health.MAX_SIGMA)
        reading.bias = reading.soh * min(learner.swing_sigma, MAX_BIAS)
        health.take_capacity(wear, prior, model)
        rtls.forget(learner.fresh, 0.0)
        learner.fresh_span = 0.0
    health.remember(wear, model)


@kernel
def _report(state: Record, ageing: Record, prior: Record, model: Record, ended: bool) -> bool:
    """Bring `ageing` up to date. The SoC filter gets a new capacity only between swings."""
    learner, wear = state.capacity, state.health
    ageing.cycles = learner.cycles
    ageing.resistance_growth_ratio = wear.scale.growth
    stale = learner.cycles > state.reported_cycles + 1 or wear.time_s > state.reported_s + 86400
    if stale or (ended and wear.tracker.time_s == wear.time_s):
        state.reported_cycles, state.reported_s = learner.cycles, wear.time_s
        health.report(wear, prior, ageing)

    found, sigma = capacity.estimate(learner)
    lowest, highest = swings.PLAUSIBLE
    enough = learner.seen_span + learner.swing.span > READING_SPAN
    if not (enough and sigma < REPORT_SIGMA and lowest < found < highest):
        return False
    if wear.rtls_calibration.tied:
        doubt = learner.swing_sigma**2
        found *= 1 + (wear.rtls_calibration.factor - 1) * doubt / (doubt + TRUSTED_SIGMA**2)
    ageing.capacity_ah = found * model.capacity_ah
    if not ended:
        return False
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


@kernel
def rebase(
    state: Record, ageing: Record, prior: Record, model: Record, old_capacity_ah: float
) -> None:
    """The profile or the rated capacity changed: keep what still holds."""
    learner, wear = state.capacity, state.health
    resistance.restart(wear.scale)
    wear.rtls_calibration.tied = wear.map_calibration.tied = False
    forecast.realign(wear.history, prior.fade)
    ratio = old_capacity_ah / model.capacity_ah
    if ratio == 1:
        # The old curve's capacity stands only until the new one has had its say.
        rtls.forget(learner.memory, 1 / (1 + learner.memory.xx * TRUSTED_SIGMA**2))
        return
    capacity.rescale(learner, ratio)
    state.started = state.emptied = False
    state.announced *= ratio
    wear.usual.rate *= ratio
    wear.cycles = ageing.cycles = learner.cycles
    health.forget(wear)
    if math.isnan(ageing.capacity_ah):
        learner.capacity = 1.0
        ageing.counting_capacity_ah = model.capacity_ah
        ageing.counting_capacity_sigma_ah = prior.rated_sigma * model.capacity_ah
    soh = ageing.soh * ratio
    _unknown_health(ageing)
    if wear.tracker.bias < health.MEASURED_BIAS:  # Otherwise it leaned on the old rating.
        reading = wear.reading
        reading.soh, reading.sigma, reading.bias = soh, wear.tracker.sigma, wear.tracker.bias
        health.take(wear, prior)
        health.report(wear, prior, ageing)
