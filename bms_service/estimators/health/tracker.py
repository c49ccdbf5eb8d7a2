"""SoH in service: the UPF, with its curves counted from the latest reading so that n stays small.

The particles carry the error that more readings average away. `bias` is the part that they do
not, such as the current sensor's gain.
"""

import math

import numpy as np

from bms_service.estimators.health import upf
from bms_service.jit import Record, kernel

LEVEL_WALK = 0.003  # Of SoH, per root cycle.
RATE_WALK = 3e-5  # Of b, per root cycle.
START_RATE_SIGMA = 3e-4
CYCLES_PER_DAY = 0.1  # Time ages a cell too: this much, for the walk.
# Capacity recovers by several points after a rest, which only a precise reading can show.
JUMP_CHANCE = 0.1
JUMP_SIGMA = 0.03
PRECISE = 0.012
MAX_RATE = 0.01  # Per cycle, of either exponential.
MAX_KNEE = 0.2  # Of SoH: the second exponential grows no further.
LONGEST_STEP = 50.0  # Cycles that a curve is followed for with no reading.
OUTLIER = 0.1  # Beyond three sigmas. A second such reading in a row is believed.

TRACKER = np.dtype(
    [
        ("known", "?"),
        ("doubted", "?"),  # The last reading was an outlier.
        ("soh", "f8"),
        ("sigma", "f8"),
        ("bias", "f8"),
        ("allowance", "f8"),  # How low SoH may be, while it rests on the cell having been new.
        ("cycles", "f8"),  # At the latest reading.
        ("time_s", "f8"),
        ("centre", upf.CURVE),
        ("filter", upf.UPF),
    ],
    align=True,
)

READING = np.dtype(
    [
        ("soh", "f8"),
        ("sigma", "f8"),  # Of the error that changes from one reading to the next.
        ("bias", "f8"),  # And of the error that does not.
        ("lasting", "f8"),  # The share of the bias that stays the same all through life.
    ],
    align=True,
)


@kernel
def begin(tracker: Record, reading: Record, fade: Record, age: float) -> None:
    """Start at this reading, with the slope and the knee that `fade` has at `age` cycles."""
    centre, sigma = tracker.centre, tracker.filter.walk.sigma
    centre.c = max(fade.c * math.exp(fade.d * age), -MAX_KNEE)
    centre.a = reading.soh - centre.c
    centre.b, centre.d = max(fade.b, -MAX_RATE), min(fade.d, MAX_RATE)
    sigma.a, sigma.c = reading.sigma, 0.0
    sigma.b, sigma.d = START_RATE_SIGMA - 0.3 * centre.b, 0.3 * centre.d
    upf.scatter(tracker.filter, centre)
    tracker.known, tracker.doubted = True, False
    tracker.soh, tracker.sigma, tracker.bias = reading.soh, reading.sigma, reading.bias


@kernel
def walked(tracker: Record, cycles: float, time_s: float) -> float:
    """The root of the cycles, and their worth in time, since the latest reading."""
    days = max(time_s - tracker.time_s, 0.0) / 86400
    return math.sqrt(max(cycles - tracker.cycles, CYCLES_PER_DAY * days, 0.1))


@kernel
def update(tracker: Record, reading: Record, cycles: float, time_s: float) -> bool:
    """Take a reading. False for an outlier, which is left out."""
    root = walked(tracker, cycles, time_s)
    before = tracker.sigma**2 + (LEVEL_WALK * root) ** 2
    if abs(reading.soh - tracker.soh) > OUTLIER + 3 * math.sqrt(before + reading.sigma**2):
        return False
    walk = tracker.filter.walk
    walk.sigma.a = LEVEL_WALK * root
    walk.sigma.b = walk.sigma.d = min(RATE_WALK * root, MAX_RATE)
    walk.jump_sigma = JUMP_SIGMA + walk.sigma.a
    walk.jump_chance = JUMP_CHANCE if reading.sigma < PRECISE else 0.0
    elapsed = min(cycles - tracker.cycles, LONGEST_STEP)
    upf.update(tracker.filter, elapsed, reading.soh, reading.sigma)

    for particle in tracker.filter.particles:
        soh = upf.soh_at(particle, elapsed)
        particle.c = max(particle.c * math.exp(particle.d * elapsed), -MAX_KNEE)
        particle.a = soh - particle.c
        particle.b = min(max(particle.b, -MAX_RATE), MAX_RATE)
        particle.d = min(max(particle.d, 0.0), MAX_RATE)
    tracker.soh, tracker.sigma = upf.estimate(tracker.filter, 0.0)
    tracker.soh = max(tracker.soh, 0.0)
    gain = before / (before + reading.sigma**2)
    # A cloud that a surprise has thinned out is no more certain than a Kalman filter would be.
    tracker.sigma = max(tracker.sigma, math.sqrt((1 - gain) * before))
    tracker.bias += gain * (reading.bias - tracker.bias)
    tracker.doubted = False
    return True
