"""Tie an indirect reading of SoH, which may be biased, to whatever is known better."""

import math

import numpy as np

from bms_service.jit import Record, kernel

# With nothing else known, a cell is new and near its rating, or worn, or wrongly rated.
NEW_CHANCE, NEW_SIGMA = 0.55, 0.015
WORN_CHANCE, WORN = 0.4, (0.5, 1.0)
MISRATED_CHANCE, MISRATED = 0.05, (0.0, 3.0)
GRID = 0.002
SHAPE_DOUBT = 0.1  # Of the fade since the tie.
SHAPE_SPAN = 0.04  # The fade over which a bias that is not `lasting` changes.
FOLLOW = 0.3  # How far each better reading moves the factor.

CALIBRATION = np.dtype(
    [
        ("tied", "?"),
        ("factor", "f8"),
        ("soh", "f8"),  # At the tie, and the bias that it left.
        ("bias", "f8"),
    ],
    align=True,
)


@kernel
def first_belief(soh: float, sigma: float) -> tuple[float, float, float]:
    """The median and 95 % interval of SoH, from one biased reading of a cell that may be new."""
    total = low = median = high = 0.0
    for last_pass in (False, True):
        mass = 0.0
        for index in range(int(MISRATED[1] / GRID)):
            x = index * GRID
            prior = MISRATED_CHANCE / MISRATED[1]
            prior += WORN_CHANCE / (WORN[1] - WORN[0]) if WORN[0] < x < WORN[1] else 0.0
            prior += NEW_CHANCE * math.exp(-(((x - 1) / NEW_SIGMA) ** 2) / 2) / (2.507 * NEW_SIGMA)
            if last_pass:
                low = x if mass < 0.025 * total else low
                median = x if mass < 0.5 * total else median
                high = x if mass < 0.975 * total else high
            mass += prior * math.exp(-(((x - soh) / sigma) ** 2) / 2)
        total = mass
    return low, median, high


@kernel
def tie(calibration: Record, reading: Record, tracker: Record) -> None:
    """Set the factor so that this reading agrees with the tracker, as far as that is surer."""
    own = reading.bias**2
    if tracker.known:
        known = tracker.bias**2 + tracker.sigma**2
        soh = reading.soh + own / (own + known) * (tracker.soh - reading.soh)
        bias = math.sqrt(own * known / (own + known))
    else:
        low, soh, high = first_belief(reading.soh, math.sqrt(own + reading.sigma**2))
        bias = max(min(high - soh, soh - low) / 1.96, min(reading.bias, NEW_SIGMA))
        tracker.below = max(soh - low - 1.96 * bias, 0.0)
        tracker.above = max(high - soh - 1.96 * bias, 0.0)
    share = FOLLOW if calibration.tied else 1.0
    calibration.factor += share * (soh / reading.soh - calibration.factor)
    calibration.tied, calibration.soh, calibration.bias = True, soh, bias


@kernel
def apply(calibration: Record, reading: Record) -> None:
    """Correct the reading. What was true of its bias at the tie holds less as the cell fades."""
    faded = abs(reading.soh * calibration.factor - calibration.soh)
    kept = reading.lasting + (1 - reading.lasting) * math.exp(-faded / SHAPE_SPAN)
    reading.soh *= 1 + kept * (calibration.factor - 1)
    reading.bias = math.sqrt(kept * calibration.bias**2 + (1 - kept) * reading.bias**2)
    reading.bias = math.hypot(reading.bias, reading.lasting * SHAPE_DOUBT * faded)
