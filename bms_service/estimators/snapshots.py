"""What the current did between samples, judged from how it scatters at them.

A bridge that reports once a minute sends a snapshot. If successive snapshots agree, the latest
speaks for its interval. If they do not, the recent mean is the better guess, and an uncertain one.
"""

import math

from bms_service.estimators.signals import Step
from bms_service.jit import kernel
from bms_service.records import Struct

MEMORY_S, LARGEST_SHARE = 7000.0, 0.2
"""The statistics span about this long, and at least five samples."""
STEADY_S = 5.0
"""A changing load holds for about this long, so a snapshot says little of a longer time."""


class Snapshots(Struct):
    samples: float
    last_a: float
    mean_a: float
    spread: float  # The variance about the mean.
    scatter: float  # Half the mean square of the step from one sample to the next.
    roughness: float  # Their ratio: 1 if each sample is unrelated to the last.
    withheld_as: float  # The snapshots' charge, less that counted.


@kernel
def forget(load: Snapshots, step: Step) -> None:
    load.samples = 1.0
    load.last_a = load.mean_a = step.current_a
    load.spread = load.scatter = load.roughness = load.withheld_as = 0.0


@kernel
def watch(load: Snapshots, step: Step) -> None:
    load.samples += 1
    share = max(min(step.dt_s / MEMORY_S, LARGEST_SHARE), 1 / load.samples)
    load.mean_a += share * (step.current_a - load.mean_a)
    load.spread += share * ((step.current_a - load.mean_a) ** 2 - load.spread)
    load.scatter += share * ((step.current_a - load.last_a) ** 2 / 2 - load.scatter)
    load.roughness = min(load.scatter / (load.spread + 1e-12), 1.0)
    load.last_a = step.current_a


@kernel
def over(load: Snapshots, step: Step, window_s: float) -> tuple[float, float]:
    """The mean current over the last `window_s` of this step's interval, and its variance."""
    if step.mean_current_a != step.current_a:  # The source sends on change, so all was seen.
        return step.mean_current_a, 0.0
    blind = window_s**2 / (window_s**2 + STEADY_S**2)
    current_a = step.mean_current_a + load.roughness**2 * blind * (
        load.mean_a - step.mean_current_a
    )
    return current_a, blind * load.scatter


@kernel
def counted(load: Snapshots, step: Step) -> tuple[float, float]:
    """As `over`, for the whole interval. Call it once a step.

    The mean lags a load that really changes, as the sun does. Then the snapshots count again,
    once the count has parted from theirs by more than their scatter explains.
    """
    current_a, variance = over(load, step, step.dt_s)
    withheld_as = load.withheld_as + (step.mean_current_a - current_a) * step.dt_s
    most_square = 2 * variance * step.dt_s * MEMORY_S
    most_square = max(most_square, load.withheld_as**2)
    load.withheld_as = withheld_as
    if withheld_as**2 > most_square:
        load.withheld_as = math.copysign(math.sqrt(most_square), withheld_as)
        current_a += (withheld_as - load.withheld_as) / step.dt_s
    return current_a, variance
