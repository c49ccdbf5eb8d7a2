"""Capacity after one measured drive cycle, from a wrong rating: `python -m benchmarks.capacity`."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed.fitted_cells import fit
from testbed.scenarios import CELLS, Cell, cheap, load

RATINGS = (0.8, 1.2)
FILES = {
    "Panasonic": ("us06_25c", "la92_25c", "hwfet_25c", "hwfetb_25c", "cycle2_25c"),
    "CALCE": ("fuds_25c", "us06_25c", "bjdst_25c"),
    "LFP": ("dyn_15c", "dyn_35c"),  # Its 25 C file is in the fit.
    "Lead-acid": ("cycling_24c:second",),
}


def error_percent(cell: Cell, log: Log, profile: Path, rating: float) -> float:
    rows = replay_log(log, profile=str(profile), capacity_ah=rating * cell.capacity_ah).estimates
    return float(100 * (rows["capacity_ah"][-1] / cell.capacity_ah - 1))


def _percent(error: float, sign: str = "+") -> str:
    return "unknown" if np.isnan(error) else f"{error:{sign}.1f} %"


def main() -> None:
    heading(
        "Cell", "File", "Rated 20 % low", "20 % high", "Low, cheap sensor", "High, cheap sensor"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name, files in FILES.items():
            cell, table = CELLS[name], []
            profile = fit(cell, Path(scratch))
            for file in files:
                logs = load(cell, file), cheap(load(cell, file), cell.capacity_ah)
                table.append(
                    [error_percent(cell, log, profile, x) for log in logs for x in RATINGS]
                )
                row(name, file, *map(_percent, table[-1]))
            row(name, "mean size", *(_percent(x, "") for x in np.mean(np.abs(table), axis=0)))


if __name__ == "__main__":
    main()
