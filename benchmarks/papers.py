"""The H-infinity and MHE papers' experiments, beside plain EKFs: `python -m benchmarks.papers`.

Each estimator runs alone, since the pipeline would hand it the offset that the default learns.
Only the column "Default" is the pipeline's. Each measured cell's profile comes from `bms fit`.
Errors are in points of SoC.
"""

import argparse
import functools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from benchmarks.baselines import mhe_ekf, started_ekf
from benchmarks.tables import heading, row
from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import load_profile, save_profile
from bms_service.estimators.others import ekf, hinf
from bms_service.estimators.others.mhe import joint, soc_only
from bms_service.estimators.others.mhe.weights import OFFSET_C
from bms_service.pipeline.state.tables import GUESS_SIGMA
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed import fitted_cells
from testbed.papers_cells import (
    MUHAMMAD_AH,
    mistaken,
    muhammad_log,
    muhammad_profile,
    run_kernels,
    steps_of,
)
from testbed.scenarios import CELLS, DATA, SETTLING_S, load, rows_of, score, spoil

DEFAULT = "Default"
ALONE: dict[str, tuple[ModuleType, tuple[float, ...]]] = {
    "`hinf`": (hinf, ()),
    "`joint-mhe`": (joint, ()),
    "`mhe`": (soc_only, ()),
    "`ekf`": (ekf, ()),
    "Start-up EKF": (started_ekf, (0.0,)),
    "Offset EKF": (started_ekf, (OFFSET_C,)),
    "Full EKF": (mhe_ekf, (1.0,)),
    "Full EKF, parameters held": (mhe_ekf, (0.0,)),
}
OBSERVERS = ("`hinf`", "`ekf`", "Start-up EKF", "Offset EKF", "Full EKF", DEFAULT)
HORIZON_ESTIMATORS = (
    "`joint-mhe`",
    "Full EKF",
    "`mhe`",
    "Full EKF, parameters held",
    "`ekf`",
    DEFAULT,
)

SEEDS = 10
NOISES = {  # The current's bias in A, and its variance in A^2, for the paper's 3.6 Ah cell.
    "nominal": (0.0, 1e-4),
    "unbiased noise": (0.0, 0.5),
    "biased noise": (0.36, 0.36),
}
STARTS = (0.9, 0.6, 0.4, 0.2)
GUESS = 0.5
CAPACITY_SIGMA = 0.02
MISMATCHES = (-0.4, -0.2, 0.2, 0.4)
RUNS = {
    "Panasonic": ("hppc_25c", "hppc_10c", "us06_25c", "la92_25c", "hwfet_25c", "cycle2_25c"),
    "CALCE": ("fuds_25c", "us06_25c", "bjdst_25c", "fuds_45c"),
}

_load_profile = functools.cache(load_profile)


def estimate(log: Log, path: Path, estimator: str, guess: float | None) -> NDArray[np.void]:
    """A row of soc, soc_low and soc_high for each row of the log."""
    if estimator == DEFAULT:
        replayed = replay_log(log, profile=str(path), initial_soc=guess)
        return replayed.estimates[np.maximum(np.cumsum(replayed.accepted) - 1, 0)]
    profile, (module, options) = _load_profile(path), ALONE[estimator]
    model = build_model(profile)
    extra = (build_gains(profile, model),) if module is hinf else options
    start = np.nan if guess is None else guess, GUESS_SIGMA
    steps = steps_of(log, model["capacity_ah"])
    steps["capacity_sigma_ah"] = CAPACITY_SIGMA * model["capacity_ah"]
    return run_kernels(module, model, steps, start, *extra)


def errors(log: Log, profile: Path, estimator: str, guess: float) -> NDArray[np.float64]:
    return np.asarray(100 * (estimate(log, profile, estimator, guess)["soc"] - log.soc_ref))


def simulation(folder: Path) -> None:
    profile = folder / "muhammad.toml"
    if not profile.exists():
        save_profile(muhammad_profile(), profile)
    heading(f"Muhammad's simulation: mean (maximum) error, {SEEDS} seeds", *OBSERVERS)
    cases = {name: (noise, 1.0, 0) for name, noise in NOISES.items()}
    cases["biased noise, a guess of 0.5, after 600 s"] = ((0.36, 0.5), GUESS, int(SETTLING_S))
    for name, (noise, guess, first) in cases.items():
        logs = [muhammad_log(*noise, seed) for seed in range(SEEDS)]
        runs = [[errors(log, profile, e, guess)[first:] for log in logs] for e in OBSERVERS]
        row(name, *map(_mean_and_most, runs))


def lead_acid(folder: Path) -> None:
    cell = CELLS["Lead-acid"]
    log, size = load(cell, cell.test[0]), cell.capacity_ah / MUHAMMAD_AH
    assert log.soc_ref is not None
    discharging = log.current_a > 0.1 * log.current_a.max()
    profile, guess = _fitted("Lead-acid", folder), float(log.soc_ref[0])
    heading("The lead-acid block's discharges: mean (maximum) error", *OBSERVERS)
    for name, (bias_a, variance_a2) in NOISES.items():
        # The paper's noise is at 1 Hz; a logger that reports less often reports its mean.
        sigma_a = size * np.sqrt(variance_a2 / np.median(np.diff(log.time_s)))
        random = np.random.default_rng(0)
        noisy = log._replace(current_a=random.normal(log.current_a + size * bias_a, sigma_a))
        runs = [errors(noisy, profile, e, guess)[discharging] for e in OBSERVERS]
        row(name, *map(_mean_and_most, runs))


def real_hinf(folder: Path) -> None:
    heading("Drive cycles that the fit never saw: mean RMSE (coverage)", *OBSERVERS)
    for name in RUNS:
        cell, profile = CELLS[name], _fitted(name, folder)
        for scenario in ("mid", "bias"):
            logs = [spoil(load(cell, f), scenario, cell.capacity_ah)[0] for f in cell.further]
            means = [
                np.mean([score(log, estimate(log, profile, e, None)) for log in logs], axis=0)
                for e in OBSERVERS
            ]
            row(f"{name}, {scenario}", *(f"{rmse:.2f} ({cover:.0f} %)" for rmse, cover, _ in means))


def moving_horizon(folder: Path) -> None:
    shares = (f"{100 * error:+.0f} %" for error in MISMATCHES)
    heading(f"Wrong parameters: mean (worst) RMSE after {SETTLING_S:.0f} s", *shares)
    for estimator in HORIZON_ESTIMATORS:
        runs = [_mistaken_runs(error, estimator, folder) for error in MISMATCHES]
        row(estimator, *map(_mean_and_most, runs))


def _mistaken_runs(error: float, estimator: str, folder: Path) -> list[float]:
    """Each run is a log from its first row at or below a start, to its end."""
    found = []
    for name, files in RUNS.items():
        profile = folder / f"{name}{error:+}.toml"
        if not profile.exists():
            save_profile(mistaken(load_profile(_fitted(name, folder)), error), profile)
        for log in (load(CELLS[name], file) for file in files):
            assert log.soc_ref is not None
            for start in STARTS:
                run = rows_of(log, slice(int(np.argmax(log.soc_ref <= start)), None))
                settled = run.time_s >= run.time_s[0] + SETTLING_S
                if not settled.any():  # Too short to settle, so scored whole, but for the guess.
                    settled[1:] = True
                found.append(np.sqrt(np.mean(errors(run, profile, estimator, GUESS)[settled] ** 2)))
    return found


def _fitted(name: str, folder: Path) -> Path:
    path = folder / f"{CELLS[name].folder}.toml"
    return path if path.exists() else fitted_cells.fit(CELLS[name], folder)


def _mean_and_most(values: object) -> str:
    sizes = np.abs(np.asarray(values))
    digits = 3 if np.mean(sizes) < 0.1 else 2
    return f"{np.mean(sizes):.{digits}f} ({np.max(sizes):.2f})"


PARTS: dict[str, Callable[[Path], None]] = {
    "simulation": simulation,
    "hinf": real_hinf,
    "lead-acid": lead_acid,
    "mhe": moving_horizon,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--profiles", type=Path, help="keep the profiles here, and reuse them")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.profiles or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for part in options.only or PARTS:
            if part != "simulation" and not DATA.is_dir():
                sys.exit(f"no measured data in {DATA}")
            PARTS[part](folder)


if __name__ == "__main__":
    main()
