"""Make a sample state directory from simulated cells.

    python -m tests.storage.stored.make /tmp/v3 && mv /tmp/v3 tests/storage/stored

Run it when a stored format changes, and keep the older samples: every release must open them all.
The journal names the folder that it was made in, so make it outside the checkout.
"""

import json
import sys
from pathlib import Path
from typing import get_args

import numpy as np

from bms_service.cell.profile import load_profile, save_profile
from bms_service.outputs.payloads import cell_objects
from bms_service.pipeline.settings import EstimatorName
from bms_service.runtime.config import load_config
from bms_service.runtime.pipelines import new_pipeline, recipe_of
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Sensor, as_samples
from bms_service.storage.journal import Command
from bms_service.storage.recovery import obey
from bms_service.storage.session_file import SessionFile
from bms_service.storage.store import Store

KEPT = ("time_s", "soc", "capacity_ah", "soh", "soh_low", "soh_high", "cycles", "profile")
JOURNALLED_STEPS = 30


def pipeline_for(folder):
    return new_pipeline(load_config(folder / "bms.toml"))


def summary(pipeline):
    return {
        f"{cell['pack']}/{cell['cell']}": {key: cell[key] for key in KEPT if cell[key] == cell[key]}
        for cell in cell_objects(pipeline.estimates(), pipeline.roster)
    }


def make(folder):
    """A pack with a cell on each estimator, and a cell that has learned its profile."""
    folder.mkdir()
    profile, estimators = load_profile("li-ion"), get_args(EstimatorName)
    save_profile(profile, folder / "profile.toml")
    (folder / "bms.toml").write_text(
        '[cell]\nprofile = "profile.toml"\ncapacity_ah = 3.0\nlearn = false\n'
        "[packs.learner]\nlearn = true\n"
        + "".join(f'[packs.each.cells.{name}]\nestimator = "{name}"\n' for name in estimators)
    )
    names = [("learner", "1"), *(("each", name) for name in estimators)]
    string = SeriesString(profile, 3.0, [0.9] * len(names), resistance_scale=1.6, dt_s=5)
    parts = []
    for _ in range(5):
        parts += [string.charge(1.5), string.rest(3600)]
        parts += [string.discharge([0.5] * 6 + [3.0] * 6), string.rest(3600)]
    parts.append(string.charge(1.5, to_soc=0.6))
    trace = Sensor(voltage_noise_v=0.001, voltage_step_v=0.001).read(np.concatenate(parts))

    pipeline = pipeline_for(folder)
    cells = [pipeline.roster.enrol(*name) for name in names]
    config = load_config(folder / "bms.toml")
    with Store(folder / "state", pipeline, 4, recipe_of(config)) as store:
        pipeline.step(as_samples(trace[:-JOURNALLED_STEPS], cells))
        store.checkpoint()
        for step in np.split(trace[-JOURNALLED_STEPS:], JOURNALLED_STEPS):
            store.record(samples := as_samples(step, cells))
            pipeline.step(samples)
        store.record(command := Command(cells[-1], 0.25))
        obey(pipeline, command)
    session = SessionFile(folder / "state")
    session.remember(["bms/+/+/telemetry"])
    expected = {"client_id": session.client_id(), "cells": summary(pipeline)}
    stored = json.loads((session_path := folder / "state" / "session.json").read_text())
    del stored["folder"]  # A sample is opened from wherever it is checked out.
    session_path.write_text(json.dumps(stored, separators=(",", ":")))
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
