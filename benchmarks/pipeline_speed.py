"""The whole default pipeline's cost per sample, beside filterpy's EKF in the same run."""

import time
from pathlib import Path

import numpy as np

from benchmarks.scenarios import CELLS, cheap, load
from benchmarks.yardstick import best_us, filterpy_us
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples

CELL = CELLS["Panasonic"]
PAUSE_S = 6 * 3600
PACK_CELLS = 16


def drive_cycles(count: int) -> Samples:
    """A real drive cycle through a cheap sensor, repeated with an unlogged charge between."""
    log = cheap(load(CELL, "la92_25c"), CELL.capacity_ah)
    samples = np.zeros((count, len(log.time_s)), SAMPLE)
    for name in ("time_s", "voltage_v", "current_a", "temperature_c"):
        samples[name] = getattr(log, name)
    samples["time_s"] += (log.time_s[-1] + PAUSE_S) * np.arange(count)[:, None]
    samples["arrival_s"] = samples["time_s"]
    return samples.ravel()


def new_pipeline(profile: Path, cells: int) -> Pipeline:
    settings = CellSettings(profile=str(profile))
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections())
    pipeline.prepare(settings)
    for cell in range(cells):
        pipeline.roster.enrol(str(cell // PACK_CELLS), str(cell))
    return pipeline


def long_log_us(profile: Path) -> float:
    samples = drive_cycles(70)
    pipelines = [new_pipeline(profile, 1) for _ in range(3)]
    return best_us(lambda: pipelines.pop().step(samples), len(samples), len(pipelines))


def many_cells_us(profile: Path, cells: int, seconds: int = 600) -> float:
    """One batch a second, each pack at its own place in the cycle. The first is not timed."""
    pipeline, log = new_pipeline(profile, cells), drive_cycles(1)
    starts = np.random.default_rng(0).integers(0, len(log) - seconds, cells // PACK_CELLS + 1)
    starts = starts.repeat(PACK_CELLS)[:cells]
    spent_s = 0.0
    for second in range(seconds + 1):
        batch = log[starts + second]
        batch["cell"] = np.arange(cells)
        start_s = time.process_time()
        pipeline.step(batch)
        spent_s += (time.process_time() - start_s) * (second > 0)
    return 1e6 * spent_s / (cells * seconds)


def report(profile: Path) -> None:
    peer_us = filterpy_us()
    print("| Work | CPU us a sample | Times filterpy |\n|---|---|---|")
    for name, cost_us in {
        "filterpy's 3-state EKF": peer_us,
        "Pipeline, one cell's log of a million rows": long_log_us(profile),
        "Pipeline, batches of 1,000 cells": many_cells_us(profile, 1000),
        "Pipeline, batches of 10,000 cells": many_cells_us(profile, 10000),
    }.items():
        print(f"| {name} | {cost_us:.3g} | {peer_us / cost_us:.0f} |")
