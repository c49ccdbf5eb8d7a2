"""Tell a wrong chemistry: more charge passes at one voltage than any such cell holds there.

The check uses the raw readings and the profile, and no estimator. It takes a closed window, and
`v_per_c`, the most that the cell's voltage drops under a lasting load.
"""

import math

from bms_service.cell.circuit import charging_rise, ocv, ocv_slope, soc_at
from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.guard.window import IDLE_C, OFFSET_C, VOLTMETER_ERROR, Window
from bms_service.records import Struct

DIFFUSION = 2.0  # It can double the circuit's drop...
DIFFUSION_C = 0.5  # ...from about this load.

KNEE_SOC, KNEE_MARGIN = 0.2, 0.026  # The lower knee lies this share of the voltage below that SoC.
OVER_FULL = 1.02  # Of the charge voltage: no charge is stored above it.
# A span of this much charge is judged, and no real curve is this much flatter than its family's.
KNEE_CHARGE, KNEE_FLATTER = 0.04, 3.0
MIDDLE_CHARGE, MIDDLE_FLATTER = 0.25, 5.0
PLATEAU = 0.002  # Of the voltage. A family's mean curve slopes by this where each cell's is flat.
HEAVY_DROP = 0.05  # Of the voltage. Under such a load the OCV is anyone's guess.
DROP_PER_K = 0.04  # The share of its drop that a cell sheds as it warms.
SPAN_MEMORY_S = 2 * 86400.0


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
    first_v: float  # The voltage up to a day ago, and when.
    first_s: float
    left_knee: bool  # The voltage has ever been in the profile's working range.


@inlined
def forget(span: Span) -> None:
    span.first_v = span.from_v = span.excess_out_c = span.excess_in_c = 0.0
    span.left_knee = False


@kernel
def _most_rise_v(model: Record, v_per_c: float, charge_c: float) -> float:
    gassing_v = charging_rise(model, 1.0, -charge_c * model.capacity_ah)
    return DIFFUSION * v_per_c * charge_c + gassing_v


@kernel
def is_too_flat(
    span: Span, window: Window, model: Record, step: Step, v_per_c: float, offset_c: float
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
def has_swept(span: Span, window: Window, model: Record, step: Step) -> bool:
    """Whether the voltage has crossed much of a sloping curve within a day."""
    if span.first_v == 0 or step.time_s > span.first_s + 86400:
        span.first_v, span.first_s = window.mean_v, step.time_s
    low_v, high_v = (
        min(span.first_v, window.mean_v),
        min(max(span.first_v, window.mean_v), ocv(model, 0.9)),
    )
    far = high_v - low_v > HEAVY_DROP * model.full_v
    return far and soc_at(model, high_v) - soc_at(model, low_v) > MIDDLE_CHARGE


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
    if low_v - rise_v > OVER_FULL * model.full_v:  # Lead-acid turns any of it into gas.
        return math.inf if math.isfinite(model.float_v) else 0.0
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
