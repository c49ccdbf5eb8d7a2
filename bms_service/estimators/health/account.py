"""The one posterior of health: a Kalman filter on the logarithm of the deliverable charge.

That charge is a level, which it had when it was first measured, times the retention since. Some
readings show only retention, so fade can be known well where the level is not. Each kind of reading
has an error that holds for many cycles, so that repeating it adds little.
"""

import math
from typing import Annotated

from bms_service.estimators.health.tuning import HealthTuning
from bms_service.jit import kernel
from bms_service.records import Floats, Struct

COUNT, SIBLING, REFERENCE, GRAPHITE_STEP, RTLS, KINDS = range(6)
"""The kinds of reading. The first two show the level too."""
LEVEL, RETENTION, ERRORS = range(3)
SCALES = ERRORS + KINDS
"""The last two kinds see retention times an unknown scale."""
SIZE = SCALES + 2
UNKNOWN = 1.0
"""The variance of a logarithm of which nothing is known."""
OUTLIER_SIGMAS = 2.5
MEMORY = 10
"""How a kind of reading behaves is judged from so many."""


class Account(Struct):
    readings: int
    level_read: bool
    carried: bool  # Its level is that of an earlier run.
    cycles: float  # At the latest reading.
    counted_retention: float  # The logarithm at the latest count to the cut-off, and...
    counted_cycles: float  # ...the cycles then. Fade since rests on indirect readings.
    usual_sigma: Annotated[Floats, KINDS]  # Of each kind: its lasting error,
    last: Annotated[Floats, KINDS]  # its latest reading,
    scatter: Annotated[Floats, KINDS]  # and the variance of its steps from one to the next.
    mean: Annotated[Floats, SIZE]
    covariance: Annotated[Floats, SIZE, SIZE]
    sensitivity: Annotated[Floats, SIZE]
    cross: Annotated[Floats, SIZE]


@kernel
def begin(account: Account, cycles: float) -> None:
    account.readings, account.level_read, account.carried = 0, False, False
    account.cycles, account.counted_cycles, account.counted_retention = cycles, cycles, 0.0
    for i in range(SIZE):
        _scale(account, i, 0.0)
    for i in LEVEL, SCALES, SCALES + 1:
        account.covariance[i, i] = UNKNOWN
    for kind in range(KINDS):
        account.usual_sigma[kind] = account.scatter[kind] = 0.0


@kernel
def copy(account: Account, source: Account) -> None:
    account.readings, account.level_read = source.readings, source.level_read
    account.carried, account.cycles = source.carried, source.cycles
    account.counted_retention = source.counted_retention
    account.counted_cycles = source.counted_cycles
    for kind in range(KINDS):
        account.usual_sigma[kind] = source.usual_sigma[kind]
    for i in range(SIZE):
        account.mean[i] = source.mean[i]
        for k in range(SIZE):
            account.covariance[i, k] = source.covariance[i, k]


@kernel
def deliverable(account: Account) -> tuple[float, float]:
    """The logarithm's mean and variance."""
    x, p = account.mean, account.covariance
    variance = p[LEVEL, LEVEL] + 2 * p[LEVEL, RETENTION] + p[RETENTION, RETENTION]
    # However often a sibling's curve is matched, it errs by as much.
    least = 0.0 if account.usual_sigma[COUNT] else account.usual_sigma[SIBLING] ** 2
    return x[LEVEL] + x[RETENTION], max(variance, least)


@kernel
def age(account: Account, tuning: HealthTuning, cycles: float) -> None:
    """The time update. Retention is 1 until the first reading."""
    x, p = account.mean, account.covariance
    passed, account.cycles = max(cycles - account.cycles, 0.0), cycles
    if account.carried:
        p[LEVEL, LEVEL] += tuning.carried_walk**2 * passed
    if account.readings == 0:
        account.counted_cycles = cycles
        return
    x[RETENTION] -= tuning.usual_pace * passed
    p[RETENTION, RETENTION] += tuning.retention_walk**2 * passed
    keep = math.exp(-passed / tuning.error_cycles)
    for kind in range(KINDS):
        _scale(account, ERRORS + kind, keep)
        p[ERRORS + kind, ERRORS + kind] += (1 - keep**2) * account.usual_sigma[kind] ** 2


@kernel
def take(account: Account, kind: int, value: float, sigma: float, noise: float, sure: bool) -> None:
    """Take a logarithm, with the sigmas of its lasting error and of its own.

    An outlier pulls no harder than one of OUTLIER_SIGMAS, unless the reading is `sure`. Then the
    cell has changed that much, as it does after a rest.
    """
    x, p, h, cross = account.mean, account.covariance, account.sensitivity, account.cross
    noise = _set_error(account, kind, value, sigma, noise)
    for i in range(SIZE):
        h[i] = 0.0
    h[LEVEL], h[RETENTION], h[ERRORS + kind] = kind <= SIBLING, 1.0, 1.0
    if kind >= GRAPHITE_STEP:
        h[SCALES + kind - GRAPHITE_STEP] = 1.0
    miss, variance = value, noise**2
    for i in range(SIZE):
        cross[i] = 0.0
        for k in range(SIZE):
            cross[i] += p[i, k] * h[k]
        miss -= h[i] * x[i]
        variance += h[i] * cross[i]
    if sure:
        unexplained = max(miss**2 - variance, 0.0)
        changed = LEVEL if account.carried or account.readings == 0 else RETENTION
        p[changed, changed] += unexplained
        cross[changed] += unexplained
        variance += unexplained
    variance = max(variance, math.sqrt(variance) * abs(miss) / OUTLIER_SIGMAS)
    for i in range(SIZE):
        x[i] += cross[i] * miss / variance
        for k in range(SIZE):
            p[i, k] -= cross[i] * cross[k] / variance

    if kind == REFERENCE and not account.level_read and x[RETENTION] > 0:
        # No cell gains with age, so it is the first discharges that were short.
        x[ERRORS + kind] += x[RETENTION]
        x[RETENTION] = 0.0
    account.readings += 1
    if kind <= SIBLING:
        account.level_read, account.carried = True, False
    if kind == COUNT and sure:
        account.counted_retention, account.counted_cycles = x[RETENTION], account.cycles


@kernel
def _set_error(account: Account, kind: int, value: float, sigma: float, noise: float) -> float:
    """Size this kind's lasting error. Returns the sigma of the reading's own."""
    if kind != COUNT and account.usual_sigma[kind] > 0:  # Uneven loads scatter indirect readings.
        step = min((value - account.last[kind]) ** 2 / 2, 4 * account.scatter[kind] + noise**2)
        account.scatter[kind] += (step - account.scatter[kind]) / MEMORY
        scatter = math.sqrt(account.scatter[kind])
        sigma, noise = max(sigma, scatter), max(noise, scatter)
    account.last[kind] = value
    # Readings of a kind err alike. What is doubtful in this one beyond the usual is its own.
    was, index, p = account.usual_sigma[kind], ERRORS + kind, account.covariance
    usual = was + (min(sigma, 2 * was) - was) / MEMORY if was > 0 else sigma + 1e-6
    account.usual_sigma[kind] = usual = min(usual, 2 * sigma + 1e-6)
    _scale(account, index, min(usual / (was + 1e-12), 1.0))
    p[index, index] += max(usual**2 - was**2, 0.0)
    return math.sqrt(noise**2 + max(sigma**2 - usual**2, 0.0))


@kernel
def _scale(account: Account, index: int, keep: float) -> None:
    account.mean[index] *= keep
    for k in range(SIZE):
        account.covariance[index, k] *= keep
        account.covariance[k, index] *= keep
