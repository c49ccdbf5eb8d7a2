"""The running sums of the segment that is being recorded."""

import math

import numpy as np

from bms_service.cell.segments import SIGNALS, SPREAD_UNITS
from bms_service.jit import Record, kernel

LARGEST_COUNT = 32767

SUMS = np.dtype(
    [
        ("seconds", "f8"),
        ("temperature_c", "f8"),
        ("hysteresis", "f8"),
        ("now", "f8", (SIGNALS,)),  # The caller puts each sample here.
        ("first", "f8", (SIGNALS,)),
        ("second", "f8", (SIGNALS, SIGNALS)),  # The lower triangle.
    ],
    align=True,
)


@kernel
def clear(sums: Record) -> None:
    sums.seconds = sums.temperature_c = sums.hysteresis = 0.0
    for row in range(SIGNALS):
        sums.first[row] = 0.0
        for column in range(row + 1):
            sums.second[row, column] = 0.0


@kernel
def add(sums: Record, dt_s: float, temperature_c: float, hysteresis: float) -> None:
    """Add the signals in `sums.now`, which held for `dt_s`."""
    now, first, second = sums.now, sums.first, sums.second
    sums.seconds += dt_s
    sums.temperature_c += dt_s * temperature_c
    sums.hysteresis += dt_s * hysteresis
    for row in range(SIGNALS):
        weighted = dt_s * now[row]
        first[row] += weighted
        for column in range(row + 1):
            second[row, column] += weighted * now[column]


@kernel
def summarise(sums: Record, segment: Record) -> None:
    """Write the means and the Cholesky factor of the covariance. This uses up the sums."""
    segment.temperature_c = sums.temperature_c / sums.seconds
    segment.hysteresis = sums.hysteresis / sums.seconds
    mean, factor = sums.first, sums.second
    stored = 0
    for row in range(SIGNALS):
        mean[row] /= sums.seconds
        segment.mean[row] = mean[row]
        unit = SPREAD_UNITS[row]
        for column in range(row + 1):
            rest = factor[row, column] / sums.seconds - mean[row] * mean[column]
            for k in range(column):
                rest -= factor[row, k] * factor[column, k]
            if column == row:
                # Under a steady load one signal follows from the others, and leaves only rounding.
                value = math.sqrt(rest) if rest > (unit / 2) ** 2 else 0.0
            else:
                value = rest / factor[column, column] if factor[column, column] > 0 else 0.0
            factor[row, column] = value
            segment.spread[stored] = round(min(max(value / unit, -LARGEST_COUNT), LARGEST_COUNT))
            stored += 1
