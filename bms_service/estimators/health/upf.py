"""The unscented particle filter of Liu et al. 2018, on SoH = a exp(b n) + c exp(d n).

The four parameters walk at random. Each particle's proposal is an unscented Kalman update of its
own step, so it already leans towards the newest reading. Its covariance is therefore that of the
step, and none is carried from one reading to the next.
"""

import math

import numpy as np

from bms_service.estimators.health.draws import normals, uniform
from bms_service.jit import Record, kernel

PARTICLES = 128
RESAMPLE_BELOW = 2 / 3 * PARTICLES
SPREAD = 2.0  # Sigma points lie at sqrt(L + lambda) sigmas, with L = 4 and lambda = 0.

CURVE = np.dtype([(name, "f8") for name in "abcd"], align=True)
PARTICLE = np.dtype([*CURVE.descr, ("weight", "f8"), ("copies", "i8")], align=True)
WALK = np.dtype(
    [
        ("sigma", CURVE),  # Of one step in each parameter.
        ("jump_chance", "f8"),  # That the step in `a` has the next sigma instead.
        ("jump_sigma", "f8"),
    ],
    align=True,
)
UPF = np.dtype([("seed", "u8"), ("walk", WALK), ("particles", PARTICLE, (PARTICLES,))], align=True)


@kernel
def soh_at(curve: Record, cycles: float) -> float:
    return float(curve.a * math.exp(curve.b * cycles) + curve.c * math.exp(curve.d * cycles))


@kernel
def scatter(upf: Record, centre: Record) -> None:
    """Draw the particles one step of the walk away from `centre`."""
    sigma = upf.walk.sigma
    for particle in upf.particles:
        (za, zb), (zc, zd) = normals(upf), normals(upf)
        particle.a = centre.a + sigma.a * za
        particle.b = centre.b + sigma.b * zb
        particle.c = centre.c + sigma.c * zc
        particle.d = centre.d + sigma.d * zd
        particle.weight = 1 / PARTICLES


@kernel
def update(upf: Record, cycles: float, reading: float, reading_sigma: float) -> None:
    """Step every particle and weigh it by a reading of SoH at `cycles`."""
    best = -math.inf
    for particle in upf.particles:
        fit = _propose(upf, particle, cycles, reading, reading_sigma)
        particle.weight = math.log(particle.weight + 1e-300) + fit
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
def _propose(upf: Record, p: Record, cycles: float, reading: float, reading_sigma: float) -> float:
    """Draw from the unscented posterior. Returns log(likelihood x transition / proposal)."""
    walk, sigma = upf.walk, upf.walk.sigma
    sigma_a = walk.jump_sigma if uniform(upf) < walk.jump_chance else sigma.a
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
    return -0.5 * float(
        (reading - expected) ** 2 / variance
        + ((reading - soh_at(p, cycles)) / reading_sigma) ** 2
        - (reading - linear) ** 2 / noise
        + math.log(variance / noise)
    )


@kernel
def resample(upf: Record) -> None:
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
def estimate(upf: Record, cycles: float) -> tuple[float, float]:
    """The weighted mean and standard deviation of SoH."""
    mean = square = 0.0
    for particle in upf.particles:
        soh = soh_at(particle, cycles)
        mean += particle.weight * soh
        square += particle.weight * soh * soh
    return mean, math.sqrt(max(square - mean * mean, 0.0))
