"""The two slow timescales behind one call: capacity by RTLS, then SoH by the UPF.

A sample only adds to sums. The estimators run once a slice of charge, or once a discharge.
"""

import math

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.estimators.capacity import learner as capacity
from bms_service.estimators.capacity import meter, offset, rtls, slices
from bms_service.estimators.health import forecast, indicator_map, resistance, slow_step
from bms_service.estimators.health import learner as health
from bms_service.jit import Record, inlined, kernel

CHARGE_LOSS = {"li-ion": 0.01, "lfp": 0.01, "lead-acid": 0.2, "lto": 0.01, "sodium-ion": 0.01}
"""The most of a cycle's charge that the cell itself may lose."""
RATED_SIGMA = 0.1  # Of a real cell's capacity about its rating...
FITTED_SIGMA = 0.03  # ...and about the capacity that a fitted profile found.
REFIT_SIGMA_C = 0.002
EMPTY_MARGIN = 0.004  # Of the cut-off: a tester stops at it, and a sensor may read just above.
PULSE = 2.5  # Times the usual load. A stronger pulse that touches the cut-off is not the end.

PRIOR = np.dtype(
    [
        ("loss", "f8"),
        ("rated_sigma", "f8"),
        ("fade", forecast.FADE),
        ("indicator_map", indicator_map.MAP),
    ],
    align=True,
)
STATE, WEAR = slow_step.STATE, health.LEARNER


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
def start(
    state: Record, wear: Record, ageing: Record, prior: Record, model: Record, seed: int | np.uint64
) -> None:
    """Begin with a zeroed state and nothing known."""
    state.capacity.offset.sigma = state.capacity.offset.doubt = offset.START_SIGMA_C
    state.capacity.capacity = 1.0
    wear.tracker.filter.seed = seed
    wear.usual.temperature_c = 25.0
    state.scale.growth = math.nan
    resistance.restart(state.scale)
    wear.discharge.resistance_scale = state.scale.value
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
    state: Record,
    wear: Record,
    ageing: Record,
    prior: Record,
    model: Record,
    belief: Record,
    step: Record,
) -> bool:
    """Take one step. True when `capacity_ah` has changed enough to announce."""
    learner, gauge = state.capacity, state.capacity.meter
    follows = state.started and not (step.gap or step.suspect)
    if follows and not _count(state, wear, model, belief, step, prior.loss):
        return False
    if not follows:
        bridged = (
            state.started and not step.suspect and meter.bridge(gauge, learner.offset, model, step)
        )
        state.started, state.broken = not step.suspect, not bridged

    wear.time_s = step.time_s
    ended = state.broken
    if gauge.sums.hours > 0:
        ended = slow_step.close_slice(state, wear, prior, model, belief)
    if ended:
        slow_step.end_swing(state, wear, prior, model)
    if state.broken:
        capacity.lose_track(learner)
        state.emptied = False
    elif gauge.sums.hours > 0:  # The slice that turned belongs to the next swing.
        slow_step.add_slice(state, wear, prior, model, belief.full)

    readable = not state.broken and learner.piece.soc_sigma < slices.MAX_SOC_SIGMA
    soc = learner.piece.soc if readable else belief.soc
    resistance.locate(state.scale, model, soc, step.temperature_c)
    if state.broken or not follows:
        meter.resume(gauge, learner.offset, model, step)
    state.broken = state.cut_off = False
    return slow_step.report(state, wear, ageing, prior, model, ended)


@inlined
def _count(
    state: Record, wear: Record, model: Record, belief: Record, step: Record, loss: float
) -> bool:
    """All that an ordinary sample costs. True if it completes a slice."""
    learner, gauge, scale = state.capacity, state.capacity.meter, state.scale
    last_v, last_rate, last_count = gauge.voltage_v, gauge.rate, gauge.count
    steady = abs(last_rate - gauge.rc_rate[0]) < offset.STEADY_C and not gauge.gassing
    last_drop_v = resistance.drop_v(scale, gauge)
    meter.count(gauge, learner.offset, model, step, belief.full, loss)
    charge, fall_v = gauge.count - last_count, last_v - step.voltage_v
    stepped = abs(gauge.rate - last_rate) > resistance.MIN_STEP_C
    polarised = loss > meter.LOSSY and min(gauge.rate, last_rate) < -meter.REST_C
    if stepped and step.dt_s < resistance.MAX_STEP_S and not polarised:
        at_top = model.full_v - last_v < resistance.NEAR_TOP * (model.full_v - model.empty_v)
        drift_v = charge * (scale.top_slope_v if at_top else scale.ocv_slope_v)
        predicted_v = resistance.drop_v(scale, gauge) - last_drop_v
        resistance.add_step(scale, predicted_v, fall_v, drift_v)
    if steady and abs(gauge.rate) > abs(last_rate) + offset.REST_STEP_C:
        offset.note_rest(learner.offset, last_rate)
    capacity.note_full(learner, model, belief.full)

    at_cutoff = step.voltage_v <= model.empty_v * (1 + EMPTY_MARGIN) and not state.emptied
    if at_cutoff and 0 < gauge.rate < PULSE * wear.usual.rate:
        past = max(model.empty_v - step.voltage_v, 0.0) / max(fall_v, 1e-6)
        state.empty_count = gauge.count - min(past, 1.0) * charge
        state.cut_off = state.emptied = True
    moved = abs(gauge.count - gauge.opened_at)
    return bool(
        state.cut_off or moved >= meter.SLICE_CHARGE or gauge.sums.hours >= meter.SLICE_HOURS
    )


@kernel
def rebase(
    state: Record,
    wear: Record,
    ageing: Record,
    prior: Record,
    model: Record,
    old_capacity_ah: float,
) -> None:
    """The profile or the rated capacity changed: keep what still holds."""
    learner = state.capacity
    resistance.restart(state.scale)
    wear.discharge.resistance_scale = state.scale.value
    wear.rtls_calibration.tied = wear.map_calibration.tied = False
    forecast.realign(wear.history, prior.fade)
    ratio = old_capacity_ah / model.capacity_ah
    if ratio == 1:
        # The old curve's capacity stands only until the new one has had its say.
        rtls.forget(learner.memory, 1 / (1 + learner.memory.xx * slow_step.TRUSTED_SIGMA**2))
        return
    capacity.rescale(learner, ratio)
    state.started = state.emptied = False
    state.announced *= ratio
    wear.usual.rate *= ratio
    wear.cycles = ageing.cycles = learner.cycles
    health.forget(wear)
    wear.tracker.known = False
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


def hear_refit(
    state: Record,
    wear: Record,
    ageing: Record,
    model: Record,
    offset_c: float,
    size: float,
    size_sigma: float,
) -> None:
    """A refit is sure of the sensor's offset, and of the capacity over the rated one, `size`.

    It can see both where no balance of charge closes, as when the charges go unlogged. A balance
    that has closed is the better witness, and stands.
    """
    learner, sensor = state["capacity"], state["capacity"]["offset"]
    if sensor["doubt"] < 2 * REFIT_SIGMA_C or not (size > 0 and size_sigma > 0):
        return
    sensor["sigma"] = sensor["doubt"] = REFIT_SIGMA_C
    if abs(offset_c - sensor["rate"]) < slow_step.OFFSET_SURPRISE_C:
        return
    capacity.distrust(learner, offset_c - sensor["rate"])
    health.forget(wear)
    sensor["rate"], learner["capacity"] = offset_c, size
    learner["memory"] = tuple((size / size_sigma) ** 2 * size**power for power in range(3))
    ageing["capacity_ah"] = ageing["counting_capacity_ah"] = size * model["capacity_ah"]
    ageing["counting_capacity_sigma_ah"] = size_sigma * model["capacity_ah"]
