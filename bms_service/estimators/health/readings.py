"""Follow each discharge, and give the tracker every reading of health that it offers."""

import math

from bms_service.cell.circuit import lookup, ocv_slope, soc_at
from bms_service.estimators.capacity import half_cycle
from bms_service.estimators.cell.posterior import Posterior
from bms_service.estimators.cell.quantiles import Interval
from bms_service.estimators.counting.counter import Counter
from bms_service.estimators.counting.cutoff import Cutoff
from bms_service.estimators.health import (
    discharge,
    forecast,
    indicator_map,
    reference,
    tracker,
    upf,
)
from bms_service.estimators.health.tracker import COUNT, GRAPHITE_STEP, REFERENCE, RTLS, SIBLING
from bms_service.jit import Record, kernel
from bms_service.records import Struct

GAIN_SIGMA = 0.009  # Of a current sensor.
LEAST_SIGMA = 0.002
MAX_SIGMA = 0.05  # A reading less precise than this is not worth taking.
RTLS_SIGMA = 0.02
STEP_SIGMA = 0.012  # The graphite step is read once it has been placed this well.
REVERSAL = 0.03  # A charge of this much ends a discharge.
BRIDGED_SIGMA = 0.01  # So does a gap that leaves the count less certain than this.
PULSE = 2.5  # Times the usual load. A stronger pulse that touches the cut-off is not the end.
LOAD_MEMORY = 3.0  # Cycles.
PLAUSIBLE = (0.05, 3.0)


class HealthPrior(Struct):
    plateau: bool  # The curve is LFP's: flat, with a step.
    fade: forecast.Fade
    indicator_map: indicator_map.Map


class Count(Struct):
    """Since the last full charge, or else since the count last broke."""

    from_full: bool
    charge: float  # As the sensor read it.
    hours: float
    variance: float


class Health(Struct):
    cycles: float
    time_s: float
    count: Count
    usual: discharge.Load
    discharging: bool
    longest: float  # The longest discharge so far.
    delivered: float  # SoH is at least this, since a recent discharge gave it.
    reference_soh: float
    level: Interval  # SoH at a retention of 1, as the slow estimator's capacity implies it.
    carried: Interval  # The same, as an earlier run left it.
    carried_at: float  # The retention and the cycles then.
    carried_cycles: float
    start: upf.Curve  # Scratch.
    half_cycles: half_cycle.HalfCycles
    reference: reference.Reference
    curve: discharge.Discharge
    tracker: tracker.Tracker


@kernel
def depth_of(count: Count, known: Posterior) -> tuple[float, float]:
    """The count less the sensor's offset as it is now known, and its sigma."""
    sigma = math.sqrt(count.variance + (known.offset_sigma * count.hours) ** 2)
    return count.charge - known.offset * count.hours, sigma


@kernel
def restart_count(health: Health, from_full: bool, sigma: float) -> None:
    count = health.count
    count.from_full, count.charge, count.hours, count.variance = from_full, 0.0, 0.0, sigma**2


@kernel
def take_bin(
    health: Health,
    prior: HealthPrior,
    model: Record,
    counter: Counter,
    known: Posterior,
    temperature_c: float,
) -> bool:
    """True if the bin shows that the discharge is over."""
    seen, curve, count = counter.bin, health.curve, health.count
    charge, rate = seen.read_charge - known.offset * seen.hours, seen.rate - known.offset
    health.cycles += max(charge, 0.0)
    count.charge += seen.read_charge
    count.hours += seen.hours
    count.variance += seen.count_variance
    depth, sigma = depth_of(count, known)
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
        health.longest, health.delivered = max(health.longest, span), max(health.delivered, span)
        if not prior.plateau and middle - curve.began > discharge.SETTLING:
            _read_soc(health, model, counter, known, middle, charge)
    return health.discharging and depth < curve.deepest - REVERSAL


@kernel
def _read_soc(
    health: Health, model: Record, counter: Counter, known: Posterior, depth: float, charge: float
) -> None:
    seen, drops = counter.bin, counter.drop_v
    drop_v = drops[0] * (seen.rate - known.offset)
    for k in range(len(seen.rc_rate)):
        drop_v += drops[1 + k] * (seen.rc_rate[k] - known.offset)
    soc = soc_at(model, seen.voltage_v + known.fast * drop_v)
    sigma = math.hypot(lookup(model.ocv_sigma_v, soc), 0.1 * drop_v) / (
        ocv_slope(model, soc, 0.05) + 1e-6
    )
    if 0 < soc < 1:
        half_cycle.add(health.half_cycles, soc, depth, charge / (sigma**2 + 1e-4))


@kernel
def take_cutoff(
    health: Health, prior: HealthPrior, model: Record, known: Posterior, cutoff: Cutoff
) -> bool:
    """The direct reading: the count from full to the cut-off. False if this was no such count."""
    usual, load, scale = health.usual, health.curve.load, known.fast
    if not (health.count.from_full and health.discharging and cutoff.load < PULSE * usual.rate):
        return False
    depth, sigma = depth_of(health.count, known)
    # Under another load or temperature, the cut-off is not where it usually is.
    unusual = discharge.stranded(model, scale, load.rate, load.temperature_c)
    unusual -= discharge.stranded(model, scale, usual.rate, usual.temperature_c)
    soh = health.curve.deepest = depth + cutoff.beyond
    health.delivered = soh - 2 * (sigma + cutoff.sigma)
    noise = math.sqrt(LEAST_SIGMA**2 + unusual**2 + cutoff.sigma**2 + sigma**2 / 2)
    lasting = known.offset_sigma * health.count.hours
    _take(health, prior, COUNT, soh, noise, math.hypot(GAIN_SIGMA * soh, lasting))
    return True


@kernel
def end_discharge(health: Health, prior: HealthPrior, model: Record, known: Posterior) -> None:
    """The indirect readings."""
    curve, kept, track = health.curve, health.reference, health.tracker
    health.discharging = False
    span, sigma = discharge.span(curve), depth_of(health.count, known)[1]
    seen = curve.deepest - curve.began
    if seen < discharge.SETTLING or curve.size == 0:
        health.half_cycles.weight = 0.0
        return
    # Older proof and older bounds give way as the cell is used.
    health.delivered = max(health.delivered * (1 - 0.01 * seen), span - 2 * sigma)
    offset_share = known.offset_sigma / curve.load.rate

    if prior.indicator_map.present and span > indicator_map.MIN_SPAN:
        soh, noise, bias = indicator_map.read(prior.indicator_map, curve, model)
        _take(
            health, prior, SIBLING, soh, noise, math.sqrt(bias**2 + GAIN_SIGMA**2 + offset_share**2)
        )
    if prior.plateau:
        if known.step_sigma < STEP_SIGMA:
            # Lost lithium moves the step towards full, ampere-hour for ampere-hour.
            below = health.reference_soh = health.reference_soh or known.capacity - known.step
            _take(health, prior, GRAPHITE_STEP, below + known.step, known.step_sigma / 2, 0.0)
        return

    # A reference that was counted with a wrong offset, or is much too short, is taken again.
    miscounted = abs(known.offset - kept.offset) > 0.01 * kept.load.rate
    if seen > reference.MIN_DEPTH and (miscounted or seen > 1.3 * kept.span):
        kept.span, kept.offset, track.kinds[REFERENCE].gain = seen, known.offset, 0.0
        health.reference_soh = known.capacity
        reference.keep(kept, curve, model, health.reference_soh)
    if kept.span > 0:
        value, noise = reference.read(kept, curve, model, health.reference_soh)
        _take(health, prior, REFERENCE, value, noise, 0.0)
    _take(health, prior, RTLS, half_cycle.end(health.half_cycles, seen), RTLS_SIGMA, 0.0)


@kernel
def _take(
    health: Health, prior: HealthPrior, kind: int, value: float, sigma: float, bias: float
) -> None:
    if not (PLAUSIBLE[0] < value < PLAUSIBLE[1] and sigma < MAX_SIGMA):
        return
    if health.tracker.readings == 0:
        begin(health, prior, 1.0, value if bias > 0 else 1.0)
    health.tracker.kinds[kind].bias = bias
    tracker.take(health.tracker, kind, value, max(sigma, LEAST_SIGMA), health.cycles, health.time_s)


@kernel
def begin(health: Health, prior: HealthPrior, retention: float, soh: float) -> None:
    """A cell that is worn when first seen joins its sibling's curve part of the way along."""
    curve, start = prior.fade.curve, health.start
    age = forecast.cycles_to(curve, soh) if prior.fade.from_sibling else 0.0
    start.b, start.d = curve.b, curve.d
    start.c = curve.c * math.exp(min(curve.d * age, 50.0)) / soh
    sigma = tracker.SIBLING_PACE_SIGMA if prior.fade.from_sibling else tracker.PACE_SIGMA
    tracker.begin(health.tracker, retention, start, sigma)
    health.tracker.cycles, health.tracker.time_s = health.cycles, health.time_s
