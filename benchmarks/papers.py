"""The experiments of the H-infinity and MHE papers: `python -m benchmarks.papers`.

Every run goes through the pipeline of `bms replay`, and each measured cell's profile comes from
`bms fit`. Errors are in points of SoC.
"""

import argparse
import functools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.profile import load_profile, save_profile
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed import fitted_cells
from testbed.papers_cells import MUHAMMAD_AH, mistaken, muhammad_log, muhammad_profile
from testbed.scenarios import CELLS, DATA, SETTLING_S, load, rows_of

SEEDS = 10
NOISES = {  # The current's bias in A, and its variance in A^2, for the paper's 3.6 Ah cell.
    "Nominal": (0.0, 1e-4),
    "Unbiased noise": (0.0, 0.5),
    "Biased noise": (0.36, 0.36),
}
OBSERVERS = ("hinf", "ekf", "coulomb")

STARTS = (0.9, 0.6, 0.4, 0.2)
GUESS = 0.5
LIMITS = {-0.4: 2.5, -0.2: 1.5, 0.2: 1.5, 0.4: 2.5}  # Of RMSE, by the error in the parameters.
HORIZON_ESTIMATORS = ("joint-mhe", "mhe", "joint-ekf")
RUNS = (  # The cell, the file, and what has seen the file.
    ("Panasonic", "hppc_25c", "fit, tuning"),
    ("Panasonic", "hppc_10c", "tuning"),
    ("Panasonic", "us06_25c", "tuning"),
    ("Panasonic", "la92_25c", "tuning"),
    ("Panasonic", "hwfet_25c", "tuning"),
    ("Panasonic", "cycle2_25c", "neither"),
    ("CALCE", "fuds_25c", "tuning"),
    ("CALCE", "us06_25c", "tuning"),
    ("CALCE", "bjdst_25c", "neither"),
    ("CALCE", "fuds_45c", "neither"),
)


def errors(log: Log, profile: Path, estimator: str, guess: float | None) -> NDArray[np.float64]:
    """Estimate minus reference, for each row. NaN where the sample was refused."""
    assert log.soc_ref is not None
    replayed = replay_log(log, profile=str(profile), estimator=estimator, initial_soc=guess)
    soc = np.full(len(log.time_s), np.nan)
    soc[replayed.accepted] = replayed.estimates["soc"]
    return 100 * (soc - log.soc_ref)


def simulation(folder: Path) -> None:
    profile = folder / "muhammad.toml"
    save_profile(muhammad_profile(), profile)
    _heading(f"Muhammad's simulation: mean (maximum) error over {SEEDS} seeds", "Case", *OBSERVERS)
    cases = {name: (noise, 1.0, 0) for name, noise in NOISES.items()}
    cases["Biased noise, a guess of 0.5, after 600 s"] = ((0.36, 0.5), GUESS, int(SETTLING_S))
    for name, (noise, guess, first) in cases.items():
        logs = [muhammad_log(*noise, seed) for seed in range(SEEDS)]
        runs = [[errors(log, profile, e, guess)[first:] for log in logs] for e in OBSERVERS]
        _row(name, *map(_mean_and_most, runs))


def lead_acid(folder: Path) -> None:
    cell = CELLS["Lead-acid"]
    log, size = load(cell, cell.test[0]), cell.capacity_ah / MUHAMMAD_AH
    assert log.soc_ref is not None
    discharging = log.current_a > 0.1 * log.current_a.max()
    profile, guess = _profile("Lead-acid", folder), float(log.soc_ref[0])
    _heading("The real lead-acid block's discharges: mean (maximum) error", "Case", *OBSERVERS)
    for name, (bias_a, variance_a2) in NOISES.items():
        # The paper's noise is at 1 Hz; a logger that reports less often reports its mean.
        sigma_a = size * np.sqrt(variance_a2 / np.median(np.diff(log.time_s)))
        random = np.random.default_rng(0)
        noisy = log._replace(current_a=random.normal(log.current_a + size * bias_a, sigma_a))
        runs = [errors(noisy, profile, e, guess)[discharging] for e in OBSERVERS]
        _row(name, *map(_mean_and_most, runs))


def real_hinf(folder: Path) -> None:
    _heading("hinf on the 4.2 V cells", "Cell, files, scenario", "Mean RMSE", "Worst file",
             "Coverage", "Mean width")  # fmt: skip
    for name in ("Panasonic", "CALCE"):
        cell = CELLS[name]
        for kind, files in (("test", cell.test), ("held-out", cell.held_out)):
            for scenario in ("mid", "bias"):
                each = fitted_cells.score_files(
                    cell, files, scenario, _profile(name, folder), "hinf"
                )
                rmse, coverage, width = each.mean(axis=0)
                _row(f"{name}, {kind}, {scenario}", f"{rmse:.2f}", f"{each[:, 0].max():.2f}",
                     f"{coverage:.0f} %", f"{width:.1f}")  # fmt: skip


def moving_horizon(folder: Path) -> None:
    # By estimator, file, start, error in the parameters, and scoring.
    rmse = np.array(
        [
            [_mistaken_runs(name, file, folder, e) for name, file, _ in RUNS]
            for e in HORIZON_ESTIMATORS
        ]
    )
    limits, shares = np.array(list(LIMITS.values())), [f"{100 * e:+.0f} %" for e in LIMITS]
    for scoring, title in enumerate((f"after the first {SETTLING_S:.0f} s", "over the whole run")):
        _heading(f"Wrong parameters: mean (worst) RMSE {title}", "Estimator", *shares, "In limit")
        for estimator, runs in zip(HORIZON_ESTIMATORS, rmse[..., scoring], strict=True):
            runs = runs.reshape(-1, len(LIMITS))
            inside = f"{(runs <= limits).sum()} of {runs.size}"
            _row(estimator, *map(_mean_and_most, runs.T), inside)
    _heading("joint-mhe by file and start: worst RMSE after 600 s at 20 % / at 40 %",
             "File (seen by)", *map(str, STARTS))  # fmt: skip
    for (name, file, seen), runs in zip(RUNS, rmse[0, ..., 0], strict=True):
        worst = [f"{run[1:3].max():.1f} / {run[::3].max():.1f}" for run in runs]
        _row(f"{name} {file} ({seen})", *worst)


def _mistaken_runs(name: str, file: str, folder: Path, estimator: str) -> NDArray[np.float64]:
    """Each run is the log from its first row at or below a start, to its end."""
    log, rmse = load(CELLS[name], file), np.zeros((len(STARTS), len(LIMITS), 2))
    assert log.soc_ref is not None
    for column, error in enumerate(LIMITS):
        profile = folder / f"{name}{error:+}.toml"
        if not profile.exists():
            save_profile(mistaken(load_profile(_profile(name, folder)), error), profile)
        for row, start in enumerate(STARTS):
            run = rows_of(log, slice(int(np.argmax(log.soc_ref <= start)), None))
            squares = errors(run, profile, estimator, GUESS) ** 2
            settled = run.time_s >= run.time_s[0] + SETTLING_S
            if not settled.any():  # Too short to settle, so scored whole.
                settled[1:] = True
            # The first row is the guess itself, not yet an estimate.
            means = np.nanmean(squares[settled]), np.nanmean(squares[1:])
            rmse[row, column] = np.sqrt(means)
    return rmse


@functools.cache
def _profile(name: str, folder: Path) -> Path:
    return fitted_cells.fit(CELLS[name], folder)


def _mean_and_most(values: object) -> str:
    sizes = np.abs(np.asarray(values))
    digits = 3 if np.nanmean(sizes) < 0.1 else 2
    return f"{np.nanmean(sizes):.{digits}f} ({np.nanmax(sizes):.2f})"


def _row(*columns: str) -> None:
    print("|", " | ".join(columns), "|", flush=True)


def _heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    _row(*columns)
    print("|---" + "|--:" * (len(columns) - 1) + "|")


PARTS: dict[str, Callable[[Path], None]] = {
    "simulation": simulation,
    "hinf": real_hinf,
    "lead-acid": lead_acid,
    "mhe": moving_horizon,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    with tempfile.TemporaryDirectory() as folder:
        for part in parser.parse_args().only or PARTS:
            if part != "simulation" and not DATA.is_dir():
                sys.exit(f"no measured data in {DATA}")
            PARTS[part](Path(folder))


if __name__ == "__main__":
    main()
