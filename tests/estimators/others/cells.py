"""Simulated cells that differ from their chemistry, and two ways to run an estimator on them."""

import functools

import numpy as np

from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.cell.profile import load_profile
from bms_service.estimators.signals import BELIEF, STEP
from bms_service.simulation.series import SeriesString
from bms_service.telemetry.log import Log

CAPACITY_AH = 3.0


@functools.cache
def true_profile(chemistry):
    """A member of the family: its OCV wanders by most of a standard deviation."""
    generic = load_profile(chemistry)
    soc = np.array(generic.curves.soc)
    shift_v = 0.7 * np.array(generic.curves.ocv_sigma_v) * np.sin(5 * (1 - soc))
    ocv_v = np.maximum.accumulate(generic.curves.ocv_v + shift_v) + 0.005 * (soc - 1)
    curves = generic.curves.model_copy(update={"ocv_v": tuple(ocv_v.tolist())})
    return generic.model_copy(update={"curves": curves})


def true_cell(chemistry, **options):
    return SeriesString(true_profile(chemistry), CAPACITY_AH, resistance_scale=1.3, **options)


def pulses(mean_c, hold=12, seed=0):
    """A load that steps between rest and twice its mean, every `hold` samples."""
    levels = np.random.default_rng(seed).choice([0, 0.5, 1, 1.5, 2], 200)
    return CAPACITY_AH * mean_c * levels.repeat(hold)


def as_log(*traces):
    trace = np.concatenate(traces)[:, 0]
    return Log("simulated", *(trace[name].copy() for name in trace.dtype.names))


def cycle(chemistry, to_soc=0.02, dt_s=5):
    """A pulsed discharge from full, a rest, and a charge."""
    cell = true_cell(chemistry, dt_s=dt_s)
    cell.cells["hysteresis"] = 1
    rate_c = 0.1 if chemistry == "lead-acid" else 0.4
    return as_log(
        cell.rest(60),
        cell.discharge(pulses(rate_c), to_soc=to_soc),
        cell.rest(1800),
        cell.charge(rate_c * CAPACITY_AH, to_soc=1, taper_c=0.01),
    )


@functools.cache
def fitted_profile(chemistry):
    return fit_profile([cycle(chemistry)], load_profile(chemistry), CAPACITY_AH)


def as_steps(log):
    steps = np.zeros(len(log.time_s), STEP)
    for name in "time_s", "voltage_v", "current_a", "temperature_c":
        steps[name] = getattr(log, name)
    steps["mean_current_a"] = log.current_a
    steps["dt_s"][1:] = steps["period_s"][1:] = np.diff(log.time_s)
    steps["capacity_ah"], steps["capacity_sigma_ah"] = CAPACITY_AH, 0.03 * CAPACITY_AH
    return steps


def run(estimator, model, steps, guess=np.nan, sigma=0.0, extra=()):
    """Yield the state and the belief after each step, straight from the kernels."""
    state, belief = np.zeros(1, estimator.STATE)[0], np.zeros(1, BELIEF)[0]
    estimator.start(state, belief, model, steps[0], guess, sigma, *extra)
    yield state, belief
    for step in steps[1:]:
        estimator.advance(state, belief, model, step, *extra)
        yield state, belief


def beliefs(*args, **options):
    return np.array([belief.copy() for _, belief in run(*args, **options)], BELIEF)
