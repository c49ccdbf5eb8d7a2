"""Read the usual ISO 8601 times in compiled code. `dates.Dates` reads all others."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection.files.scan import MINUS, NINE, PLUS, SPACE, ZERO, Text
from bms_service.jit import kernel

COLON, POINT, UPPER_T, UPPER_Z = b":.TZ"
DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
FIRST_YEAR, LAST_YEAR = 1970, 2099  # Between these, each fourth year is a leap year.


@kernel
def scan_times(text: Text, fields: NDArray[np.void], times_s: NDArray[np.float64]) -> None:
    """Fill the NaNs of `times_s` whose field is like 2026-03-14T10:20:30.25+01:00."""
    for row in range(len(fields)):
        start, stop = fields[row].start, fields[row].stop
        if math.isnan(times_s[row]) and stop - start >= len("2026-03-14T10:20:30"):
            times_s[row] = _time_s(text, start, stop)


@kernel
def _time_s(text: Text, start: int, stop: int) -> float:
    if not (text[start + 10] == UPPER_T or text[start + 10] == SPACE):
        return math.nan
    whole_s = 86400 * _days(text, start) + _minutes(text, start + 11) * 60
    second = _digits(text, start + 17, 2)
    if text[start + 16] != COLON or not second < 60:
        return math.nan
    at, microseconds = start + 19, 0.0
    if at + 1 < stop and text[at] == POINT and ZERO <= text[at + 1] <= NINE:
        at, weight = at + 1, 100_000
        while at < stop and ZERO <= text[at] <= NINE:
            microseconds += weight * _digits(text, at, 1)
            at, weight = at + 1, weight // 10
    if stop - at == len("+01:00") and (text[at] == PLUS or text[at] == MINUS):
        whole_s += (-60 if text[at] == PLUS else 60) * _minutes(text, at + 1)
    elif at < stop and not (at + 1 == stop and text[at] == UPPER_Z):
        return math.nan
    return ((whole_s + second) * 1e6 + microseconds) / 1e6


@kernel
def _days(text: Text, at: int) -> float:
    """Since 1970, for YYYY-MM-DD."""
    year, month, day = _digits(text, at, 4), _digits(text, at + 5, 2), _digits(text, at + 8, 2)
    if text[at + 4] != MINUS or text[at + 7] != MINUS:
        return math.nan
    if not (FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12):
        return math.nan
    leap = int(year) % 4 == 0
    before = DAYS_BEFORE_MONTH[int(month) - 1] + (leap and month > 2)
    if not before < before + day <= DAYS_BEFORE_MONTH[int(month)] + (leap and month >= 2):
        return math.nan
    return float(365 * (year - FIRST_YEAR) + (int(year) - FIRST_YEAR + 1) // 4 + before + day - 1)


@kernel
def _minutes(text: Text, at: int) -> float:
    """For HH:MM."""
    hour, minute = _digits(text, at, 2), _digits(text, at + 3, 2)
    return 60 * hour + minute if text[at + 2] == COLON and hour < 24 and minute < 60 else math.nan


@kernel
def _digits(text: Text, start: int, count: int) -> float:
    value = 0
    for at in range(start, start + count):
        if not ZERO <= text[at] <= NINE:
            return math.nan
        value = 10 * value + int(np.int64(text[at]) - ZERO)
    return float(value)
