"""The cells of the papers' experiments, and a loop that runs an estimator's kernels on a log."""

import functools
from collections.abc import Callable
from types import ModuleType

import numba
import numpy as np
from numpy.typing import NDArray

from bms_service.calibration.hinf_table import with_gains
from bms_service.cell.profile import Curves, Profile, Resistance
from bms_service.estimators.signals import BELIEF, STEP
from bms_service.jit import Record
from bms_service.telemetry.log import Log

# Muhammad et al. (2017), section V-A.
MUHAMMAD_AH = 3.6
SERIES_OHM = 0.0051
PAIR_OHM, PAIR_FARAD = np.array([0.0243, 0.0067]), np.array([675.3, 9327.2])
POLYNOMIAL = (-1955.12, 8703.78, -16064.97, 15786.72, -8739.73, 2557.63, -243.74, -61.91, 19.6,
              1.12)  # fmt: skip
DISCHARGE_S = 2800  # At 1C. It gives the paper's errors for coulomb counting.
VOLTAGE_NOISE_V = 0.001  # The paper gives none.


def muhammad_ocv(soc: NDArray[np.float64]) -> NDArray[np.float64]:
    """The printed polynomial, held level wherever it would fall."""
    fine = np.linspace(0, 1, 10001)
    return np.interp(soc, fine, np.maximum.accumulate(np.polyval(POLYNOMIAL, fine)))


@functools.cache
def muhammad_profile() -> Profile:
    """The paper's cell. As there, the filters know its circuit exactly."""
    soc = np.linspace(0, 1, 201)
    ohms = (SERIES_OHM, *PAIR_OHM, 0.0)
    tables = {f"r{k}_ohm_ah": [[ohm * MUHAMMAD_AH] * 2] for k, ohm in enumerate(ohms)}
    curves = Curves(soc=soc, ocv_v=muhammad_ocv(soc), ocv_sigma_v=0 * soc,
                    residual_v=0 * soc + VOLTAGE_NOISE_V)  # fmt: skip
    resistance = Resistance(tau_s=(*PAIR_OHM * PAIR_FARAD, 600), sigma=0.01, soc=(0, 1),
                            temperature_c=(25,), **tables)  # fmt: skip
    profile = Profile(name="muhammad", chemistry="li-ion", origin="fitted", capacity_ah=MUHAMMAD_AH,
                      empty_v=1.0, full_v=3.6, curves=curves, resistance=resistance)  # fmt: skip
    return with_gains(profile)


def muhammad_log(bias_a: float, variance_a2: float, seed: int) -> Log:
    """A 1C discharge from full, in closed form: none of the product's code makes it."""
    random, time_s = np.random.default_rng(seed), np.arange(DISCHARGE_S + 1.0)
    current_a, soc = np.where(time_s > 0, MUHAMMAD_AH, 0.0), 1 - time_s / 3600
    pairs_ohm = -np.expm1(-time_s[:, None] / (PAIR_OHM * PAIR_FARAD)) @ PAIR_OHM
    voltage_v = muhammad_ocv(soc) - current_a * (SERIES_OHM + pairs_ohm)
    return Log(
        "muhammad",
        time_s,
        random.normal(voltage_v, VOLTAGE_NOISE_V),
        random.normal(current_a + bias_a, np.sqrt(variance_a2)),
        np.full(len(time_s), 25.0),
        soc,
    )


def mistaken(profile: Profile, error: float) -> Profile:
    """Every resistance and capacitance off by this share, so each time constant by its square."""
    resistance = profile.resistance
    changes = {"tau_s": np.multiply(resistance.tau_s, (1 + error) ** 2).tolist()}
    for k, table in enumerate(resistance.tables):
        changes[f"r{k}_ohm_ah"] = np.multiply(table, 1 + error).tolist()
    wrong = Resistance.model_validate(resistance.model_dump() | changes)
    return profile.model_copy(update={"resistance": wrong, "gains": None})


def steps_of(log: Log, capacity_ah: float) -> NDArray[np.void]:
    """A log with no gaps or faults, as the guard would pass it on."""
    steps = np.zeros(len(log.time_s), STEP)
    steps["time_s"] = log.time_s - log.time_s[0]
    steps["dt_s"] = steps["period_s"] = np.diff(log.time_s, prepend=log.time_s[0])
    steps["voltage_v"], steps["temperature_c"] = log.voltage_v, log.temperature_c
    steps["current_a"] = steps["mean_current_a"] = log.current_a
    steps["capacity_ah"] = capacity_ah
    return steps


def run_kernels(
    estimator: ModuleType,
    model: Record,
    steps: NDArray[np.void],
    guess: tuple[float, float] = (np.nan, 0.0),
    *gains: Record,
) -> NDArray[np.void]:
    """The belief after each step, with no pipeline. `guess` is an SoC and its doubt."""
    state, beliefs = np.zeros(1, estimator.STATE)[0], np.zeros(len(steps), BELIEF)
    estimator.start(state, beliefs[0], model, steps[0], *guess, *gains)
    _loop(estimator.advance)(state, beliefs, model, steps, gains)
    return beliefs


@functools.cache
def _loop(advance: Callable[..., None]) -> Callable[..., None]:
    @numba.njit
    def loop(state: Record, beliefs: Record, model: Record, steps: Record, gains: Record) -> None:
        for k in range(1, len(steps)):
            beliefs[k] = beliefs[k - 1]
            advance(state, beliefs[k], model, steps[k], *gains)

    return loop
