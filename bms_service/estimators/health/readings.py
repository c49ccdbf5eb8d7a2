"""Follow each discharge, and give the account every reading of health that it offers."""

import math

from bms_service.cell.circuit import lookup, ocv, ocv_slope, resistances, soc_at
from bms_service.estimators.health import (
    account,
    discharge,
    forecast,
    half_cycle,
    indicator_map,
    reference,
)
from bms_service.estimators.health.account import (
    COUNT,
    GRAPHITE_STEP,
    REFERENCE,
    RETENTION,
    RTLS,
    SIBLING,
    Account,
)
from bms_service.estimators.health.tuning import HealthTuning
from bms_service.estimators.joint_ekf.counter import Counter
from bms_service.estimators.joint_ekf.cutoff import Cutoff
from bms_service.estimators.joint_ekf.posterior import Posterior
from bms_service.jit import Record, kernel
from bms_service.records import Struct

MAX_SIGMA = 0.3  # A reading less precise than this is not worth taking.
SURE_SIGMA = 0.01  # A count this precise is believed, and a gap may add this much to one.
REVERSAL = 0.03  # A charge of this much ends a discharge.
PULSE = 2.5  # Times the usual load. A stronger pulse that touches the cut-off is not the end.
LOAD_MEMORY = 3.0  # Cycles.
KNEE_SOC = 0.12  # Above this, LFP's curve is too flat to show a stretch.
REPLACED = 1.25  # A cell that delivers this much more than it did is another.


class HealthPrior(Struct):
    tuning: HealthTuning
    plateau: bool  # The curve is LFP's: flat, with a step.
    level_v: float  # Lead-acid's OCV from empty to full, and otherwise 0.
    fade: forecast.Fade
    indicator_map: indicator_map.Map


class Count(Struct):
    """Since the last full charge, or else since the count last broke."""

    from_full: bool
    charge: float  # As the sensor read it.
    hours: float
    zero_hours: float  # Further ones, in which it read exactly 0.
    variance: float


class Health(Struct):
    cycles: float
    age: float  # The same, and what the days are worth.
    count: Count
    usual: discharge.Load
    discharging: bool
    longest: float  # The longest discharge so far, over the retention then.
    delivered: float  # SoH is at least this, since a recent discharge gave it.
    below_step: float  # The charge that LFP holds below its graphite step; 0 until known.
    surplus: float  # The capacity, over what SoH and the profile imply; 0 until known.
    counts: int  # Discharges from full to the cut-off, and what the last of them gave.
    counted: float
    point: reference.Band  # Scratch.
    account: Account
    closed: Account  # As it stood at the last full charge.
    half_cycles: half_cycle.HalfCycles
    reference: reference.Reference
    curve: discharge.Discharge
    trend: forecast.Trend


@kernel
def open_account(health: Health) -> None:
    """For a new battery, or one of another size."""
    account.begin(health.account, health.age)
    account.copy(health.closed, health.account)
    reference.forget(health.reference)
    half_cycle.forget(health.half_cycles)
    health.longest = health.delivered = health.below_step = health.surplus = 0.0
    health.trend.readings = 0


@kernel
def longest(health: Health) -> float:
    """What the deepest discharge so far would give now."""
    return health.longest * math.exp(health.account.mean[RETENTION])


@kernel
def depth_of(count: Count, known: Posterior) -> tuple[float, float]:
    """The count less the sensor's offset as it is now known, and its sigma."""
    sigma = math.sqrt(count.variance + (known.offset_sigma * count.hours) ** 2)
    return count.charge - known.offset * count.hours, sigma


@kernel
def restart_count(health: Health, from_full: bool, sigma: float) -> None:
    count = health.count
    count.from_full, count.charge, count.hours, count.variance = from_full, 0.0, 0.0, sigma**2
    count.zero_hours = 0.0


@kernel
def take_bin(
    health: Health,
    prior: HealthPrior,
    model: Record,
    counter: Counter,
    known: Posterior,
    temperature_c: float,
) -> bool:
    """`known` is as the bin opened. True if the bin shows that the discharge is over."""
    seen, curve, count = counter.bin, health.curve, health.count
    charge, rate = seen.read_charge - known.offset * seen.read_hours, seen.rate - known.offset
    health.cycles += max(charge, 0.0)
    health.age += max(charge, 0.0) + prior.tuning.idle_cycles * seen.hours / 24
    count.charge += seen.read_charge
    count.hours += seen.read_hours
    count.zero_hours += seen.hours - seen.read_hours
    count.variance += seen.count_variance
    depth, sigma = depth_of(count, known)
    if count.from_full and prior.level_v == 0 and abs(known.depth + charge - depth) > 2 * REVERSAL:
        # The voltage has shown charge that this count missed.
        count.from_full = curve.from_full = health.discharging = False
        reference.discard(health.reference.fit)
        health.half_cycles.weight = 0.0
    if not health.discharging and charge > 0:
        health.discharging, curve.from_full, curve.size = True, count.from_full, 0
        curve.began = curve.deepest = depth - charge
        curve.hours = curve.gathered = curve.load.weight = 0.0
    curve.hours += seen.hours
    if health.discharging and depth > curve.deepest and charge > 0:
        curve.deepest, curve.resistance_scale = depth, known.fast
        health.usual.weight = min(health.usual.weight, LOAD_MEMORY)
        discharge.follow(health.usual, charge, rate, temperature_c)
        discharge.follow(curve.load, charge, rate, temperature_c)
        middle, slow_rate = depth - charge / 2, seen.rc_rate[2] - known.offset
        discharge.add(curve, model, middle, charge, seen.voltage_v, rate, slow_rate)
        span = discharge.span(curve) - 2 * sigma
        health.longest = max(health.longest, span / math.exp(health.account.mean[RETENTION]))
        health.delivered = max(health.delivered, span)
        if middle - curve.began > discharge.SETTLING:
            _take_point(health, prior, model, counter, known, middle, charge, temperature_c)
    return health.discharging and depth < curve.deepest - REVERSAL


@kernel
def _take_point(
    health: Health,
    prior: HealthPrior,
    model: Record,
    counter: Counter,
    known: Posterior,
    counted: float,
    charge: float,
    temperature_c: float,
) -> None:
    """Give a bin of a settled discharge to the reference curve, and to RTLS."""
    seen, point = counter.bin, health.point
    point.charge, point.voltage_v, point.skin = charge, seen.voltage_v, known.skin
    r0, r1, r2, r3 = resistances(model, discharge.TYPICAL_SOC, temperature_c)
    lately, offset = seen.rc_rate, known.offset
    point.fast_v = model.capacity_ah * (r0 * (seen.rate - offset) + r1 * (lately[0] - offset))
    point.slow_v = model.capacity_ah * (r2 * (lately[1] - offset) + r3 * (lately[2] - offset))
    drop_v = known.fast * (point.fast_v + point.slow_v)
    rest_v = seen.voltage_v + drop_v

    began_full = health.curve.from_full and (health.curve.began < REVERSAL or prior.level_v > 0)
    if began_full and not (prior.plateau and rest_v > ocv(model, KNEE_SOC)):
        kept = health.reference
        if kept.size == 0:
            kept.size, kept.retention = known.capacity, health.account.mean[RETENTION]
        depth = counted if health.curve.began < REVERSAL else known.depth + charge / 2
        point.depth = depth / math.exp(kept.stretch)
        reference.add(kept, prior.tuning, point, known, model.full_v - model.empty_v, prior.level_v)

    soc = soc_at(model, rest_v)
    if 0 < soc < 1 and not (prior.plateau or prior.level_v > 0):
        sigma_v = math.hypot(lookup(model.ocv_sigma_v, soc), 0.1 * drop_v)
        sigma = sigma_v / (ocv_slope(model, soc, 0.05) + 1e-6)
        half_cycle.add(health.half_cycles, soc, counted, charge / (sigma**2 + 1e-4))


@kernel
def take_cutoff(
    health: Health, prior: HealthPrior, model: Record, known: Posterior, cutoff: Cutoff
) -> bool:
    """The direct reading: the count from full to the cut-off. False if this was no such count."""
    usual, load, scale, tuning = health.usual, health.curve.load, known.fast, prior.tuning
    if not (health.count.from_full and health.discharging and cutoff.load < PULSE * usual.rate):
        return False
    depth, sigma = depth_of(health.count, known)
    soh = health.curve.deepest = health.counted = depth + cutoff.beyond
    if soh < discharge.SETTLING:
        return False
    health.counts += 1
    health.delivered = soh - 2 * (sigma + cutoff.sigma)
    before, variance = account.deliverable(health.account)
    if math.log(soh / REPLACED) > before + 2 * math.sqrt(variance):
        open_account(health)
        health.longest = soh

    # Under another load or temperature, the cut-off is not where it usually is.
    unusual = discharge.stranded(model, scale, load.rate, load.temperature_c)
    unusual -= discharge.stranded(model, scale, usual.rate, usual.temperature_c)
    count = health.count
    noise = math.sqrt(tuning.count_sigma**2 + unusual**2 + cutoff.sigma**2 + count.variance / 4)
    # A count that is long, or that the voltage has corrected, may have missed some current.
    doubt = math.hypot(tuning.count_doubt_c * (count.hours + count.zero_hours), known.depth - depth)
    sure = max(noise, doubt) < 2 * SURE_SIGMA
    if not sure:
        noise = math.hypot(noise, doubt)
    lasting = known.offset_sigma * count.hours
    _take(health, prior, COUNT, math.log(soh), lasting / soh, noise / soh, sure)
    return True


@kernel
def end_bin(
    health: Health,
    prior: HealthPrior,
    model: Record,
    known: Posterior,
    gap_charge: float,
    gap_variance: float,
    ended: bool,
    faulty: bool,
) -> bool:
    """Carry the count over any gap, or break it. True if a discharge has ended, or been cut off."""
    broken = gap_variance > SURE_SIGMA**2 or faulty
    ended = health.discharging and (ended or broken)
    if ended:
        if faulty:  # It is discarded.
            health.curve.size = 0
        end_discharge(health, prior, model, known)
    health.count.charge += gap_charge
    health.count.variance += gap_variance
    if broken:
        restart_count(health, False, 0.0)
    return ended


@kernel
def end_discharge(health: Health, prior: HealthPrior, model: Record, known: Posterior) -> None:
    """The indirect readings."""
    curve, tuning, fresh = health.curve, prior.tuning, prior.tuning.fresh_error
    health.discharging = False
    span, sigma = discharge.span(curve), depth_of(health.count, known)[1]
    seen = curve.deepest - curve.began
    stretch, stretch_sigma = reference.read(health.reference, tuning, model.full_v - model.empty_v)
    if seen < discharge.SETTLING or curve.size == 0:
        health.half_cycles.weight = 0.0
        return
    # Older proof gives way as the cell is used.
    health.delivered = max(health.delivered * (1 - 0.01 * seen), span - 2 * sigma)
    if health.account.counted_cycles == health.age and health.account.level_read:
        return  # It was counted to the cut-off, which says all that these could.

    if health.reference.size > 0 and health.account.readings == 0:
        stretch, stretch_sigma = 0.0, MAX_SIGMA / 2  # This is what retention is counted from.
    if prior.indicator_map.present:  # A sibling's curves already allow for how its shape changes.
        stretch_sigma *= 2
    # Part of a curve stretches by more than the whole.
    stretch *= min(longest(health) / known.capacity, 1.0) ** tuning.partial_power
    _take(
        health,
        prior,
        REFERENCE,
        health.reference.retention + stretch,
        stretch_sigma,
        fresh * stretch_sigma,
        False,
    )
    if prior.indicator_map.present and span > indicator_map.MIN_SPAN:
        soh, noise, bias = indicator_map.read(prior.indicator_map, curve, model)
        bias = math.hypot(tuning.sibling_sigma * bias, known.offset_sigma / curve.load.rate)
        _take(health, prior, SIBLING, math.log(soh), bias / soh, noise / soh, False)
    if prior.plateau and known.step_sigma < 2 * tuning.step_reading:
        # Lost lithium moves the step towards full, ampere-hour for ampere-hour.
        health.below_step = health.below_step or known.capacity - known.step
        sigma = math.hypot(tuning.step_reading, known.step_sigma) / 2
        _take(
            health,
            prior,
            GRAPHITE_STEP,
            math.log(health.below_step + known.step),
            sigma,
            fresh * sigma,
            False,
        )
    capacity = half_cycle.end(health.half_cycles, seen)
    if capacity > 0:
        _take(
            health,
            prior,
            RTLS,
            math.log(capacity),
            tuning.rtls_sigma,
            fresh * tuning.rtls_sigma,
            False,
        )


@kernel
def _take(
    health: Health,
    prior: HealthPrior,
    kind: int,
    value: float,
    sigma: float,
    noise: float,
    sure: bool,
) -> None:
    if math.isfinite(value) and max(sigma, noise) < MAX_SIGMA:
        account.age(health.account, prior.tuning, health.age)
        account.take(health.account, kind, value, sigma, noise, sure)
