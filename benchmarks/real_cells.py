"""SoC accuracy of every estimator on the measured cells: `python -m benchmarks.real_cells`.

Each cell's profile comes from `bms fit`. Each test file then goes through the pipeline of
`bms replay`, with no reference and no initial SoC.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.results import ESTIMATE
from bms_service.pipeline.settings import EstimatorName
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed.scenarios import CELLS, DATA, SCENARIOS, Cell, Score, load, score, spoil

DEFAULT = "joint-ekf"


def fit(cell: Cell, folder: Path) -> Path:
    """Run `bms fit` on the cell's fitting files, and return the profile's path."""
    logs = [folder / f"{cell.folder}_{number}.csv" for number in range(len(cell.fit))]
    for name, path in zip(cell.fit, logs, strict=True):
        table = np.transpose(load(cell, name)[1:])
        np.savetxt(path, table, "%.10g", ",", header=",".join(Log._fields[1:]), comments="")
    out = folder / f"{cell.folder}.toml"
    flags = "--chemistry", cell.chemistry, "--capacity-ah", str(cell.capacity_ah), "--out", out
    subprocess.run(
        [sys.executable, "-m", "bms_service", "fit", *logs, *flags], check=True, stdout=sys.stderr
    )
    return out


def score_run(cell: Cell, log: Log, profile: Path, estimator: str) -> Score:
    replayed = replay_log(log._replace(soc_ref=None), profile=str(profile), estimator=estimator)
    estimates = np.zeros(len(log.time_s), ESTIMATE)
    estimates["soc"] = estimates["soc_low"] = estimates["soc_high"] = np.nan
    estimates[replayed.accepted] = replayed.estimates
    return score(log, estimates, discharge_only=cell.chemistry == "lead-acid")


def score_files(
    cell: Cell, files: tuple[str, ...], scenario: str, profile: Path, estimator: str
) -> NDArray[np.float64]:
    """A row of RMSE, coverage and width for each file."""
    runs = [spoil(load(cell, name), scenario, cell.capacity_ah) for name in files]
    return np.mean([[score_run(cell, log, profile, estimator) for log in logs] for logs in runs], 1)


def _cases(held_out: bool) -> list[tuple[str, tuple[str, ...], str]]:
    return [
        (name, files, scenario)
        for name, cell in CELLS.items()
        if (files := cell.held_out if held_out else cell.test)
        for scenario in SCENARIOS
        # The lead-acid log has one row a minute as it is.
        if not (cell.chemistry == "lead-acid" and scenario.startswith("sparse"))
    ]


def _row(*columns: object) -> None:
    print("|", " | ".join(map(str, columns)), "|", flush=True)


def _heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    _row("Cell", "Scenario", *columns)
    print("|---|---" + "|--:" * len(columns) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--default-only", action="store_true", help=f"score only {DEFAULT}")
    default_only = parser.parse_args().default_only
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")

    with tempfile.TemporaryDirectory() as folder:
        profiles = {name: fit(cell, Path(folder)) for name, cell in CELLS.items()}
        for held_out, title in (False, "Test files"), (True, "Held-out files"):
            _heading(f"{title}, `{DEFAULT}`", "Mean RMSE", "Worst file", "Coverage", "Mean width")
            for name, files, scenario in _cases(held_out):
                scores = score_files(CELLS[name], files, scenario, profiles[name], DEFAULT)
                rmse, coverage, width = scores.mean(axis=0)
                worst = scores[:, 0].max()
                _row(
                    name,
                    scenario,
                    f"{rmse:.2f}",
                    f"{worst:.2f}",
                    f"{coverage:.0f} %",
                    f"{width:.1f}",
                )
        if default_only:
            return
        others = [estimator for estimator in get_args(EstimatorName) if estimator != DEFAULT]
        _heading("Test files, the other estimators: RMSE (coverage)", *(f"`{e}`" for e in others))
        for name, files, scenario in _cases(held_out=False):
            means = [
                score_files(CELLS[name], files, scenario, profiles[name], estimator).mean(axis=0)
                for estimator in others
            ]
            _row(name, scenario, *(f"{rmse:.2f} ({coverage:.0f} %)" for rmse, coverage, _ in means))


if __name__ == "__main__":
    main()
