"""Fit a profile to observations. Where they say nothing, the prior profile and its doubt stay."""

from collections.abc import Sequence

import numpy as np

from bms_service.calibration.fit.observations import Array, Observations, join, observe
from bms_service.calibration.fit.regression import (
    CURVE_SOC,
    TABLE_SOC,
    Parameters,
    arrhenius,
    correlation,
    design,
    solve,
)
from bms_service.cell.model import PAIRS, REFERENCE_K, ZERO_C_K
from bms_service.cell.profile import MAX_TEMPERATURES, Curves, Profile, Resistance
from bms_service.telemetry.log import Log

MOST_ROWS = 150_000
"""More are thinned, to bound the memory."""
PASSES = 3
"""Each pass weighs the rows by the last one's residual, and rescales the resistances' prior."""
TEMPERATURE_STEP_C = 18.0
"""The spacing of the tables' rows."""
DROP_ERROR = 0.02
"""The share of the resistive drop that a linear circuit gets wrong."""
OUTLIER_SIGMAS = 6.0
"""A row further off than this loses weight, as under Student's t."""
OCV_FLOOR = 0.001
"""No OCV is known better than this share of itself: sensors drift, and so do cells."""
OCV_DRIFT_V = {"li-ion": 0.004, "lfp": 0.003, "lead-acid": 0.07, "lto": 0.004, "sodium-ion": 0.008}
"""How far the OCV moves from cycle to cycle. In lead-acid, the acid settles into layers."""
OCV_SHARE = 0.3
"""The share of the residual that lasts long enough to pass for an error in the OCV."""
RESIDUAL_FLOOR = 0.0005
"""The least residual, as a share of the voltage."""
RESIDUAL_REACH = 0.04
"""The residual's size is averaged over this much SoC."""
BINS = 201
ERROR_SPAN = {"li-ion": 0.12, "lfp": 0.2, "lead-acid": 0.5, "lto": 0.12, "sodium-ion": 0.12}
"""The SoC over which the OCV's error holds. What a fit leaves is local, and what drifts is not."""
RESISTANCE_SIGMA = 0.3
"""A fitted cell's resistance still differs with age, wiring and specimen."""
PRIOR_WIDENING = 2.0
"""The prior should fill what the data leave open, and not argue with them."""
LEAST_SLOPE = 0.005
"""Of the OCV, in volts per unit of SoC, so that it can be inverted."""
BRANCH_SIGMA = 0.001
"""The doubt in hysteresis and charging rise, as a share of the voltage, beside half their size."""
ACTIVATION_RIDGE = 2e-4
"""In 1/K: temperatures under about 25 C apart leave the Arrhenius law mostly to the prior."""
SOC_SPAN, TEMPERATURE_SPAN_C = 0.5, 40.0
"""The distances over which the resistances' departures from the prior are correlated."""


def fit_profile(logs: Sequence[Log], prior: Profile, capacity_ah: float) -> Profile:
    """Fit to the rows of the logs that have a `soc_ref`."""
    return fit_observations(
        join(observe(log, prior, capacity_ah) for log in logs), prior, capacity_ah
    )


def fit_observations(rows: Observations, prior: Profile, capacity_ah: float) -> Profile:
    """The result keeps the prior's name, limits and time constants, and has no gain table."""
    stride = 1 + len(rows.soc) // MOST_ROWS
    rows = rows._replace(weight=rows.weight * stride).take(slice(None, None, stride))
    temperatures_c = _temperature_knots(rows)
    activation_k = prior.resistance.activation_k
    mean = _parameters_of(prior, temperatures_c)
    level_v = float(np.median(prior.curves.ocv_v))
    least = mean.like(np.zeros(mean.flat().size))
    least.ocv_v[1:] = LEAST_SLOPE * np.diff(CURVE_SOC)
    least.ohm_ah[0] = 0.02 * mean.ohm_ah[0].min()
    prior_residual_v = np.interp(CURVE_SOC, prior.curves.soc, prior.curves.residual_v)
    precision = (
        rows.weight
        / np.interp(rows.soc, CURVE_SOC, prior_residual_v + RESIDUAL_FLOOR * level_v) ** 2
    )

    for remaining in reversed(range(PASSES)):
        matrix = design(rows, temperatures_c, activation_k, capacity_ah)
        covariances = _prior_covariances(prior, mean, temperatures_c, level_v)
        fitted, sigma = solve(matrix, rows.voltage_v, precision, mean, covariances, least)
        error_v = rows.voltage_v - matrix @ fitted.flat()
        drop_v = matrix @ fitted.like(0 * fitted.flat())._replace(ohm_ah=fitted.ohm_ah).flat()
        residual_v = _residual_curve(rows, error_v, prior_residual_v, RESIDUAL_FLOOR * level_v)
        if remaining:
            variance = np.interp(rows.soc, CURVE_SOC, residual_v) ** 2 + (DROP_ERROR * drop_v) ** 2
            precision = rows.weight / (variance + (error_v / OUTLIER_SIGMAS) ** 2)
            activation_k, mean = _recentre(activation_k, mean, fitted, temperatures_c)

    ocv_sigma_v = np.sqrt(
        (sigma.ocv_v / PRIOR_WIDENING) ** 2
        + (OCV_SHARE * residual_v) ** 2
        + OCV_DRIFT_V[prior.chemistry] ** 2
    )
    ohm_ah = fitted.ohm_ah * arrhenius(activation_k, temperatures_c)[:, None]
    unsettled = float(np.median(sigma.ohm_ah[0] / fitted.ohm_ah[0])) + RESISTANCE_SIGMA / 2
    return Profile(
        **prior.model_dump(
            include={"name", "chemistry", "empty_v", "full_v", "hysteresis_span", "ageing"}
        ),
        origin="fitted",
        capacity_ah=capacity_ah,
        ocv_error_span=ERROR_SPAN[prior.chemistry],
        curves=Curves(
            soc=_tidy(CURVE_SOC),
            ocv_v=_tidy(fitted.ocv_v),
            ocv_sigma_v=_tidy(ocv_sigma_v),
            residual_v=_tidy(residual_v),
            hysteresis_v=_tidy(np.interp(CURVE_SOC, TABLE_SOC, fitted.hysteresis_v)),
            charging_v=_tidy(np.interp(CURVE_SOC, TABLE_SOC, fitted.charging_v)),
        ),
        resistance=Resistance(
            tau_s=prior.resistance.tau_s,
            activation_k=round(activation_k),
            sigma=round(min(max(unsettled, RESISTANCE_SIGMA), prior.resistance.sigma), 2),
            soc=_tidy(TABLE_SOC),
            temperature_c=_tidy(temperatures_c),
            **{f"r{k}_ohm_ah": tuple(map(_tidy, table)) for k, table in enumerate(ohm_ah)},
        ),
    )


def _tidy(values: Array) -> tuple[float, ...]:
    return tuple(values.round(6).tolist())


def _temperature_knots(rows: Observations) -> Array:
    low, high = np.quantile(
        rows.temperature_c, [0.01, 0.99], weights=rows.weight, method="inverted_cdf"
    )
    count = min(1 + round((high - low) / TEMPERATURE_STEP_C), MAX_TEMPERATURES)
    return np.linspace(low, high, count).round(1) if count > 1 else np.round([(low + high) / 2], 1)


def _parameters_of(profile: Profile, temperatures_c: Array) -> Parameters:
    curves, resistance = profile.curves, profile.resistance
    known_c = np.array(resistance.temperature_c)
    ohm_ah = np.array(resistance.tables) / arrhenius(resistance.activation_k, known_c)[:, None]
    ohm_ah = np.apply_along_axis(lambda row: np.interp(TABLE_SOC, resistance.soc, row), 2, ohm_ah)
    ohm_ah = np.apply_along_axis(lambda row: np.interp(temperatures_c, known_c, row), 1, ohm_ah)
    zero = np.zeros(len(curves.soc))
    return Parameters(
        np.interp(CURVE_SOC, curves.soc, curves.ocv_v),
        np.interp(TABLE_SOC, curves.soc, curves.hysteresis_v or zero),
        np.interp(TABLE_SOC, curves.soc, curves.charging_v or zero),
        ohm_ah,
    )


def _prior_covariances(
    prior: Profile, mean: Parameters, temperatures_c: Array, level_v: float
) -> list[Array]:
    def scaled(sigma: Array, correlations: Array) -> Array:
        return np.outer(sigma, sigma) * correlations

    ocv_sigma_v = (
        np.interp(CURVE_SOC, prior.curves.soc, prior.curves.ocv_sigma_v) + OCV_FLOOR * level_v
    )
    over_soc = correlation(TABLE_SOC, SOC_SPAN)
    # A resistor departs from the prior with all the others, by itself, and from place to place.
    places = np.kron(correlation(temperatures_c, TEMPERATURE_SPAN_C), (1 + over_soc) / 2)
    resistors = np.kron((1 + np.eye(1 + PAIRS)) / 2, places)
    ohm_ah = mean.ohm_ah + 0.1 * mean.ohm_ah.mean(axis=0)
    return [
        scaled(PRIOR_WIDENING * ocv_sigma_v, correlation(CURVE_SOC, prior.ocv_error_span)),
        scaled(mean.hysteresis_v / 2 + BRANCH_SIGMA * level_v, over_soc),
        scaled(mean.charging_v / 2 + BRANCH_SIGMA * level_v, over_soc),
        scaled(prior.resistance.sigma * ohm_ah.ravel(), resistors),
    ]


def _residual_curve(rows: Observations, error_v: Array, prior_v: Array, floor_v: float) -> Array:
    """The RMS error near each knot. The prior's counts as one reading."""
    bins = np.rint(np.clip(rows.soc, 0, 1) * (BINS - 1)).astype(int)
    near = np.exp(-0.5 * ((CURVE_SOC[:, None] - np.linspace(0, 1, BINS)) / RESIDUAL_REACH) ** 2)
    squares = near @ np.bincount(bins, rows.weight * error_v**2, BINS) + prior_v**2
    readings = near @ np.bincount(bins, rows.weight, BINS) + 1
    return np.asarray(np.sqrt(squares / readings + floor_v**2))


def _recentre(
    activation_k: float, mean: Parameters, fitted: Parameters, temperatures_c: Array
) -> tuple[float, Parameters]:
    """Move the resistances' prior to the level and the Arrhenius law that the fit found."""
    middle = (TABLE_SOC >= 0.3) & (TABLE_SOC <= 0.9)
    found, expected = (p.ohm_ah[:-1, :, middle].sum(axis=(0, 2)) for p in (fitted, mean))
    ratio = np.log(found / expected)
    coldness = 1 / (temperatures_c + ZERO_C_K) - 1 / REFERENCE_K
    spread = coldness - coldness.mean()
    steeper_k = spread @ ratio / (spread @ spread + ACTIVATION_RIDGE**2)
    new_k = float(np.clip(activation_k + steeper_k, 500, 8000))
    level = np.exp(np.mean(ratio - (new_k - activation_k) * coldness))
    return new_k, mean._replace(ohm_ah=mean.ohm_ah * level)
