"""Diagnose the current sensor, and pass on only as much of its reading as can be believed.

Voltages are scaled to a 4.2 V cell and currents to the capacity (C), unless named otherwise.
"""

from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard import clipping, flatness, response, wiring
from bms_service.pipeline.guard.admit import Guard
from bms_service.pipeline.guard.dropouts import bridge
from bms_service.pipeline.guard.resistance import weigh_clean_step
from bms_service.pipeline.limits import Limits
from bms_service.telemetry.samples import CLIPPED, HOLDS_FORWARD

COARSE_V = 0.025  # Finer steps of the voltage are lost in the error of the OCV curve.
CLIPPED_MORE, CLIPPED_SIGMA = 0.25, 0.5  # Of the reading: how much more flowed, give or take.
WRAPPING_SIGMA = 0.15  # Of the range, in each reading of a sensor that wraps.

CURRENT_SIGN = bit("current_sign")
CURRENT_UNIT = bit("current_unit")
CURRENT_CLIPPED = bit("current_clipped")
UNSEEN_CURRENT = bit("unseen_current")
VOLTAGE_RESOLUTION = bit("voltage_resolution")


@inlined
def take_current(
    guard: Guard, limits: Limits, sample: Record, step: Step,
    voltage_v: float, step_v: float, comparable: bool,
) -> None:  # fmt: skip
    """Fill in the step's currents. `comparable` says that `step_v` is a true change."""
    wires, limit, answers = guard.wiring, guard.clipping, guard.response
    v_per_c = response.least_ratio(answers) * answers.profile_v_per_c
    read_c = sample.current_a * limits.per_capacity
    current_c = bridge(guard.dropouts, read_c, voltage_v, step_v, v_per_c, step)
    current_a = sample.current_a if current_c == read_c else current_c * limits.capacity_ah
    last_a = guard.bridged_a if comparable else current_a
    guard.bridged_a = current_a
    step_c = (current_a - last_a) * limits.per_capacity

    # A coarse voltmeter's last digit flips with no change of the load.
    moved_v = step_v if abs(step_v) > 1.5 * answers.quantum_v else 0.0
    stuck = clipping.is_stuck(limit, current_a, last_a, moved_v, limits.capacity_ah, step.dt_s)
    was_wrapped = limit.wrapped != 0
    in_step = clipping.is_in_step(limit, current_a, last_a, moved_v)
    trusted = in_step and wires.sign_score < 0 and voltage_v - step_v < answers.knee_v
    trusted &= limit.peak_a > clipping.MIN_WRAP_C * limits.capacity_ah
    ohm = v_per_c * limits.per_capacity
    wrapped = clipping.is_wrapped(limit, current_a, last_a, voltage_v, moved_v, ohm, trusted)
    if limits.voltage_scale > COARSE_V:  # The scale is also the size of one volt.
        wiring.weigh_resolution(wires, sample.voltage_v, guard.previous.voltage_v)
    else:
        wires.whole_volts = 0
    if stuck or wrapped or was_wrapped or wires.whole_volts > 2:
        wiring.skip_step(wires)
    else:
        around_c = max(abs(wires.earlier_c), abs(step_c), answers.noise_c)
        if abs(wires.step_c) > response.ISOLATED * around_c:
            weigh_clean_step(guard, limits, step, voltage_v - step_v, step_v)
        wiring.weigh_step(wires, step_c, step_v)
        wiring.weigh_trend(wires, current_c, voltage_v, step)
        if not limits.has_capacity:  # Then no current is too large.
            wires.unit_score = 0.0
        wiring.conclude(wires)
    response.follow_noise(answers, step_c, step_v)
    # For one sample, a late voltage looks the same as a wrap.
    _pass_on(guard, limits, sample, step, stuck, wrapped and was_wrapped)


@inlined
def _pass_on(
    guard: Guard, limits: Limits, sample: Record, step: Step, stuck: bool, wrapped: bool
) -> None:
    wires, limit, current_a = guard.wiring, guard.clipping, guard.bridged_a
    follows = guard.clock.count > 1 and not step.gap
    step.current_sigma_a = 0.0
    wary = clipping.is_wary(limit, wrapped, step.dt_s)
    steps = clipping.blind_steps(limit, stuck or wrapped or sample.flags & CLIPPED != 0, step.dt_s)
    if wires.wrong_sign or wires.wrong_unit:
        guard.faults |= CURRENT_SIGN if wires.wrong_sign else CURRENT_UNIT
        step.current_sigma_a = abs(current_a) if wires.wrong_sign else limits.capacity_ah
        current_a = guard.mismatch_charge = guard.unseen_until_s = 0.0
        flatness.forget(guard.span)
    elif steps:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = steps * CLIPPED_SIGMA * max(abs(current_a), limit.peak_a)
        current_a += 2 * limit.wrapped * limit.peak_a if wrapped else CLIPPED_MORE * current_a
    elif wary:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = WRAPPING_SIGMA * limit.peak_a
    if step.time_s < guard.dropouts.repair_until_s:
        guard.faults |= UNSEEN_CURRENT
        step.current_sigma_a += CLIPPED_SIGMA * abs(guard.bridged_a - sample.current_a)
    if wires.whole_volts >= wiring.WHOLE_VOLT_SAMPLES:
        guard.faults |= VOLTAGE_RESOLUTION

    held_a = step.current_a if sample.flags & HOLDS_FORWARD and follows else current_a
    step.mean_current_a = 0.0 if step.gap else held_a
    step.current_a = current_a
