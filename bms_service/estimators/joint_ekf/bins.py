"""Step the mixture through one bin: count its charge, and weigh what its voltage shows."""

import math

from bms_service.cell.circuit import step_hysteresis, temperature_weights
from bms_service.estimators.joint_ekf import changes, lead_acid, resistance, voltage
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.curve import learned_ocv
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    DEPTH,
    ERROR,
    OFFSET,
    UNSEEN,
    Hypothesis,
    sigma_of,
)
from bms_service.estimators.joint_ekf.mixture import BANDS, Mixture, normalise, weigh
from bms_service.estimators.joint_ekf.predict import forget_curve, limit, predict
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.jit import Record, kernel

BAND = 0.05
"""Visits are counted in bands of depth this wide."""
ANCHORED_SIGMA = 0.03
"""While the depth is known this well, it is a count from full."""
MOST_MISFIT = 100.0


@kernel
def take_bin(mixture: Mixture, prior: Prior, model: Record, seen: Bin, full: bool) -> None:
    """`full` says that a charger holds the cell up."""
    past = mixture.past
    weights = temperature_weights(model, past.temperature_c)
    past.cold_row, past.warm_row, past.of_cold, past.of_warm = weights
    _follow_conditions(mixture, prior, model, seen)
    _count(mixture, prior, model, seen)
    evidence = _visit(mixture, prior, model, seen)
    if not seen.vetoed:
        _take_evidence(mixture, prior, model, seen, full, evidence)
    for one in mixture.hypotheses:
        if one.weight > 0:
            limit(one)
    normalise(mixture)
    changes.review(mixture, prior, seen)
    mixture.deepest -= seen.moved / prior.tuning.curve_memory / 2
    if mixture.anchored and sigma_of(mixture.hypotheses[mixture.best], DEPTH) < ANCHORED_SIGMA:
        mixture.deepest = max(mixture.deepest, mixture.depth)


@kernel
def _follow_conditions(mixture: Mixture, prior: Prior, model: Record, seen: Bin) -> None:
    past, tuning = mixture.past, prior.tuning
    charge = seen.charge - past.offset * seen.read_hours
    past.hysteresis = step_hysteresis(model, past.hysteresis, -charge)
    settling = math.exp(-seen.moved / (2 * model.hysteresis_span))
    past.unsettled = max(1 - abs(past.hysteresis), past.unsettled * settling)
    if seen.idle:  # A cell at rest drifts back from its branch.
        past.unsettled = min(past.unsettled + seen.hours / 24 / tuning.error_days, 1.0)
    if prior.gasses:
        drawn, stored = max(charge, 0.0), max(-charge, 0.0)
        past.skin *= math.exp(-drawn / tuning.skin_charge - seen.hours / tuning.skin_hours)
        built = 1.0 if seen.voltage_v > model.float_v else min(4 * stored / tuning.skin_charge, 1.0)
        past.skin += built * (1 - past.skin)
    past.idle_hours = past.idle_hours + seen.hours if seen.idle else 0.0
    past.steady_hours += seen.hours
    if not seen.idle or abs(seen.voltage_v - past.steady_v) > tuning.steady_share * model.full_v:
        past.steady_hours, past.steady_v = 0.0, seen.voltage_v
    past.counted_hours += seen.hours
    past.offset_held -= seen.moved
    past.passed += seen.moved


@kernel
def _count(mixture: Mixture, prior: Prior, model: Record, seen: Bin) -> None:
    """The time update."""
    tuning = prior.tuning
    # A fault errs one way, so what it hides adds up in step.
    variance = seen.fault_charge * (seen.fault_charge + 2 * mixture.fault_charge)
    mixture.fault_charge = mixture.fault_charge + seen.fault_charge if variance else 0.0
    variance += seen.count_variance + (1 + mixture.roughness) * tuning.count_walk**2 * seen.moved
    if prior.gasses:
        variance += tuning.charge_loss**2 * max(
            mixture.past.offset * seen.read_hours - seen.charge, 0.0
        )

    kept = prior.learns or mixture.memory.curve_learned
    mixture.unforgotten += seen.moved / (tuning.curve_memory if kept else tuning.unlearned_memory)
    doubt = _doubt(mixture, prior, seen)
    # On a sloping curve, a rested voltage that creeps shows a leak.
    crept = mixture.past.steady_hours == 0 and mixture.past.idle_hours > tuning.rest_hours
    leaking = crept and prior.step_soc == 0 and not prior.gasses
    forgetting = mixture.unforgotten > BAND
    for one in mixture.hypotheses:
        if one.weight > 0:
            predict(one, prior, model, seen, variance)
            one.covariance[CAPACITY, CAPACITY] += doubt * tuning.doubt_capacity**2
            one.covariance[OFFSET, OFFSET] += doubt * (tuning.doubt_offset * one.mean[OFFSET]) ** 2
            if leaking:
                one.covariance[UNSEEN, UNSEEN] += tuning.leak_sigma**2
            if forgetting:
                forget_curve(one, prior, math.exp(-mixture.unforgotten))
    if forgetting:
        mixture.unforgotten = 0.0


@kernel
def _doubt(mixture: Mixture, prior: Prior, seen: Bin) -> float:
    """While the model misses by far more than it should, what was learned is in doubt again."""
    return seen.moved * min(max(mixture.past.misfit / prior.tuning.doubted_misfit - 1, 0.0), 2.0)


@kernel
def _visit(mixture: Mixture, prior: Prior, model: Record, seen: Bin) -> float:
    """The model errs alike in every cycle, so a depth that is visited again is little news.

    Returns the weight of the bin's likelihood among the hypotheses.
    """
    past, tuning = mixture.past, prior.tuning
    band = min(max(int(mixture.depth / BAND), 0), BANDS - 1)
    mixture.visits[band] *= math.exp(-_doubt(mixture, prior, seen) / BAND)
    visits = 1 + mixture.visits[band]
    mixture.visits[band] += seen.moved / (2 * BAND) * (1 - visits / tuning.visit_memory)
    past.novelty = 0.0 if seen.idle else (1 - past.skin) ** tuning.skin_power
    # LFP's step moves as the cell ages. Any other curve has told all that it can in a few passes.
    power = 1.0 if prior.step_soc > 0 else tuning.repeat_sloping
    learned = past.novelty * max(visits - 0.5, 1.0) ** -tuning.repeat_learning
    past.held_capacity = 1 - learned**power
    if seen.suspect:
        return 0.0
    evidence = tuning.evidence * past.novelty / visits ** (power * tuning.repeat_evidence)
    if prior.fitted:  # A fit's small errors hold only at the temperatures that it saw.
        colder = max(model.temperature_c[0] - past.temperature_c, 0.0)
        evidence /= 1 + (colder / tuning.fit_reach_c) ** 2
    elif prior.step_soc > 0:  # On a plateau, only a count can size the cell.
        evidence /= 1 + mixture.gap_variance / (2 * ANCHORED_SIGMA) ** 2
    return float(evidence)


@kernel
def _take_evidence(
    mixture: Mixture, prior: Prior, model: Record, seen: Bin, full: bool, evidence: float
) -> None:
    """The voltage is a measurement where the circuit holds, and a bound everywhere."""
    past, tuning, best = mixture.past, prior.tuning, mixture.hypotheses[mixture.best]
    now = voltage.read(best, prior, model, past, seen)
    charging_c = past.offset - min(seen.rc_rate[1], seen.rc_rate[2])
    if prior.gasses and (full or lead_acid.is_charging(best, model, now, charging_c)):
        lead_acid.take_charge(mixture, prior, model, seen, now)
        return

    depth, variance = best.mean[DEPTH], best.covariance[DEPTH, DEPTH]
    only_bound = prior.step_soc > 0 and (
        full or past.steady_hours > 1 or _is_at_top(best, prior, model, seen, now, charging_c)
    )
    if not only_bound:
        resistance.take_steps(mixture, prior, seen)
        _measure(mixture, prior, model, seen)
        weigh(mixture, evidence, tuning.vagueness, tuning.change_evidence, tuning.change_vagueness)
    _bound(mixture, prior, model, seen, only_bound)
    weigh(mixture, evidence, 0.0, tuning.bound_evidence, 0.0)

    # What the voltage corrects beyond the count's own doubt is charge that went unseen.
    pushed = best.mean[DEPTH] - depth
    doubt = 2 * math.sqrt(max(variance - best.covariance[DEPTH, DEPTH], 0.0))
    if past.idle_hours > tuning.rest_hours:  # A rested voltage that moves is news of nothing else.
        doubt = 0.0
    excess = (abs(pushed) - doubt) * (1.0 if seen.idle else tuning.overruled_working)
    if excess > 0 and past.offset_held <= 0 and not seen.suspect:
        mixture.overruled += math.copysign(excess, pushed)
    mixture.overruled *= math.exp(-seen.moved / tuning.overruled_charge - seen.hours / 24 / 2)


@kernel
def _is_at_top(
    one: Hypothesis, prior: Prior, model: Record, seen: Bin, now: voltage.Reading, charging_c: float
) -> bool:
    """Near full, LFP's voltage tells more of how it was charged, and when, than of its SoC."""
    tuning = prior.tuning
    near_full = now.soc + 2 * now.sigma > tuning.top_soc - 0.1 * max(charging_c, 0.0)
    raised = now.rest_v + now.branch_v > learned_ocv(one, model, tuning.top_soc) + tuning.top_v
    return near_full and (raised or seen.idle)


@kernel
def _measure(mixture: Mixture, prior: Prior, model: Record, seen: Bin) -> None:
    past, misfit = mixture.past, 0.0
    for one in mixture.hypotheses:
        if one.weight > 0:
            now = voltage.read(one, prior, model, past, seen)
            voltage.weigh_voltage(one, prior, model, past, seen, now)
            misfit += one.weight * one.mean[ERROR] ** 2
    share = min(seen.moved / prior.tuning.misfit_charge, 1.0)
    past.misfit = min(max(past.misfit * (1 + share * (misfit - 1)), 1.0), MOST_MISFIT)


@kernel
def _bound(mixture: Mixture, prior: Prior, model: Record, seen: Bin, unmeasured: bool) -> None:
    """A bound adds nothing to a hypothesis that is narrow and has just fitted this voltage."""
    for one in mixture.hypotheses:
        if one.weight > 0:
            missed = one.log_fit < -2 or abs(one.mean[ERROR]) > 2
            one.log_fit = 0.0
            if unmeasured or missed or sigma_of(one, DEPTH) > prior.tuning.wide_sigma:
                now = voltage.read(one, prior, model, mixture.past, seen)
                voltage.bound_by_voltage(one, prior, model, mixture.past, seen, now)
