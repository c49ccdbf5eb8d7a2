"""Tie an indirect reading of SoH, which may be biased, to whatever is known better."""

import math

import numpy as np

from bms_service.jit import Record, kernel

# With nothing else known, a first reading that a new cell could give is taken to be of one. The
# test is lopsided: a flat OCV can read half as high again, but a new cell seldom reads low.
NEW_SIGMA = 0.015  # Of a new cell about its rating.
NEW_SIGMAS = (1.5, 3.0)  # How far below and above the rating such a reading may lie...
LOW_SIGMA = 0.085  # ...counting at most this sigma below.
WORN_ALLOWANCE = 0.11  # The interval then reaches this much lower, in case the cell was not new.
SHAPE_DOUBT = 0.1  # Of the fade since the tie.
SHAPE_SPAN = 0.02  # The fade over which a bias that is not `lasting` changes.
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
def tie(calibration: Record, reading: Record, tracker: Record) -> None:
    """Set the factor so that this reading agrees with the tracker, as far as that is surer."""
    other, other_sigma = 1.0, NEW_SIGMA
    if tracker.known:
        other, other_sigma = tracker.soh, math.hypot(tracker.bias, tracker.sigma)
    share = reading.bias**2 / (reading.bias**2 + other_sigma**2)
    if not tracker.known:
        below, above = NEW_SIGMAS
        sigma = math.hypot(reading.bias, NEW_SIGMA)
        if not -below * min(sigma, LOW_SIGMA) < reading.soh - 1 < above * sigma:
            share = 0.0
        tracker.allowance = min(share * (1 - reading.soh + 1.96 * reading.bias), WORN_ALLOWANCE)
    soh = reading.soh + share * (other - reading.soh)
    follow = FOLLOW if calibration.tied else 1.0
    calibration.factor += follow * (soh / reading.soh - calibration.factor)
    calibration.tied, calibration.soh = True, soh
    calibration.bias = reading.bias * math.sqrt(1 - share)


@kernel
def apply(calibration: Record, reading: Record) -> None:
    """Correct the reading. What was true of its bias at the tie holds less as the cell fades."""
    faded = abs(reading.soh * calibration.factor - calibration.soh)
    kept = reading.lasting + (1 - reading.lasting) * math.exp(-faded / SHAPE_SPAN)
    reading.soh *= 1 + kept * (calibration.factor - 1)
    reading.sigma *= calibration.factor
    reading.bias = math.sqrt(kept * calibration.bias**2 + (1 - kept) * reading.bias**2)
    reading.bias = math.hypot(reading.bias, reading.lasting * SHAPE_DOUBT * faded)
