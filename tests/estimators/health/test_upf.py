import numpy as np
import pytest
from scipy import stats

from bms_service.estimators.health import draws, upf
from testbed import upf_study
from testbed.support import needs_data


def new_filter(centre, sigma, seed=1):
    state = np.zeros(1, upf.Filter.dtype)[0]
    state["seed"], state["walk"] = seed, sigma
    upf_study.scatter(state, np.array(centre, upf.Curve.dtype)[()])
    return state


def test_draws_are_normal():
    state = np.zeros(1, upf.Filter.dtype)[0]
    assert stats.kstest(np.ravel([draws.normals(state) for _ in range(3000)]), "norm").pvalue > 0.01


def test_on_a_linear_model_it_is_the_kalman_filter():
    walk, noise = 0.004, 0.01
    state = new_filter((1, 0, 0, 0), (walk, 0, 0, 0))
    mean, variance, differences, ratios = 1.0, walk**2, [], []
    for reading in np.random.default_rng(0).normal(np.linspace(1, 0.9, 200), noise):
        variance += walk**2
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        upf.update(state, 1.0, reading, noise)
        found, sigma = upf.estimate(state, 1.0)
        differences.append((found - mean) / np.sqrt(variance))
        ratios.append(sigma / np.sqrt(variance))
    assert np.std(differences) < 0.25
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


def test_on_a_curved_model_it_matches_brute_force():
    centre, sigma, cycles, reading, noise = (
        (1, -0.003, -0.02, 0.02),
        (0.01, 5e-4, 0.005, 0.004),
        50.0,
        0.77,
        0.02,
    )
    a, b, c, d = (
        np.random.default_rng(0).normal(centre, np.sqrt(2) * np.array(sigma), (400_000, 4)).T
    )
    soh = a * np.exp(b * cycles) + c * np.exp(d * cycles)
    expected = np.average(soh, weights=stats.norm.pdf(reading, soh, noise))
    found = []
    for seed in range(60):
        state = new_filter(centre, sigma, seed)
        upf.update(state, cycles, reading, noise)
        found.append(upf.estimate(state, cycles)[0])
    assert np.mean(found) == pytest.approx(expected, abs=0.001)


def test_resampling_copies_each_particle_in_proportion_to_its_weight():
    state = new_filter((1, 0, 0, 0), (0, 0, 0, 0))
    weight = np.random.default_rng(0).dirichlet(np.full(upf.PARTICLES, 0.1))
    state["particles"]["a"], state["particles"]["weight"] = np.arange(upf.PARTICLES), weight
    upf.resample(state)
    copies = np.bincount(state["particles"]["a"].astype(int), minlength=upf.PARTICLES)
    assert np.all(abs(copies - upf.PARTICLES * weight) < 1)


@needs_data
@pytest.mark.parametrize("cell", upf_study.STUDIES)
def test_it_does_as_well_as_the_paper(cell):
    printed = upf_study.STUDIES[cell].printed["UPF"]
    assert np.all(upf_study.measure(cell, "Fitted", "UPF")[:3] <= printed)
