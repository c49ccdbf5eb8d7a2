"""The current sensor's offset, from the balance of charge between two known states of charge.

The SoC filter's own offset also absorbs errors of the profile and of the capacity, so a capacity
counted with it would confirm itself.
"""

import math

import numpy as np

from bms_service.jit import Record, kernel

START_SIGMA_C = 0.01
DRIFT_C = 1e-4  # Per root hour.
REST_STEP_C = 0.03  # A load that starts from a rate this steady has ended a rest.
STEADY_C = 0.003
REST_C = 0.05
REST_MEMORY = 10.0
REST_FLOOR_C = 0.002
MAX_OFFSET_C = 0.2
OUTLIER_SIGMAS = 4.0
CAPACITY_DOUBT = 0.2  # Of the SoC that lies between the two ends.

OFFSET = np.dtype(
    [
        ("rate", "f8"),  # Measured minus true, in C.
        ("sigma", "f8"),
        ("rest_square", "f8"),  # Mean square of the corrected readings that looked like a rest.
        ("rests", "f8"),
        ("doubt", "f8"),  # The sigma, or less if the sensor reads zero whenever the load is off.
        ("anchored", "?"),  # The rest describes the point that the balance began at.
        ("soc", "f8"),
        ("soc_sigma", "f8"),
        ("raw_count", "f8"),
        ("hours", "f8"),
        ("wasted", "f8"),
    ],
    align=True,
)

POINT = np.dtype(
    [(name, "f8") for name in ("soc", "soc_sigma", "raw_count", "hours", "wasted")], align=True
)


@kernel
def note_rest(offset: Record, rate: float) -> None:
    """The corrected rate was steady at this value, as it is when the load is off.

    A reading that is not zero may be a standby load, so it never sets the offset. But one that is
    zero every time leaves little doubt.
    """
    if abs(rate) < REST_C:
        offset.rests = min(offset.rests + 1, REST_MEMORY)
        offset.rest_square += (rate**2 - offset.rest_square) / offset.rests
        _settle(offset)


@kernel
def _settle(offset: Record) -> None:
    at_rest = math.sqrt(offset.rest_square + REST_FLOOR_C**2) if offset.rests else math.inf
    offset.doubt = min(offset.sigma, at_rest)


@kernel
def balance(offset: Record, point: Record, capacity: float) -> None:
    """offset = (charge counted - capacity x fall in SoC) / time, from the anchor to this point.

    Charge that may have been wasted or drawn unseen is not blamed on the sensor.
    """
    hours = point.hours - offset.hours
    if offset.anchored and hours > 0:
        fall = offset.soc - point.soc
        error = math.hypot(math.hypot(offset.soc_sigma, point.soc_sigma), CAPACITY_DOUBT * fall)
        lost = (point.wasted - offset.wasted) / hours
        sigma = math.hypot(error / hours, lost / 3)
        variance = offset.doubt**2 + DRIFT_C**2 * hours
        if sigma**2 < variance / 4 or (point.soc_sigma <= offset.soc_sigma and sigma**2 < variance):
            surprise = (point.raw_count - offset.raw_count - capacity * fall) / hours - offset.rate
            surprise = max(surprise, min(surprise + lost, 0.0))
            if surprise**2 > OUTLIER_SIGMAS**2 * (variance + sigma**2):
                # Believed only if the next balance agrees: charge may just have gone unlogged.
                offset.sigma = min(abs(surprise), MAX_OFFSET_C) / 2
                offset.rests = 0.0
            else:
                gain = variance / (variance + sigma**2)
                offset.rate = min(max(offset.rate + gain * surprise, -MAX_OFFSET_C), MAX_OFFSET_C)
                offset.sigma = math.sqrt((1 - gain) * variance)
                offset.rest_square = max(offset.rest_square, (gain * surprise) ** 2)
            _settle(offset)
        elif point.soc_sigma > offset.soc_sigma / 3 and lost * hours < 10 * error:
            return
    offset.anchored = True
    offset.soc = point.soc
    offset.soc_sigma = point.soc_sigma
    offset.raw_count = point.raw_count
    offset.hours = point.hours
    offset.wasted = point.wasted
