"""Time to empty and the discharge power limit, on real logs that the profile's fit did not see."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.real_cells import fit
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.files.reader import read_logs
from bms_service.telemetry.log import Log
from testbed.scenarios import CELLS, DATA, load

PANASONIC = CELLS["Panasonic"]
COLD_CYCLES = ("cycle2_m10c", "la92_m10c", "us06_m10c")
AT_CUT_OFF_V = 2.52  # The tester holds 2.5 V, and these logs are means over a second.
PEAK_S = 10


def power_ratios(profile: Path, name: str) -> list[float]:
    """For each load peak that reaches the cut-off: the limit a second before, over its power."""
    log = load(PANASONIC, name)
    limit_w = replay_log(log, profile=str(profile)).estimates["max_discharge_w"]
    low = np.flatnonzero(log.voltage_v <= AT_CUT_OFF_V)
    firsts = low[np.diff(low, prepend=-PEAK_S) >= PEAK_S]
    return list(limit_w[firsts - 1] / (log.voltage_v * log.current_a)[firsts])


def time_errors(log: Log, empty_v: float, **settings: object) -> list[float]:
    """For each constant-current discharge to the cut-off: the relative error at its half."""
    replayed = replay_log(log, empty_v=empty_v, **settings)
    time_s, left_s = replayed.estimates["time_s"], replayed.estimates["time_to_empty_s"]
    loaded = np.concatenate(
        [[False], log.current_a > 0.2 * np.percentile(log.current_a, 95), [False]]
    )
    errors = []
    for first, last in np.flatnonzero(np.diff(loaded)).reshape(-1, 2):
        empty = np.flatnonzero(log.voltage_v[first:last] <= 1.004 * empty_v)
        if len(empty) and empty[0] > 20:
            end_s = log.time_s[first + empty[0]]
            half = np.searchsorted(time_s, (log.time_s[first] + end_s) / 2)
            errors.append(left_s[half] / (end_s - time_s[half]) - 1)
    return errors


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
