"""Cycles until end of life, along a fade curve that cannot turn upward.

The curve is the sibling's, or a straight line. The cell follows it from its present SoH at its own
pace, which the later half of its history gives.
"""

import math

import numpy as np

from bms_service.cell.ageing_fit import AgeingFit
from bms_service.estimators.health.upf import CURVE, soh_at
from bms_service.jit import Record, kernel

END_OF_LIFE = 0.8
ENTRIES = 32
MIN_ENTRIES = 8
FIRST_STRIDE = 1.0  # Cycles to an entry; it doubles whenever the history is full.
SIBLING_PACE_SIGMA = 0.35
WANDER = 0.008  # Of SoH: what recovery and the seasons do with no lasting fade.
STRETCH_READINGS = 4.0
MIN_SIGMAS = 2.5  # A pace less clear than this is unknown.
FUTURE_SIGMA = (0.6, 0.3)  # Of log(cycles left), for a change of pace: alone, and with a sibling.
HORIZON = 1e5
MIN_SIBLING_LOSS = 0.02  # In 1,000 cycles. A flatter curve says nothing of the shape.
STRAIGHT = (1.0, -1e-4, 0.0, 0.0)

FADE = np.dtype([("present", "?"), ("curve", CURVE)], align=True)
ENTRY = np.dtype([("cycles", "f8"), ("soh", "f8"), ("readings", "f8")], align=True)
HISTORY = np.dtype(
    [
        ("size", "i8"),
        ("stride", "f8"),
        ("first_cycles", "f8"),
        ("first_soh", "f8"),
        ("age", "f8"),  # Where on the fade curve the history begins.
        ("entries", ENTRY, (ENTRIES,)),  # Sums over their readings.
    ],
    align=True,
)


def build(fit: AgeingFit | None) -> Record:
    if fit:
        curve = fit.fade.a, fit.fade.b, fit.fade.c, fit.fade.d
        if fit.fade.b < -MIN_SIBLING_LOSS / 1000 or fit.fade.c * fit.fade.d < -1e-9:
            return np.array((True, curve), FADE)[()]
    return np.array((False, STRAIGHT), FADE)[()]


@kernel
def cycles_to_lose(curve: Record, age: float, loss: float) -> float:
    """How long after `age` the curve has fallen by `loss`; at most HORIZON."""
    if loss <= 0:
        return 0.0
    target = soh_at(curve, age) - loss
    low, high = 0.0, math.log1p(HORIZON)
    for _ in range(16):
        middle = (low + high) / 2
        if soh_at(curve, age + math.expm1(middle)) > target:
            low = middle
        else:
            high = middle
    return math.expm1(high)


@kernel
def begin(history: Record, fade: Record, soh: float, cycles: float) -> None:
    history.size, history.stride, history.first_cycles = 0, FIRST_STRIDE, cycles
    history.first_soh = soh
    realign(history, fade)


@kernel
def realign(history: Record, fade: Record) -> None:
    """A cell that was worn when first seen joins the sibling's curve part of the way along."""
    worn = soh_at(fade.curve, 0.0) - history.first_soh
    history.age = cycles_to_lose(fade.curve, 0.0, worn) if fade.present else 0.0


@kernel
def record(history: Record, soh: float, cycles: float) -> None:
    entries = history.entries
    since = cycles - history.first_cycles
    if history.size == 0 or since >= history.size * history.stride:
        if history.size == ENTRIES:
            for index in range(ENTRIES // 2):
                entry, one, other = entries[index], entries[2 * index], entries[2 * index + 1]
                entry.cycles, entry.soh = one.cycles + other.cycles, one.soh + other.soh
                entry.readings = one.readings + other.readings
            history.size, history.stride = ENTRIES // 2, 2 * history.stride
        entry = entries[history.size]
        entry.cycles = entry.soh = entry.readings = 0.0
        history.size += 1
    entry = entries[history.size - 1]
    entry.cycles += since
    entry.soh += soh
    entry.readings += 1


@kernel
def _pace(history: Record, fade: Record, sigma: float) -> tuple[float, float]:
    """The slope of the cell's SoH on the curve's, and its sigma."""
    size = x = y = xx = xy = 0.0
    for index in range(history.size // 2, history.size):
        entry = history.entries[index]
        expected = soh_at(fade.curve, history.age + entry.cycles / entry.readings)
        soh = entry.soh / entry.readings
        size, x, y = size + 1, x + expected, y + soh
        xx, xy = xx + expected * expected, xy + expected * soh
    # Errors of SoH last, so the whole stretch is worth a few readings, not one for each entry.
    weight = STRETCH_READINGS / (size * (WANDER**2 + sigma**2))
    prior = 1 / SIBLING_PACE_SIGMA**2 if fade.present else 1e-12
    information = prior + weight * max(xx - x * x / size, 0.0)
    return (prior + weight * (xy - x * y / size)) / information, 1 / math.sqrt(information)


@kernel
def report(history: Record, fade: Record, tracker: Record, cycles: float, ageing: Record) -> None:
    """Fill `cycles_left` and its interval, from the SoH and its interval in `ageing`."""
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan
    if ageing.soh_high <= END_OF_LIFE:
        ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = 0.0
    if ageing.soh_high <= END_OF_LIFE or history.size < MIN_ENTRIES:
        return
    pace, pace_sigma = _pace(history, fade, tracker.sigma)
    if not pace > MIN_SIGMAS * pace_sigma:
        return
    age = history.age + cycles - history.first_cycles
    left = cycles_to_lose(fade.curve, age, (ageing.soh - END_OF_LIFE) / pace)
    fewest = cycles_to_lose(fade.curve, age, (ageing.soh_low - END_OF_LIFE) / pace)
    most = cycles_to_lose(fade.curve, age, (ageing.soh_high - END_OF_LIFE) / pace)
    if most < HORIZON / 2:
        future = FUTURE_SIGMA[1] if fade.present else FUTURE_SIGMA[0]
        factor = math.exp(1.96 * math.hypot(future, pace_sigma / pace / 2))
        ageing.cycles_left = left
        ageing.cycles_left_low = max(left - math.hypot(left - fewest, left - left / factor), 0.0)
        ageing.cycles_left_high = left + math.hypot(most - left, left * factor - left)
