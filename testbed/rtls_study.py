"""The simulation studies of Kim et al. 2015.

The paper shows its current only as a figure, so this uses pulses of like size. The noise, the
intervals, the forgetting factors and the cell (its Table III) are the paper's. Unlike there,
every method is given the forgetting factor.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from bms_service.estimators.health import rtls

Floats = NDArray[np.float64]

INTERVAL_S = 200
SOC_SIGMA = 0.01
CURRENT_SIGMA_A = 0.001
VOLTAGE_SIGMA_V = 0.001
BETA = (CURRENT_SIGMA_A / SOC_SIGMA) ** 2
RUNS = 10
SETTLED = 10  # The paper scores from the eleventh update on.

R_S, R_C, C_D, RHO, HYSTERESIS_V = 0.08, 0.03, 3000.0, 2.47e-3, 0.03
DECAY = math.exp(-1 / (R_C * C_D))


def ocv(soc: float) -> float:
    knee = -0.852 * math.exp(-63.867 * soc)
    return knee + 3.692 + 0.559 * soc - 0.51 * soc**2 + 0.508 * soc**3


def pulses(updates: int, capacity_ah: float) -> Floats:
    """1C pulses of 150 s with 50 s rests: six discharge, then twelve each way in turn."""
    second = np.arange(updates * INTERVAL_S)
    sign = np.where(np.maximum(second // INTERVAL_S - 6, 0) // 12 % 2, -1.0, 1.0)
    return np.asarray(capacity_ah * sign * (second % INTERVAL_S < 150))


def faded_sum(values: Floats, forgetting: float) -> Floats:
    return np.asarray(lfilter([1], [1, -forgetting], values, axis=0))


def two_point(x: Floats, y: Floats, forgetting: float) -> Floats:
    """Charge over change of SoC, with a charge counted the same way round as a discharge."""
    return faded_sum(np.abs(y), forgetting) / faded_sum(np.sign(y) * x, forgetting)


def least_squares(x: Floats, y: Floats, forgetting: float) -> Floats:
    """Charge on SoC, as in the paper. Noise in SoC biases it low."""
    return faded_sum(x * y, forgetting) / faded_sum(x * x, forgetting)


def reversed_least_squares(x: Floats, y: Floats, forgetting: float) -> Floats:
    """SoC on charge, which leaves the noise where least squares expects it."""
    return 1 / least_squares(y, x, forgetting)


def svd_tls(x: Floats, y: Floats, forgetting: float) -> Floats:
    """By the SVD, scaled so that both columns are equally noisy."""
    scaled = np.column_stack([x, y / math.sqrt(BETA)])
    moments = faded_sum(scaled[:, :, None] * scaled[:, None, :], forgetting)
    nulls = np.linalg.svd(moments)[2][:, -1]
    return np.asarray(-math.sqrt(BETA) * nulls[:, 0] / nulls[:, 1])


def recursive_tls(x: Floats, y: Floats, forgetting: float) -> Floats:
    moments, found = np.zeros(1, rtls.Moments.dtype)[0], []
    for fall, charge_ah in zip(x, y, strict=True):
        rtls.forget(moments, forgetting)
        rtls.add(moments, fall, charge_ah, 1.0)
        found.append(rtls.solve(moments, BETA))
    return np.array(found)


METHODS: dict[str, Callable[[Floats, Floats, float], Floats]] = {
    "Two-point": two_point,
    "LS, charge on SoC": least_squares,
    "LS, SoC on charge": reversed_least_squares,
    "TLS by SVD": svd_tls,
    "RTLS": recursive_tls,
}


def rmse(found: Floats, truth: Floats | float) -> float:
    return float(np.sqrt(np.mean((found - truth)[..., SETTLED:] ** 2)))


def noisy_soc_study(capacity_ah: Floats, forgetting: float) -> dict[str, float]:
    """Study 1: the true SoC plus white noise. The RMSE is over all of ten runs."""
    random = np.random.default_rng(0)
    current_a = pulses(len(capacity_ah), capacity_ah[-1]).reshape(-1, INTERVAL_S)
    soc = 0.95 - np.cumsum([0, *current_a.sum(axis=1) / 3600 / capacity_ah])
    runs = [
        (
            -np.diff(random.normal(soc, SOC_SIGMA)),
            random.normal(current_a, CURRENT_SIGMA_A).sum(axis=1) / 3600,
        )
        for _ in range(RUNS)
    ]
    return {
        name: rmse(np.array([method(x, y, forgetting) for x, y in runs]), capacity_ah)
        for name, method in METHODS.items()
    }


def step_cell(state: Floats, current_a: float, capacity_ah: float) -> tuple[Floats, Floats]:
    """One second of equation 19, on SoC, diffusion and hysteresis; and its Jacobian's diagonal."""
    kept = np.array([1, DECAY, math.exp(-RHO * abs(current_a))])
    drive = (
        -current_a / (3600 * capacity_ah),
        R_C * (1 - DECAY) * current_a,
        (kept[2] - 1) * np.sign(current_a) * HYSTERESIS_V,
    )
    return kept * state + drive, kept


def voltage(state: Floats, current_a: float) -> float:
    return float(ocv(state[0]) - state[1] - R_S * current_a + state[2])


def run_ekf(current_a: Floats, voltage_v: Floats, dual: bool) -> tuple[Floats, Floats]:
    """SoC and capacity at each second, from 0.8 and 6 Ah. Only a dual EKF moves the capacity."""
    state, capacity_ah, capacity_variance = np.array([0.8, 0, 0]), 6.0, 1.0
    covariance, noise = np.diag([0.04, 1e-6, 1e-6]), VOLTAGE_SIGMA_V**2
    # Alone, the filter must be led by the voltage, since its capacity stays wrong.
    walk = np.diag([1e-10 if dual else 1e-6, 1e-10, 1e-10])
    sensitivity, history = np.zeros(3), []
    for amps, volts in zip(current_a, voltage_v, strict=True):
        state, kept = step_cell(state, amps, capacity_ah)
        covariance = covariance * np.outer(kept, kept) + walk
        sensitivity = kept * sensitivity + (amps / (3600 * capacity_ah**2), 0, 0)
        slope = np.array([(ocv(state[0] + 1e-4) - ocv(state[0] - 1e-4)) / 2e-4, -1, 1])
        innovation, variance = volts - voltage(state, amps), slope @ covariance @ slope + noise
        gain = covariance @ slope / variance
        state = state + gain * innovation
        covariance = covariance - np.outer(gain, gain) * variance
        if dual:
            effect = slope @ sensitivity
            capacity_gain = capacity_variance * effect / (effect**2 * capacity_variance + variance)
            capacity_ah += capacity_gain * innovation
            capacity_variance = (1 - capacity_gain * effect) * capacity_variance + 1e-8
            sensitivity = sensitivity - gain * effect
        history.append((state[0], capacity_ah))
    soc, capacities_ah = np.transpose(history)
    return soc, capacities_ah


def filtered_soc_study(updates: int = 86, capacity_ah: float = 5.0) -> dict[str, float]:
    """Study 2: SoC comes from an EKF on the paper's cell."""
    random = np.random.default_rng(0)
    current_a, state, true_v = pulses(updates + 1, capacity_ah), np.array([0.95, 0, 0]), []
    for amps in current_a:
        state, _ = step_cell(state, amps, capacity_ah)
        true_v.append(voltage(state, amps))
    voltage_v = random.normal(true_v, VOLTAGE_SIGMA_V)
    current_a = random.normal(current_a, CURRENT_SIGMA_A)

    ends = slice(INTERVAL_S - 1, None, INTERVAL_S)
    x = -np.diff(run_ekf(current_a, voltage_v, dual=False)[0][ends])
    y = np.diff(np.cumsum(current_a)[ends]) / 3600
    found = {name: method(x, y, 0.98) for name, method in METHODS.items()}
    found["Dual EKF"] = run_ekf(current_a, voltage_v, dual=True)[1][ends][1:]
    return {name: rmse(estimates, capacity_ah) for name, estimates in found.items()}
