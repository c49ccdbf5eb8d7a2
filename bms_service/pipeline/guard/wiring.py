"""Tell a wrong sign, a wrong unit and whole-volt readings from how voltage answers current.

Voltages here are scaled to a 4.2 V cell and currents to the capacity (C), so that one set of
thresholds serves every cell.
"""

import math

import numpy as np

from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.pipeline.guard.window import IDLE_C
from bms_service.records import Struct

# Evidence is a bounded score. A sensor that has long been right takes longer to accuse, and
# agreement outweighs disagreement because voltage and current are seldom read at one instant.
TRUSTED = -40.0
SUSPECT = 4.0
PROVEN = 8.0
MOST = 12.0
AGREEMENT_WEIGHT = 4.0

MIN_STEP_C = 0.02  # Smaller current steps are sensor noise.
CLEAR_STEP_C = 0.2  # A step this large, answered by CLEAR_STEP_V, is one whole vote.
CLEAR_STEP_V = 0.01
CLEAN_STEP_VOTES = 4.0  # So a load that comes and goes proves the sign of a new sensor.
ALONE = 1.5  # A step votes if it is this much larger than its neighbours.
TREND_CHARGE = 0.03  # Of the capacity: at steady current, the voltage's trend votes this often.
GENTLE_C = 0.3
MIN_BEND_C = 0.005
BEND_V_PER_C = (0.05, 0.6)  # An answer outside this range has some other cause.
FLAT_V_PER_C = 0.002  # The stiffest power cells drop ten times this.
OVERRUN_CHARGE = 3.0  # Capacities in one direction, above 1C: no cell holds that.
RARE_C = 5.0  # Once the unit is proven wrong, such a current says that it still is.
WHOLE_VOLT_SAMPLES = 10


class Wiring(Struct):
    sign_score: float
    unit_score: float
    step_c: float  # The last change of current and voltage, and the one before.
    step_v: float
    earlier_c: float
    earlier_v: float
    trend_c: float  # Where the present stretch of steady current began.
    trend_v: float
    trend_temperature_c: float
    trend_charge: float
    overrun_charge: float
    whole_volts: int  # Samples in a row.
    shown_tenths: bool
    shown_hundredths: bool
    wrong_sign: bool
    wrong_unit: bool


@inlined
def _vote(score: float, against: float) -> float:
    score += against if against > 0 else AGREEMENT_WEIGHT * against
    return min(max(score, TRUSTED), MOST)


@inlined
def is_flat(step_c: float, step_v: float) -> bool:
    """The voltage ignored a large current step."""
    return abs(step_c) > 2.0 and abs(step_v) < FLAT_V_PER_C * abs(step_c)


@inlined
def largest_answer_v(wiring: Wiring, next_v: float) -> float:
    """A step is judged one sample late, by the largest change of voltage around it.

    Either reading may be a sample older than the other.
    """
    answer_v = wiring.step_v
    for other_v in (wiring.earlier_v, next_v):
        if abs(other_v) > abs(answer_v):
            answer_v = other_v
    return answer_v


@kernel
def weigh_clean_step(wiring: Wiring, next_v: float) -> None:
    """A lone step of the current, with a lone step of the voltage, is strong evidence."""
    answer_v = largest_answer_v(wiring, next_v)
    others_v = abs(wiring.earlier_v) + abs(wiring.step_v) + abs(next_v) - abs(answer_v)
    if others_v < abs(answer_v) / 2:
        vote = math.copysign(CLEAN_STEP_VOTES, wiring.step_c * answer_v)
        wiring.sign_score = _vote(wiring.sign_score, vote)


@inlined
def weigh_step(wiring: Wiring, next_c: float, next_v: float) -> None:
    """More discharge must lower the voltage, and by a believable amount."""
    step_c, answer_v = wiring.step_c, largest_answer_v(wiring, next_v)
    size_c = abs(step_c)
    if is_flat(step_c, answer_v):
        wiring.unit_score = _vote(wiring.unit_score, 1.0)
    elif abs(answer_v) > 2 * CLEAR_STEP_V and size_c > MIN_STEP_C:
        wiring.unit_score = _vote(wiring.unit_score, -0.5)
    # Next to another step, the voltage may be answering that one.
    if size_c > max(MIN_STEP_C, ALONE * abs(wiring.earlier_c), ALONE * abs(next_c)):
        weight = min(2.0, size_c * (1 / CLEAR_STEP_C), abs(answer_v) * (1 / CLEAR_STEP_V))
        wiring.sign_score = _vote(wiring.sign_score, math.copysign(weight, step_c * answer_v))
    wiring.earlier_c, wiring.earlier_v = step_c, wiring.step_v
    wiring.step_c, wiring.step_v = next_c, next_v


@inlined
def skip_step(wiring: Wiring) -> None:
    """The readings cannot be compared just now, so the step that waits is not judged."""
    wiring.step_c = wiring.step_v = 0.0


@inlined
def weigh_trend(wiring: Wiring, current_c: float, voltage_v: float, step: Step) -> None:
    """A steady discharge must lower the voltage, and must end."""
    charge = current_c * step.dt_s * (1 / 3600)
    lasting = not step.gap and abs(current_c) > 1 and charge * wiring.overrun_charge >= 0
    wiring.overrun_charge = wiring.overrun_charge + charge if lasting else 0.0
    if abs(wiring.overrun_charge) > OVERRUN_CHARGE or (
        wiring.wrong_unit and abs(current_c) > RARE_C
    ):
        wiring.unit_score = MOST

    size_c, from_c = abs(current_c), wiring.trend_c
    # A home's load is never steady, but leaves too little polarisation to reverse a trend.
    gentle = IDLE_C < size_c < GENTLE_C and current_c * from_c > 0
    if not step.gap and (gentle or abs(current_c - from_c) < 0.1 * size_c):
        wiring.trend_charge += abs(charge)
        rise_v = voltage_v - wiring.trend_v
        if wiring.trend_charge < TREND_CHARGE or abs(rise_v) <= CLEAR_STEP_V:
            return
        # A load that has eased, or a cell that warms up, gains voltage.
        explained = (
            size_c < 0.9 * abs(from_c) or step.temperature_c > wiring.trend_temperature_c + 0.5
        )
        if not explained:
            wiring.sign_score = _vote(wiring.sign_score, math.copysign(2.0, rise_v * current_c))
            wiring.unit_score = _vote(wiring.unit_score, -0.5)
    wiring.trend_c = current_c
    wiring.trend_v = voltage_v
    wiring.trend_temperature_c = step.temperature_c
    wiring.trend_charge = 0.0


@kernel
def weigh_bend(wiring: Wiring, bend_c: float, bend_v: float) -> None:
    """Means over minutes show the answer to a load as small as a fridge's."""
    low, high = BEND_V_PER_C
    if MIN_BEND_C < abs(bend_c) < GENTLE_C and low < abs(bend_v / bend_c) < high:
        wiring.sign_score = _vote(wiring.sign_score, math.copysign(0.5, bend_c * bend_v))


@kernel
def weigh_resolution(wiring: Wiring, reading_v: float, previous_v: float) -> None:
    """Count whole-volt readings, except where a finer sensor rests on one."""
    if reading_v != np.floor(reading_v):
        wiring.whole_volts = 0
        wiring.shown_tenths = True
        wiring.shown_hundredths |= abs(10 * reading_v - np.rint(10 * reading_v)) > 0.01
    elif wiring.shown_tenths and not wiring.shown_hundredths:
        # A regulator's 14.0 V is ordinary here. Only moving from volt to volt is not.
        wiring.whole_volts += 2 * (reading_v != previous_v)
    elif wiring.whole_volts > 0 or abs(reading_v - previous_v) > 0.03 * reading_v:
        wiring.whole_volts += 1


@inlined
def conclude(wiring: Wiring) -> None:
    wiring.wrong_unit = wiring.unit_score > (0 if wiring.wrong_unit else PROVEN)
    if wiring.wrong_unit:  # Then the votes on the sign were cast by noise.
        wiring.sign_score = 0.0
    wiring.wrong_sign = wiring.sign_score > (0 if wiring.wrong_sign else PROVEN)


@inlined
def is_suspect(wiring: Wiring) -> bool:
    """There is enough against the sensor to stop learning, if not yet to raise an alarm."""
    return bool(max(wiring.sign_score, wiring.unit_score) > SUSPECT or wiring.whole_volts > 2)
