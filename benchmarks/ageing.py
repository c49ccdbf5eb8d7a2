"""SoH and cycles left on measured cells: `python -m benchmarks.ageing [CELL...]`.

Everything goes through the replay pipeline with its defaults.
"""

import functools
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bms_service.calibration.ageing.fit_life import fit_ageing
from bms_service.cell.profile import load_profile, save_profile
from bms_service.pipeline.results import Estimates
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed import ageing_cells as cells
from testbed.ageing_cells import EMPTY_V, END_OF_LIFE, SIBLINGS, Life
from testbed.scenarios import cheap

FORECAST_AT = 0.9
USED_AT = 0.9

ALONE: dict[str, Callable[[Life], Log]] = {
    "Full": lambda life: life.log,
    "Full, cheap sensor": lambda life: cheap(life.log, life.rated_ah),
    "Partial": cells.partial,
}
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


def forecast(life: Life, profile: str) -> str:
    now, end = life.crossing(FORECAST_AT), life.crossing(END_OF_LIFE)
    truth = life.soh[now + 1 : end + 1].sum()
    row = cells.at_discharges(life, replay(life, life.log, profile))[now]
    left, low, high = row["cycles_left"], row["cycles_left_low"], row["cycles_left_high"]
    if np.isnan(left):
        return f"{truth:.0f} | unknown | |"
    return (
        f"{truth:.0f} | {left:.0f} ({low:.0f} to {high:.0f}) | {100 * (left / truth - 1):+.0f} % |"
    )


def heading(*columns: str) -> None:
    print("\n|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")


def main(names: list[str], folder: Path) -> None:
    lives = {name: cells.load(name) for name in names}
    pairs = [(name, sibling) for name in names for sibling in SIBLINGS[name]]
    ending = {name for name, life in lives.items() if life.soh.min() < END_OF_LIFE}

    def used(name: str, profile: str) -> str:
        life = lives[name]
        if name not in ending:
            return ""
        return entry(life, cells.partial(life), profile, life.crossing(USED_AT))

    print("Each entry is the mean error of SoH, the coverage and the interval's mean width.")
    heading("No ageing fit", *ALONE, "Partial, from SoH 0.9")
    for name, life in lives.items():
        row = [entry(life, spoil(life), "li-ion") for spoil in ALONE.values()]
        print(f"| {name} |", " | ".join(row), "|", used(name, "li-ion"), "|", flush=True)

    heading("Cell", "Fit from", *WITH_SIBLING, "Partial, from SoH 0.9")
    for name, sibling in pairs:
        life, profile = lives[name], sibling_profile(sibling, folder)
        row = [entry(life, spoil(life), profile) for spoil in WITH_SIBLING.values()]
        print(f"| {name} | {sibling} |", " | ".join(row), "|", used(name, profile), "|", flush=True)

    heading("Cell", "Fit from", "Cycles left at SoH 0.9", "Forecast", "Error")
    for name in (name for name in names if name in ending):
        for sibling in SIBLINGS[name]:
            row_text = forecast(lives[name], sibling_profile(sibling, folder))
            print(f"| {name} | {sibling} | {row_text}")
        print(f"| {name} | none | {forecast(lives[name], 'li-ion')}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or list(cells.FOLDERS), Path(scratch))
