"""Times that are numbers, but not of seconds: finer Unix times, and the digits of a date."""

import numpy as np

from bms_service.inspection.files.dates import DAY_S
from bms_service.inspection.files.grid import Numbers
from bms_service.telemetry.times import MILLISECONDS_FROM


def unix_to_seconds(times: Numbers) -> None:
    """In place, for Unix times in milliseconds, microseconds or nanoseconds."""
    for _ in range(3):
        if not (large := times >= MILLISECONDS_FROM).any():
            break
        times[large] /= 1e3


def are_within(values: Numbers, low: float, high: float) -> bool:
    return bool(np.mean((low < values) & (values < high)) > 0.9)


def are_clock_digits(values: Numbers) -> bool:
    """Like 95959 and then 100000: the last digits never pass 59, and then jump by 40."""
    steps = np.diff(values)
    jumps = int(np.sum(steps == np.median(steps) + 40)) if len(steps) else 0
    return jumps > 1 and bool(np.all((values % 100 < 60) & (values // 100 % 100 < 60)))


def compact_digits(values: Numbers) -> int:
    """14 for 20260314102030, 12 with no seconds, -12 with no century, and else 0.

    As Unix milliseconds these would be the years 2612, 1976 and 1978.
    """
    values = values[np.isfinite(values)]
    for digits, low, high in ((14, 1.99e13, 2.1e13), (12, 2.013e11, 2.1e11), (-12, 1e11, 6e11)):
        is_near = len(values) and are_within(values, low, high)
        if is_near and np.mean(np.isfinite(from_digits(values, digits))) > 0.98:
            return digits
    return 0


def from_digits(values: Numbers, digits: int) -> Numbers:
    with np.errstate(over="ignore"):
        values = {14: values, 12: 100 * values, -12: values + 2e13}[digits]
    valid = (values > 1.97e13) & (values < 2.2e13)
    whole = np.where(valid, values, 0).astype(np.int64)
    month, day, hour, minute, second = (whole // 100**n % 100 for n in (4, 3, 2, 1, 0))
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    months = (12 * (whole // 100**5 - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    times_s = DAY_S * days + 3600 * hour + 60 * minute + second + (values - whole)
    return np.where(valid, times_s, np.nan)
