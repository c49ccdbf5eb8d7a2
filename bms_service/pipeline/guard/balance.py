"""Hold the counted charge against the voltage, with bounds that any healthy cell keeps.

The checks use the raw readings and the profile, and no estimator. Each takes a closed window, and
`v_per_c`, the most that the cell's voltage drops under a lasting load.
"""

import math

from bms_service.cell.circuit import charging_rise, lookup, ocv, ocv_slope, soc_at
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.guard.window import IDLE_C, OFFSET_C, VOLTMETER_ERROR, Window
from bms_service.records import Struct

DIFFUSION = 2.0  # It can double the circuit's drop...
DIFFUSION_C = 0.5  # ...from about this load.
CURVE_SIGMAS = 2.0
CAPACITY_RANGE = (0.25, 1.5)  # Of the rating: from worn out to much underrated.
PARTED_SOC = 0.1
FORGIVEN = 0.05  # Of the charge that passes, and of a capacity in each day.

KNEE_SOC, KNEE_MARGIN = 0.2, 0.026  # The lower knee lies this share of the voltage below that SoC.
OVER_FULL = 1.02  # Of the charge voltage: no charge is stored above it.
# A span of this much charge is judged, and no real curve is this much flatter than its family's.
KNEE_CHARGE, KNEE_FLATTER = 0.04, 3.0
MIDDLE_CHARGE, MIDDLE_FLATTER = 0.25, 5.0
PLATEAU = 0.002  # Of the voltage. A family's mean curve slopes by this where each cell's is flat.
HEAVY_DROP = 0.05  # Of the voltage. Under such a load the OCV is anyone's guess.
DROP_PER_K = 0.04  # The share of its drop that a cell sheds as it warms.
SPAN_MEMORY_S = 2 * 86400.0

REST_DRIFT = 0.015  # Of the voltage: more than a change of temperature moves it.
DRIFT_S = 2 * 86400.0  # Self-discharge takes longer than this to move it as far.
SETTLING_S = 3600.0  # The time constant of a rest, unless the profile has a slower pair.


class Range(Struct):
    """The SoC that both the voltage and the count allow."""

    known: bool
    low_soc: float
    high_soc: float
    parted_soc: float  # Positive where the voltage has been lower than the count allows.


class Span(Struct):
    """A stretch of charge in one direction."""

    from_v: float  # 0 for none.
    from_c: float
    from_temperature_c: float
    duration_s: float
    charge: float
    excess_out_c: float  # The current that the latest span each way could not account for.
    excess_in_c: float
    judged_s: float
    left_knee: bool  # The voltage has ever been in the profile's working range.


class Rest(Struct):
    """A stretch in which the sensor reads no current."""

    low_v: float  # 0 for none.
    high_v: float
    may_rise_v: float  # By relaxing.
    may_fall_v: float


class Balance(Struct):
    range: Range
    span: Span
    rest: Rest


@inlined
def lose_track(balance: Balance) -> None:
    balance.range.known = False
    balance.span.from_v = balance.rest.low_v = 0.0


@inlined
def forget(balance: Balance) -> None:
    lose_track(balance)
    balance.span.left_knee = False
    balance.range.parted_soc = balance.span.excess_out_c = balance.span.excess_in_c = 0.0


@kernel
def has_parted(soc: Range, window: Window, model: Record, v_per_c: float, offset_c: float) -> bool:
    """Carry the range along with the count, and add up by how much the voltage leaves it."""
    rise_v = _most_rise_v(model, v_per_c, window.in_c + OFFSET_C)
    drop_v = DIFFUSION * v_per_c * (window.out_c + OFFSET_C)
    low = _soc_bound(model, window.low_v - rise_v, 1.0)
    high = _soc_bound(model, window.high_v + drop_v, -1.0)
    if not soc.known:
        soc.known, soc.low_soc, soc.high_soc = True, low, high
        return False

    hours = window.duration_s / 3600
    error = (IDLE_C + min(abs(window.mean_c), OFFSET_C)) * hours
    most = window.charge + error - min(offset_c, 0.0) * hours
    least = window.charge - error - max(offset_c, 0.0) * hours
    small, large = CAPACITY_RANGE
    counted_low = soc.low_soc - most / (small if most > 0 else large)
    counted_high = soc.high_soc - least / (large if least > 0 else small)
    at_top = window.high_v > ocv(model, 1.0) - VOLTMETER_ERROR * model.full_v
    if at_top and (lookup(model.charging_v, 1.0) > 0 or window.mean_c > -2 * OFFSET_C):
        counted_low = min(counted_low, 1.0)  # A full cell's charge goes to gas or a balancer.
    parted = max(counted_low - high, 0.0) - max(low - counted_high, 0.0)
    soc.low_soc = min(max(counted_low, low), high)
    soc.high_soc = max(min(counted_high, high), low)

    left = max(abs(soc.parted_soc) - FORGIVEN * (abs(window.charge) + hours / 24), 0.0)
    total = math.copysign(left, soc.parted_soc) + parted
    soc.parted_soc = min(max(total, -PARTED_SOC), PARTED_SOC)
    return parted * total > 0 and abs(total) >= PARTED_SOC


@kernel
def _most_rise_v(model: Record, v_per_c: float, charge_c: float) -> float:
    gassing_v = charging_rise(model, 1.0, -charge_c * model.capacity_ah)
    return DIFFUSION * v_per_c * charge_c + gassing_v


@kernel
def _soc_bound(model: Record, ocv_v: float, side: float) -> float:
    """The SoC at this OCV on the highest (+1) or lowest (-1) curve that a real cell may have."""
    low, high = 0.0, 1.0
    for _ in range(7):
        soc = (low + high) / 2
        margin_v = CURVE_SIGMAS * lookup(model.ocv_sigma_v, soc) + lookup(model.hysteresis_v, soc)
        if ocv(model, soc) + side * (margin_v + VOLTMETER_ERROR * model.full_v) < ocv_v:
            low = soc
        else:
            high = soc
    return low if side > 0 else high


@kernel
def is_too_flat(
    span: Span, window: Window, model: Record, step: Record, v_per_c: float, offset_c: float
) -> bool:
    """Whether more charge passes at one voltage than this chemistry holds there.

    A sensor's offset can explain too much charge in one direction, but not in both.
    """
    flat = False
    span.left_knee |= (1 - KNEE_MARGIN) * ocv(model, KNEE_SOC) < window.mean_v < model.full_v
    if span.from_v > 0 and span.charge * window.charge >= 0:
        span.charge += window.charge
        span.duration_s += window.duration_s
        if abs(span.charge) < KNEE_CHARGE:
            return False
        most = _most_charge(span, window, model, step.temperature_c, v_per_c)
        if math.isinf(most) and abs(span.charge) < 2 * MIDDLE_CHARGE:
            return False
        excess_c = max((abs(span.charge) - most) * 3600 / span.duration_s, 0.0)
        if step.time_s - span.judged_s > SPAN_MEMORY_S:
            span.excess_out_c = span.excess_in_c = 0.0
        span.judged_s = step.time_s
        if span.charge > 0:
            span.excess_out_c = excess_c
        else:
            span.excess_in_c = excess_c
        flat = excess_c > OFFSET_C + max(offset_c if span.charge > 0 else -offset_c, 0.0)
        flat |= min(span.excess_out_c, span.excess_in_c) > IDLE_C
    span.charge = span.duration_s = 0.0
    span.from_v, span.from_c = window.mean_v, window.mean_c
    span.from_temperature_c = step.temperature_c
    return flat


@kernel
def never_fitted(span: Span) -> bool:
    """Whether charge has only ever passed where this chemistry holds next to none.

    An empty cell with a sensor's offset looks the same, but is much rarer than a wrong profile.
    """
    return not span.left_knee and max(span.excess_out_c, span.excess_in_c) > 2 * IDLE_C


@kernel
def _most_charge(
    span: Span, window: Window, model: Record, temperature_c: float, v_per_c: float
) -> float:
    """What a cell of this family can pass over the span; infinite if that cannot be said yet."""
    low_v, high_v = min(span.from_v, window.mean_v), max(span.from_v, window.mean_v)
    # A load that eases, or a cell that warms, hides the slope.
    eased_c = max(abs(span.from_c) - abs(window.mean_c), 0.0)
    eased_c += DROP_PER_K * max(temperature_c - span.from_temperature_c, 0.0) * abs(span.from_c)
    load_c = max(span.from_c, window.mean_c, 0.0)
    drop_v = v_per_c * load_c * min(1 + load_c / DIFFUSION_C, DIFFUSION)
    rise_v = _most_rise_v(model, v_per_c, window.in_c) if span.charge < 0 else 0.0
    if low_v - rise_v > OVER_FULL * model.full_v:
        return 0.0
    if v_per_c * eased_c > VOLTMETER_ERROR * model.full_v or drop_v > HEAVY_DROP * model.full_v:
        return math.inf
    low_v, high_v = low_v + drop_v, high_v + drop_v + v_per_c * eased_c
    flatter = KNEE_FLATTER
    if high_v > (1 - KNEE_MARGIN) * ocv(model, KNEE_SOC):
        if abs(span.charge) < MIDDLE_CHARGE or (span.charge < 0 and high_v > ocv(model, 0.97)):
            return math.inf
        flatter, high_v = MIDDLE_FLATTER, high_v + PLATEAU * model.full_v
    # The drop is only a bound, so take the flattest stretch of the curve that it allows.
    most, shifts = 0.0, 1 + int(drop_v / (PLATEAU * model.full_v))
    for shift in range(shifts + 1):
        less_v = drop_v * shift / shifts
        low, high = soc_at(model, low_v - less_v), soc_at(model, high_v - less_v)
        most = max(most, high - low, (high_v - low_v) / ocv_slope(model, low, 0.005))
    return flatter * most


@kernel
def has_drifted(rest: Rest, window: Window, model: Record, v_per_c: float) -> bool:
    """Whether the voltage moved further than a cell relaxes, while the sensor read no current."""
    if max(-window.low_c, window.high_c) > 5 * IDLE_C or abs(window.mean_c) > IDLE_C:
        rest.low_v = 0.0
        return False
    # Beyond these, a trace of charge or a long relaxation moves the voltage far.
    bottom_v, top_v = ocv(model, KNEE_SOC), ocv(model, 0.9) - lookup(model.ocv_sigma_v, 0.9)
    if rest.low_v == 0:
        rest.low_v, rest.high_v = window.high_v, window.low_v
        rest.may_rise_v = DIFFUSION * v_per_c * window.out_c
        rest.may_fall_v = _most_rise_v(model, v_per_c, window.in_c)
    keep = math.exp(-window.duration_s / max(SETTLING_S, 3 * model.tau_s[-1]))
    drift_v = REST_DRIFT * model.full_v
    creep_v = drift_v * window.duration_s / DRIFT_S
    # The extremes follow the voltage as far as it may have relaxed or crept.
    rest.low_v = min(window.high_v, rest.low_v + (1 - keep) * rest.may_rise_v + creep_v)
    rest.high_v = max(window.low_v, rest.high_v - (1 - keep) * rest.may_fall_v - creep_v)
    rest.may_rise_v *= keep
    rest.may_fall_v *= keep
    rose_v = window.low_v - max(rest.low_v, bottom_v) - rest.may_rise_v
    fell_v = min(rest.high_v - rest.may_fall_v, top_v) - window.high_v
    return fell_v > drift_v or (rose_v > drift_v and rest.low_v < ocv(model, 0.9))
