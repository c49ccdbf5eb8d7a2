"""The LMI of Muhammad et al. (2017), for one row of the gain table.

The errors in SoC and in the RC currents obey x' = (A - K C) x + (E - K F) w. Here w is the current
sensor's bias and the circuit's voltage error, each over its expected size. With Q = P K, the norm
from w to the error in SoC, G x, is below gamma if

    [ A'P + P A - C'Q' - Q C + G'G    P E - Q F  ]
    [ (P E - Q F)'                    -gamma^2 I ]  <= 0.

P is diagonal, which makes K >= 0 a linear constraint. It stands in for a constraint on the poles:
an RC network under such gains is stable at every period, temperature and capacity.

The norm is discounted, by A - I / horizon. Over an endless time every gain would end at the
voltage's error, even where the OCV is flat, but a working cell soon leaves the row behind.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

BIAS_C = 0.1
"""The current bias to reject, as in the paper."""
HORIZON_TAUS, LEAST_HORIZON_S = 6, 3600.0
"""The horizon lets the slowest pair settle, and is at least a discharge at 1C."""
LEAST_SOC_GAIN = 0.02
"""Keeps the loop closed where the voltage says almost nothing."""
MOST_GAIN = 8.0
"""More passes voltage noise to the estimate, and hardly lowers the norm."""


class Circuit(NamedTuple):
    """A cell linearised at one SoC and temperature."""

    slope_v: float
    resistance_ohm_ah: NDArray[np.float64]
    """The series resistor, then each pair's."""
    sigma_v: float


class Row(NamedTuple):
    gains: NDArray[np.float64]
    """For SoC, then each RC current."""
    norm: float


class RowSolver:
    """One problem, compiled once, that holds at several temperatures with a common P.

    Time is in horizons, currents are in biases, and SoC is in what one bias counts in a horizon.
    Each state's equation is divided by its own rate, so that the unknowns are alike in size.
    """

    def __init__(self, tau_s: NDArray[np.float64], temperatures: int) -> None:
        horizon_s = max(HORIZON_TAUS * tau_s.max(), LEAST_HORIZON_S)
        self._soc_unit = BIAS_C * horizon_s / 3600
        size = 1 + len(tau_s)
        self._p, self._q = cp.Variable(size), cp.Variable(size)
        self._gamma_squared = cp.Variable()
        self._outputs = [cp.Parameter(size + 2) for _ in range(temperatures)]  # Each is [C F].

        a = -np.diag([1.0, *(1 + tau_s / horizon_s)])
        a_and_e = np.column_stack([a, np.ones(size), np.zeros(size)])
        soc = np.diag([1.0, *np.zeros(size + 1)])
        disturbances = np.diag([*np.zeros(size), 1.0, 1.0])
        constraints = [
            self._p >= 1e-6,
            self._q >= 0,
            self._q[0] >= LEAST_SOC_GAIN * self._p[0],
            self._q <= MOST_GAIN * self._p,
        ]
        for output in self._outputs:
            top = cp.diag(self._p) @ a_and_e - cp.outer(self._q, output)
            half = cp.vstack([top, np.zeros((2, size + 2))])
            constraints.append(half + half.T + soc - self._gamma_squared * disturbances << 0)
        self._problem = cp.Problem(cp.Minimize(self._gamma_squared), constraints)

    def solve(self, circuits: list[Circuit]) -> Row | None:
        """The best gains for all of these circuits at once, or None if the solver fails."""
        for output, (slope_v, resistance, sigma_v) in zip(self._outputs, circuits, strict=True):
            series_v, *pairs_v = BIAS_C * resistance
            volts = np.array([slope_v * self._soc_unit, *pairs_v, series_v, sigma_v])
            output.value = volts / (BIAS_C * resistance.sum())
        try:
            with warnings.catch_warnings(action="ignore"):
                self._problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        if self._problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        gains = np.clip(self._q.value / self._p.value, 0.0, MOST_GAIN)
        return Row(gains, self._soc_unit * np.sqrt(abs(self._gamma_squared.value)))
