"""The LMI of Muhammad et al. (2017), for one row of the gain table.

The errors in SoC and in the RC currents obey x' = (A - K C) x + (E - K F) w. Here w is the current
sensor's bias and the circuit's voltage error, each over its expected size. With Q = P K, the norm
from w to G x is below gamma if

    [ A'P + P A - C'Q' - Q C + G'G    P E - Q F  ]
    [ (P E - Q F)'                    -gamma^2 I ]  <= 0.

P is diagonal, which makes K >= 0 a linear constraint. It stands in for a constraint on the poles:
an RC network under such gains is stable at every period, temperature and capacity.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

HORIZON_S = 3600.0
"""Errors are discounted over this time, in which a working cell leaves the row far behind.
Over an endless time every gain ends at the voltage's error, even where the OCV is flat."""
BIAS_C = 0.1
"""The current bias to reject, as in the paper."""
LEAST_SOC_GAIN = 0.02
"""Keeps the loop closed where the voltage says almost nothing."""
MOST_GAIN = 2.0
"""On SoC. More passes voltage noise to the estimate, and hardly lowers the norm."""


class Circuit(NamedTuple):
    """A cell linearised at one SoC and temperature."""

    slope_v: float
    resistance_ohm_ah: NDArray[np.float64]
    """The series resistor, then each pair's."""
    doubt_v: float


class Row(NamedTuple):
    gains: NDArray[np.float64]
    """For SoC, then each RC current."""
    norm: float


class RowSolver:
    """One problem, compiled once, that holds at several temperatures with a common P.

    Time is in horizons, currents are in biases, and SoC is in what one bias counts in a horizon.
    """

    def __init__(self, tau_s: NDArray[np.float64], temperatures: int) -> None:
        self._rates = np.array([1.0, *(HORIZON_S / tau_s)])
        size = len(self._rates)
        # Each state's weight is scaled by its rate, so that all the unknowns are alike in size.
        self._p, self._q = cp.Variable(size), cp.Variable(size)
        self._gamma_squared = cp.Variable()
        self._outputs = [cp.Parameter(size + 2) for _ in range(temperatures)]

        decay = np.eye(size) + np.diag(self._rates) - np.diag([1.0, *np.zeros(size - 1)])
        dynamics = np.hstack(
            [-decay / self._rates[:, None], np.ones((size, 1)), np.zeros((size, 1))]
        )
        soc = np.diag([1.0, *np.zeros(size + 1)])
        disturbances = np.diag([*np.zeros(size), 1.0, 1.0])
        constraints = [
            self._p >= 1e-4,
            self._q >= 0,
            self._q[0] >= LEAST_SOC_GAIN * self._p[0],
            self._q <= MOST_GAIN * self._p,
        ]
        for output in self._outputs:
            top = cp.diag(self._p) @ dynamics - cp.outer(self._q, output)
            half = cp.vstack([top, np.zeros((2, size + 2))])
            constraints.append(half + half.T + soc - self._gamma_squared * disturbances << 0)
        self._problem = cp.Problem(cp.Minimize(self._gamma_squared), constraints)

    def solve(self, circuits: list[Circuit]) -> Row:
        soc_unit = BIAS_C * HORIZON_S / 3600
        for output, (slope_v, resistance, doubt_v) in zip(self._outputs, circuits, strict=True):
            series, *pairs = BIAS_C * resistance
            volts = np.array([slope_v * soc_unit, *pairs, series, doubt_v])
            output.value = volts / (BIAS_C * resistance.sum())
        with warnings.catch_warnings(action="ignore"):
            self._problem.solve(solver=cp.CLARABEL)
        return Row(self._q.value / self._p.value, soc_unit * np.sqrt(self._gamma_squared.value))
