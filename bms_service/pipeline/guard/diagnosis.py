"""Find the faults of an accepted sample's sensors and cell, and fill in what can be believed.

Voltages are scaled to a 4.2 V cell and currents to the capacity (C), unless named otherwise.
"""

import math

from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard import balance, clipping, peers, response, window, wiring
from bms_service.pipeline.guard.dropouts import bridge
from bms_service.records import Rows
from bms_service.telemetry.samples import CLIPPED, HOLDS_FORWARD

COARSE_V = 0.025  # Finer steps of the voltage are lost in the error of the OCV curve.
CLIPPED_MORE, CLIPPED_SIGMA = 0.25, 0.5  # Of the reading: how much more flowed, give or take.
WRAPPING_SIGMA = 0.15  # Of the range, in each reading of a sensor that wraps.
UNSEEN_SIGMA_C = 0.05  # A home's mean load, with room to spare.
UNSEEN_S = 26 * 3600.0  # Loads come round daily: the fault is mended once a day has shown none.
MISMATCH_CHARGE = 4.0  # The samples must fit for two whole cycles.
ONE_SIDED = 0.1  # A sensor that has seen this little go one way, against a capacity the other...
MILLIAMP_HOURS_C = 0.01  # ...and one that has never read more, on a rating a thousandfold too high.
LEAST_MILLIAMP_HOURS = 500.0
FOLLOWED = 0.7  # The share of the voltage's variance that the current must explain.
# Resistance over that of...
OVER_STRING = 2.0  # ...the other cells, which see the same steps at the same temperature,
OVER_PAST, OVER_PAST_NO_PROBE = 3.0, 5.0  # ...the cell's own past,
OVER_PROFILE = 15.0  # ...and the profile. A worn cell in a cheap holder reaches 5.
OVERSIZED_STEPS = 3.0

CURRENT_SIGN = bit("current_sign")
CURRENT_UNIT = bit("current_unit")
VOLTAGE_RESOLUTION = bit("voltage_resolution")
CURRENT_CLIPPED = bit("current_clipped")
TEMPERATURE_SENSOR = bit("temperature_sensor")
CELL_TAP = bit("cell_tap")
CELL_SPREAD = bit("cell_spread")
UNSEEN_CURRENT = bit("unseen_current")
HIGH_RESISTANCE = bit("high_resistance")
PROFILE_MISMATCH = bit("profile_mismatch")
UNCOUNTABLE = CURRENT_SIGN | CURRENT_UNIT | CURRENT_CLIPPED | VOLTAGE_RESOLUTION


@inlined
def diagnose(cells: Rows[Record], number: int, setup: Record, sample: Record) -> None:
    """Complete the step that `admit` began, and set the guard's faults."""
    cell, limits, model = cells[number], setup.limits, setup.model
    guard, step = cell.guard, cell.step
    follows = guard.clock.count > 1 and not step.gap
    last_v, was_suspect = step.voltage_v, step.voltage_suspect
    step.voltage_v, step.voltage_suspect = sample.voltage_v * limits.per_cell, False
    if cell.next_in_string != number or guard.peers.heard:
        _take_voltage(cells, number, setup, last_v, follows)
    scale = limits.voltage_scale * limits.cells_in_series
    if not follows or guard.basis != limits.basis:
        _start_over(guard, limits, model, step, scale)
    comparable = follows and step.voltage_suspect == was_suspect
    if not comparable:
        wiring.skip_step(guard.wiring)
    step_v = scale * (step.voltage_v - last_v) if comparable else 0.0
    _take_current(guard, limits, sample, step, scale * step.voltage_v, step_v, comparable)

    if guard.faults & UNCOUNTABLE or not limits.has_capacity:
        window.discard(guard.window)
        balance.lose_track(guard.balance)
        guard.response.shift_v = 0.0
    elif follows:
        current_c = step.mean_current_a * limits.per_capacity
        voltage_v = scale * step.voltage_v
        if response.is_unexplained(guard.response, current_c, voltage_v, step_v, step.dt_s):
            _count_unexplained(guard, step.time_s)
        if window.add(guard.window, step, current_c, guard.wiring.step_c, step_v):
            _review(guard, model, step, scale, cell.belief.offset_a * limits.per_capacity)

    if guard.mismatch_charge > 0:
        guard.faults |= PROFILE_MISMATCH
    elif step.time_s < guard.unseen_until_s:
        guard.faults |= UNSEEN_CURRENT
        step.current_sigma_a = max(step.current_sigma_a, UNSEEN_SIGMA_C * limits.capacity_ah)
    step.suspect = guard.faults & ~TEMPERATURE_SENSOR != 0 or wiring.is_suspect(guard.wiring)
    if guard.peers.apart_v != 0 and not guard.peers.bad_tap:
        guard.faults |= CELL_SPREAD
    if guard.high_resistance:
        guard.faults |= HIGH_RESISTANCE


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
    if follows and (jumped or own.jumped or own.bad_tap or step.time_s >= own.due_s):
        peers.compare(cells, number, limits, setup.model)
    own.jumped = jumped
    if own.bad_tap or guard.impossible:
        guard.faults |= CELL_TAP
        step.voltage_v = own.typical_v if own.bad_tap else last_v
        step.voltage_suspect = True
    elif jumped and own.heard > 1:  # The next sample will tell whether the others jumped too.
        step.voltage_v, step.voltage_suspect = last_v, True


@kernel
def _start_over(guard: Record, limits: Record, model: Record, step: Record, scale: float) -> None:
    """After a gap, or a change of the settings by which the evidence was weighed."""
    window.discard(guard.window)
    balance.lose_track(guard.balance)
    response.locate(guard.response, model, step, scale)
    guard.response.shift_v = 0.0
    guard.response.mean_c = guard.current_a * limits.per_capacity
    if guard.basis != limits.basis:
        guard.basis = limits.basis
        guard.mismatch_charge = guard.unseen_until_s = guard.peers.typical_ratio = 0.0
        guard.high_resistance = False
        balance.forget(guard.balance)
        response.forget_resistance(guard.response)


@inlined
def _take_current(
    guard: Record, limits: Record, sample: Record, step: Record,
    voltage_v: float, step_v: float, comparable: bool,
) -> None:  # fmt: skip
    """Diagnose the current sensor, and pass on only as much of its reading as can be believed."""
    wires, limit, answers = guard.wiring, guard.clipping, guard.response
    follows = guard.clock.count > 1 and not step.gap
    v_per_c = response.least_ratio(answers) * answers.profile_v_per_c
    read_c = sample.current_a * limits.per_capacity
    current_c = bridge(guard.dropouts, read_c, voltage_v, step_v, v_per_c, step)
    current_a = sample.current_a if current_c == read_c else current_c * limits.capacity_ah
    last_a = guard.bridged_a if comparable else current_a
    guard.bridged_a = current_a
    step_c = (current_a - last_a) * limits.per_capacity

    stuck = clipping.is_stuck(limit, current_a, last_a, step_v, limits.capacity_ah)
    was_wrapped = limit.wrapped != 0
    trusted = wires.sign_score < 0 and voltage_v - step_v < answers.knee_v
    trusted &= limit.peak_a > clipping.MIN_WRAP_C * limits.capacity_ah
    ohm = v_per_c * limits.per_capacity
    wrapped = clipping.is_wrapped(limit, current_a, last_a, voltage_v, step_v, ohm, trusted)
    if limits.voltage_scale > COARSE_V:  # The scale is also the size of one volt.
        wiring.weigh_resolution(wires, sample.voltage_v, guard.previous.voltage_v)
    else:
        wires.whole_volts = 0
    if stuck or wrapped or was_wrapped or wires.whole_volts > 2:
        wiring.skip_step(wires)
    else:
        if abs(wires.step_c) > response.ISOLATED * max(abs(wires.earlier_c), abs(step_c)):
            _weigh_clean_step(guard, limits, step, voltage_v - step_v, step_v)
        wiring.weigh_step(wires, step_c, step_v)
        wiring.weigh_trend(wires, current_c, voltage_v, step)
        if not limits.has_capacity:  # Then no current is too large.
            wires.unit_score = 0.0
        wiring.conclude(wires)
    response.follow_noise(answers, step_c, step_v)

    step.current_sigma_a = 0.0
    wrapped &= was_wrapped  # For one sample, a late voltage looks the same.
    wary = clipping.is_wary(limit, wrapped, step.dt_s)
    steps = clipping.blind_steps(limit, stuck or wrapped or sample.flags & CLIPPED != 0, step.dt_s)
    if wires.wrong_sign or wires.wrong_unit:
        guard.faults |= CURRENT_SIGN if wires.wrong_sign else CURRENT_UNIT
        step.current_sigma_a = abs(current_a) if wires.wrong_sign else limits.capacity_ah
        current_a = guard.mismatch_charge = guard.unseen_until_s = 0.0
        balance.forget(guard.balance)
    elif steps:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = steps * CLIPPED_SIGMA * max(abs(current_a), limit.peak_a)
        current_a += 2 * limit.wrapped * limit.peak_a if wrapped else CLIPPED_MORE * current_a
    elif wary:
        guard.faults |= CURRENT_CLIPPED
        step.current_sigma_a = WRAPPING_SIGMA * limit.peak_a
    if step.time_s < guard.dropouts.repair_until_s:
        guard.faults |= UNSEEN_CURRENT
        step.current_sigma_a += CLIPPED_SIGMA * abs(current_c - read_c) * limits.capacity_ah
    if wires.whole_volts >= wiring.WHOLE_VOLT_SAMPLES:
        guard.faults |= VOLTAGE_RESOLUTION

    held_a = step.current_a if sample.flags & HOLDS_FORWARD and follows else current_a
    step.mean_current_a = 0.0 if step.gap else held_a
    step.current_a = current_a


@kernel
def _weigh_clean_step(
    guard: Record, limits: Record, step: Record, after_v: float, next_v: float
) -> None:
    """The step before this sample stands alone, so the voltage's answer belongs to it."""
    wires, answers = guard.wiring, guard.response
    step_c, answer_v = wires.step_c, wiring.largest_answer_v(wires, next_v)
    size_c, after_c = abs(step_c), guard.previous.current_a * limits.per_capacity
    peak_c = guard.clipping.peak_a * limits.per_capacity
    if size_c < max(response.CLEAR_NOISES * answers.noise_c, 0.05 * peak_c):
        return
    clear = abs(answer_v) > response.clear_step_v(answers)
    # A reading of zero that the voltage ignores may be a false one.
    has_zero = min(abs(after_c), abs(after_c - step_c)) < 1e-9
    large = size_c > response.LOAD_STEP_C and not has_zero
    if step.voltage_suspect or not (large or response.is_above_noise(answers, answer_v)):
        return
    before_v = after_v - wires.step_v
    if clear and size_c > response.LOAD_STEP_C and max(before_v, after_v) < answers.knee_v:
        wiring.weigh_clean_step(wires, next_v)
    if limits.has_capacity:
        rest_v = after_v if abs(after_c) < abs(after_c - step_c) else before_v
        response.measure(answers, step_c, answer_v, rest_v, step.temperature_c)
        _judge_resistance(guard, step)


@kernel
def _judge_resistance(guard: Record, step: Record) -> None:
    answers = guard.response
    if answers.oversized >= OVERSIZED_STEPS:
        guard.mismatch_charge = MISMATCH_CHARGE
    if answers.steps < 2:
        return
    warm = step.temperature_c >= response.WARM_C
    limit = OVER_PROFILE if warm else math.inf
    if answers.steps >= response.RECENT_STEPS / 2 and guard.peers.typical_ratio > 0:
        limit = min(limit, OVER_STRING * guard.peers.typical_ratio)
    if warm and answers.baseline_steps >= response.RECENT_STEPS:
        over = OVER_PAST_NO_PROBE if math.isnan(guard.probe_c) else OVER_PAST
        limit = min(limit, over * answers.baseline)
    if limit < math.inf:
        guard.high_resistance = answers.ratio > (0.75 if guard.high_resistance else 1.0) * limit


@kernel
def _count_unexplained(guard: Record, time_s: float) -> None:
    """One step may be a glitch. A load that bypasses the shunt comes and goes."""
    if guard.unexplained_s > 0 and time_s - guard.unexplained_s < UNSEEN_S:
        guard.unseen_until_s = time_s + UNSEEN_S
    guard.unexplained_s = time_s


@kernel
def _review(guard: Record, model: Record, step: Record, scale: float, offset_c: float) -> None:
    """Hold the count against the voltage, and name the cause if they part."""
    recent, checks = guard.window, guard.balance
    window.close(recent, offset_c)
    response.locate(guard.response, model, step, scale)
    _weigh_ripple(guard, step, scale)
    guard.mismatch_charge = max(guard.mismatch_charge - abs(recent.charge), 0.0)
    v_per_c = window.settled_v_per_c(model, step.temperature_c)
    v_per_c *= response.greatest_ratio(guard.response)
    flat = balance.is_too_flat(checks.span, recent, model, step, v_per_c, offset_c)
    parted = balance.has_parted(checks.range, recent, model, v_per_c, offset_c)
    drifted = balance.has_drifted(checks.rest, recent, model, v_per_c)
    if not (flat or parted or drifted) or wiring.is_suspect(guard.wiring):
        return
    lags = checks.range.parted_soc * recent.mean_c < 0 and abs(recent.mean_c) > window.OFFSET_C
    if flat or (parted and lags):  # The voltage fails to follow the count.
        out, back = recent.charge_out, recent.charge_in
        one_sided = max(out, back) > 1 and min(out, back) < ONE_SIDED * max(out, back)
        unseen = one_sided or step.time_s < guard.unseen_until_s
    else:
        tiny = 0 < guard.clipping.peak_a < MILLIAMP_HOURS_C * model.capacity_ah
        unseen = not (tiny and model.capacity_ah >= LEAST_MILLIAMP_HOURS)
    if unseen and guard.mismatch_charge == 0:
        guard.unseen_until_s = step.time_s + UNSEEN_S
    else:
        guard.mismatch_charge = MISMATCH_CHARGE


@kernel
def _weigh_ripple(guard: Record, step: Record, scale: float) -> None:
    """A load that never stands still has no clean steps, but the voltage follows its ripple."""
    recent = guard.window
    # A mere ramp would take the OCV's slope for a resistance.
    rippled = recent.steps_cc > 2 * (recent.high_c - recent.low_c) ** 2 > 0
    followed = (
        recent.count >= 8 and recent.steps_cv**2 > FOLLOWED * recent.steps_cc * recent.steps_vv
    )
    if rippled and followed and recent.steps_vv > (2 * response.CLEAR_V) ** 2:
        size_c = math.sqrt(recent.steps_cc)
        answer_v, rest_v = recent.steps_cv / size_c, scale * recent.mean_v
        if not step.voltage_suspect:
            response.measure(guard.response, size_c, answer_v, rest_v, step.temperature_c)
            _judge_resistance(guard, step)
