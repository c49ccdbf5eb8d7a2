"""Find the sensor's offset and the cell's size, so that neither is learned as the OCV's shape.

The voltage must be the prior profile's, up to departures of the size that the profile admits.
Those are linear, so they are integrated out, and what remains is a search over a few numbers.
One discharge seldom tells offset from size, so several hypotheses are weighed by their evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from bms_service.calibration.fit.observations import Array
from bms_service.calibration.fit.regression import arrhenius
from bms_service.calibration.refit_history import Count, Rows
from bms_service.cell.circuit import CHARGING_KNEE_C, resistances
from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile
from bms_service.cell.segments import HOURS, RATE, RC2, RC3, VOLTAGE


class Guess(NamedTuple):
    """A Gaussian, and how likely it is to be the one that applies."""

    chance: float
    mean: float
    sigma: float


TRUE_SENSOR = Guess(0.3, 0.0, 0.002)
ANY_SENSOR = Guess(0.1, 0.0, 0.04)
IDLE_IS_OFFSET = Guess(0.6, np.nan, 0.001)
"""What the sensor reads at rest is its offset, unless the cell has a standing load."""
# The logarithm of the size.
AS_EXPECTED = Guess(0.7, np.nan, 0.02)
"""The rating at first, and later what the last refit found."""
FADE_PER_CYCLE = 0.0005
ANY_SIZE = Guess(0.3, -0.2, 0.25)
SIZE_FLOOR = 0.025
"""Even laboratories differ by this in where they put empty, with rate, rest and temperature."""
SIZES_TRIED = np.linspace(-1.2, 0.5, 35)

CHARGED_SIGMA, RESTED_SIGMA = 0.003, 0.01
"""How much stretches differ in their first SoC: after a recognised charge, and from a voltage."""
TEMPER = 0.15
"""Between hypotheses the voltage counts for only this much, as the circuit's errors recur."""
DROP_ERROR = 0.05
"""The share of the resistive drop that a linear circuit gets wrong."""
MISFIT_WEIGHT = 4.0
"""A segment that fits ill has one lasting error, and not several independent ones."""
LOW_SOC = 0.15
"""Below about this, resistance rises in a way that differs from cell to cell."""
VOLUME_WEIGHT = 0.25
"""Real curves are smoother than the prior's, so the whole log-determinant would favour large sizes.
With this share, the size is unbiased over the 4.2 V family, each cell left out in turn."""
SHAPE_GAIN = 0.6
"""In that trial the whole curve told the size better than its best single voltage, by this."""
WARM_C, EARLY_PER_C = 20.0, 0.005
"""A colder cell under load meets its knee early, by about this much SoC for each degree."""
SHAPE_SOC = np.r_[0:0.1:0.02, 0.1:0.95:0.05, 0.95:1.001:0.01]
_SOC = np.linspace(0, 1, 21)
_HEADROOM = 1e4


class Aligned(NamedTuple):
    counting: Count
    soc_sigma: Array
    """For each segment, the doubt that the count leaves."""
    offset_sigma_c: float
    size_sigma: float


class _Mode(NamedTuple):
    """One hypothesis, after the data."""

    sensor: Guess
    log_evidence: float
    mean: Array
    """The offset and the logarithm of the size."""
    covariance: Array
    start_soc: Array


def expect_size(size: float, cycles: float) -> Guess:
    """What is likely of a cell that had this size so many cycles ago."""
    fade = FADE_PER_CYCLE * cycles
    return Guess(AS_EXPECTED.chance, np.log(size) - fade / 2, np.hypot(AS_EXPECTED.sigma, fade))


def align(
    rows: Rows,
    prior: Profile,
    full_soc: float,
    idle_c: float | None,
    expected: Guess,
    least_size_sigma: float = 0.0,
) -> Aligned:
    """The count that best explains the rows."""
    problem = _Problem(rows, prior, full_soc)
    sensors = [TRUE_SENSOR, ANY_SENSOR]
    if idle_c is not None:
        sensors.append(IDLE_IS_OFFSET._replace(mean=idle_c))
    problem.allow_for_misfit(problem.search(sensors[-1]))
    modes = [problem.search(sensor) for sensor in sensors]
    modes += [_with_size(mode, expected) for mode in modes]
    evidence = np.array([mode.log_evidence for mode in modes])
    chances = np.exp(evidence - evidence.max())

    # Between two accounts of the sensor lies none, but a size may well lie between two.
    best = modes[evidence.argmax()]
    alike = [mode.sensor == best.sensor for mode in modes]
    mean = np.average([mode.mean for mode in modes], 0, chances * alike)
    squares = [mode.covariance + np.outer(mode.mean - mean, mode.mean - mean) for mode in modes]
    covariance = np.average(squares, 0, chances)

    covariance[1, 1] = max(covariance[1, 1], SIZE_FLOOR**2, least_size_sigma**2)

    count = Count(float(mean[0]), float(np.exp(mean[1])), best.start_soc)
    hours = rows.signals[..., HOURS].mean(axis=1)
    gradient = np.column_stack([hours / count.size, full_soc - rows.soc(count).mean(axis=1)])
    soc_variance = np.sum(gradient @ covariance * gradient, axis=1)
    return Aligned(count, soc_variance**0.5, *(np.diag(covariance) ** 0.5).tolist())


def _with_size(mode: _Mode, expected: Guess) -> _Mode:
    """The same, had this size been expected: one Kalman update."""
    log_size = mode.mean[1]
    variance = mode.covariance[1, 1] + expected.sigma**2
    gain = mode.covariance[1] / variance
    odds = _log_density(expected._replace(sigma=variance**0.5), log_size)
    return mode._replace(
        log_evidence=mode.log_evidence + odds - _log_density(ANY_SIZE, log_size),
        mean=mode.mean - gain * (log_size - expected.mean),
        covariance=mode.covariance - np.outer(gain, gain) * variance,
    )


def _log_density(guess: Guess, value: float) -> float:
    return float(np.log(guess.chance / guess.sigma) - ((value - guess.mean) / guess.sigma) ** 2 / 2)


class _Problem:
    def __init__(self, rows: Rows, prior: Profile, full_soc: float) -> None:
        self.rows, self.curves, self.full_soc = rows, prior.curves, full_soc
        self.stretch = rows.for_each_point(np.eye(rows.stretches)[rows.stretch])
        from_rest = np.bincount(rows.stretch, rows.from_rest) > 0
        self.start_sigma = np.where(from_rest, RESTED_SIGMA, CHARGED_SIGMA)

        usual_c, activation_k = float(np.median(rows.temperature_c)), prior.resistance.activation_k
        model = build_model(prior, 1.0)
        self.ohm_ah = np.array([resistances(model, soc, usual_c) for soc in _SOC]).T
        factor = arrhenius(activation_k, np.r_[usual_c, rows.temperature_c])
        self.factor = rows.for_each_point(factor[1:] / factor[0])
        self.resistance_sigma = prior.resistance.sigma

        # The same at every count: otherwise the search would move rows to where noise is expected.
        rate_c = rows.signals[..., RATE : RC3 + 1].reshape(len(self.factor), -1)
        drop_v = rate_c @ np.median(self.ohm_ah, axis=1) * self.factor
        residual_v = float(np.median(prior.curves.residual_v))
        self.variance = residual_v**2 + (DROP_ERROR * drop_v) ** 2 + 1e-6

        sigma_v = self._curve("ocv_sigma_v", SHAPE_SOC)
        correlation = np.exp(-np.abs(SHAPE_SOC[:, None] - SHAPE_SOC) / prior.ocv_error_span)
        self.shapes_v = sigma_v[:, None] * linalg.cholesky(correlation, lower=True)

    def search(self, offset: Guess) -> _Mode:
        """The unknowns are in standard deviations of their priors: offset, size, then starts."""

        def count_of(z: Array) -> Count:
            start = self.start_sigma * z[2:]
            return Count(
                offset.mean + offset.sigma * z[0],
                np.exp(ANY_SIZE.mean + ANY_SIZE.sigma * z[1]),
                self.full_soc + start - start.mean(),
            )

        def misfit(z: Array) -> Array:
            return np.append(self._solve(count_of(z))[0], z)

        # A knee in the curve makes a narrow valley, so look along the whole range first.
        tried = (SIZES_TRIED - ANY_SIZE.mean) / ANY_SIZE.sigma
        starts = [np.r_[0, z, 0 * self.start_sigma] for z in tried]
        first = min(starts, key=lambda z: np.sum(misfit(z) ** 2))
        found = optimize.least_squares(misfit, first, ftol=1e-6, xtol=1e-3, max_nfev=25)

        count = count_of(found.x)
        information = TEMPER * found.jac.T @ found.jac + (1 - TEMPER) * np.eye(len(first))
        units = np.array([offset.sigma, ANY_SIZE.sigma])
        covariance = linalg.inv(information)[:2, :2] * np.outer(units, units)
        covariance[1, 1] += self._size_sigma(count) ** 2
        # Laplace's approximation, with the voltage's part tempered.
        prior_cost = found.x @ found.x / 2
        surprise = prior_cost + TEMPER * (found.cost - prior_cost)
        surprise += np.linalg.slogdet(information)[1] / 2
        return _Mode(
            offset,
            np.log(offset.chance) - surprise,
            np.array([count.offset_c, np.log(count.size)]),
            covariance,
            count.start_soc,
        )

    def allow_for_misfit(self, mode: _Mode) -> None:
        """Trust the voltage less where it fits ill even at the best count, as in the cold."""
        count = Count(mode.mean[0], np.exp(mode.mean[1]), mode.start_soc)
        squares = self._solve(count)[1].reshape(len(self.rows.stretch), -1) ** 2
        self.variance += MISFIT_WEIGHT * self.rows.for_each_point(squares.mean(axis=1))

    def _size_sigma(self, count: Count) -> float:
        """Cells also differ in the SoC at which their curves bend, which no fit of shape can see.

        So the size is no surer than the prior's most telling voltage that the history reached.
        """
        soc = np.clip(self.rows.soc(count).mean(axis=1), 0.0, self.full_soc - 0.01)
        ocv_v, sigma_v = self._curve("ocv_v", soc), self._curve("ocv_sigma_v", soc)
        low, high = np.interp(
            [ocv_v - sigma_v, ocv_v + sigma_v], self.curves.ocv_v, self.curves.soc
        )
        early = EARLY_PER_C * np.maximum(WARM_C - self.rows.temperature_c, 0)
        sigma = np.hypot(SHAPE_GAIN * (high - low) / 2, early) / (self.full_soc - soc)
        return float(min(sigma.min(), ANY_SIZE.sigma))

    def _curve(self, name: str, soc: Array) -> Array:
        values = getattr(self.curves, name) or np.zeros(len(self.curves.soc))
        return np.asarray(np.interp(soc, self.curves.soc, values))

    def _solve(self, count: Count) -> tuple[Array, Array]:
        """Terms whose squares sum to -2 log p(voltages | count) plus a constant; the errors."""
        rows = self.rows
        soc, signals = rows.soc(count).ravel(), rows.signals.reshape(-1, rows.signals.shape[-1])
        rate_c = signals[:, RATE : RC3 + 1] - count.offset_c
        ohm_ah = np.column_stack([np.interp(soc, _SOC, table) for table in self.ohm_ah])
        drops_v = rate_c * ohm_ah * self.factor[:, None]
        drop_v = drops_v.sum(axis=1)
        charging_c = np.maximum(count.offset_c - signals[:, RC2], 0)
        rise_v = self._curve("charging_v", soc) * charging_c / (charging_c + CHARGING_KNEE_C)
        branch_v = self._curve("hysteresis_v", soc) * rows.for_each_point(rows.hysteresis)
        # Past empty the curve goes on falling, or any count that ran out would do.
        ocv_v = self._curve("ocv_v", soc) + np.minimum(soc, 0) * self.curves.ocv_v[-1]
        error_v = signals[:, VOLTAGE] - (ocv_v + branch_v + rise_v - drop_v)

        position = np.interp(soc, SHAPE_SOC, np.arange(len(SHAPE_SOC)))
        left = np.minimum(position.astype(int), len(SHAPE_SOC) - 2)
        along = (position - left)[:, None]
        low = np.exp(-np.maximum(soc, 0) / LOW_SOC)[:, None]
        each_v = drop_v[:, None] * self.stretch
        resistive_v = np.column_stack([drops_v, drops_v * low, each_v, each_v * low])
        departures_v = np.column_stack(
            [
                (1 - along) * self.shapes_v[left] + along * self.shapes_v[left + 1],
                self.resistance_sigma * resistive_v,
                branch_v / 2,
                rise_v / 2,
            ]
        )

        weight = rows.for_each_point(rows.readings) / rows.signals.shape[1]
        scale = np.sqrt(weight / self.variance)
        matrix, target = departures_v * scale[:, None], error_v * scale
        upper = linalg.cholesky(matrix.T @ matrix + np.eye(matrix.shape[1]), check_finite=False)
        amounts = linalg.cho_solve((upper, False), matrix.T @ target, check_finite=False)
        volume = 2 * np.log(np.diag(upper)).sum()
        left_over = target - matrix @ amounts
        return np.r_[
            left_over, amounts, np.sqrt(_HEADROOM + VOLUME_WEIGHT * volume)
        ], left_over / scale
