"""A simulated month of 16 cells at 1 Hz through the store: memory, disk space and writes.

    python -m benchmarks.daemon_disk [FOLDER]

The folder must be on a real file system, since the kernel counts no writes to a tmpfs.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.daemon_rig import CAPACITY_AH, FRAME_CELLS, drive
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.simulation.trace import as_samples
from bms_service.storage.store import SYNC_S, Store
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples

DAY_S, HOURS_WEIGHED = 86_400, 2


def _own(file: str, field: str) -> int:
    return int(Path("/proc/self", file).read_text().partition(f"\n{field}:")[2].split()[0])


def _telemetry(start_s: int, duration_s: int) -> Samples:
    """A part of endless cycles. Each cell has its own clock, current sensor and thermometer."""
    random, seconds = np.random.default_rng(start_s), np.arange(start_s, start_s + duration_s)
    samples = as_samples(drive()[seconds % len(drive())])
    count = len(samples)
    time_s = 1.7e9 + seconds.repeat(FRAME_CELLS) + random.uniform(0, 0.01, count)
    samples["time_s"] = time_s.round(3)
    samples["arrival_s"] = time_s + random.uniform(0, 0.01, count)
    samples["current_a"] = (samples["current_a"] + random.normal(0, 0.005, count)).round(3)
    samples["temperature_c"] = random.normal(25, 0.2, count).round(1)
    return samples


def main(folder: Path) -> None:
    settings = CellSettings(capacity_ah=CAPACITY_AH)
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections())
    for cell in range(FRAME_CELLS):
        pipeline.roster.enrol("pack", str(cell + 1))
    began_s, now_s, random = time.monotonic(), 0, np.random.default_rng(1)

    def run(seconds: int, message_cells: int | None = None, noisy: bool = False) -> None:
        nonlocal now_s
        # The month goes in longer strides; the weighed hours sync as often as the service does.
        stride_s = int(SYNC_S) if message_cells else 900
        for _ in range(seconds // stride_s):
            samples = _telemetry(now_s, stride_s)
            for field in ("time_s", "voltage_v", "current_a", "temperature_c") if noisy else ():
                samples[field] += random.uniform(0, 1e-4, len(samples))
            for message in samples.reshape(-1, message_cells or len(samples)):
                store.record(message)
            pipeline.step(samples)
            now_s += stride_s
            store.upkeep(began_s + now_s)

    with Store(folder, pipeline) as store:
        print("| Day | Memory | State directory |\n|---|---|---|")
        for day in range(1, 31):
            run(DAY_S)
            if day in (1, 5, 10, 20, 30):
                disk = sum(path.stat().st_size for path in folder.rglob("*"))
                memory = _own("status", "VmRSS") * 1024
                print(f"| {day} | {memory / 1e6:.1f} MB | {disk / 1e6:.0f} MB |", flush=True)
        print("\n| 16 cells at 1 Hz | Written in a day (at most 100 MB) |\n|---|---|")
        for label, cells, noisy in (
            ("In frames", FRAME_CELLS, False),
            ("One cell a message", 1, False),
            ("One cell a message, every number with 17 digits", 1, True),
        ):
            before = _own("io", "write_bytes")
            run(HOURS_WEIGHED * 3600, cells, noisy)
            written = (_own("io", "write_bytes") - before) * 24 / HOURS_WEIGHED
            print(f"| {label} | {written / 1e6:.0f} MB |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as scratch:
        main(Path(scratch))
