"""Time to empty under loads that cycle, and loads that change."""

import numpy as np
import pytest

from bms_service.cell.profile import load_profile
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import as_samples
from tests.pipeline.rig import pipeline

DT_S = 10


def minutes(count, current_a):
    return np.full(count * 60 // DT_S, float(current_a))


def run(*currents_a, soc=0.9, chemistry="lfp"):
    """The estimates of a 100 Ah cell whose SoC is exact."""
    cell = SeriesString(load_profile(chemistry), 100.0, [1.0], soc=soc, dt_s=DT_S)
    made = pipeline(profile=chemistry, capacity_ah=100.0, estimator="coulomb", initial_soc=soc)
    return made.step(as_samples(cell.run(np.concatenate(currents_a))), True).estimates


def reckoned_a(estimates):
    """The current that the time to empty implies."""
    return 3600 * 100 * estimates["soc"] / estimates["time_to_empty_s"]


@pytest.mark.parametrize(
    ("on", "off", "on_a", "off_a"),
    [
        (15, 30, 5, 0.3),
        (15, 30, 5, 0),
        (7, 11, 8, 1),
        (25, 35, 4, 0.5),
        (10, 20, 40, 2),
        (15, 30, 8, -1),
    ],
)
def test_time_to_empty_is_steady_under_a_cycling_load(on, off, on_a, off_a):
    cycle = np.concatenate([minutes(on, on_a), minutes(off, off_a)])
    estimates = run(minutes(60, -30), minutes(30, 0), np.tile(cycle, 270 // (on + off)), soc=0.6)
    settled = estimates[len(minutes(90, 0)) + max(2 * len(cycle), len(minutes(75, 0))) :]
    np.testing.assert_allclose(reckoned_a(settled), cycle.mean(), rtol=0.25)
    np.testing.assert_allclose(reckoned_a(settled[-len(cycle) :]), cycle.mean(), rtol=0.12)


@pytest.mark.parametrize(("new_a", "within"), [(100, 8), (20, 35), (5, 60)])
def test_a_new_load_is_followed_sooner_the_heavier_it_is(new_a, within):
    fridge = np.tile(np.concatenate([minutes(15, 2), minutes(30, 0.3)]), 4)
    estimates = run(fridge, minutes(within, new_a))
    assert reckoned_a(estimates)[-1] == pytest.approx(new_a, rel=0.1)


def test_a_long_rest_does_not_flatter_the_load_after_it():
    cycle = np.concatenate([minutes(15, 5), minutes(30, 0.3)])
    estimates = run(minutes(150, 0), np.tile(cycle, 3))[len(minutes(156, 0)) :]
    assert reckoned_a(estimates).min() > 0.7 * cycle.mean()


def test_a_kettle_is_forgotten_within_the_hour():
    estimates = run(minutes(120, 2), minutes(3, 100), minutes(65, 2))
    assert reckoned_a(estimates)[-1] == pytest.approx(2, rel=0.1)


def test_a_charger_is_believed_at_once():
    (last,) = run(minutes(180, 3), minutes(2, -30), soc=0.5)[-1:]
    assert np.isnan(last["time_to_empty_s"])
    assert last["time_to_full_s"] > 0
