"""The measure that speeds are stated against: filterpy's 3-state EKF."""

import time
from collections.abc import Callable

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter


def best_us(run: Callable[[], object], count: int, repeats: int = 5) -> float:
    """CPU microseconds for each of `count` items, in the least disturbed of several runs."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        run()
        seconds.append(time.process_time() - start)
    return 1e6 * min(seconds) / count


def paired(
    ours_us: Callable[[], float], theirs_us: Callable[[], float], rounds: int = 25
) -> tuple[float, float, float]:
    """Medians of both costs, and of their ratio. They take turns, so that both meet like noise."""
    ours, theirs = np.transpose([(ours_us(), theirs_us()) for _ in range(rounds)])
    return float(np.median(ours)), float(np.median(theirs)), float(np.median(theirs / ours))


def filterpy_us(count: int = 5000, repeats: int = 5) -> float:
    """One predict and one update for SoC and two RC pairs, with a cubic OCV and fixed matrices."""
    ekf = ExtendedKalmanFilter(dim_x=3, dim_z=1, dim_u=1)
    keep = np.exp(-1 / np.array([8.0, 60.0]))
    ekf.x = np.array([[0.9], [0.0], [0.0]])
    ekf.F = np.diag([1.0, *keep])
    ekf.B = np.array([[-1 / 10800], *(0.01 * (1 - keep[:, None]))])
    ekf.Q, ekf.R = 1e-8 * np.eye(3), np.array([[1e-4]])
    current_a, voltage_v = np.array([[0.1]]), np.array([[3.9]])

    def slope(x: np.ndarray) -> np.ndarray:
        return np.array([[0.7 + 0.6 * x[0, 0] ** 2, -1.0, -1.0]])

    def voltage(x: np.ndarray) -> np.ndarray:
        return np.array([[3.3 + 0.7 * x[0, 0] + 0.2 * x[0, 0] ** 3 - x[1, 0] - x[2, 0] - 0.003]])

    def run() -> None:
        for _ in range(count):
            ekf.predict(u=current_a)
            ekf.update(voltage_v, slope, voltage)

    return best_us(run, count, repeats)
