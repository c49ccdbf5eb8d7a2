"""Notice a current that is past the sensor's range: stuck at the limit, or wrapped in sign."""

import math

from bms_service.jit import inlined, kernel
from bms_service.records import Struct

AT_PEAK = 0.998  # The two ends of a range differ by a count.
MIN_PEAK_C = 0.05  # A steady reading below this is a cell at rest.
REBOUND_V = 0.02  # Of a 4.2 V cell. Under a truly steady load, voltage does not recover so fast.
STEP_RATIO = 5.0  # A step is this much larger than the changes on both sides of it.
REBOUNDS = 1.2  # More than one, which a cell may show by itself.
REBOUND_FADE = 0.01  # For each calm sample, so that a mistake does not last.
MOST_REBOUNDS = 6.0
PINNED_REPEATS = 8
HELD_S = 90.0
UNPROVEN_S = 600.0
WARY_S = 300.0  # After a wrap. A load far past the range wraps to a reading like any other.
MIN_WRAP_C = 0.1  # Noise about zero does not wrap.
SILENT_V = 0.002  # A smaller answer would be lost in the noise.
IN_STEP_STEPS = 200
AT_EDGE = 0.95  # Of the peak.
WRAPPED_SHARE = 0.3  # Of the peak: the least that a wrapped reading is taken to show.


class Clipping(Struct):
    peak_a: float  # The largest magnitude so far.
    repeats: int  # Identical readings in a row at that peak.
    held_a: float  # The reading of the latest such run...
    met_before: bool  # ...and whether the run before had it too.
    crept: bool  # The reading rose to the peak, as a load does and a cycler does not.
    pinned_sign: float  # Of the last such run.
    rebounds: float  # Times that the load changed while the reading stayed at the peak.
    unproven_s: float  # Time spent on the peak while that was not yet known for a limit.
    last_step_v: float
    fall_v: float  # The last step, if it was a sudden fall.
    wrapped: float  # The true sign while the reading has the other; else 0.
    unsure_steps: int  # Load steps yet to pass since the voltage last went against one.
    usual_a: float  # Over the last few samples.
    wary_s: float  # For this long yet, any reading may be a wrapped one.
    wrap_v: float  # The voltage just before.


@inlined
def is_stuck(
    clipping: Clipping, now_a: float, last_a: float, step_v: float, one_c_a: float, dt_s: float
) -> bool:
    """Whether the reading rests on a limit. A regulated load is steady too, so ask for proof."""
    size_a = abs(now_a)
    if size_a * AT_PEAK > clipping.peak_a:
        clipping.peak_a = size_a
        clipping.rebounds = clipping.unproven_s = clipping.pinned_sign = 0.0
    if now_a == last_a and size_a < clipping.peak_a / 2 and abs(step_v) > REBOUND_V:
        clipping.rebounds = clipping.held_a = 0.0  # It stands still off its peak too.
    if size_a < MIN_PEAK_C * one_c_a:
        clipping.repeats = 0
        return False
    at_peak = size_a >= AT_PEAK * clipping.peak_a
    if at_peak and now_a == last_a:
        clipping.repeats += 1
        if clipping.repeats == 1:
            clipping.met_before, clipping.held_a = size_a == clipping.held_a, size_a
        # A current that is sent less often than the voltage stands still too, but not for long,
        # and not twice on one value.
        lasting = clipping.met_before or clipping.repeats * dt_s > HELD_S
        _weigh_voltage(clipping, step_v * math.copysign(1.0, now_a), lasting)
        if clipping.crept and clipping.repeats == PINNED_REPEATS:
            if clipping.pinned_sign * now_a < 0:  # No charger is set to exactly the load's peak.
                clipping.rebounds = MOST_REBOUNDS
            clipping.pinned_sign = math.copysign(1.0, now_a)
    else:
        clipping.repeats, clipping.crept = 0, 0.5 < last_a / now_a < AT_EDGE
    return bool(at_peak and clipping.rebounds >= REBOUNDS)


@inlined
def blind_steps(clipping: Clipping, clipped: bool, dt_s: float) -> float:
    """For how many steps this one's error must stand: proof of clipping comes late."""
    if not clipped:
        clipping.unproven_s = min(clipping.unproven_s + dt_s * (clipping.repeats > 0), UNPROVEN_S)
        return 0.0
    earlier_s, clipping.unproven_s = clipping.unproven_s, 0.0
    return float(1 + earlier_s / max(dt_s, 1.0))


@inlined
def is_wary(clipping: Clipping, wrapped: bool, dt_s: float) -> bool:
    clipping.wary_s = WARY_S if wrapped else max(clipping.wary_s - dt_s, 0.0)
    return bool(clipping.wary_s > 0)


@kernel
def _weigh_voltage(clipping: Clipping, relief_v: float, lasting: bool) -> None:
    """The load changed if the voltage eased, or took one step down. At a knee it keeps falling."""
    stepped = clipping.repeats > 1 and clipping.fall_v > STEP_RATIO * abs(relief_v)
    changed = lasting and (relief_v > REBOUND_V or stepped)
    clipping.rebounds = min(max(clipping.rebounds + changed - REBOUND_FADE, 0.0), MOST_REBOUNDS)
    sudden = clipping.repeats > 1 and -relief_v > max(REBOUND_V, STEP_RATIO * clipping.last_step_v)
    clipping.fall_v = -relief_v if sudden else 0.0
    clipping.last_step_v = abs(relief_v)


@inlined
def is_in_step(clipping: Clipping, now_a: float, last_a: float, step_v: float) -> bool:
    """Whether voltage and current are read together. If not, any reversal can look like a wrap."""
    if now_a * last_a > 0 and abs(now_a - last_a) > 0.05 * clipping.peak_a:
        contrary = step_v * math.copysign(1.0, now_a - last_a) > REBOUND_V / 2
        clipping.unsure_steps = IN_STEP_STEPS if contrary else max(clipping.unsure_steps - 1, 0)
    return clipping.unsure_steps == 0


@inlined
def is_wrapped(
    clipping: Clipping, now_a: float, last_a: float, voltage_v: float, step_v: float,
    ohm: float, trusted: bool,
) -> bool:  # fmt: skip
    """Whether the reading changed sign while the voltage went the other way, or stayed put.

    `ohm` is the least that the voltage answers. `trusted` says that the sign has been right, and
    that the voltage is not on a knee, where it moves by itself.
    """
    if clipping.wrapped != 0:
        if _has_unwrapped(clipping, now_a, last_a, voltage_v, step_v, ohm):
            clipping.wrapped = 0.0
    elif now_a * last_a <= 0 and abs(now_a) > WRAPPED_SHARE * clipping.peak_a:
        sign, peak_a = -math.copysign(1.0, now_a), clipping.peak_a
        from_the_edge = abs(last_a) > 0.8 * peak_a and step_v * sign < 0
        jumped = trusted and (from_the_edge or step_v * sign < -REBOUND_V)
        # A current that creeps past the range flips from one end of it to the other.
        crept = min(abs(now_a), abs(last_a), sign * clipping.usual_a) > AT_EDGE * peak_a
        if jumped or (crept and max(abs(step_v), SILENT_V) < ohm * peak_a):
            clipping.wrapped, clipping.wrap_v = sign, voltage_v - step_v
    if now_a * last_a > 0 and clipping.wrapped == 0:
        clipping.usual_a += (now_a - clipping.usual_a) / 2
    return clipping.wrapped != 0


@kernel
def _has_unwrapped(
    clipping: Clipping, now_a: float, last_a: float, voltage_v: float, step_v: float, ohm: float
) -> bool:
    sign, peak_a = clipping.wrapped, clipping.peak_a
    # Leaving the wrap takes twice the range off the true current, which the voltage shows.
    eased_v = (step_v + ohm * (now_a - last_a)) * sign
    recovered = (voltage_v - clipping.wrap_v) * sign > REBOUND_V
    return recovered or eased_v > max(ohm * peak_a, REBOUND_V) or now_a * sign > -0.1 * peak_a
