"""State that earlier releases wrote. If this fails, fix the reader: never remake the samples."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bms_service.storage.session_file import SessionFile
from bms_service.storage.store import Store
from bms_service.telemetry.samples import SAMPLE
from tests.storage.stored.make import pipeline_for, summary

SAMPLES = sorted((Path(__file__).parent / "stored").glob("v*"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_stored_state_opens_and_goes_on(sample, tmp_path, caplog):
    folder = shutil.copytree(sample, tmp_path / "copy")
    expected = json.loads((folder / "expected.json").read_text())
    assert SessionFile(folder / "state").client_id() == expected["client_id"]
    pipeline = pipeline_for(folder)
    with Store(folder / "state", pipeline):
        found = summary(pipeline)
    assert found.keys() == expected["cells"].keys()
    for name, cell in expected["cells"].items():
        # Loosely, since the journal is replayed through today's estimators.
        assert found[name] == pytest.approx(cell, abs=0.02)
    assert not [record for record in caplog.records if record.levelname != "INFO"]

    latest = pipeline.estimates()
    following = np.zeros(len(latest), SAMPLE)
    for field in ("cell", "voltage_v", "current_a", "temperature_c"):
        following[field] = latest[field]
    following["time_s"] = following["arrival_s"] = latest["time_s"] + 5
    assert pipeline.step(following).accepted.all()
    assert pipeline.estimates()["soh"] == pytest.approx(latest["soh"], abs=0.01, nan_ok=True)
