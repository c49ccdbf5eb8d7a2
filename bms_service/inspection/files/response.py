"""What one cell's voltage says about the sign of its current.

A verdict is 1 if positive is discharge, -1 if it is charge, and 0 if the voltage does not tell.
"""

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection.files.grid import Numbers

# Changes of voltage, as shares of the usual voltage.
CLEAR = 0.001
CLEAR_TREND = 0.01
CUT_OFF = 0.3  # The sensor lost the battery.
REST = 0.005  # Of the peak current.
STRETCHES = 20


def by_steps(current_a: Numbers, voltage_v: Numbers) -> int:
    """A rise in the load lowers the voltage at once.

    Each change is taken across two rows, as a logger may read the voltage before the current.
    """
    if len(current_a) < 5:
        return 0
    current_a, voltage = _scaled(current_a, voltage_v)
    steps_a, answers = current_a[2:] - current_a[:-2], voltage[2:] - voltage[:-2]
    stepped = (np.abs(steps_a) > 0.2 * _load_a(current_a)) & (np.abs(answers) < CUT_OFF)
    clear = max(CLEAR, 3 * float(np.median(np.abs(answers))))
    votes = np.clip(-np.sign(steps_a) * answers / clear, -1, 1)[stepped]
    net, total = abs(votes.sum()), np.abs(votes).sum()
    is_plain = net >= max(1.9, 0.75 * total)
    is_significant = net >= max(1.9, 0.4 * total, 5 * np.sqrt(np.square(votes).sum()))
    return int(np.sign(votes.sum())) if is_plain or is_significant else 0


def by_trend(current_a: Numbers, voltage_v: Numbers) -> int:
    """Under a steady discharge the voltage falls."""
    if len(current_a) < 8:
        return 0
    current_a, voltage = _scaled(current_a, voltage_v)
    load_a, falls = _load_a(current_a), []
    for rows in np.array_split(np.arange(len(voltage)), min(STRETCHES, len(voltage) // 4)):
        mean_a, change = current_a[rows].mean(), voltage[rows[-1]] - voltage[rows[0]]
        is_steady = abs(mean_a) > 0.2 * load_a and np.ptp(current_a[rows]) < 0.3 * abs(mean_a)
        if is_steady and abs(change) < CUT_OFF:
            falls.append(-np.sign(mean_a) * change)
    net = sum(falls)
    return int(np.sign(net)) if abs(net) >= max(CLEAR_TREND, 0.8 * np.abs(falls).sum()) else 0


def runs_both_ways(current_a: Numbers, voltage_v: Numbers) -> bool:
    """A current that is never negative plainly charges in some runs and discharges in others."""
    current_a, voltage = _scaled(current_a, voltage_v)
    starts, stops = _runs(current_a, voltage)
    totals = np.append(0, np.cumsum(current_a))
    charges = totals[stops] - totals[starts]
    # Each run is judged by its first half, as a charge ends at a constant voltage.
    second = np.minimum(starts + 1, stops - 1)
    middle = np.clip(np.searchsorted(totals, totals[starts] + charges / 2), second, stops - 1)
    jumps = voltage[second] - voltage[np.maximum(starts - 1, 0)]
    trends = voltage[middle] - voltage[second]
    agree = (np.abs(trends) > CLEAR_TREND / 2) & ((jumps * np.sign(trends) > CLEAR) | (starts == 0))
    agree &= (trends < 0) | (current_a[middle] > 0.9 * current_a[second])
    rising, falling = (charges[agree & (trends * way > 0)].sum() for way in (1, -1))
    return bool(min(rising, falling) > 0.15 * totals[-1] and rising + falling > 0.8 * totals[-1])


def signed(current_a: Numbers, voltage_v: Numbers) -> Numbers:
    """Negative in each run that leaves the voltage higher than it found it."""
    scaled_a, voltage = _scaled(np.abs(current_a), voltage_v)
    starts, stops = _runs(scaled_a, voltage)
    charging = voltage[stops - 1] > voltage[np.maximum(starts - 1, 0)]
    edges = np.zeros(len(voltage) + 1)
    edges[starts[charging]] += 1
    edges[stops[charging]] -= 1
    return np.where(np.cumsum(edges)[:-1] > 0, 0.0 - np.abs(current_a), np.abs(current_a))


def _runs(current_a: Numbers, voltage: Numbers) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of current starts and stops: at a rest, or where it turns with none."""
    active = current_a > REST * _load_a(current_a)
    jumps, larger_a = np.diff(voltage), np.maximum(current_a[1:], current_a[:-1])
    edges = active[1:] != active[:-1]
    steady = active[1:] & active[:-1]
    # A turn moves the voltage by more than the current does when it starts or stops, and by far
    # more than in the intervals on either side. From a small current, any jump may be a turn.
    onsets = edges & (larger_a > 0.2 * _load_a(current_a))
    per_a = np.median(np.abs(jumps[onsets]) / larger_a[onsets]) if onsets.any() else 0.0
    sizes = np.pad(np.abs(jumps), 1)
    explained = np.where(current_a[1:] > 3 * current_a[:-1], 0, per_a * larger_a)
    least = np.maximum(explained, 3 * np.maximum(sizes[2:], sizes[:-2]))
    turns = steady & (np.abs(jumps) > np.maximum(least, CLEAR_TREND))
    bounds = np.concatenate([[0], np.flatnonzero(edges | turns) + 1, [len(active)]])
    is_run = active[bounds[:-1]]
    return bounds[:-1][is_run], bounds[1:][is_run]


def _scaled(current_a: Numbers, voltage_v: Numbers) -> tuple[Numbers, Numbers]:
    voltage_v = np.clip(voltage_v, -1e9, 1e9)
    return np.clip(current_a, -1e9, 1e9), voltage_v / max(abs(float(np.median(voltage_v))), 1e-3)


def _load_a(current_a: Numbers) -> float:
    """The peak, but for a few spikes."""
    rank = len(current_a) - 1 - min(10, int(np.count_nonzero(current_a)) // 10)
    return float(np.partition(np.abs(current_a), rank)[rank])
