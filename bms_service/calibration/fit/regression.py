"""The fit as a Bayesian linear problem: voltage = design @ parameters, under a smooth prior.

With the time constants fixed, the voltage is linear in every table of the profile.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from bms_service.calibration.fit.observations import Array, Observations
from bms_service.cell.circuit import CHARGING_KNEE_C
from bms_service.cell.model import PAIRS, REFERENCE_K, ZERO_C_K

# Denser at the ends, where the curves bend. Each lies on the model's own grid.
CURVE_SOC: Array = np.r_[0:20:5, 20:60:10, 60:100:20, 100:950:25, 950:980:10, 980:1001:5] / 1000
TABLE_SOC: Array = np.r_[0:30:5, 30:90:10, 90:101:5] / 100


class Parameters(NamedTuple):
    """The unknowns, or anything that has their shape."""

    ocv_v: Array
    """On CURVE_SOC; the rest are on TABLE_SOC."""
    hysteresis_v: Array
    charging_v: Array
    ohm_ah: Array
    """By resistor, temperature and SoC, with the Arrhenius factor divided out."""

    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Array) -> "Parameters":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Parameters(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))


def arrhenius(activation_k: float, temperature_c: Array) -> Array:
    return np.exp(activation_k * (1 / (temperature_c + ZERO_C_K) - 1 / REFERENCE_K))


def _hats(knots: Array, x: Array) -> list[tuple[Any, Array]]:
    """The two knots around each x, each with its share of a linear interpolation."""
    position = np.interp(x, knots, np.arange(len(knots)))
    left = position.astype(np.int32)
    return [(left, 1 - (position - left)), (np.minimum(left + 1, len(knots) - 1), position - left)]


def design(
    rows: Observations, temperatures_c: Array, activation_k: float, capacity_ah: float
) -> Any:
    """The sparse matrix that takes `Parameters.flat()` to each row's voltage."""
    rate_c = np.column_stack([rows.current_a, rows.rc_current_a]) / capacity_ah
    charging_c = np.maximum(-rows.rc_current_a[:, 1] / capacity_ah, 0)
    factor = arrhenius(activation_k, rows.temperature_c)
    over_soc, over_temperature = (
        _hats(TABLE_SOC, rows.soc),
        _hats(temperatures_c, rows.temperature_c),
    )

    terms, width = _hats(CURVE_SOC, rows.soc), len(CURVE_SOC)
    for regressor in rows.hysteresis, charging_c / (charging_c + CHARGING_KNEE_C):
        terms += [(width + knot, share * regressor) for knot, share in over_soc]
        width += len(TABLE_SOC)
    for resistor in range(1 + PAIRS):
        for row, warmth in over_temperature:
            drop = -rate_c[:, resistor] * factor * warmth
            terms += [
                (width + row * len(TABLE_SOC) + knot, share * drop) for knot, share in over_soc
            ]
        width += len(TABLE_SOC) * len(temperatures_c)

    columns, values = (np.column_stack(part).ravel() for part in zip(*terms, strict=True))
    starts = np.arange(0, len(values) + 1, len(terms))
    return sparse.csr_array((values, columns, starts), shape=(len(rows.soc), width))


def correlation(x: Array, span: float) -> Array:
    return np.exp(-np.abs(x[:, None] - x) / span)


def solve(
    matrix: Any,
    voltage_v: Array,
    precision: Array,
    mean: Parameters,
    covariances: list[Array],
    least: Parameters,
) -> tuple[Parameters, Parameters]:
    """The likeliest parameters and their standard deviations.

    `covariances` holds the prior's block for each field. `least` bounds each parameter from
    below; for the OCV it bounds the rise from the knot before.
    """
    prior = linalg.block_diag(*map(linalg.inv, covariances))
    weighted = matrix.multiply(precision[:, None]).tocsr()
    information = (matrix.T @ weighted).toarray() + prior
    evidence = weighted.T @ voltage_v + prior @ mean.flat()

    # With the OCV as a running sum of rises, the bounds make this non-negative least squares.
    summing = np.eye(len(evidence))
    summing[: len(CURVE_SOC), : len(CURVE_SOC)] = np.tri(len(CURVE_SOC))
    upper = linalg.cholesky(information)
    target = linalg.solve_triangular(upper, evidence, trans="T")
    system = upper @ summing
    lengths = np.linalg.norm(system, axis=0)
    excess, _ = optimize.nnls(
        system / lengths, target - system @ least.flat(), maxiter=50 * len(target)
    )
    sigma = np.sqrt(np.diag(linalg.cho_solve((upper, False), np.eye(len(target)))))
    return mean.like(summing @ (least.flat() + excess / lengths)), mean.like(sigma)
