"""Time to empty and the discharge power limit, on real logs that the profile's fit did not see."""

import tempfile
from pathlib import Path

import numpy as np

from bms_service.telemetry.files.reader import read_logs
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


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        profiles = {name: fit(cell, Path(folder)) for name, cell in CELLS.items()}
        print(
            "| Discharge | Profile | Count | Median error, % | Largest, % |\n|---|---|---|---|---|"
        )
        runs = {}
        for name, file, empty_v in (
            ("Panasonic", "ocv_25c", 2.5),
            ("CALCE", "ocv_25c", 2.5),
            ("LFP", "ocv_35c", 2.0),
            ("Lead-acid", "cycling_24c:second", 10.5),
        ):
            log = load(CELLS[name], file)
            runs[f"{name} `{file}` | fitted"] = time_errors(
                log, empty_v, profile=str(profiles[name])
            )
        for cell, capacity_ah in (("nasa_b0018", 2.0), ("calce_cs2_36", 1.1)):
            runs[f"`{cell}` | `li-ion`"] = life(cell, capacity_ah)
        for name, errors in runs.items():
            sizes = 100 * np.abs(errors)
            print(f"| {name} | {len(sizes)} | {np.median(sizes):.1f} | {sizes.max():.1f} |")

        print("\n| Cycle | Peaks | Limit over power drawn, lowest | Highest |\n|---|---|---|---|")
        for name in COLD_CYCLES:
            ratios = power_ratios(profiles["Panasonic"], name)
            print(f"| `{name}` | {len(ratios)} | {min(ratios):.2f} | {max(ratios):.2f} |")


if __name__ == "__main__":
    main()
