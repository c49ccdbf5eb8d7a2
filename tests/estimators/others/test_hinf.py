import functools

import numpy as np
import pytest

from bms_service.calibration.hinf_table import with_gains
from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile
from bms_service.estimators.others import hinf
from testbed.papers_cells import (
    MUHAMMAD_AH,
    muhammad_log,
    muhammad_profile,
    run_kernels,
    steps_of,
)
from tests.estimators.others.paper_cells import drive, plain_profile, pulses, with_bias


@functools.cache
def known_cell():
    return with_gains(plain_profile())


def observe(profile, model, steps, guess=np.nan):
    return run_kernels(hinf, model, steps, (guess, 0.02), build_gains(profile, model))


def holds(beliefs, truth):
    return (beliefs["soc_low"] <= truth) & (truth <= beliefs["soc_high"])


@pytest.mark.parametrize("seed", range(3))
def test_it_rejects_the_papers_biased_noise(seed):
    log, profile = muhammad_log(0.36, 0.36, seed), muhammad_profile()
    beliefs = observe(profile, build_model(profile), steps_of(log, MUHAMMAD_AH), guess=1.0)
    points = 100 * np.abs(beliefs["soc"] - log.soc_ref)
    assert points.mean() <= 0.07
    assert points.max() <= 0.32


@pytest.mark.parametrize(("capacity_ah", "temperature_c"), [(0.05, 25), (3, -10), (280, 45)])
def test_one_table_rejects_a_bias_at_any_size_and_temperature(capacity_ah, temperature_c):
    model = build_model(known_cell(), capacity_ah)
    steps, truth = drive(model, 0.95, pulses(5000), temperature_c=float(temperature_c))
    beliefs = observe(known_cell(), model, with_bias(steps, 0.1 * capacity_ah), guess=0.95)
    assert np.abs(beliefs["soc"] - truth).max() < 0.02  # Counting ends 0.14 off.
    assert holds(beliefs, truth).all()


@pytest.mark.parametrize("guess", [np.nan, 0.0, 0.5, 0.75, 1.0])
def test_it_recovers_from_a_wrong_start_under_load(guess):
    model = build_model(known_cell(), 3.0)
    steps, truth = drive(model, 0.9, pulses(3000))
    beliefs = observe(known_cell(), model, steps[600:], guess)
    assert abs(beliefs["soc"][-1] - truth[-1]) < 0.01
    assert holds(beliefs, truth[600:])[600:].all()


@pytest.mark.parametrize("gap", [True, False])
def test_it_finds_a_charge_that_it_did_not_see(gap):
    model = build_model(known_cell(), 3.0)
    (before, _), (after, truth) = (drive(model, soc, pulses(600)) for soc in (0.3, 0.9))
    after["dt_s"][0], after["gap"][0] = (7200, True) if gap else (1, False)
    beliefs = observe(known_cell(), model, np.concatenate([before, after]))
    assert abs(beliefs["soc"][-1] - truth[-1]) < 0.02


@pytest.mark.parametrize("name", CHEMISTRIES)
@pytest.mark.parametrize("dt_s", [0.1, 1.0, 30.0, 300.0])
def test_at_any_period_an_error_shrinks_and_never_overshoots(name, dt_s):
    profile = load_profile(name)
    model = build_model(profile, 10.0)
    steps, _ = drive(model, 0.08, np.zeros(1000), dt_s)
    error = observe(profile, model, steps, guess=0.1)["soc"] - 0.08
    assert np.all(np.diff(error) <= 1e-9)
    assert -1e-6 <= error[-1] < 0.0199
