"""Time to empty and the power limit, on logs that no fit saw: `python -m benchmarks.outlook`."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row
from bms_service.inspection.files.reader import read_logs
from bms_service.telemetry.log import Log
from testbed.fitted_cells import fit
from testbed.outlook import COLD_CYCLES, power_ratios, time_errors
from testbed.scenarios import CELLS, DATA, load


def life(folder: str, capacity_ah: float) -> list[float]:
    """Down to 80 % of the first capacity, with a built-in profile and no fit."""
    cycles = np.loadtxt(DATA / "ageing" / folder / "capacity.csv", delimiter=",", skiprows=1)
    end_s = cycles[cycles[:, 2] >= 0.8 * cycles[0, 2], 1].max()
    (log,) = read_logs(DATA / "ageing" / folder / "life.csv.gz")
    rows = slice(np.searchsorted(log.time_s, end_s + 600))
    log = Log(log.name, *(column[rows] for column in log[1:5]), None)
    return time_errors(log, 2.7, capacity_ah=capacity_ah)


def show(discharge: str, profile: str, errors: list[float]) -> None:
    sizes = 100 * np.abs(errors)
    row(discharge, profile, len(sizes), f"{np.median(sizes):.1f}", f"{sizes.max():.1f}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        heading("Discharge", "Profile", "Count", "Median error, %", "Largest, %")
        for cell, capacity_ah in (("nasa_b0018", 2.0), ("calce_cs2_36", 1.1)):
            show(f"`{cell}`", "`li-ion`", life(cell, capacity_ah))
        profiles = {}
        for name, file, empty_v in (
            ("Panasonic", "ocv_25c", 2.5),
            ("CALCE", "ocv_25c", 2.5),
            ("LFP", "ocv_35c", 2.0),
            ("Lead-acid", "cycling_24c:second", 10.5),
        ):
            profiles[name] = fit(CELLS[name], Path(folder))
            errors = time_errors(load(CELLS[name], file), empty_v, profile=str(profiles[name]))
            show(f"{name} `{file}`", "fitted", errors)

        heading("Cycle", "Peaks", "Limit over power drawn, lowest", "Highest")
        for name in COLD_CYCLES:
            ratios = power_ratios(profiles["Panasonic"], name)
            row(f"`{name}`", len(ratios), f"{min(ratios):.2f}", f"{max(ratios):.2f}")


if __name__ == "__main__":
    main()
