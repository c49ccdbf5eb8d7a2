"""Pick the changes of load that show a cell's resistance, and tell when it is far too high.

Voltages are scaled to a 4.2 V cell and currents to the capacity (C).
"""

import math

from bms_service.estimators.signals import Step
from bms_service.jit import kernel
from bms_service.pipeline.guard import response, wiring
from bms_service.pipeline.guard.admit import Guard
from bms_service.pipeline.guard.dropouts import is_zero
from bms_service.pipeline.guard.window import IDLE_C
from bms_service.pipeline.limits import Limits

FOLLOWED = 0.7  # The share of the voltage's variance that the current must explain.
# Resistance over that of...
OVER_STRING = 2.0  # ...the other cells, which see the same steps at the same temperature,
OVER_PAST, OVER_PAST_NO_PROBE = 3.0, 5.0  # ...the cell's own past,
LEAST_BASELINE = 0.5  # (readings that lag each other make a past look lower than this)
OVER_PROFILE = 15.0  # ...and the profile. A worn cell in a cheap holder reaches 5.


@kernel
def weigh_clean_step(
    guard: Guard, limits: Limits, step: Step, after_v: float, next_v: float
) -> None:
    """The step before this sample stands alone, so the voltage's answer belongs to it."""
    wires, answers = guard.wiring, guard.response
    step_c, answer_v = wires.step_c, wiring.largest_answer_v(wires, next_v)
    size_c, after_c = abs(step_c), guard.previous.current_a * limits.per_capacity
    peak_c = guard.clipping.peak_a * limits.per_capacity
    if size_c < 0.05 * peak_c:
        return
    clear = abs(answer_v) > response.clear_step_v(answers)
    # A reading of zero that the voltage ignores may be a false one.
    has_zero = is_zero(after_c, step_c) or is_zero(after_c - step_c, step_c)
    large = size_c > response.LOAD_STEP_C and not has_zero
    large &= size_c * answers.profile_v_per_c > 2 * answers.quantum_v
    answered = response.is_above_noise(answers, answer_v)
    if has_zero and not clear:
        answered &= abs(answer_v) > size_c * answers.profile_v_per_c
    if step.voltage_suspect or not (large or answered):
        return
    before_v = after_v - wires.step_v
    if clear and size_c > response.LOAD_STEP_C and max(before_v, after_v) < answers.knee_v:
        wiring.weigh_clean_step(wires, next_v)
    if limits.has_capacity and not (
        (answers.gasses and guard.window.low_c < IDLE_C)
        or (answers.gasses and min(after_c, after_c - step_c) < 0)
    ):
        rest_v = after_v if abs(after_c) < abs(after_c - step_c) else before_v
        response.measure(answers, step_c, answer_v, rest_v, step.temperature_c)
        _judge_resistance(guard, step)


@kernel
def _judge_resistance(guard: Guard, step: Step) -> None:
    answers = guard.response
    if answers.steps < 2:
        return
    warm = step.temperature_c >= response.WARM_C
    limit = OVER_PROFILE if warm else math.inf
    if answers.steps >= response.RECENT_STEPS / 2 and guard.peers.typical_ratio > 0:
        limit = min(limit, OVER_STRING * guard.peers.typical_ratio)
    if warm and answers.baseline_steps >= response.RECENT_STEPS / 2:
        over = OVER_PAST_NO_PROBE if math.isnan(guard.probe_c) else OVER_PAST
        limit = min(limit, over * max(answers.baseline, LEAST_BASELINE))
    if limit < math.inf:
        guard.high_resistance = answers.ratio > (0.75 if guard.high_resistance else 1.0) * limit


@kernel
def weigh_ripple(guard: Guard, step: Step, scale: float) -> None:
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
        if not (step.voltage_suspect or (guard.response.gasses and recent.low_c < IDLE_C)):
            response.measure(guard.response, size_c, answer_v, rest_v, step.temperature_c)
            _judge_resistance(guard, step)
