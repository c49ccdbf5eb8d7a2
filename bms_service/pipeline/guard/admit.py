"""Accept a raw sample, or reject one that is impossible, a spike, or out of its time.

A rejected sample may raise an alarm, but never changes what a later good one does.
"""

import math

from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard.clipping import Clipping
from bms_service.pipeline.guard.clock import Clock, check_time, gap_limit_s, tick
from bms_service.pipeline.guard.dropouts import Dropouts
from bms_service.pipeline.guard.flatness import Span
from bms_service.pipeline.guard.frozen import Repeats
from bms_service.pipeline.guard.peers import Peers
from bms_service.pipeline.guard.response import Response
from bms_service.pipeline.guard.verdicts import ACCEPTED, IMPOSSIBLE, NON_FINITE, SPIKE
from bms_service.pipeline.guard.window import Window
from bms_service.pipeline.guard.wiring import Wiring, is_flat
from bms_service.pipeline.limits import Limits
from bms_service.records import Struct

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

CURRENT_UNIT = bit("current_unit")
VOLTAGE_RANGE = bit("voltage_range")
TEMPERATURE_SENSOR = bit("temperature_sensor")
MISLEADING = sum(map(bit, ("current_sign", "current_unit", "voltage_resolution")))
MISLEADING |= bit("profile_mismatch")
"""Faults that take a while to prove, so that the filter has already believed them."""


class Reading(Struct):
    time_s: float
    voltage_v: float
    current_a: float


class Guard(Struct):
    voltage_v: float  # The last accepted sample, as it came.
    current_a: float
    temperature_c: float
    probe_c: float  # The last good temperature while it is recent; else NaN.
    probe_time_s: float
    probe_broken: bool
    faults: int  # Alarm bits that the accepted samples call for.
    lasting_faults: int  # And those that the rejected ones do.
    impossible: int  # Such samples in a row, ascending in time.
    impossible_since_s: float
    impossible_time_s: float
    impossible_arrival_s: float
    jumped: bool  # The last sample was a spike, unless the next agrees with it.
    denied: bool  # The sample accepted before this one was the spike.
    jump_v: float
    jump_time_s: float
    previous: Reading  # The accepted sample before the last.
    bridged_a: float  # The last current, with a false zero replaced.
    basis: float  # The settings by which the evidence below was weighed.
    unexplained_s: float  # When the voltage last stepped with no cause in the current.
    unseen_until_s: float
    mismatch_charge: float  # In capacities: what must pass, and fit, to clear the alarm.
    high_resistance: bool
    response: Response
    dropouts: Dropouts
    repeats: Repeats
    frozen_s: float  # For how long the readings have been taken for frozen.
    window: Window
    span: Span
    peers: Peers
    wiring: Wiring
    clipping: Clipping
    clock: Clock


GUARD = Guard.dtype


@inlined
def admit(
    guard: Guard, recent: Record, limits: Limits, sample: Record, step: Step, carried: bool
) -> int:
    """Give `step` its time and temperature and return ACCEPTED, or else return the reason.

    A cell that is `carried` by its string takes the sample even if its voltage is impossible.
    """
    if not (
        math.isfinite(sample.time_s)
        and math.isfinite(sample.voltage_v)
        and math.isfinite(sample.current_a)
    ) or math.isinf(sample.temperature_c):
        return NON_FINITE
    if abs(sample.time_s) > MAX_TIME_S:
        return IMPOSSIBLE
    possible = limits.possible_low_v <= sample.voltage_v <= limits.possible_high_v
    # A bad message that is only repeated must not move the cell's clock.
    if not (possible or (carried and sample.time_s > guard.impossible_time_s)):
        return _impossible(guard, sample, VOLTAGE_RANGE)
    if abs(sample.current_a) > limits.possible_a:
        return _impossible(guard, sample, CURRENT_UNIT)
    verdict = check_time(guard.clock, recent, sample)
    if verdict != ACCEPTED:
        return verdict
    if possible and _is_spike(guard, limits, sample):
        return SPIKE

    # A sample with none before it cannot be checked, until the next two both deny it.
    guard.denied = guard.jumped and (guard.clock.count == 1 or step.gap)
    guard.denied &= abs(sample.voltage_v - guard.voltage_v) * limits.voltage_scale > JUMP_V
    guard.denied &= possible
    previous = guard.previous
    previous.time_s, previous.voltage_v = guard.clock.time_s, guard.voltage_v
    previous.current_a = guard.current_a
    tick(guard.clock, recent, sample, step)
    guard.faults = guard.lasting_faults = 0
    guard.impossible = 0 if possible else guard.impossible
    guard.jumped = False
    _take_temperature(guard, sample, step)
    guard.voltage_v, guard.current_a = sample.voltage_v, sample.current_a
    return ACCEPTED


@kernel
def _impossible(guard: Guard, sample: Record, fault: int) -> int:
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
def _is_spike(guard: Guard, limits: Limits, sample: Record) -> bool:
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
def _take_temperature(guard: Guard, sample: Record, step: Step) -> None:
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
