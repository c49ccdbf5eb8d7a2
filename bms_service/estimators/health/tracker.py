"""Retention, the share of its first measured charge that a cell still delivers, by the UPF.

Every kind of reading is retention times a gain of its own: the cell's level, and that kind's bias.
A kind's first readings set its gain, and the later ones show change. So change can be known well
where the level is not. The particles' curves are counted from the latest reading.
"""

import math
from typing import Annotated

from bms_service.estimators.health import upf
from bms_service.estimators.health.draws import normals
from bms_service.jit import kernel
from bms_service.records import Rows, Struct

COUNT, SIBLING, REFERENCE, GRAPHITE_STEP, RTLS = range(5)
DRIFT = (0.0, 0.005, 0.015, 0.015, 0.03)
"""How fast each kind's bias wanders, per root cycle. Nothing shows the wander of the steadiest
kind in use, so each counts only beside that."""
IN_USE_CYCLES = 3.0
FADE_SIGMA = 0.2
"""An indirect reading can misjudge the fade by this share of it."""
LEVEL_WALK = 0.002
PACE_WALK, LEAST_PACE_WALK = 0.06, 2e-5
"""Per root cycle: of retention, and of its loss in a cycle, as a share of that and at least."""
USUAL_PACE, PACE_SIGMA, SIBLING_PACE_SIGMA = 5e-4, 1.2, 0.35
"""The loss in a cycle, and the sigma of its logarithm without and with a sibling's."""
CYCLES_PER_DAY = 0.1  # Time ages a cell too.
MAX_PACE, MAX_KNEE = 0.02, 0.2
LONGEST_STEP = 50.0  # Cycles that a curve is followed for with no reading.
SCATTER_STEP = 1.2


class Kind(Struct):
    gain: float  # 0 until the first reading.
    variance: float  # Of the gain, as a share of it.
    bias: float  # The sigma of the reading as an SoH. 0 if it shows only change.
    value: float  # The latest reading, and the cycles and the retention then.
    cycles: float
    retention: float
    scatter: float  # The median step from one reading to the next.


class Tracker(Struct):
    readings: int
    retention: float
    sigma: float
    cycles: float  # At the latest reading.
    time_s: float
    leader: int  # The steadiest kind in use.
    kinds: Annotated[Rows[Kind], 5]
    filter: upf.Filter


@kernel
def begin(tracker: Tracker, retention: float, fade: upf.Curve, pace_sigma: float) -> None:
    """Spread the particles over paces about that of `fade`, whose knee is a share of the whole."""
    for particle in tracker.filter.particles:
        pace = math.exp(pace_sigma * normals(tracker.filter)[0])
        particle.c = max(fade.c, -MAX_KNEE) * retention
        particle.a = retention - particle.c
        particle.b, particle.d = max(pace * fade.b, -MAX_PACE), min(pace * fade.d, MAX_PACE)
        particle.weight = 1 / upf.PARTICLES
    tracker.readings, tracker.retention, tracker.sigma = 1, retention, 0.0


@kernel
def elapsed(tracker: Tracker, cycles: float, time_s: float) -> float:
    """The cycles since the latest reading, or their worth in time."""
    return max(cycles - tracker.cycles, CYCLES_PER_DAY * (time_s - tracker.time_s) / 86400, 0.0)


@kernel
def take(
    tracker: Tracker, index: int, value: float, sigma: float, cycles: float, time_s: float
) -> None:
    kind, retention = tracker.kinds[index], tracker.retention
    tracker.leader = index
    for other in range(index - 1, -1, -1):
        if tracker.kinds[other].gain > 0 and cycles - tracker.kinds[other].cycles < IN_USE_CYCLES:
            tracker.leader = other
    if kind.gain == 0:
        kind.gain, kind.scatter = value / retention, sigma
        kind.variance = (sigma / value) ** 2 + tracker.sigma**2
    else:
        if index != COUNT:  # Uneven loads and depths scatter the indirect readings.
            larger = abs(value - kind.value) > kind.scatter
            kind.scatter *= SCATTER_STEP if larger else 1 / SCATTER_STEP
            kind.scatter = max(kind.scatter, sigma)
            sigma = kind.scatter
        kind.variance += (DRIFT[index] - DRIFT[tracker.leader]) ** 2 * max(
            cycles - kind.cycles, 0.0
        )
        passed = min(elapsed(tracker, cycles, time_s), LONGEST_STEP)
        # Where lesser kinds have carried the estimate since this one was read, it may have strayed.
        strayed = FADE_SIGMA * (retention - kind.retention) * (cycles - kind.cycles > IN_USE_CYCLES)
        walk = math.sqrt(LEVEL_WALK**2 * max(passed, 0.1) + strayed**2)
        noise = (sigma / kind.gain) ** 2 + kind.variance
        _update(tracker, value / kind.gain, math.sqrt(noise), walk, passed)

        miss = value / (kind.gain * tracker.retention) - 1
        share = kind.variance / (noise + (miss / 3) ** 2)
        kind.gain *= 1 + share * miss
        # The leader's gain must settle, or it would go on to absorb the fade.
        kind.variance *= (1 - share) * (0.7 if index == tracker.leader else 1.0)
    kind.value, kind.cycles, kind.retention = value, cycles, tracker.retention
    tracker.cycles, tracker.time_s = cycles, time_s


@kernel
def _update(tracker: Tracker, reading: float, sigma: float, walk: float, passed: float) -> None:
    cloud, pace, knee_pace = tracker.filter, 0.0, 0.0
    for particle in cloud.particles:
        pace += particle.weight * abs(particle.b)
        knee_pace += particle.weight * particle.d
    cloud.walk.a, cloud.walk.c = walk, 0.0
    cloud.walk.b = (PACE_WALK * pace + LEAST_PACE_WALK) * math.sqrt(passed)
    cloud.walk.d = PACE_WALK / 4 * knee_pace * math.sqrt(passed)
    cloud.jumps, cloud.outliers = min(passed, 1.0), 1.0
    upf.update(cloud, passed, reading, sigma)
    for particle in cloud.particles:
        retention = upf.value_at(particle, passed)
        particle.c = max(particle.c * math.exp(particle.d * passed), -MAX_KNEE)
        particle.a = min(max(retention, 0.02), 20.0) - particle.c
        particle.b = min(max(particle.b, -MAX_PACE), MAX_PACE / 10)
        particle.d = min(max(particle.d, 0.0), MAX_PACE)
    tracker.retention, tracker.sigma = upf.estimate(cloud, 0.0)
    tracker.readings += 1
