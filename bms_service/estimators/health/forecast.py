"""Cycles until end of life. The UPF tracks the curve along which the account's retention falls.

The particles' curves are counted from the latest reading.
"""

import math

import numpy as np

from bms_service.cell.ageing_fit import AgeingFit
from bms_service.estimators.health import upf
from bms_service.estimators.health.draws import normals
from bms_service.estimators.health.tuning import HealthTuning
from bms_service.estimators.health.upf import Curve, Particle, value_at
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel
from bms_service.records import Struct

END_OF_LIFE = 0.8
HORIZON = 3e4
MIN_READINGS = 8
MIN_PACE, MAX_PACE, MAX_KNEE = 2e-5, 0.02, 0.2
LONGEST_STEP = 50.0  # Cycles that a curve is followed for with no reading.


class Fade(Struct):
    """The curve that is expected before any reading."""

    from_sibling: bool
    curve: Curve


class Trend(Struct):
    readings: int
    cycles: float  # At the latest reading.
    filter: upf.Filter


def build(fit: AgeingFit | None) -> Record:
    if fit and (fit.fade.b < -MIN_PACE or fit.fade.c * fit.fade.d < -1e-9):
        return np.array((True, (fit.fade.a, fit.fade.b, fit.fade.c, fit.fade.d)), Fade.dtype)[()]
    return np.array((False, (1.0, -2 * HealthTuning.usual_pace, 0.0, 0.0)), Fade.dtype)[()]


@kernel
def begin(trend: Trend, tuning: HealthTuning, fade: Fade, retention: float, soh: float) -> None:
    """Spread the particles over paces. A worn cell joins its sibling's curve part of the way."""
    curve = fade.curve
    age = cycles_to(curve, soh) if fade.from_sibling else 0.0
    knee = max(curve.c * math.exp(min(curve.d * age, 50.0)) / soh, -MAX_KNEE)
    sigma = tuning.sibling_pace_sigma if fade.from_sibling else tuning.pace_sigma
    for particle in trend.filter.particles:
        pace = math.exp(sigma * normals(trend.filter)[0])
        particle.a, particle.c = (1 - knee) * retention, knee * retention
        particle.b, particle.d = max(pace * curve.b, -MAX_PACE), min(pace * curve.d, MAX_PACE)
        particle.weight = 1 / upf.PARTICLES
    trend.readings = 1


@kernel
def resume(trend: Trend, tuning: HealthTuning, retention: float, ageing: Ageing) -> None:
    """Spread the particles about the pace that an earlier run's forecast implies."""
    pace = math.log(END_OF_LIFE / ageing.soh) / ageing.cycles_left
    for particle in trend.filter.particles:
        particle.a, particle.c, particle.d = retention, 0.0, 0.0
        particle.b = pace * math.exp(tuning.sibling_pace_sigma * normals(trend.filter)[0])
        particle.weight = 1 / upf.PARTICLES
    trend.readings = MIN_READINGS


@kernel
def follow(trend: Trend, tuning: HealthTuning, retention: float, cycles: float) -> None:
    cloud, passed, pace, knee_pace = (
        trend.filter,
        min(cycles - trend.cycles, LONGEST_STEP),
        0.0,
        0.0,
    )
    for particle in cloud.particles:
        pace += particle.weight * abs(particle.b)
        knee_pace += particle.weight * particle.d
    root = math.sqrt(passed)
    cloud.walk.a, cloud.walk.c = tuning.trend_walk * root, 0.0
    cloud.walk.b = (tuning.pace_walk * pace + MIN_PACE) * root
    cloud.walk.d = tuning.pace_walk * knee_pace * root
    cloud.jumps = cloud.outliers = 0.0
    upf.update(cloud, passed, retention, tuning.trend_noise / min(root, 1.0))
    for particle in cloud.particles:
        value = value_at(particle, passed)
        particle.c = max(particle.c * math.exp(particle.d * passed), -MAX_KNEE)
        particle.a = min(max(value, 0.02), 20.0) - particle.c
        particle.b = min(max(particle.b, -MAX_PACE), 0.0)
        particle.d = min(max(particle.d, 0.0), MAX_PACE)
    trend.readings += 1


@kernel
def cycles_to(curve: Curve | Particle, target: float) -> float:
    """When the curve falls to this value; at most HORIZON."""
    low, high = 0.0, math.log1p(HORIZON)
    for _ in range(12):
        middle = (low + high) / 2
        above = value_at(curve, math.expm1(middle)) > target
        low, high = (middle, high) if above else (low, middle)
    return math.expm1(high)


@kernel
def _log_cycles(trend: Trend, loss: float) -> tuple[float, float]:
    """The mean and sigma of log(1 + cycles), until retention has fallen by this share."""
    mean = square = 0.0
    for particle in trend.filter.particles:
        value = math.log1p(cycles_to(particle, (1 - loss) * (particle.a + particle.c)))
        mean += particle.weight * value
        square += particle.weight * value**2
    return mean, math.sqrt(max(square - mean**2, 0.0))


@kernel
def report(trend: Trend, tuning: HealthTuning, fade: Fade, ageing: Ageing) -> None:
    """Fill `cycles_left` and its interval, from SoH and the fade in `ageing`."""
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan
    if ageing.soh_high <= END_OF_LIFE:
        ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = 0.0
        return
    fading = ageing.fade_ratio_low > tuning.clear_fade
    if trend.readings < MIN_READINGS or not (fading or fade.from_sibling):
        return
    to_lose, most = max(ageing.soh - END_OF_LIFE, 0.0), ageing.soh_high - END_OF_LIFE
    mean, sigma = _log_cycles(trend, max(to_lose, most / 4) / ageing.soh)
    per_loss = math.expm1(mean) / max(to_lose, most / 4)
    if math.expm1(mean + sigma) < HORIZON / 2:
        factor = math.exp(2 * math.hypot(sigma, tuning.future_sigma / (1 + fade.from_sibling)))
        left = ageing.cycles_left = per_loss * to_lose
        fewer = math.hypot(per_loss * (ageing.soh - ageing.soh_low), left - left / factor)
        ageing.cycles_left_low = max(left - fewer, 0.0)
        ageing.cycles_left_high = left + math.hypot(per_loss * most - left, left * factor - left)
