"""The load that a cell is under: its recent mean and peak, and its usual mean.

The usual mean spans up to three hours, so that a fridge or a pump does not move it. It is the
least-squares slope of the charge drawn, which hardly depends on where in a cycle the span ends.
The span is cut short where the load has changed for good: at a corner in the charge's curve.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.records import Int32, Struct

RECENT_S = 300.0
PEAK_MEMORY_S = 600.0  # The peaks, not the mean, reach the cut-off first.
IDLE_C = 0.002  # Below this the sign of the current is noise, and no time is given.

BINS = 36
BIN_S = 300.0  # A bin ends after this long...
BIN_SOC = 0.02  # ...or once this much charge has moved.
MAX_GAP_S = 1800.0  # The same load is assumed after a shorter one.
REST_C = 0.005  # Well over what the sensor's offset is unsure by.
NEW_LOAD_S = 3000.0  # A load is new once it has outlasted a thermostat's pause...
NEW_LOAD_SOC = 0.08  # ...or has drawn this much more or less than the old one would have.
CORNER_RATIO = 3.0  # How much straighter the curve must be after a corner than across it.


class Load(Struct):
    mean_a: float
    peak_a: float
    weight_s: float
    usual_a: float
    """Known once a bin has ended."""
    open_s: float
    open_as: float
    bins: Int32
    bin_s: Annotated[NDArray[np.float32], BINS]
    """Oldest first."""
    bin_as: Annotated[NDArray[np.float32], BINS]


@inlined
def follow_load(load: Load, step: Step, offset_a: float) -> None:
    if step.gap or step.dt_s == 0:
        load.mean_a = load.peak_a = step.current_a - offset_a
        load.weight_s = 0.0
        if step.dt_s > MAX_GAP_S:
            load.open_s = load.open_as = 0.0
            load.bins = 0
        return
    current_a = step.mean_current_a - offset_a
    load.weight_s = min(load.weight_s, RECENT_S) + step.dt_s
    load.mean_a += (current_a - load.mean_a) * step.dt_s / load.weight_s
    fade = min(step.dt_s * (1 / PEAK_MEMORY_S), 1.0)
    load.peak_a = max(load.peak_a + fade * (load.mean_a - load.peak_a), step.current_a - offset_a)
    load.open_s += step.dt_s
    load.open_as += current_a * step.dt_s
    if load.open_s >= BIN_S or abs(load.open_as) > 3600 * BIN_SOC * step.capacity_ah:
        _end_bin(load, current_a, 3600 * step.capacity_ah)


@kernel
def expected_current_a(load: Load, capacity_ah: float) -> float:
    """The current that times are reckoned at; 0 when idle.

    It is the usual one in discharge. A charger is steady, so it is believed at once.
    """
    idle_a = IDLE_C * capacity_ah
    if load.bins and load.usual_a > max(idle_a, -load.mean_a):
        return load.usual_a
    return load.mean_a if abs(load.mean_a) > idle_a else 0.0


@kernel
def _end_bin(load: Load, current_a: float, capacity_as: float) -> None:
    rest_a = REST_C * capacity_as / 3600
    if abs(load.open_as) > rest_a * load.open_s and _rested_s(load, rest_a) >= NEW_LOAD_S:
        # So long a rest is no part of the load that follows it, nor is its end in this bin.
        load.bins = 0
        if current_a / load.open_as > 0:
            load.open_s = min(load.open_s, load.open_as / current_a)
    if load.bins == BINS:
        _drop_bins(load, 1)
    load.bin_s[load.bins], load.bin_as[load.bins] = load.open_s, load.open_as
    load.bins += 1
    load.open_s = load.open_as = 0.0
    old = _bins_before_change(load, capacity_as)
    while old:
        _drop_bins(load, old)
        old = _bins_before_change(load, capacity_as)
    load.usual_a = _slope_a(load)


@kernel
def _rested_s(load: Load, rest_a: float) -> float:
    rested_s = 0.0
    for k in range(load.bins):
        resting = abs(load.bin_as[k]) <= rest_a * load.bin_s[k]
        rested_s = rested_s + load.bin_s[k] if resting else 0.0
    return rested_s


@kernel
def _drop_bins(load: Load, count: int) -> None:
    load.bins -= count
    for k in range(load.bins):
        load.bin_s[k], load.bin_as[k] = load.bin_s[k + count], load.bin_as[k + count]


@kernel
def _bins_before_change(load: Load, capacity_as: float) -> int:
    """How many of the bins belong to a load that has ended."""
    early, late, bend_as = _corners(load, 0)
    for corner in (early, late):
        if corner and bend_as >= CORNER_RATIO * _corners(load, corner)[2]:
            old_s, old_as = _sums(load, 0, corner)
            new_s, new_as = _sums(load, corner, load.bins)
            surprise_as = abs(new_as - new_s * old_as / old_s)
            if new_s >= NEW_LOAD_S or surprise_as > NEW_LOAD_SOC * capacity_as:
                return corner
    return 0


@kernel
def _corners(load: Load, first: int) -> tuple[int, int, float]:
    """Where the charge from bin `first` on is furthest above and below its chord.

    Gives the bins that start there, in order, and the distance between the two extremes.
    """
    span_s, charge_as = _sums(load, first, load.bins)
    above = below = first
    most_as = least_as = excess_as = 0.0
    for k in range(first, load.bins - 1):
        excess_as += load.bin_as[k] - load.bin_s[k] * charge_as / span_s
        if excess_as > most_as:
            above, most_as = k + 1, excess_as
        elif excess_as < least_as:
            below, least_as = k + 1, excess_as
    return min(above, below), max(above, below), most_as - least_as


@kernel
def _sums(load: Load, first: int, end: int) -> tuple[float, float]:
    span_s = charge_as = 0.0
    for k in range(first, end):
        span_s += load.bin_s[k]
        charge_as += load.bin_as[k]
    return span_s, charge_as


@kernel
def _slope_a(load: Load) -> float:
    """A least-squares slope is the mean of the current under a parabola."""
    span_s = _sums(load, 0, load.bins)[0]
    start_s = weighted_s = weighted_as = 0.0
    for k in range(load.bins):
        middle_s = start_s + 0.5 * load.bin_s[k]
        weight = middle_s * (span_s - middle_s)
        weighted_s += weight * load.bin_s[k]
        weighted_as += weight * load.bin_as[k]
        start_s += load.bin_s[k]
    return weighted_as / weighted_s
