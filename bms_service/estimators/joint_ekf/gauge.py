"""The default SoC estimator, `joint-ekf`. It also runs beneath every other.

`count` sees every sample, and is cheap. Once for each charge bin, and at a full charge, a cut-off
or a gap, `settle` runs the slow estimators: the cell's, and then that of its health.
"""

import math

from bms_service.cell.circuit import resistances
from bms_service.cell.model import PAIRS
from bms_service.estimators import full_charge
from bms_service.estimators.health import readings
from bms_service.estimators.joint_ekf import (
    bins,
    cutoff,
    ends,
    first_sample,
    gaps,
    landmarks,
    posterior,
    rest,
    review,
    starts,
)
from bms_service.estimators.joint_ekf import counter as counting
from bms_service.estimators.joint_ekf.ends import RECHARGE_C
from bms_service.estimators.joint_ekf.review import KNOWN_SCALE
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow
from bms_service.estimators.joint_ekf.tuning import Tuning
from bms_service.estimators.others.guess import keeps_weight
from bms_service.estimators.signals import Ageing, Belief, Step
from bms_service.jit import Record, inlined, kernel

REFUTED_SIGMAS = 3.0
"""A given SoC that the first voltage rules out by this much is dropped."""
KNOWN_OFFSET_C = 0.005
"""The sigma below which the offset is reported."""
LEAST_WIDTH = 0.005


@kernel
def start(
    gauge: Gauge,
    slow: Slow,
    priors: Priors,
    model: Record,
    step: Step,
    guess: float,
    guess_sigma: float,
) -> None:
    """Begin at this sample, from a given SoC unless that is NaN, and from the mixture's memory."""
    counter, mixture, prior = gauge.counter, slow.mixture, priors.cell
    soc, sigma = first_sample.locate(model, step)
    guess_taken = abs(guess - soc) < REFUTED_SIGMAS * math.hypot(sigma, guess_sigma)
    if guess_taken:
        # A rough guess gives way where the voltage will soon know as much. A stored SoC stands.
        stands = mixture.memory.soc_sigma > 0 or keeps_weight(model, guess, guess_sigma)
        soc, sigma = guess, guess_sigma if stands else 2 * sigma
    else:  # The filter goes on to weigh this same voltage, which must not count twice.
        sigma = min(prior.tuning.start_widening * sigma, sigma + prior.tuning.start_margin)
    counting.start(counter, priors.cell.tuning, model, step)
    gauge.easing_soc = 0.0
    worked = first_sample.worked_share(soc)
    for k in range(PAIRS):
        counter.rc_rate[k] = worked * counter.rate * (first_sample.SLOW_SHARE if k else 1.0)
    mixture.past.temperature_c, mixture.past.hysteresis = step.temperature_c, -0.5 * worked
    starts.start(mixture, prior, model, soc, sigma)
    readings.restart_count(slow.health, False, 0.0)
    slow.health.discharging = gauge.full_charge.full = gauge.cutoff.emptied = False
    gauge.started, gauge.peak_v, gauge.full_charge.voltage_v = True, 0.0, step.voltage_v
    refresh(gauge, slow, priors, model)
    if not guess_taken or guess > 1 - full_charge.SHORTFALL:
        _recognise(gauge, model, step)
        ends.take_full(gauge, slow, priors, model, step, step.voltage_v)
    unseen = math.hypot(RECHARGE_C + prior.tuning.relaxing_c * worked, counter.rate / 2)
    starts.forget_load(mixture, model, soc, unseen)
    refresh(gauge, slow, priors, model)


@inlined
def count(gauge: Gauge, tuning: Tuning, model: Record, step: Step) -> bool:
    """Take a sample. True if it calls for `settle`."""
    counter, step.full = gauge.counter, False
    gauge.was_full = gauge.full_charge.full
    rate = step.current_a * counter.per_ah - counter.offset
    gauge.at_cutoff = cutoff.reached(gauge.cutoff, model, step, rate)
    if step.gap:
        return True
    complete = counting.count(counter, tuning, model, step)
    changed = _recognise(gauge, model, step)
    counter.bin.vetoed |= gauge.full_charge.vetoed
    return changed or complete or gauge.at_cutoff


@inlined
def _recognise(gauge: Gauge, model: Record, step: Step) -> bool:
    # The learned offset may itself be wrong, so the smaller reading of the charge will do.
    counter, zero = gauge.counter, min(gauge.counter.offset, 0.0)
    charging, lately = zero - counter.rate, zero - counter.rc_rate[1]
    return full_charge.recognise(
        gauge.full_charge, model, step, charging, lately, gauge.known.soc.high
    )


@kernel
def settle(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, step: Step, ageing: Ageing
) -> None:
    """End the bin: correct the mixture by all that it shows, and then read health."""
    counter, mixture, health, known = gauge.counter, slow.mixture, slow.health, gauge.known
    seen, points, cold = counter.bin, health.curve.size, ends.coldness(model, step.temperature_c)
    counted_soc = known.soc.middle - _drawn(gauge)
    mixture.past.temperature_c = step.temperature_c
    ended = False
    if seen.hours > 0:
        counting.average(counter, priors.cell.tuning, model, step.temperature_c)
        known.sustained_c = counter.usual_discharge * cold
        bins.take_bin(mixture, priors.cell, model, seen, gauge.was_full)
        _take_rest(gauge, slow, priors, model)
        ended = readings.take_bin(health, priors.health, model, counter, known, step.temperature_c)

    faulty = seen.suspect or seen.voltage_suspect or seen.fault_charge > 0
    faulty |= step.time_s < gauge.unseen_until_s
    if gauge.at_cutoff and not faulty:
        ends.take_cutoff(gauge, slow, priors, model, cold)
        ended |= readings.take_cutoff(health, priors.health, model, known, gauge.cutoff)
    elif health.curve.size > points and not faulty:
        ends.take_knee(gauge, slow, priors, model, cold)
    if counter.rc_rate[2] - counter.offset < -RECHARGE_C:
        gauge.cutoff.emptied = False

    held = gauge.was_full and seen.hours > 0 and not step.gap
    voltage_v, hours = seen.voltage_v if held else step.voltage_v, seen.hours
    change, variance = _cross_gap(gauge, slow, priors, model, step) if step.gap else (0.0, 0.0)
    ended = readings.end_bin(health, priors.health, model, known, change, variance, ended, faulty)
    ends.take_full(gauge, slow, priors, model, step, voltage_v)
    counting.open_bin(counter, priors.cell.tuning, mixture.past.steady_hours > 2)
    # The cell has been swapped for a fuller one, or rounding has broken every hypothesis.
    if mixture.swapped or not mixture.hypotheses[mixture.best].weight > 0:
        mixture.swapped = False
        start(gauge, slow, priors, model, step, math.nan, 0.0)
    refresh(gauge, slow, priors, model)
    _ease(gauge, priors.cell.tuning, step, counted_soc, hours)
    review.review(gauge, slow, priors, model, ageing, step.time_s, ended, faulty)


@inlined
def _drawn(gauge: Gauge) -> float:
    """The SoC that the open bin has counted."""
    seen = gauge.counter.bin
    return (seen.charge - gauge.known.offset * seen.read_hours) * gauge.per_capacity


@kernel
def _take_rest(gauge: Gauge, slow: Slow, priors: Priors, model: Record) -> None:
    stops, seen, tuning = gauge.counter.rest, gauge.counter.bin, priors.cell.tuning
    read = seen.read_hours > seen.hours / 2 and not seen.suspect
    rest.follow_idle(
        stops, seen.rate, seen.hours, seen.idle and read and seen.voltage_v < model.float_v
    )
    rate, variance = rest.reading(stops, tuning)
    if not math.isnan(rate):
        chance = rest.chance_of_no_load(stops, tuning, rate**2 + variance, model.capacity_ah)
        landmarks.take_rest(slow.mixture, priors.cell, rate, variance, chance)


@kernel
def _ease(gauge: Gauge, tuning: Tuning, step: Step, counted_soc: float, hours: float) -> None:
    """Spread a large revision of SoC over some minutes, unless it has a plain cause."""
    soc = gauge.known.soc
    easing = gauge.easing_soc * math.exp(-hours / tuning.easing_hours)
    settled = gauge.counter.unbroken_hours > tuning.easing_hours
    if step.gap or step.full or gauge.at_cutoff:
        easing = 0.0
    elif settled and abs(counted_soc - soc.middle) > tuning.revision:
        easing += counted_soc - soc.middle
    gauge.easing_soc = min(max(soc.middle + easing, soc.low), soc.high) - soc.middle


@kernel
def _cross_gap(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, step: Step
) -> tuple[float, float]:
    counter = gauge.counter
    change, variance = gaps.cross(gauge.habit, slow.mixture, counter, priors.cell, model, step)
    unbroken_hours = counter.unbroken_hours
    counting.start(counter, priors.cell.tuning, model, step)
    if variance < (2 * readings.SURE_SIGMA) ** 2:
        counter.unbroken_hours = unbroken_hours
    else:
        gauge.peak_v, gauge.cutoff.emptied = 0.0, False
    gauge.full_charge.full = False
    _recognise(gauge, model, step)
    return change, variance


@kernel
def refresh(gauge: Gauge, slow: Slow, priors: Priors, model: Record) -> None:
    """Sum the mixture up for the samples of the next bin."""
    known, counter, past = gauge.known, gauge.counter, slow.mixture.past
    posterior.summarise(known, slow.components, slow.mixture, priors.cell, model)
    counter.offset, gauge.hysteresis, gauge.per_capacity = (
        known.offset,
        past.hysteresis,
        1 / known.capacity,
    )
    if priors.cell.step_soc > 0:  # Only a plateau tells the gain from the curve.
        gauge.full_charge.gain = known.gain
    ohms = resistances(model, known.soc.middle, past.temperature_c)
    for k in range(1 + PAIRS):
        counter.drop_v[k] = ohms[k] * model.capacity_ah
    fast_v, slow_v = counter.drop_v[0] + counter.drop_v[1], counter.drop_v[2] + counter.drop_v[3]
    gauge.full_charge.polarisation_v = known.fast * fast_v + 3 * known.slow * slow_v


@inlined
def publish(gauge: Gauge, model: Record, time_s: float, belief: Belief) -> None:
    """The posterior at the last bin's end, moved on by the charge counted since."""
    known, counter, since = gauge.known, gauge.counter, gauge.counter.bin
    belief.full = gauge.full_charge.full
    belief.unseen_current = time_s < gauge.unseen_until_s
    belief.capacity_changed = time_s < gauge.resized_until_s
    drawn = 0.0 if belief.full else _drawn(gauge)
    unsure = 2 * (since.fault_charge + known.offset_sigma * since.hours)
    belief.soc = min(max(known.soc.middle + gauge.easing_soc - drawn, 0.0), 1.0)
    belief.soc_low = min(max(known.soc.low - drawn - unsure, 0.0), belief.soc, 1 - LEAST_WIDTH)
    belief.soc_high = max(min(known.soc.high - drawn + unsure, 1.0), belief.soc, LEAST_WIDTH)
    belief.soc_sigma = (known.soc.high - known.soc.low) / 4
    for k in range(PAIRS):
        belief.rc_current_a[k] = (counter.rc_rate[k] - known.offset) * model.capacity_ah
    belief.reserve_soc = gauge.reserve_soc
    belief.hysteresis, belief.resistance_scale = gauge.hysteresis, known.fast
    belief.offset_a = known.offset * model.capacity_ah
    belief.offset_known = known.offset_sigma < max(KNOWN_OFFSET_C, abs(known.offset) * 0.6)
    belief.resistance_known = known.fast_sigma < KNOWN_SCALE * known.fast
