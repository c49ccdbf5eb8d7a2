"""Find and bridge current readings that drop out to zero while the load runs on.

A load that really stops moves the voltage. Voltages are scaled to a 4.2 V cell, currents to C.
"""

from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.pipeline.guard.window import IDLE_C
from bms_service.records import Struct

LONGEST_RUN = 8  # Samples. A longer run of zeros is believed.
LEAST_ANSWER_V = 0.004  # A load whose end would move the voltage by less proves nothing.
UNANSWERED = 0.4  # Of the expected answer.
RIPPLE_SAMPLES = 64.0
PROOF_RUNS = 5.0
PROOF_S = 120.0  # A voltage that is sent less often than the current has come by then.
REPAIR_S = 86400.0  # Zeros are bridged for this long after the last proven one.


class Dropouts(Struct):
    load_c: float  # The last reading that was not zero...
    load_v: float  # ...and the voltage then.
    zeros: int  # Since then.
    ripple_v: float  # The largest recent change of voltage that no plain load step caused.
    runs: float  # Of zeros that the voltage ignored, since it last answered one.
    first_run_s: float
    repair_until_s: float


@inlined
def is_zero(current_c: float, load_c: float) -> bool:
    """But for the sensor's noise and offset."""
    return abs(current_c) <= min(0.1 * abs(load_c), 2 * IDLE_C)


@inlined
def bridge(
    dropouts: Dropouts, current_c: float, voltage_v: float, step_v: float, v_per_c: float,
    step: Step,
) -> float:  # fmt: skip
    """The current to count: the last reading in place of a false zero.

    `v_per_c` is the least that the cell's voltage answers a step.
    """
    expected_v = v_per_c * abs(dropouts.load_c)
    step_c = current_c - dropouts.load_c
    zero = is_zero(current_c, dropouts.load_c)
    plain = not zero and dropouts.zeros == 0 and abs(step_c) > 0.2 * abs(current_c)
    dropouts.ripple_v *= 1 - 1 / RIPPLE_SAMPLES
    if not (plain and step_c * step_v < 0):
        dropouts.ripple_v = max(dropouts.ripple_v, abs(step_v))
    if zero:
        dropouts.zeros += 1
        eased_v = (voltage_v - dropouts.load_v) * (1 if dropouts.load_c > 0 else -1)
        if step.gap or eased_v > max(UNANSWERED * expected_v, LEAST_ANSWER_V):
            dropouts.runs *= expected_v < LEAST_ANSWER_V  # A small load proves nothing either way.
            dropouts.load_c = 0.0
        repairing = step.time_s < dropouts.repair_until_s and dropouts.zeros <= LONGEST_RUN
        return dropouts.load_c if repairing and dropouts.load_c else current_c
    if 0 < dropouts.zeros <= LONGEST_RUN and abs(step_c) < 0.2 * abs(current_c):
        _weigh_run(dropouts, expected_v, step.time_s)
    dropouts.load_c, dropouts.load_v, dropouts.zeros = current_c, voltage_v, 0
    return current_c


@kernel
def _weigh_run(dropouts: Dropouts, expected_v: float, time_s: float) -> None:
    if expected_v < LEAST_ANSWER_V or dropouts.ripple_v > UNANSWERED * expected_v:
        return
    if dropouts.runs == 0 or time_s - dropouts.first_run_s > REPAIR_S:
        dropouts.runs, dropouts.first_run_s = 0.0, time_s
    dropouts.runs += 1
    if dropouts.runs >= PROOF_RUNS and time_s - dropouts.first_run_s >= PROOF_S:
        dropouts.repair_until_s = time_s + REPAIR_S
