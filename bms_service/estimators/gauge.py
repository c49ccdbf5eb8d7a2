"""The default SoC estimator, `joint-ekf`. It also runs beneath every other.

`count` sees every sample, and is cheap. Once for each charge bin, and at a full charge, a cut-off
or a gap, `settle` runs the slow estimators: the cell's, and then that of its health.
"""

import math

from bms_service.cell.circuit import arrhenius, lookup, ocv, resistances, soc_at
from bms_service.cell.model import PAIRS
from bms_service.estimators import ageing as ageing_review
from bms_service.estimators.ageing import KNOWN_SCALE
from bms_service.estimators.cell import first_sample, gaps, landmarks, posterior, starts
from bms_service.estimators.cell import mixture as cell
from bms_service.estimators.counting import counter as counting
from bms_service.estimators.counting import cutoff, full_charge, rest
from bms_service.estimators.health import discharge, readings
from bms_service.estimators.signals import Ageing, Belief, Step
from bms_service.estimators.soc.guess import keeps_weight
from bms_service.estimators.state import Gauge, Priors, Slow
from bms_service.jit import Record, inlined, kernel

REFUTED_SIGMAS = 3.0
"""A given SoC that the first voltage rules out by this much is dropped."""
REFUTED_BINS, REFUTED_SHARE, REFUTED_SOC = 2, 0.04, 0.2
"""So is a count that this many bins exceed by this share of the voltage, above the lower knee."""
KNOWN_OFFSET_C = 0.005
"""The sigma below which the offset is reported."""
TOP_KNEE_SOC, TOP_KNEE_V = 0.9, 0.025
"""This far above the OCV at this SoC, LFP's voltage depends on how it was charged."""
HELD_PEAK_SHARE = 0.999
"""A charger is holding a full cell for as long as the voltage keeps this share of its peak."""
RECHARGE_C = 0.02
"""A charging current above this is no offset, and arms the cut-off again."""
RESTING_C = 0.005
LEAST_WIDTH = 0.005
MOST_STRANDED = 0.1
"""A cut-off under a load or a cold that strands more than this says nothing of the capacity."""
REVISION, EASING_HOURS = 0.02, 0.2
"""A larger revision of SoC in one bin is published over this long. The interval moves at once."""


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
    counting.start(counter, model, step)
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
        _anchor(gauge, slow, priors, model, step, step.voltage_v)
    unseen = math.hypot(RECHARGE_C + first_sample.RELAXING_C * worked, counter.rate / 2)
    cell.forget_load(mixture, model, soc, unseen)
    refresh(gauge, slow, priors, model)


@inlined
def count(gauge: Gauge, model: Record, step: Step) -> bool:
    """Take a sample. True if it calls for `settle`."""
    counter, step.full = gauge.counter, False
    gauge.was_full = gauge.full_charge.full
    rate = step.current_a * counter.per_ah - counter.offset
    gauge.at_cutoff = cutoff.reached(gauge.cutoff, model, step, rate)
    if step.gap:
        return True
    complete = counting.count(counter, model, step)
    return _recognise(gauge, model, step) or complete or gauge.at_cutoff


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
    counter, mixture, health, known = gauge.counter, slow.mixture, slow.health, gauge.known
    seen, voltage_v, ended = counter.bin, step.voltage_v, False
    points = health.curve.size
    counted_soc = known.soc.middle - (seen.charge - known.offset * seen.hours) * gauge.per_capacity
    gauge.easing_soc *= math.exp(-seen.hours / EASING_HOURS)
    health.time_s, mixture.past.temperature_c = step.time_s, step.temperature_c
    coldness = arrhenius(model.activation_k, min(step.temperature_c, 25.0))
    if seen.hours > 0:
        counting.average(counter)
        known.strain = counter.usual_discharge * coldness
        cell.take_bin(mixture, priors.cell, model, seen, _readable(gauge, priors, model))
        if rest.is_ready(counter.rest):
            counter.rest.weighed = True
            chance = rest.chance_of_no_load(counter.rest, model.capacity_ah)
            landmarks.take_rest(mixture, counter.rest.mean, counter.rest.variance, chance)
        ended = readings.take_bin(health, priors.health, model, counter, known, step.temperature_c)
        if gauge.was_full and not step.gap:
            voltage_v = seen.voltage_v

    sound = not (seen.suspect or seen.voltage_suspect or seen.fault_charge > 0)
    if gauge.at_cutoff and sound:  # Cold strands charge faster than it raises resistance.
        _near_empty(slow, priors, model, 0.0, gauge.cutoff.load * coldness**3)
        ended |= readings.take_cutoff(health, priors.health, model, known, gauge.cutoff)
    elif sound and health.curve.size > points and not priors.health.plateau:
        left = discharge.left_in_knee(health.curve, model) / known.capacity
        if left > 0:
            _near_empty(slow, priors, model, left, known.strain * coldness**2)
    gauge.cutoff.emptied &= counter.rc_rate[2] - counter.offset > -RECHARGE_C

    change = variance = 0.0
    if step.gap:
        change, variance = _cross_gap(gauge, slow, priors, model, step)
    broken = variance > readings.BRIDGED_SIGMA**2 or not sound
    ended = health.discharging and (ended or broken)
    if ended:
        if not sound:  # A faulty discharge is discarded.
            health.curve.size = 0
        readings.end_discharge(health, priors.health, model, known)
    health.count.charge += change
    health.count.variance += variance
    if broken:
        readings.restart_count(health, False, 0.0)

    _anchor(gauge, slow, priors, model, step, voltage_v)
    counting.open_bin(counter)
    gauge.refuted = (gauge.refuted + 1) * (sound and _rules_out(gauge, model, step))
    # Rounding has broken every hypothesis, or the cell has been swapped for a fuller one.
    if math.isnan(mixture.depth) or gauge.refuted >= REFUTED_BINS:
        gauge.refuted = 0
        start(gauge, slow, priors, model, step, math.nan, 0.0)
    refresh(gauge, slow, priors, model)
    if step.gap or step.full or gauge.at_cutoff:
        gauge.easing_soc = 0.0
    elif abs(counted_soc - known.soc.middle) > REVISION and counter.unbroken_hours > EASING_HOURS:
        gauge.easing_soc += counted_soc - known.soc.middle
    eased = min(max(known.soc.middle + gauge.easing_soc, known.soc.low), known.soc.high)
    gauge.easing_soc = eased - known.soc.middle
    ageing_review.review(gauge, slow, priors, model, ageing, ended, not sound)


@kernel
def _rules_out(gauge: Gauge, model: Record, step: Step) -> bool:
    """Whether a working cell's voltage is far too high for its SoC. A load only ever lowers it."""
    high = max(gauge.known.soc.high, REFUTED_SOC)
    margin_v = 2 * lookup(model.ocv_sigma_v, high) + lookup(model.hysteresis_v, high)
    highest_v = ocv(model, high) + max(margin_v, REFUTED_SHARE * model.full_v)
    working = min(gauge.counter.rate, gauge.counter.rc_rate[2]) >= 0 and not step.gap
    return step.voltage_v > highest_v and working and high < TOP_KNEE_SOC


@kernel
def _near_empty(slow: Slow, priors: Priors, model: Record, left: float, strain: float) -> None:
    """This share of the capacity is left above the cut-off, and the load strands more below it."""
    stranded = priors.cell.tuning.cutoff_hours * strain
    if stranded < MOST_STRANDED and not priors.cell.fitted:  # A fitted curve knows its knee better.
        left += stranded + min(soc_at(model, model.empty_v), 0.5)
        landmarks.take_cutoff(slow.mixture, left, 0.01 + 0.7 * left)


@kernel
def _repeats(gauge: Gauge) -> bool:
    """A resting cell's steady voltage is no news, so it is weighed ever more seldom."""
    seen = gauge.counter.bin
    resting = seen.moved < RESTING_C * seen.hours
    gauge.rest_hours = (gauge.rest_hours + seen.hours) * resting
    steady = abs(seen.voltage_v - gauge.weighed_v) < (1 - HELD_PEAK_SHARE) * seen.voltage_v
    if steady and 1 < gauge.rest_hours < 2 * gauge.weighed_hours:
        return True
    gauge.weighed_hours, gauge.weighed_v = gauge.rest_hours, seen.voltage_v
    return False


@kernel
def _readable(gauge: Gauge, priors: Priors, model: Record) -> bool:
    """Whether the bin's voltage tells more of SoC than of how the cell was charged."""
    seen, known, soc = gauge.counter.bin, gauge.known, gauge.known.soc.middle
    if gauge.full_charge.vetoed or _repeats(gauge):
        return False
    charging = known.offset - min(seen.rc_rate[1], seen.rc_rate[2])
    if priors.cell.charge_loss > 0:
        # A voltage well below the OCV shows that the charge is only the sensor's offset.
        low = seen.voltage_v < ocv(model, soc) - 2 * lookup(model.ocv_sigma_v, soc)
        return not gauge.was_full and (charging < RECHARGE_C / 10 or low)
    if priors.cell.step_soc > 0 and known.soc.high > TOP_KNEE_SOC - 0.1 * max(charging, 0.0):
        rest_v = seen.voltage_v + gauge.full_charge.polarisation_v / 2 * (seen.rate - known.offset)
        return not gauge.was_full and rest_v < ocv(model, TOP_KNEE_SOC) + TOP_KNEE_V
    return True


@kernel
def _cross_gap(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, step: Step
) -> tuple[float, float]:
    counter = gauge.counter
    change, variance = gaps.cross(gauge.habit, slow.mixture, counter, priors.cell, model, step)
    unbroken_hours = counter.unbroken_hours
    counting.start(counter, model, step)
    if variance < (2 * readings.BRIDGED_SIGMA) ** 2:
        counter.unbroken_hours = unbroken_hours
    else:
        gauge.peak_v, gauge.cutoff.emptied = 0.0, False
    gauge.full_charge.full = False
    _recognise(gauge, model, step)
    return change, variance


@kernel
def _anchor(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, step: Step, voltage_v: float
) -> None:
    """A full cell is at depth 0 for as long as a charger holds its voltage up."""
    state, mixture = gauge.full_charge, slow.mixture
    if not state.full:
        gauge.peak_v = 0.0
    elif voltage_v > HELD_PEAK_SHARE * gauge.peak_v or voltage_v >= model.float_v:
        arrived, gauge.peak_v = gauge.peak_v == 0, max(gauge.peak_v, voltage_v)
        if arrived:
            rest.note_full(gauge.counter.rest, mixture.anchored)
        lacking = state.shortfall / 2 * min(max(state.charging / RECHARGE_C, 0.0), 1.0)
        depth = lacking + (1 - model.full_soc) * gauge.known.capacity
        landmarks.take_full(mixture, priors.cell, model, depth, state.shortfall / 2, arrived, True)
        if slow.health.discharging:
            readings.end_discharge(slow.health, priors.health, model, gauge.known)
        # SoH is counted from where this battery's charger ends.
        readings.restart_count(slow.health, True, state.shortfall / 4)
        gauge.full_time_s, step.full, gauge.cutoff.emptied = step.time_s, True, False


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
    ohms = resistances(model, known.soc.middle, past.temperature_c)
    for k in range(1 + PAIRS):
        counter.drop_v[k] = ohms[k] * model.capacity_ah
    fast_v, slow_v = counter.drop_v[0] + counter.drop_v[1], counter.drop_v[2] + counter.drop_v[3]
    gauge.full_charge.polarisation_v = known.fast * fast_v + 3 * known.slow * slow_v


@inlined
def publish(gauge: Gauge, model: Record, belief: Belief) -> None:
    """The posterior at the last bin's end, moved on by the charge counted since."""
    known, counter, since = gauge.known, gauge.counter, gauge.counter.bin
    belief.full = gauge.full_charge.full
    drawn = (since.charge - known.offset * since.hours) * gauge.per_capacity * (not belief.full)
    unsure = 2 * (since.fault_charge + known.offset_sigma * since.hours)
    belief.soc = min(max(known.soc.middle + gauge.easing_soc - drawn, 0.0), 1.0)
    belief.soc_low = min(max(known.soc.low - drawn - unsure, 0.0), belief.soc, 1 - LEAST_WIDTH)
    belief.soc_high = max(min(known.soc.high - drawn + unsure, 1.0), belief.soc, LEAST_WIDTH)
    belief.soc_sigma = (known.soc.high - known.soc.low) / 4
    for k in range(PAIRS):
        belief.rc_current_a[k] = (counter.rc_rate[k] - known.offset) * model.capacity_ah
    belief.hysteresis, belief.resistance_scale = gauge.hysteresis, known.fast
    belief.offset_a = known.offset * model.capacity_ah
    belief.offset_known = known.offset_sigma < KNOWN_OFFSET_C
    belief.resistance_known = known.fast_sigma < KNOWN_SCALE * known.fast
