"""What the page's history writes to the card in a day, and its size once it holds a year.

    python -m benchmarks.history_disk [FOLDER]

The folder must be on a real file system, since the kernel counts no writes to a tmpfs.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from bms_service.outputs.history import file
from bms_service.outputs.history.recorder import SAVE_EVERY_S, History
from bms_service.outputs.history.series import DAY_S
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.packs.watchers import MAX_PACKS, PERIOD_S
from bms_service.pipeline.results import PACK_NUMBERS, blank_packs
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster

START_S = 1.7e9


def _written() -> int:
    return int(Path("/proc/self/io").read_text().partition("\nwrite_bytes:")[2].split()[0])


def measure(folder: Path, batteries: int) -> tuple[int, int]:
    """Bytes written on the day after a year, and the file's size then."""
    history = History(Pipeline(lambda *_: CellSettings(), Roster(), Rejections()), folder)
    names, summaries = [f"pack{k}" for k in range(batteries)], blank_packs(batteries)
    random = np.random.default_rng(0)

    def run(first_day: float, last_day: float, period_s: float) -> None:
        for time_s in np.arange(first_day * DAY_S, last_day * DAY_S, period_s):
            for name in PACK_NUMBERS:
                summaries[name] = random.random(batteries)
            summaries["time_s"] = START_S + time_s
            history.summaries(names, summaries)
            if first_day >= 365 and time_s % SAVE_EVERY_S == 0:
                history.save()

    # The finer rings hold only the latest days, so the rest of the year can go in strides.
    run(0, 330, DAY_S)
    run(330, 363, 3600)
    run(363, 365, PERIOD_S)
    history.save()
    before = _written()
    run(365, 366, PERIOD_S)
    return _written() - before, (folder / file.NAME).stat().st_size


if __name__ == "__main__":
    print("| Packs and banks | Written in a day | The file after a year |\n|---|---|---|")
    for count in (1, 3, MAX_PACKS):
        with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as scratch:
            written, size = measure(Path(scratch), count)
        print(f"| {count} | {written / 1e6:.1f} MB | {size / 1e6:.1f} MB |")
