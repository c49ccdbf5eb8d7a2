"""Cycles until end of life, along each particle's own curve."""

import math

import numpy as np

from bms_service.cell.ageing_fit import AgeingFit
from bms_service.estimators.health.tracker import USUAL_PACE, Tracker
from bms_service.estimators.health.upf import Curve, Particle, value_at
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel
from bms_service.records import Struct

END_OF_LIFE = 0.8
HORIZON = 3e4
MIN_READINGS = 8
CLEAR_FADE = 0.025
"""Recovery after a rest and the seasons move retention nearly this much, with no lasting fade."""
FUTURE_SIGMA = 0.5
"""Of log(cycles left), for a change of pace that is still to come. A sibling's curve halves it."""
MIN_SIBLING_PACE = 2e-5  # A flatter curve says nothing of the shape.


class Fade(Struct):
    from_sibling: bool
    curve: Curve


def build(fit: AgeingFit | None) -> Record:
    if fit and (fit.fade.b < -MIN_SIBLING_PACE or fit.fade.c * fit.fade.d < -1e-9):
        return np.array((True, (fit.fade.a, fit.fade.b, fit.fade.c, fit.fade.d)), Fade.dtype)[()]
    return np.array((False, (1.0, -USUAL_PACE, 0.0, 0.0)), Fade.dtype)[()]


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
def _log_cycles(tracker: Tracker, loss: float) -> tuple[float, float]:
    """The mean and sigma of log(1 + cycles), until retention has fallen by this share."""
    mean = square = 0.0
    for particle in tracker.filter.particles:
        value = math.log1p(cycles_to(particle, (1 - loss) * (particle.a + particle.c)))
        mean += particle.weight * value
        square += particle.weight * value**2
    return mean, math.sqrt(max(square - mean**2, 0.0))


@kernel
def report(tracker: Tracker, fade: Fade, ageing: Ageing) -> None:
    """Fill `cycles_left` and its interval, from the SoH and its interval in `ageing`."""
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan
    if ageing.soh_high <= END_OF_LIFE:
        ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = 0.0
        return
    fading = 1 - tracker.retention > CLEAR_FADE + 2 * tracker.sigma
    if tracker.readings < MIN_READINGS or not (fading or fade.from_sibling):
        return
    to_lose, most = max(ageing.soh - END_OF_LIFE, 0.0), ageing.soh_high - END_OF_LIFE
    mean, sigma = _log_cycles(tracker, max(to_lose, most / 4) / ageing.soh)
    per_loss = math.expm1(mean) / max(to_lose, most / 4)
    if math.expm1(mean + sigma) < HORIZON / 2:
        factor = math.exp(1.96 * math.hypot(sigma, FUTURE_SIGMA / (1 + fade.from_sibling)))
        left = ageing.cycles_left = per_loss * to_lose
        fewer = math.hypot(per_loss * (ageing.soh - ageing.soh_low), left - left / factor)
        ageing.cycles_left_low = max(left - fewer, 0.0)
        ageing.cycles_left_high = left + math.hypot(per_loss * most - left, left * factor - left)
