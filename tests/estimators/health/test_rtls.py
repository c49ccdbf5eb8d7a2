import math

import numpy as np
import pytest

from bms_service.estimators.health import half_cycle, rtls
from testbed import rtls_study


def moments_of(x, y, forgetting=1.0):
    moments = np.zeros(1, rtls.Moments.dtype)[0]
    for fall, charge in zip(x, y, strict=True):
        rtls.forget(moments, forgetting)
        rtls.add(moments, fall, charge, 1.0)
    return moments


@pytest.mark.parametrize("beta", [1e-4, 0.05, 1.0, 400.0])
@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_it_is_the_svd_solution(beta, forgetting):
    random = np.random.default_rng(1)
    true_x = random.uniform(-0.2, 0.2, 200)
    x, y = random.normal(true_x, 0.02), random.normal(3 * true_x, 0.02)
    weights = np.sqrt(forgetting ** np.arange(len(x))[::-1, None])
    null = np.linalg.svd(weights * np.column_stack([x, y / math.sqrt(beta)]))[2][-1]
    expected = -math.sqrt(beta) * null[0] / null[1]
    assert rtls.solve(moments_of(x, y, forgetting), beta) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("x", "y"), [([0.0], [0.0]), ([0.0], [1.0]), ([0.1], [-0.3])])
def test_no_capacity_unless_charge_and_soc_move_together(x, y):
    assert math.isnan(rtls.solve(moments_of(x, y), 0.05))


def test_a_half_cycle_holds_the_weighted_covariance_of_its_points():
    random = np.random.default_rng(2)
    soc, count, weight = random.uniform(0.1, 1, (3, 30))
    pool = np.zeros(1, half_cycle.HalfCycles.dtype)[0]
    for point in zip(soc, count, weight, strict=True):
        half_cycle.add(pool, *point)
    (xx, xy), (_, yy) = weight.sum() * np.cov(-soc, count, aweights=weight, bias=True)
    assert pool["moments"].tolist() == pytest.approx((xx, xy, yy))


def test_it_equals_tls_by_the_svd_and_beats_least_squares_on_noisy_soc():
    errors = rtls_study.noisy_soc_study(10 - 0.0025 * np.arange(300), 0.98)
    assert errors["RTLS"] == pytest.approx(errors["TLS by SVD"])
    assert errors["RTLS"] < errors["LS, charge on SoC"] / 2
