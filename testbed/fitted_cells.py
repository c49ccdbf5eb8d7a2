"""Fit a measured cell with `bms fit`, and score SoC on its other logs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.results import ESTIMATE
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed.scenarios import Cell, Score, load, score, spoil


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
