"""The textbook Kalman filter's two steps, in place."""

import numba

from bms_service.records import Floats


@numba.njit
def predict_covariance(p: Floats, a: Floats, q: Floats) -> None:
    """P <- A P A' + diag(q)."""
    carried = a @ p @ a.T
    for i in range(len(p)):
        for j in range(len(p)):
            p[i, j] = (carried[i, j] + carried[j, i]) / 2
        p[i, i] += q[i]


@numba.njit
def update(x: Floats, p: Floats, c: Floats, innovation: float, noise: float) -> None:
    """Take one measurement, whose derivative by the state is c and whose variance is `noise`."""
    cross = p @ c
    variance = c @ cross + noise
    for i in range(len(p)):
        x[i] += cross[i] * innovation / variance
        for j in range(len(p)):
            p[i, j] -= cross[i] * cross[j] / variance
