"""How the voltage answers steps of the current: the resistance, and steps that no current caused.

Voltages are scaled to a 4.2 V cell and currents to the capacity (C).
"""

import math

from bms_service.cell.circuit import lookup, ocv, resistances
from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.guard.window import IDLE_C
from bms_service.records import Struct

NOISE_SAMPLES = 32.0
CLEAR_V = 0.012  # The least change that is taken for a step...
CLEAR_NOISES = 6.0  # ...and it must be this many times the usual change between samples,
CLEAR_QUANTA = 2.5  # and this many of the sensor's own steps.
ISOLATED = 5.0  # A clean step is this much larger than the changes on both sides of it.
LOAD_STEP_C = 0.05  # This much shows the resistance even of a cell that hardly answers.
MIDDLE_SOC = (0.15, 0.97)  # Beyond, resistance soars and the voltage moves by itself.
KNEE_V = 0.1
RECENT_STEPS = 8.0
BASELINE_STEPS = 16.0
WARM_C = 10.0  # Colder cells stray too far from the profile's law of temperature.
SETTLE_S = 90.0  # A bridge may send the current this much later than the voltage.
ANY_JOINT = 200.0  # Times the profile's resistance. Beyond, the rating is wrong, as if in mAh.
RESISTANCE_RANGE = 3.0  # An unmeasured cell lies within this factor of its profile.


class Response(Struct):
    noise_v: float  # The usual change between samples.
    noise_c: float
    quantum_v: float  # The smallest change so far.
    mean_c: float  # Over about SETTLE_S.
    unrest_c: float  # The current's largest recent departure from that.
    last_step_v: float
    profile_v_per_c: float  # The profile's resistance over one sample period, at half charge.
    middle_low_v: float  # The OCV at MIDDLE_SOC.
    middle_high_v: float
    knee_v: float  # The same if the curve turns up steeply there, or else infinite.
    gasses: bool  # It is lead-acid, whose voltage leaps at a trace of charge.
    ratio: float  # The measured resistance over the profile's.
    steps: float  # Behind `ratio`. A small step counts as a part of one.
    last_ratio: float  # Of the latest step alone.
    baseline: float  # The ratio when the cell was first seen warm.
    baseline_steps: float
    oversized: float  # Evidence that the rating is a thousandfold too high, in clear steps.
    shift_v: float  # A step of the voltage that waits for its cause, or 0...
    shift_from_v: float  # ...and the voltage before it.
    shift_age_s: float


@kernel
def locate(response: Response, model: Record, step: Step, scale: float) -> None:
    """Take what the profile expects at this temperature. `scale` is from one cell's voltage."""
    r0, r1, r2, r3 = resistances(model, 0.5, step.temperature_c)
    ohm = r0
    for pair, pair_ohm in enumerate((r1, r2, r3)):
        ohm += pair_ohm * step.period_s / (step.period_s + model.tau_s[pair])
    response.profile_v_per_c = scale * ohm * model.capacity_ah
    response.middle_low_v = scale * ocv(model, MIDDLE_SOC[0])
    response.middle_high_v = scale * ocv(model, MIDDLE_SOC[1])
    top_v = scale * (ocv(model, 1.0) + lookup(model.charging_v, 1.0))
    response.gasses = math.isfinite(model.float_v)
    steep = top_v > response.middle_high_v + KNEE_V
    response.knee_v = response.middle_high_v if steep else math.inf


@kernel
def forget_resistance(response: Response) -> None:
    response.ratio = response.steps = response.baseline = response.baseline_steps = 0.0
    response.shift_v = response.oversized = 0.0


@inlined
def least_ratio(response: Response) -> float:
    return response.ratio if response.steps >= 0.5 else 1 / RESISTANCE_RANGE


@inlined
def greatest_ratio(response: Response) -> float:
    return max(response.ratio, 1.0) if response.steps >= 0.5 else RESISTANCE_RANGE


@inlined
def clear_step_v(response: Response) -> float:
    return max(CLEAR_V, CLEAR_NOISES * response.noise_v, CLEAR_QUANTA * response.quantum_v)


@inlined
def is_above_noise(response: Response, step_v: float) -> bool:
    """A lower bar than a clear step, for a change that a step of the current has announced."""
    return abs(step_v) > max(CLEAR_V / 3, 4 * response.noise_v, CLEAR_QUANTA * response.quantum_v)


@inlined
def follow_noise(response: Response, step_c: float, step_v: float) -> None:
    """A large change counts only as a few usual ones, so that load steps are not noise."""
    size_v = min(abs(step_v), 4 * response.noise_v + CLEAR_V / 4)
    response.noise_v += (size_v - response.noise_v) * (1 / NOISE_SAMPLES)
    size_c = min(abs(step_c), 4 * response.noise_c + 1e-6)
    response.noise_c += (size_c - response.noise_c) * (1 / NOISE_SAMPLES)
    if abs(step_v) > 1e-6 and not 0 < response.quantum_v < abs(step_v):
        response.quantum_v = abs(step_v)


@kernel
def measure(
    response: Response, step_c: float, answer_v: float, rest_v: float, temperature_c: float
) -> None:
    """Average in the resistance of one clean step. `rest_v` is on the side of less current."""
    if not response.middle_low_v < rest_v < response.knee_v or step_c * answer_v > 0:
        return
    ratio = -answer_v / (step_c * response.profile_v_per_c)
    if ratio > ANY_JOINT:
        response.oversized += abs(answer_v) / clear_step_v(response)
        return
    response.oversized = 0.0
    last_ratio, response.last_ratio = response.last_ratio, ratio
    if response.steps >= 1:  # One wild step must not raise an alarm; two in a row may.
        ratio = min(ratio, 2 * max(response.ratio, last_ratio))
    weight = min(max(abs(step_c) / (2 * LOAD_STEP_C), abs(answer_v) / (2 * CLEAR_V)), 1.0) ** 2
    response.steps = min(response.steps + weight, RECENT_STEPS)
    response.ratio += (ratio - response.ratio) * weight / response.steps
    usual = response.baseline_steps < RECENT_STEPS / 2 or ratio < 2 * response.baseline
    if response.baseline_steps < BASELINE_STEPS and temperature_c >= WARM_C and usual:
        response.baseline_steps += weight
        response.baseline += (ratio - response.baseline) * weight / response.baseline_steps


@inlined
def is_unexplained(
    response: Response, current_c: float, voltage_v: float, step_v: float, dt_s: float
) -> bool:
    """True once a step of the voltage has lasted for SETTLE_S with no change of the current."""
    share = dt_s / (dt_s + SETTLE_S)
    response.unrest_c = max(abs(current_c - response.mean_c), response.unrest_c * (1 - share / 3))
    response.mean_c += (current_c - response.mean_c) * share
    abrupt = abs(step_v) > max(clear_step_v(response), 3 * abs(response.last_step_v))
    response.last_step_v = step_v
    before_v = voltage_v - step_v
    in_middle = response.middle_low_v < before_v < response.middle_high_v
    if abrupt and in_middle and response.shift_v == 0:
        response.shift_v, response.shift_from_v, response.shift_age_s = step_v, before_v, -dt_s
    return response.shift_v != 0 and _outlasts(response, current_c, voltage_v, dt_s)


@kernel
def _outlasts(response: Response, current_c: float, voltage_v: float, dt_s: float) -> bool:
    response.shift_age_s += dt_s
    v_per_c = greatest_ratio(response) * response.profile_v_per_c
    # The OCV moves too while charge flows: on the middle of a curve, by up to 2 V a capacity.
    caused_v = v_per_c * response.unrest_c + 2 * abs(current_c) * dt_s / 3600
    if response.gasses and min(current_c, response.mean_c - response.unrest_c) < IDLE_C:
        caused_v = math.inf
    held = (voltage_v - response.shift_from_v) / response.shift_v > 0.5
    uncaused = held and ISOLATED * caused_v < abs(response.shift_v)
    uncaused &= voltage_v < response.middle_high_v
    if uncaused and response.shift_age_s < SETTLE_S:
        return False
    response.shift_v = 0.0
    return uncaused
