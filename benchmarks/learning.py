"""SoC over a cell's first drive cycles, with no fitting step: `python -m benchmarks.learning`.

Each cell is read by the cheap sensor, on a built-in profile that is derived afresh without it.
Entries are the RMSE, the coverage and the interval's mean width.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row
from bms_service.runtime.replay.offline import replay_log
from testbed.learning_streams import STREAMS, one_stream
from testbed.scenarios import CELLS, Score, cheap, load, rows_of, score
from testbed.trial_sets import left_out

FIRST_CYCLES = {"Panasonic": "cycle1_25c", "CALCE": "dst_25c"}
COLD = ("cycle1_0c", "la92_0c", "cycle2_0c", "us06_0c")
NAMEPLATE_AH = 2.9  # The Panasonic cell's, which is 3 % below its measured capacity.


def scores(name: str, files: Sequence[str], folder: Path, **settings: object) -> list[Score]:
    cell = CELLS[name]
    logs = [cheap(load(cell, file), cell.capacity_ah, seed) for seed, file in enumerate(files)]
    stream, parts = one_stream(logs)
    settings = {"capacity_ah": cell.capacity_ah} | settings
    replayed = replay_log(stream, profile=left_out(name, folder), **settings)
    latest = replayed.estimates[np.maximum(np.cumsum(replayed.accepted) - 1, 0)]
    return [score(rows_of(stream, part), latest[part]) for part in parts]


def show(label: str, *found: Score) -> None:
    row(label, *("{:.2f}, {:.0f} %, {:.1f}".format(*each) for each in found))


def main(folder: Path) -> None:
    heading("First drive cycle", "RMSE, coverage, width")
    firsts = [scores(name, [file], folder)[0] for name, file in FIRST_CYCLES.items()]
    for (name, file), first in zip(FIRST_CYCLES.items(), firsts, strict=True):
        show(f"{name} `{file}`", first)
    show("Mean", Score(*np.mean(firsts, axis=0)))

    heading("Stream", "First cycle", "Second", "Third", "Fourth")
    for name, files in STREAMS.items():
        show(name, *scores(name, files, folder))
        show(f"{name}, `learn = false`", *scores(name, files, folder, learn=False))
    usual = STREAMS["Panasonic"]
    for capacity_ah in (NAMEPLATE_AH, 4.0):
        label = f"Panasonic, rated at {capacity_ah} Ah"
        show(label, *scores("Panasonic", usual, folder, capacity_ah=capacity_ah))
    show("Panasonic at 0 C", *scores("Panasonic", COLD, folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
