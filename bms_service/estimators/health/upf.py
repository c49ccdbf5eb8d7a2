"""The unscented particle filter of Liu et al. 2018, on SoH = a exp(b n) + c exp(d n).

The four parameters walk at random. Each particle's proposal is an unscented Kalman update of its
own step, so it already leans towards the newest reading. Its covariance is therefore that of the
step, and none is carried from one reading to the next.
"""

import math
from typing import Annotated

from bms_service.estimators.health.draws import normals, uniform
from bms_service.jit import kernel
from bms_service.records import Float32, Int32, Rows, Struct, UInt64

PARTICLES = 128
RESAMPLE_BELOW = 2 / 3 * PARTICLES
SPREAD = 2.0  # Sigma points lie at sqrt(L + lambda) sigmas, with L = 4 and lambda = 0.

SURPRISES = (
    # The chance in a cycle, and the sigma that is added to the step in `a` or to the reading.
    (1.0, 0.0, 0.0),  # None.
    (0.08, 0.025, 0.0),  # Capacity recovers by several points after a rest.
    (0.002, 0.3, 0.0),  # The cell has been replaced, or has failed.
    (0.04, 0.0, 0.2),  # The reading is wrong.
)
"""The heavy tails. A lone outlier is likelier than a new cell, and a second one is not."""


class Curve(Struct):
    a: Float32
    b: Float32
    c: Float32
    d: Float32


class Particle(Struct):
    weight: Float32
    copies: Int32
    a: Float32
    b: Float32
    c: Float32
    d: Float32


class Filter(Struct):
    seed: UInt64
    walk: Curve  # The sigma of one step in each parameter.
    jumps: float  # Factors on the chances of the surprises. 0 gives the paper's filter.
    outliers: float
    particles: Annotated[Rows[Particle], PARTICLES]


@kernel
def value_at(curve: Curve | Particle, cycles: float) -> float:
    return float(curve.a * math.exp(curve.b * cycles) + curve.c * math.exp(curve.d * cycles))


@kernel
def update(upf: Filter, cycles: float, reading: float, reading_sigma: float) -> None:
    """Step every particle and weigh it by a reading of SoH at `cycles`."""
    best = -math.inf
    for particle in upf.particles:
        fit = _propose(upf, particle, cycles, reading, reading_sigma)
        particle.weight = math.log(particle.weight + 1e-30) + fit
        best = max(best, particle.weight)
    total = squares = 0.0
    for particle in upf.particles:
        particle.weight = math.exp(particle.weight - best)
        total += particle.weight
    for particle in upf.particles:
        particle.weight /= total
        squares += particle.weight**2
    if 1 / squares < RESAMPLE_BELOW:
        resample(upf)


@kernel
def _draw_surprise(upf: Filter, miss: float, reading_sigma: float) -> tuple[float, float, float]:
    """Draw a surprise, or none, by how well each explains the miss.

    Returns the sigmas of the step and of the reading, and log(prior / proposal) of the draw.
    """
    step_sigma, sigma, log_odds, total = upf.walk.a, reading_sigma, 0.0, 0.0
    for chance, jump, error in SURPRISES:
        chance *= upf.jumps if jump else upf.outliers if error else 1.0
        variance = upf.walk.a**2 + jump**2 + reading_sigma**2 + error**2
        fit = math.exp(-(miss**2) / (2 * variance)) / math.sqrt(variance) + 1e-200
        total += chance * fit
        if uniform(upf) * total < chance * fit:
            step_sigma, sigma = math.hypot(upf.walk.a, jump), math.hypot(reading_sigma, error)
            log_odds = -math.log(fit)
    return step_sigma, sigma, log_odds + math.log(total)


@kernel
def _propose(
    upf: Filter, p: Particle, cycles: float, reading: float, reading_sigma: float
) -> float:
    """Draw from the unscented posterior. Returns log(likelihood x transition / proposal)."""
    sigma = upf.walk
    sigma_a, reading_sigma, log_odds = _draw_surprise(
        upf, reading - value_at(p, cycles), reading_sigma
    )
    slow, knee = math.exp(p.b * cycles), math.exp(p.d * cycles)

    # SoH at the eight sigma points. Each pair gives a slope, per sigma, and a bend; the pairs of
    # a and c have no bend, since SoH is linear in them.
    up_b, up_d = math.exp(SPREAD * sigma.b * cycles), math.exp(SPREAD * sigma.d * cycles)
    slope_a, slope_c = sigma_a * slow, sigma.c * knee
    slope_b = p.a * slow * (up_b - 1 / up_b) / (2 * SPREAD)
    slope_d = p.c * knee * (up_d - 1 / up_d) / (2 * SPREAD)
    bend_b = p.a * slow * ((up_b + 1 / up_b) / 2 - 1)
    bend_d = p.c * knee * ((up_d + 1 / up_d) / 2 - 1)
    shift = (bend_b + bend_d) / SPREAD**2
    expected = p.a * slow + p.c * knee + shift
    noise = reading_sigma**2 + (bend_b**2 + bend_d**2) / SPREAD**2 - shift**2
    variance = slope_a**2 + slope_b**2 + slope_c**2 + slope_d**2 + noise

    # A draw from the prior, corrected by the Kalman gain, is a draw from the posterior.
    (za, zb), (zc, zd), (zr, _) = normals(upf), normals(upf), normals(upf)
    drawn = slope_a * za + slope_b * zb + slope_c * zc + slope_d * zd
    pull = (reading - expected - drawn - math.sqrt(noise) * zr) / variance
    p.a += sigma_a * (za + slope_a * pull)
    p.b += sigma.b * (zb + slope_b * pull)
    p.c += sigma.c * (zc + slope_c * pull)
    p.d += sigma.d * (zd + slope_d * pull)

    linear = expected + drawn + (variance - noise) * pull
    return log_odds - 0.5 * float(
        (reading - expected) ** 2 / variance
        + ((reading - value_at(p, cycles)) / reading_sigma) ** 2
        - (reading - linear) ** 2 / noise
        + math.log(variance / noise)
    )


@kernel
def resample(upf: Filter) -> None:
    """Systematic resampling, in place: spare copies move into the slots of particles with none."""
    particles = upf.particles
    reach, given = uniform(upf), 0
    for particle in particles:
        reach += particle.weight * PARTICLES
        particle.copies = min(int(reach), PARTICLES) - given
        given += particle.copies
        particle.weight = 1 / PARTICLES
    free = 0
    for particle in particles:
        for _ in range(particle.copies - 1):
            while particles[free].copies != 0:
                free += 1
            copy = particles[free]
            copy.a, copy.b, copy.c, copy.d = particle.a, particle.b, particle.c, particle.d
            copy.copies = 1


@kernel
def estimate(upf: Filter, cycles: float) -> tuple[float, float]:
    """The weighted mean and standard deviation of SoH."""
    mean = square = 0.0
    for particle in upf.particles:
        soh = value_at(particle, cycles)
        mean += particle.weight * soh
        square += particle.weight * soh * soh
    return mean, math.sqrt(max(square - mean * mean, 0.0))
