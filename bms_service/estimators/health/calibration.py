"""Tie an indirect reading of SoH, which may be biased, to whatever is known better."""

import math

import numpy as np

from bms_service.jit import Record, kernel

# With nothing else known, a cell is either new and near its rating, or anywhere in USED.
NEW_CHANCE = 0.7
NEW_SIGMA = 0.015
USED = (0.5, 1.1)
SHAPE_DOUBT = 0.15  # Of the fade since the tie.
FOLLOW = 0.3  # How far each better reading moves the factor.

CALIBRATION = np.dtype([("tied", "?"), ("factor", "f8"), ("soh", "f8"), ("bias", "f8")], align=True)


@kernel
def first_belief(soh: float, sigma: float) -> tuple[float, float]:
    """SoH and its root-mean-square error, from one biased reading of a cell that may be new.

    The likelier of the two cases is taken, and the other widens the error.
    """
    variance = sigma**2 + NEW_SIGMA**2
    new = NEW_CHANCE * math.exp(-((soh - 1) ** 2) / (2 * variance))
    new /= math.sqrt(2 * math.pi * variance)
    lowest, highest = USED
    chance = new / (new + (1 - NEW_CHANCE) / (highest - lowest))
    if_new = 1 + (soh - 1) * NEW_SIGMA**2 / variance
    believed = if_new if chance > 0.5 else soh
    error = chance * ((if_new - believed) ** 2 + (sigma * NEW_SIGMA) ** 2 / variance)
    error += (1 - chance) * ((soh - believed) ** 2 + sigma**2)
    return believed, math.sqrt(error)


@kernel
def tie(calibration: Record, reading: Record, tracker: Record) -> None:
    """Set the factor so that this reading agrees with the tracker, as far as that is surer."""
    if tracker.known:
        known, own = tracker.bias**2 + tracker.sigma**2, reading.bias**2
        soh = reading.soh + own / (own + known + reading.sigma**2) * (tracker.soh - reading.soh)
        bias = math.sqrt(own * (known + reading.sigma**2) / (own + known + reading.sigma**2))
    else:
        soh, bias = first_belief(reading.soh, math.hypot(reading.bias, reading.sigma))
        # Only the lasting share of the correction belongs in the factor.
        soh += (reading.soh - soh) * reading.sigma**2 / (reading.sigma**2 + reading.bias**2)
    share = FOLLOW if calibration.tied else 1.0
    calibration.factor += share * (soh / reading.soh - calibration.factor)
    calibration.tied, calibration.soh, calibration.bias = True, soh, min(bias, reading.bias)


@kernel
def apply(calibration: Record, reading: Record, tracker: Record) -> None:
    if not calibration.tied:
        tie(calibration, reading, tracker)
    reading.soh *= calibration.factor
    faded = SHAPE_DOUBT * (reading.soh - calibration.soh)
    reading.bias = math.hypot(calibration.bias, faded)
