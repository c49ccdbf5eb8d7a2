"""Turn a raw sample into a step that the filters can trust, or reject it.

A rejected sample may raise an alarm, but never changes what a later good one does.
"""

import math

import numpy as np

from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard.clipping import CLIPPING, blind_steps, is_stuck, is_wary, is_wrapped
from bms_service.pipeline.guard.clock import CLOCK, check_time, gap_limit_s, tick
from bms_service.pipeline.guard.verdicts import ACCEPTED, IMPOSSIBLE, NON_FINITE, SPIKE
from bms_service.pipeline.guard.wiring import (
    WHOLE_VOLT_SAMPLES,
    WIRING,
    conclude,
    in_doubt,
    is_flat,
    skip_step,
    weigh_resolution,
    weigh_step,
    weigh_trend,
)
from bms_service.telemetry.samples import CLIPPED, HOLDS_FORWARD

MAX_TIME_S = 1e11  # The year 5000.
POSSIBLE_TEMPERATURE_C = (-55.0, 125.0)  # The range of common probes.
DEFAULT_TEMPERATURE_C = 25.0
PROBE_HOLDS_S = 3600.0
# Voltages are scaled to a 4.2 V cell, and currents to the capacity (C).
JUMP_V = 0.4  # What the voltage may do between samples with no cause in the current...
JUMP_V_PER_S = 0.01  # ...plus this, up to as much again...
JUMP_V_PER_C = 1.0  # ...plus the drop of a frozen, worn cell.
KNEE_V = 3.5  # Below this a loaded cell may collapse, and then spring back.
CURRENT_JUMP_C = 5.0
LASTING_SAMPLES = 5  # Impossible readings that last are a setting, not a glitch.
LASTING_S = 4.0
MIN_WRAP_C = 0.1
COARSE_V = 0.025  # Finer steps are lost in the error of the OCV curve.
WARY_DOUBT = 0.15  # Of the range, in each reading of a sensor that wraps.
CLIPPED_MORE, CLIPPED_DOUBT = 0.25, 0.5  # Of the reading: how much more flowed, give or take.

CURRENT_SIGN = bit("current_sign")
CURRENT_UNIT = bit("current_unit")
VOLTAGE_RANGE = bit("voltage_range")
VOLTAGE_RESOLUTION = bit("voltage_resolution")
CURRENT_CLIPPED = bit("current_clipped")
TEMPERATURE_SENSOR = bit("temperature_sensor")
MISLEADING = CURRENT_SIGN | CURRENT_UNIT | VOLTAGE_RESOLUTION
"""Faults that take a while to prove, so that the filter has already believed them."""

GUARD = np.dtype(
    [
        ("voltage_v", "f8"),  # The last accepted sample, as it came.
        ("current_a", "f8"),
        ("temperature_c", "f8"),
        ("probe_c", "f8"),  # The last good temperature while it is recent; else NaN.
        ("probe_time_s", "f8"),
        ("probe_broken", "?"),
        ("faults", "i8"),  # Alarm bits that the accepted samples call for.
        ("lasting_faults", "i8"),  # And those that the rejected ones do.
        ("impossible", "i8"),  # Such samples in a row, ascending in time.
        ("impossible_since_s", "f8"),
        ("impossible_time_s", "f8"),
        ("impossible_arrival_s", "f8"),
        ("jumped", "?"),  # The last sample was a spike, unless the next agrees with it.
        ("denied", "?"),  # The sample accepted before this one was the spike.
        ("jump_v", "f8"),
        ("jump_time_s", "f8"),
        ("wiring", WIRING),
        ("clipping", CLIPPING),
        ("clock", CLOCK),
    ],
    align=True,
)


@inlined
def admit(guard: Record, recent: Record, limits: Record, sample: Record, step: Record) -> int:
    """Fill `step` and return ACCEPTED, or leave it alone and return the reason."""
    if not (
        math.isfinite(sample.time_s)
        and math.isfinite(sample.voltage_v)
        and math.isfinite(sample.current_a)
    ) or math.isinf(sample.temperature_c):
        return NON_FINITE
    if abs(sample.time_s) > MAX_TIME_S:
        return IMPOSSIBLE
    if not limits.possible_low_v <= sample.voltage_v <= limits.possible_high_v:
        return _impossible(guard, sample, VOLTAGE_RANGE)
    if abs(sample.current_a) > limits.possible_a:
        return _impossible(guard, sample, CURRENT_UNIT)
    verdict = check_time(guard.clock, recent, sample)
    if verdict != ACCEPTED:
        return verdict
    if _is_spike(guard, limits, sample):
        return SPIKE

    # A sample with none before it cannot be checked, until the next two both deny it.
    guard.denied = guard.jumped and (guard.clock.count == 1 or step.gap)
    guard.denied &= abs(sample.voltage_v - guard.voltage_v) * limits.voltage_scale > JUMP_V
    tick(guard.clock, recent, sample, step)
    guard.faults = guard.lasting_faults = guard.impossible = 0
    guard.jumped = False
    step.voltage_v = sample.voltage_v * limits.per_cell
    _take_temperature(guard, sample, step)
    _take_current(guard, limits, sample, step)
    guard.voltage_v = sample.voltage_v
    guard.current_a = sample.current_a
    return ACCEPTED


@kernel
def _impossible(guard: Record, sample: Record, fault: int) -> int:
    if guard.impossible == 0 or sample.time_s < guard.impossible_time_s:
        guard.impossible = 1
        guard.impossible_since_s = sample.time_s
    elif sample.time_s > guard.impossible_time_s:
        guard.impossible += 1
    guard.impossible_time_s, guard.impossible_arrival_s = sample.time_s, sample.arrival_s
    lasted_s = sample.time_s - guard.impossible_since_s
    if guard.impossible >= LASTING_SAMPLES and lasted_s >= LASTING_S:
        guard.lasting_faults = fault
    return IMPOSSIBLE


@inlined
def _is_spike(guard: Record, limits: Record, sample: Record) -> bool:
    """A jump that the other reading does not explain is believed only from its second sample."""
    dt_s = sample.time_s - guard.clock.time_s
    if guard.clock.count == 0 or not 0 < dt_s <= gap_limit_s(guard.clock):
        return False
    voltage_v = sample.voltage_v * limits.voltage_scale
    last_v = guard.voltage_v * limits.voltage_scale
    step_v = voltage_v - last_v
    step_c = (sample.current_a - guard.current_a) * limits.per_capacity
    allowed_v = JUMP_V + min(JUMP_V_PER_S * dt_s, JUMP_V)
    if step_v * step_c < 0:
        allowed_v += JUMP_V_PER_C * abs(step_c)
    if abs(step_v) > allowed_v:
        collapse = step_v < 0 and sample.current_a * limits.per_capacity > 0.05
        if last_v < KNEE_V and (collapse or (step_v > 0 and step_c < -0.05)):
            return False
    elif not (limits.has_capacity and abs(step_c) > CURRENT_JUMP_C and is_flat(step_c, step_v)):
        return False
    later = guard.jumped and sample.time_s > guard.jump_time_s
    if later and abs(voltage_v - guard.jump_v) <= allowed_v:
        return False
    guard.jumped = True
    guard.jump_v = voltage_v
    guard.jump_time_s = sample.time_s
    return True


@inlined
def _take_temperature(guard: Record, sample: Record, step: Record) -> None:
    """Hold the last good temperature: a probe often reports less often, or fails alone."""
    lowest_c, highest_c = POSSIBLE_TEMPERATURE_C
    guard.temperature_c = math.nan
    if lowest_c < sample.temperature_c < highest_c:
        guard.temperature_c = guard.probe_c = step.temperature_c = sample.temperature_c
        guard.probe_time_s, guard.probe_broken = step.time_s, False
        return
    if guard.clock.count == 1 or step.time_s - guard.probe_time_s > PROBE_HOLDS_S:
        guard.probe_c, guard.probe_broken = math.nan, False
        guard.probe_time_s = step.time_s
        step.temperature_c = DEFAULT_TEMPERATURE_C
    if guard.probe_broken or not math.isnan(sample.temperature_c):
        guard.probe_broken = True
        guard.faults |= TEMPERATURE_SENSOR


@inlined
def _take_current(guard: Record, limits: Record, sample: Record, step: Record) -> None:
    """Diagnose the sensor, and pass on only as much of its current as can be believed."""
    wiring, clipping = guard.wiring, guard.clipping
    current_a = sample.current_a
    voltage_v = sample.voltage_v * limits.voltage_scale
    follows = guard.clock.count > 1 and not step.gap
    last_a = guard.current_a if follows else current_a
    step_v = voltage_v - guard.voltage_v * limits.voltage_scale if follows else 0.0

    clipped = is_stuck(clipping, current_a, last_a, step_v, limits.capacity_ah)
    # Only a sensor whose sign has been right can wrap, and noise about zero does not.
    can_wrap = wiring.sign_score < 0 and clipping.peak_a > MIN_WRAP_C * limits.capacity_ah
    was_wrapped = clipping.wrapped != 0
    wrapped = can_wrap and is_wrapped(clipping, current_a, last_a, voltage_v, step_v)
    if wrapped and was_wrapped:  # For one sample, a late voltage looks the same.
        clipped = True
        current_a = clipping.wrapped * clipping.peak_a
    if limits.voltage_scale > COARSE_V:  # One volt, as a 4.2 V cell would see it.
        weigh_resolution(wiring, sample.voltage_v, guard.voltage_v)
    else:
        wiring.whole_volts = 0
    if clipped or wrapped or was_wrapped or wiring.whole_volts > 2:
        skip_step(wiring)
    else:
        weigh_step(wiring, (current_a - last_a) * limits.per_capacity, step_v)
        weigh_trend(wiring, current_a * limits.per_capacity, voltage_v, step)
        if not limits.has_capacity:  # Then no current is too large.
            wiring.unit_score = 0.0
        conclude(wiring)

    step.current_sigma_a = 0.0
    wary = is_wary(clipping, wrapped and was_wrapped, step.dt_s)
    steps = blind_steps(clipping, clipped or sample.flags & CLIPPED != 0, step.dt_s)
    if wiring.wrong_sign or wiring.wrong_unit:
        guard.faults |= CURRENT_SIGN if wiring.wrong_sign else CURRENT_UNIT
        step.current_sigma_a = abs(current_a) if wiring.wrong_sign else limits.capacity_ah
        current_a = 0.0
    elif steps:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = steps * CLIPPED_DOUBT * max(abs(current_a), clipping.peak_a)
        current_a *= 1 + CLIPPED_MORE
    elif wary:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = WARY_DOUBT * clipping.peak_a
    if wiring.whole_volts >= WHOLE_VOLT_SAMPLES:
        guard.faults |= VOLTAGE_RESOLUTION

    held_a = step.current_a if sample.flags & HOLDS_FORWARD and follows else current_a
    step.mean_current_a = 0.0 if step.gap else held_a
    step.current_a = current_a
    step.suspect = guard.faults & ~TEMPERATURE_SENSOR != 0 or in_doubt(wiring)
