"""Find the faults of an accepted sample's sensors and cell, and fill in what can be believed.

Voltages are scaled to a 4.2 V cell and currents to the capacity (C), unless named otherwise.
"""

from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard import flatness, peers, response, window, wiring
from bms_service.pipeline.guard.admit import Guard
from bms_service.pipeline.guard.current import take_current
from bms_service.pipeline.guard.frozen import is_frozen
from bms_service.pipeline.guard.resistance import weigh_ripple
from bms_service.pipeline.limits import Limits
from bms_service.records import Rows

UNSEEN_SIGMA_C = 0.05  # A home's mean load, with room to spare.
UNSEEN_S = 26 * 3600.0  # Loads come round daily: the fault is mended once a day has shown none.
OVERSIZED_STEPS = 3.0
MISMATCH_CHARGE = 4.0  # The samples must fit for two whole cycles...
UNPROVEN_CHARGE = 0.2  # ...or for this much, where an offset could explain them.
ONE_SIDED = 0.1  # A sensor that has seen this little go one way, against a capacity the other...
MILLIAMP_HOURS_C = 0.01  # ...and one that has never read more, on a rating a thousandfold too high.
LEAST_MILLIAMP_HOURS = 500.0


TEMPERATURE_SENSOR = bit("temperature_sensor")
CELL_TAP = bit("cell_tap")
CELL_SPREAD = bit("cell_spread")
UNSEEN_CURRENT = bit("unseen_current")
HIGH_RESISTANCE = bit("high_resistance")
PROFILE_MISMATCH = bit("profile_mismatch")
READINGS_FROZEN = bit("readings_frozen")
UNCOUNTABLE = sum(
    map(bit, ("current_sign", "current_unit", "current_clipped", "voltage_resolution"))
)


@inlined
def diagnose(cells: Rows[Record], number: int, setup: Record, sample: Record) -> None:
    """Complete the step that `admit` began, and set the guard's faults."""
    cell, limits, model = cells[number], setup.limits, setup.model
    guard, step = cell.guard, cell.step
    _check_repeats(guard, step)
    follows = guard.clock.count > 1 and not step.gap
    last_v, was_suspect = step.voltage_v, step.voltage_suspect
    step.voltage_v, step.voltage_suspect = sample.voltage_v * limits.per_cell, False
    if cell.next_in_string != number or guard.peers.heard:
        stirred = was_suspect or guard.peers.jumped or guard.impossible > 0
        stirred |= abs(step.voltage_v - last_v) > peers.JUMP * model.full_v
        if stirred or step.time_s >= guard.peers.due_s:
            _take_voltage(cells, number, setup, last_v, follows)
    scale = limits.voltage_scale * limits.cells_in_series
    if not follows or guard.basis != limits.basis:
        _start_over(guard, limits, model, step, scale)
    comparable = follows and step.voltage_suspect == was_suspect
    if not comparable:
        wiring.skip_step(guard.wiring)
    step_v = scale * (step.voltage_v - last_v) if comparable else 0.0
    take_current(guard, limits, sample, step, scale * step.voltage_v, step_v, comparable)

    if guard.faults & UNCOUNTABLE or not limits.has_capacity:
        window.discard(guard.window)
        guard.span.from_v = 0.0
        guard.response.shift_v = 0.0
    elif follows:
        current_c = step.mean_current_a * limits.per_capacity
        voltage_v = scale * step.voltage_v
        if response.is_unexplained(guard.response, current_c, voltage_v, step_v, step.dt_s):
            _count_unexplained(guard, step.time_s)
        if window.add(guard.window, step, current_c, guard.wiring.step_c, step_v):
            _review(guard, model, step, scale, cell.belief.offset_a * limits.per_capacity)

    if guard.mismatch_charge > 0 or guard.response.oversized >= OVERSIZED_STEPS:
        guard.faults |= PROFILE_MISMATCH
    elif step.time_s < guard.unseen_until_s:
        guard.faults |= UNSEEN_CURRENT
        step.current_sigma_a = max(step.current_sigma_a, UNSEEN_SIGMA_C * limits.capacity_ah)
    step.suspect = guard.faults & ~TEMPERATURE_SENSOR != 0 or wiring.is_suspect(guard.wiring)
    if guard.peers.apart_v != 0 and not guard.peers.bad_tap:
        guard.faults |= CELL_SPREAD
    if guard.high_resistance:
        guard.faults |= HIGH_RESISTANCE


@inlined
def _check_repeats(guard: Guard, step: Step) -> None:
    """Frozen readings are a gap, which the estimators cross in one step when it ends."""
    same_current = guard.current_a == guard.previous.current_a
    same_voltage = guard.voltage_v == guard.previous.voltage_v
    dt_s = 0.0 if step.gap else step.dt_s
    step.frozen = is_frozen(guard.repeats, guard.current_a, same_current, same_voltage, dt_s)
    if step.frozen:
        guard.faults |= READINGS_FROZEN
        guard.frozen_s += step.dt_s
        step.gap = True
    elif guard.frozen_s > 0:
        step.dt_s, step.gap, guard.frozen_s = step.dt_s + guard.frozen_s, True, 0.0


@kernel
def _take_voltage(
    cells: Rows[Record], number: int, setup: Record, last_v: float, follows: bool
) -> None:
    """Put the string's voltage in place of a reading that is off."""
    guard, step, limits = cells[number].guard, cells[number].step, setup.limits
    own, previous = guard.peers, guard.previous
    jumped = follows and peers.has_jumped(
        (guard.voltage_v - previous.voltage_v) * limits.per_cell,
        (guard.current_a - previous.current_a) * limits.per_capacity,
        guard.current_a * limits.per_capacity * step.dt_s / 3600,
        setup.model.full_v,
    )
    off = own.bad_tap or guard.impossible > 0
    if follows and (off or jumped or own.jumped or step.time_s >= own.due_s):
        peers.compare(cells, number, limits, setup.model)
    own.jumped = jumped
    if own.bad_tap or guard.impossible:
        guard.faults |= CELL_TAP
        step.voltage_v, step.voltage_suspect = own.typical_v or last_v, True
    elif jumped and own.heard > 1:  # The next sample will tell whether the others jumped too.
        step.voltage_v, step.voltage_suspect = last_v, True


@kernel
def _start_over(guard: Guard, limits: Limits, model: Record, step: Step, scale: float) -> None:
    """After a gap, or a change of the settings by which the evidence was weighed."""
    window.discard(guard.window)
    guard.span.from_v = 0.0
    response.locate(guard.response, model, step, scale)
    guard.response.shift_v = 0.0
    guard.response.mean_c = guard.current_a * limits.per_capacity
    if guard.basis != limits.basis:
        guard.basis = limits.basis
        guard.mismatch_charge = guard.unseen_until_s = guard.peers.typical_ratio = 0.0
        guard.high_resistance = False
        flatness.forget(guard.span)
        response.forget_resistance(guard.response)


@kernel
def _count_unexplained(guard: Guard, time_s: float) -> None:
    """One step may be a glitch. A load that bypasses the shunt comes and goes."""
    if guard.unexplained_s > 0 and time_s - guard.unexplained_s < UNSEEN_S:
        guard.unseen_until_s = time_s + UNSEEN_S
    guard.unexplained_s = time_s


@kernel
def _review(guard: Guard, model: Record, step: Step, scale: float, offset_c: float) -> None:
    """Hold the count against the voltage, and name the cause if they part."""
    recent, span = guard.window, guard.span
    window.close(recent, offset_c)
    response.locate(guard.response, model, step, scale)
    weigh_ripple(guard, step, scale)
    if recent.closed > 2 and scale * recent.mean_v < guard.response.middle_high_v:
        wiring.weigh_bend(guard.wiring, recent.bend_c, scale * recent.bend_v)
    guard.mismatch_charge = max(guard.mismatch_charge - abs(recent.charge), 0.0)
    v_per_c = window.settled_v_per_c(model, step.temperature_c)
    v_per_c *= response.greatest_ratio(guard.response)
    flat = flatness.is_too_flat(span, recent, model, step, v_per_c, offset_c)
    if wiring.is_suspect(guard.wiring):
        return
    # A voltage that runs through the curve on a trickle shows a rating in mAh.
    trickle = 0 < guard.clipping.peak_a < MILLIAMP_HOURS_C * model.capacity_ah
    if (
        trickle
        and model.capacity_ah >= LEAST_MILLIAMP_HOURS
        and flatness.has_swept(span, recent, model, step)
    ):
        guard.mismatch_charge = MISMATCH_CHARGE
    if flatness.never_fitted(span):
        guard.mismatch_charge = max(guard.mismatch_charge, UNPROVEN_CHARGE)
    if not flat:
        return
    out, back = recent.charge_out, recent.charge_in
    one_sided = max(out, back) > 1 and min(out, back) < ONE_SIDED * max(out, back)
    if (one_sided or step.time_s < guard.unseen_until_s) and guard.mismatch_charge == 0:
        guard.unseen_until_s = step.time_s + UNSEEN_S
    else:
        guard.mismatch_charge = MISMATCH_CHARGE
