"""The filter's algebra against a textbook Kalman filter, in matrices."""

import numpy as np
import pytest

from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.hypothesis import DEPTH, NO_STATE, SIZE

filterpy = pytest.importorskip("filterpy.kalman")
CLOSE = {"rtol": 1e-4, "atol": 1e-5}  # The covariance is in single precision.


def hypothesis(seed, weight=1.0):
    random, one = np.random.default_rng(seed), np.zeros(1, ekf.Hypothesis.dtype)[0]
    root = random.normal(size=(SIZE, SIZE)) / np.sqrt(SIZE)
    one["mean"], one["covariance"], one["weight"] = random.normal(size=SIZE), root @ root.T, weight
    return one, one["mean"].copy(), one["covariance"].astype(float)


def workspace(seed, held=0.0):
    work = np.zeros(1, ekf.Workspace.dtype)[0]
    work["sensitivity"] = np.random.default_rng(seed + 100).normal(size=SIZE)
    work["outlier_sigmas"], work["held"] = 2.5, held
    return work, work["sensitivity"].copy()


def assert_holds(one, mean, covariance):
    np.testing.assert_allclose(one["mean"], mean, **CLOSE)
    np.testing.assert_allclose(one["covariance"], covariance, **CLOSE)


@pytest.mark.parametrize("seed", range(3))
def test_the_time_update_is_kalmans(seed):
    one, x, p = hypothesis(seed)
    ekf.add(one, 0, 5, -0.3)
    ekf.scale(one, 2, 0.8, 0.36)
    f, q = np.eye(SIZE), np.zeros((SIZE, SIZE))
    f[0, 5], f[2, 2], q[2, 2] = -0.3, 0.8, 0.36
    assert_holds(one, *filterpy.predict(x, p, f, q))


@pytest.mark.parametrize("seed", range(3))
def test_the_measurement_update_is_kalmans(seed):
    (one, x, p), (work, h) = hypothesis(seed), workspace(seed)
    ekf.update(one, work, 0.7, 0.2, NO_STATE)
    assert_holds(one, *filterpy.update(x, p, h @ x + 0.7, 0.2, h[None]))


def test_a_held_state_gives_the_covariance_of_its_smaller_gain():
    held = np.random.default_rng(0).choice([0, 0.4, 1], SIZE)
    (one, x, p), (work, h) = hypothesis(0), workspace(0, held)
    ekf.update(one, work, 0.7, 0.2, NO_STATE)
    gain = (1 - held) * (p @ h) / (h @ p @ h + 0.2)
    joseph = np.eye(SIZE) - np.outer(gain, h)  # His form holds for any gain.
    assert_holds(one, x + 0.7 * gain, joseph @ p @ joseph.T + 0.2 * np.outer(gain, gain))


def test_an_outlier_pulls_no_harder_than_the_limit_unless_a_state_is_blamed():
    (one, x, p), (work, h) = hypothesis(0), workspace(0)
    sigma = np.sqrt(h @ p @ h + 0.2)
    ekf.update(one, work, 50 * sigma, 0.2, NO_STATE)
    np.testing.assert_allclose(one["mean"], x + 2.5 * (p @ h) / sigma, **CLOSE)
    one = hypothesis(0)[0]
    ekf.update(one, work, 50 * sigma, 0.2, DEPTH)
    assert h @ (one["mean"] - x) == pytest.approx(50 * sigma, rel=0.01)


def test_a_bound_cuts_the_interval_and_adds_nothing_when_repeated():
    (one, x, p), (work, h) = hypothesis(0), workspace(0)
    sigma = np.sqrt(h @ p @ h)
    low = h @ x - sigma
    for _ in range(20):
        ekf.confine(one, work, low - h @ one["mean"], 1e3, 1e-4)
        reach = 2 * np.sqrt(h @ one["covariance"] @ h)
        ends = h @ one["mean"] - reach, h @ one["mean"] + reach
        assert ends == pytest.approx((low, h @ x + 2 * sigma), abs=1e-3 * sigma)


def test_two_hypotheses_merge_into_the_moments_of_their_sum():
    (one, x, p), (other, y, q) = hypothesis(0, 0.3), hypothesis(1, 0.1)
    ekf.absorb(one, other)
    mean = 0.75 * x + 0.25 * y
    square = 0.75 * (p + np.outer(x, x)) + 0.25 * (q + np.outer(y, y))
    assert_holds(one, mean, square - np.outer(mean, mean))
    assert one["weight"] == pytest.approx(0.4)
