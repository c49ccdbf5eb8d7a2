"""What the current sensor reads each time the load stops.

That reading is the offset plus any standing load. It is likelier to be the offset alone the
smaller it is, both in amps and beside the largest current, which the sensor's range must span.
"""

import math

from bms_service.estimators.joint_ekf.tuning import Tuning
from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.records import Struct

LARGEST_C = 0.12
"""A larger reading is a load."""
STEADY_C = 0.028
"""The most that noise moves a reading from one sample to the next."""
SETTLED_S, NEEDED_S, NEEDED_STOPS = 5.0, 30.0, 3
"""A stop counts once it has lasted the first time. The others are totals."""
ZERO_C = 0.003
"""A reading this small is hardly a load and an offset that happen to cancel."""
IDLE_SPREAD = 0.0007
"""A long stop in which the reading varies by more has a load in it."""
SPARSE_SETTLED_S = 240.0
"""In place of SETTLED_S, for a slow logger."""


class Rest(Struct):
    peak: float  # In C, as are the mean and the variance.
    steady_s: float
    loaded: bool  # Since the last stop.
    weighed: bool  # Among the hypotheses. The same stops recur all through life.
    stops: int
    seconds: float
    weight: float
    mean: float
    variance: float
    was_idle: bool
    idle_hours: float  # Of the present long stop, and the integrals of its reading.
    weighed_hours: float  # The length of the part of it that was last weighed.
    idle_sum: float
    idle_square: float


@inlined
def watch(rest: Rest, step: Step, rate: float, change: float, floating: bool) -> None:
    loaded = abs(rate) > LARGEST_C
    rest.peak = max(rest.peak, abs(rate))
    if rest.weighed:
        return
    rest.loaded |= loaded
    # Slow snapshots can miss the load in a lasting way, for which the offset must stay free.
    slow = step.dt_s > 2.2 * SETTLED_S and rate != 0
    sparse = slow and abs(rate) > ZERO_C
    steady = not (loaded or abs(change) > STEADY_C or step.suspect or sparse or floating)
    rest.steady_s = (rest.steady_s + step.dt_s) * steady
    # A slow logger also reads near zero where a tapering charge meets an offset.
    if rest.steady_s >= (SPARSE_SETTLED_S if slow else SETTLED_S):
        rest.stops += rest.loaded
        rest.loaded = False
        rest.seconds += step.dt_s
        # A light load can pass for a stop, but not for long.
        rest.weight += rest.steady_s * step.dt_s
        share, departure = rest.steady_s * step.dt_s / rest.weight, rate - rest.mean
        rest.mean += share * departure
        rest.variance = (1 - share) * (rest.variance + share * departure**2)


@kernel
def follow_idle(rest: Rest, rate: float, hours: float, idle: bool) -> None:
    """Take a bin. The first of an idle spell may hold the end of the load, and is left out."""
    if not idle:
        rest.weighed_hours = rest.idle_hours = rest.idle_sum = rest.idle_square = 0.0
    elif rest.was_idle:
        rest.idle_hours += hours
        rest.idle_sum += rate * hours
        rest.idle_square += rate**2 * hours
    rest.was_idle = idle


@kernel
def reading(rest: Rest, tuning: Tuning) -> tuple[float, float]:
    """What the sensor reads at rest, and the variance of that. NaN unless that is news."""
    if rest.idle_hours > max(tuning.rest_hours, 3 * rest.weighed_hours):
        mean = rest.idle_sum / rest.idle_hours
        variance = (rest.idle_square / rest.idle_hours - mean**2) / 2 + tuning.idle_sigma**2
        rest.weighed_hours, rest.idle_hours = rest.idle_hours, 0.0
        rest.idle_sum = rest.idle_square = 0.0
        return mean if variance < IDLE_SPREAD**2 else math.nan, variance
    zero = abs(rest.mean) < ZERO_C and rest.variance < (2 * ZERO_C) ** 2
    if not rest.weighed and rest.seconds >= NEEDED_S and (rest.stops >= NEEDED_STOPS or zero):
        rest.weighed = True
        return rest.mean, rest.variance / 2 + tuning.stop_sigma**2
    return math.nan, math.nan


@kernel
def note_full(rest: Rest, anchored: bool) -> None:
    """A first full charge starts the offset afresh. After that, stops are weighed again only if
    they read zero: a small loss in each fast cycle would otherwise pass for an offset."""
    rest.weighed &= anchored and abs(rest.mean) > ZERO_C / 3
    if not anchored:
        follow_idle(rest, 0.0, 0.0, False)


@kernel
def chance_of_no_load(rest: Rest, tuning: Tuning, square: float, capacity_ah: float) -> float:
    """For a reading of this mean square."""
    large = square * (capacity_ah / tuning.usual_standing_a) ** 2
    share = square / (tuning.usual_standing_share * max(rest.peak, LARGEST_C)) ** 2
    return 1 / (1 + tuning.standing_odds + large + share)
