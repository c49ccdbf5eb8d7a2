"""SoH with a sibling's ageing fit, and cycles left: `python -m benchmarks.ageing [CELL...]`.

Each cell is rated at its measured first capacity. The scoreboard has SoH with no ageing fit.
"""

import functools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row
from bms_service.calibration.ageing.fit_life import fit_ageing
from bms_service.cell.profile import load_profile, save_profile
from bms_service.pipeline.results import Estimates
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed import ageing_cells as cells
from testbed.ageing_cells import EMPTY_V, END_OF_LIFE, SIBLINGS, Life

FORECAST_AT = 0.9
USED_AT = 0.9

WITH_SIBLING: dict[str, Callable[[Life], Log]] = {
    "Partial": cells.partial,
    "Window": cells.window,
    "Window, discharges only": lambda life: cells.window(life, charges=False),
}


@functools.cache
def sibling_profile(name: str, folder: Path) -> str:
    life, path = cells.load(name), folder / f"{name}.toml"
    save_profile(fit_ageing(life.log, load_profile("li-ion"), life.rated_ah, EMPTY_V).profile, path)
    return str(path)


def replay(life: Life, log: Log, profile: str, first: int = 0) -> Estimates:
    """From just after discharge `first` - 1, until the last one that is scored has been read."""
    last = min(int(np.flatnonzero(life.soh >= END_OF_LIFE)[-1]) + 8, len(life.soh) - 1)
    begin_s = life.end_time_s[first - 1] + cells.DELAY_S if first else -np.inf
    rows = (begin_s < log.time_s) & (log.time_s < life.end_time_s[last] + 10 * cells.DELAY_S)
    return replay_log(
        cells.keep(log, rows), profile=profile, capacity_ah=life.rated_ah, empty_v=EMPTY_V
    ).estimates


def entry(life: Life, log: Log, profile: str, first: int = 0) -> str:
    error, coverage, width = cells.score(life, replay(life, log, profile, first), first)
    return f"{error:.4f}, {coverage:.0f} %, {width:.3f}"


def forecast(life: Life, profile: str) -> tuple[str, str, str]:
    """The true cycles left, the forecast with its interval, and its error."""
    now, end = life.crossing(FORECAST_AT), life.crossing(END_OF_LIFE)
    truth = life.soh[now + 1 : end + 1].sum()
    then = cells.at_discharges(life, replay(life, life.log, profile))[now]
    left, low, high = then["cycles_left"], then["cycles_left_low"], then["cycles_left_high"]
    if np.isnan(left):
        return f"{truth:.0f}", "unknown", ""
    error = f"{100 * (left / truth - 1):+.0f} %"
    return f"{truth:.0f}", f"{left:.0f} ({low:.0f} to {high:.0f})", error


def main(names: list[str], folder: Path) -> None:
    lives = {name: cells.load(name) for name in names}
    ending = [name for name, life in lives.items() if life.soh.min() < END_OF_LIFE]

    print("Each entry is the mean error of SoH, the coverage and the interval's mean width.")
    heading("Cell", "Fit from", *WITH_SIBLING, f"Partial, from SoH {USED_AT}")
    for name, life in lives.items():
        for sibling in SIBLINGS[name]:
            profile, used = sibling_profile(sibling, folder), ""
            entries = [entry(life, spoil(life), profile) for spoil in WITH_SIBLING.values()]
            if name in ending:
                used = entry(life, cells.partial(life), profile, life.crossing(USED_AT))
            row(name, sibling, *entries, used)

    heading("Cell", "Fit from", f"Cycles left at SoH {FORECAST_AT}", "Forecast", "Error")
    for name in ending:
        for sibling in SIBLINGS[name]:
            row(name, sibling, *forecast(lives[name], sibling_profile(sibling, folder)))
        row(name, "none", *forecast(lives[name], "li-ion"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or list(cells.FOLDERS), Path(scratch))
