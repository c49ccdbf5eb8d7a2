"""The whole default pipeline's cost per sample, beside filterpy's EKF in the same run."""

import time
from collections.abc import Iterator
from itertools import count

import numpy as np

from benchmarks.yardstick import filterpy_us, paired
from bms_service import Monitor
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples
from testbed.scenarios import CELLS, cheap, load

CELL = CELLS["Panasonic"]
PAUSE_S = 6 * 3600
PACK_CELLS = 16
ROUNDS, ROUND_S = 25, 40
COLUMNS = ("time_s", "voltage_v", "current_a", "temperature_c")


def drive_cycles(times: int) -> Samples:
    """A real drive cycle through a cheap sensor, repeated with an unlogged charge between."""
    log = cheap(load(CELL, "la92_25c"), CELL.capacity_ah)
    samples = np.zeros((times, len(log.time_s)), SAMPLE)
    for name in COLUMNS:
        samples[name] = getattr(log, name)
    samples["time_s"] += (log.time_s[-1] + PAUSE_S) * np.arange(times)[:, None]
    samples["arrival_s"] = samples["time_s"]
    return samples.ravel()


def new_pipeline(settings: CellSettings, cells: int) -> Pipeline:
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections())
    pipeline.prepare(settings)
    for cell in range(cells):
        pipeline.roster.enrol(str(cell // PACK_CELLS), str(cell))
    return pipeline


def long_log(settings: CellSettings) -> Iterator[float]:
    """The cost of a sample in each part of a million rows."""
    pipeline = new_pipeline(settings, 1)
    for part in np.array_split(drive_cycles(72), ROUNDS):
        yield _step_s(pipeline, part) * 1e6 / len(part)


def every_estimate(settings: CellSettings) -> Iterator[float]:
    """The same through `Monitor.feed`, which gives every field of each sample's estimate."""
    monitor = Monitor(**settings.model_dump(exclude_unset=True))
    for part in np.array_split(drive_cycles(72), ROUNDS):
        columns = [part[name].astype(float) for name in COLUMNS]
        start_s = time.process_time()
        monitor.feed(*columns)
        yield (time.process_time() - start_s) * 1e6 / len(part)


def many_cells(settings: CellSettings, cells: int) -> Iterator[float]:
    """One batch a second, each pack at its own place in the cycle. The first is not timed."""
    pipeline, log = new_pipeline(settings, cells), drive_cycles(1)
    last = len(log) - ROUNDS * ROUND_S - 1
    rows = np.random.default_rng(0).integers(0, last, cells).repeat(PACK_CELLS)[:cells]

    def second_s(second: int) -> float:
        batch = log[rows + second]
        batch["cell"] = np.arange(cells)
        return _step_s(pipeline, batch)

    second_s(0)
    for first in count(1, ROUND_S):
        yield sum(map(second_s, range(first, first + ROUND_S))) * 1e6 / (cells * ROUND_S)


def _step_s(pipeline: Pipeline, samples: Samples) -> float:
    start_s = time.process_time()
    pipeline.step(samples)
    return time.process_time() - start_s


def report() -> None:
    settings = CellSettings(capacity_ah=CELL.capacity_ah)
    print("| With the default settings | CPU us a sample | filterpy's | Ratio |")
    print("|---|--:|--:|--:|")
    for name, costs_us in {
        "`Monitor.feed`, with an estimate for each sample": every_estimate(settings),
        "The pipeline alone, on one cell": long_log(settings),
        "The pipeline alone, on 1,000 cells": many_cells(settings, 1000),
        "The pipeline alone, on 10,000 cells": many_cells(settings, 10000),
    }.items():
        ours, theirs, ratio = paired(costs_us.__next__, lambda: filterpy_us(1000, 1), ROUNDS)
        print(f"| {name} | {ours:.2f} | {theirs:.1f} | {ratio:.0f} |")


if __name__ == "__main__":
    report()
