"""State that earlier releases wrote. If this fails, fix the reader: never remake the samples."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bms_service.pipeline.state import snapshot
from bms_service.storage.session_file import SessionFile
from bms_service.storage.store import Store
from bms_service.telemetry.samples import SAMPLE
from testbed import scoring
from testbed.logs import DAY_S
from tests.estimators import plant
from tests.storage.stored.make import pipeline_for, summary

STORED = Path(__file__).parent / "stored"
SAMPLES = sorted(STORED.glob("v*"))
WRONG_LFP = STORED / "wrong-lfp-v1.pack"
"""What release 0.1.0 made of the healthy cell of `WRONG_HOUSE` in its first ten days."""
WRONG_HOUSE = {"days": 30, "absorption_v": 3.45, "period_s": 60.0, "seed": 2}


@pytest.mark.parametrize("later_release", [False, True])
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_stored_state_opens_and_goes_on(sample, later_release, tmp_path, caplog, monkeypatch):
    if later_release:  # It has no use for the working state, and reads only what was learned.
        monkeypatch.setattr(snapshot, "WORKING_VERSION", snapshot.WORKING_VERSION + 1)
    folder = shutil.copytree(sample, tmp_path / "copy")
    expected = json.loads((folder / "expected.json").read_text())
    assert SessionFile(folder / "state").client_id() == expected["client_id"]
    pipeline = pipeline_for(folder)
    with Store(folder / "state", pipeline):
        found = summary(pipeline)
    assert found.keys() == expected["cells"].keys()
    for name, cell in expected["cells"].items():
        # Loosely, since the journal is replayed through today's estimators.
        assert {key: found[name][key] for key in cell} == pytest.approx(cell, abs=0.02), name
    assert not [record for record in caplog.records if record.levelname != "INFO"]

    latest = pipeline.estimates()
    following = np.zeros(len(latest), SAMPLE)
    for field in ("cell", "voltage_v", "current_a", "temperature_c"):
        following[field] = latest[field]
    following["time_s"] = following["arrival_s"] = latest["time_s"] + 5
    assert pipeline.step(following).accepted.all()
    assert pipeline.estimates()["soh"] == pytest.approx(latest["soh"], abs=0.01, nan_ok=True)


def test_a_profile_that_version_1_learned_wrongly_gives_way():
    pipeline, log = scoring.new_pipeline(**plant.LFP), plant.house(**WRONG_HOUSE)
    assert pipeline.load(WRONG_LFP.read_bytes())
    stored = summary(pipeline)["pack/1"]
    assert stored["profile"] == "learned"
    assert (stored["capacity_ah"], stored["soh"]) == pytest.approx((124.4, 0.45), rel=0.01)

    log = log.rows(log.time_s >= 10 * DAY_S)
    rows = scoring.feed(pipeline, log)
    error, coverage, _, _ = plant.score(log, rows, from_day=20)
    assert error <= 3
    assert coverage >= 90
    assert rows["capacity_ah"][-1, 0] == pytest.approx(plant.RATED_AH, rel=0.15)
    assert rows["soh_high"][-1, 0] > 0.95
    assert "low_soh" not in plant.alarms(rows[-1])


def test_the_last_checkpoint_of_an_older_format_is_kept(tmp_path):
    folder = shutil.copytree(SAMPLES[0], tmp_path / "copy")
    (old,) = (folder / "state").glob("checkpoint-*.sqlite")
    content = old.read_bytes()
    for _ in range(4):
        with Store(folder / "state", pipeline_for(folder)) as store:
            store.checkpoint()
    assert not old.exists()
    assert [kept.read_bytes() for kept in (folder / "state").glob("*.kept")] == [content]
