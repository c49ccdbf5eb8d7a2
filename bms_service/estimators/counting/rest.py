"""What the current sensor reads each time the load stops.

That reading is the offset plus any standing load. It is likelier to be the offset alone the
smaller it is, both in amps and beside the largest current, which the sensor's range must span.
"""

from bms_service.estimators.signals import Step
from bms_service.jit import inlined, kernel
from bms_service.records import Struct

LARGEST_C = 0.12
"""A larger reading is a load."""
STEADY_C = 0.028
"""The most that noise moves a reading from one sample to the next."""
SETTLED_S, NEEDED_S, NEEDED_STOPS = 5.0, 30.0, 3
"""A stop counts once it has lasted the first time. The others are totals."""
ZERO_C = 0.001
USUAL_A, USUAL_SHARE = 0.3, 0.09
"""A reading this large, or this share of the peak, is as likely to be a standing load."""


class Rest(Struct):
    peak: float  # In C, as are the mean and the variance.
    steady_s: float
    loaded: bool  # Since the last stop.
    weighed: bool
    stops: int
    seconds: float
    weight: float
    mean: float
    variance: float


@inlined
def watch(rest: Rest, step: Step, rate: float, change: float) -> None:
    loaded = abs(rate) > LARGEST_C
    rest.peak = max(rest.peak, abs(rate))
    rest.loaded |= loaded
    # Slow snapshots can miss the load in a lasting way, for which the offset must stay free.
    sparse = step.dt_s > 2.2 * SETTLED_S and rate != 0
    steady = not (loaded or abs(change) > STEADY_C or step.suspect or sparse)
    rest.steady_s = (rest.steady_s + step.dt_s) * steady
    if rest.steady_s >= SETTLED_S:
        rest.stops += rest.loaded
        rest.loaded = False
        rest.seconds += step.dt_s
        # A light load can pass for a stop, but not for long.
        rest.weight += rest.steady_s * step.dt_s
        share, departure = rest.steady_s * step.dt_s / rest.weight, rate - rest.mean
        rest.mean += share * departure
        rest.variance = (1 - share) * (rest.variance + share * departure**2)


@kernel
def is_ready(rest: Rest) -> bool:
    """The same stops recur all through life, so they are weighed only once."""
    return not rest.weighed and rest.seconds >= NEEDED_S and rest.stops >= NEEDED_STOPS


@kernel
def note_full(rest: Rest, anchored: bool) -> None:
    """A first full charge starts the offset afresh. After that, only a sensor that reads zero at
    rest is weighed again: a small loss in each fast cycle would otherwise pass for an offset."""
    rest.weighed &= anchored and abs(rest.mean) > ZERO_C


@kernel
def chance_of_no_load(rest: Rest, capacity_ah: float) -> float:
    square = rest.mean**2 + rest.variance
    return 1 / (1 + square * (capacity_ah / USUAL_A) ** 2 + square / (USUAL_SHARE * rest.peak) ** 2)
