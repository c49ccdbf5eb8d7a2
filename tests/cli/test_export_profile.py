"""`bms export-profile`."""

import json
import shutil
from typing import get_args

import numpy as np
import pytest

from bms_service.cell.profile import load_profile
from bms_service.cli.export_profile import command
from bms_service.errors import UserError
from bms_service.pipeline.settings import EstimatorName
from bms_service.pipeline.state import version_1
from bms_service.pipeline.state.archive import read_archive
from bms_service.storage.checkpoint import SavedPack, checkpoint_path, write_checkpoint
from bms_service.storage.store import Store
from testbed import scoring
from testbed.support import bms
from tests.estimators import plant
from tests.estimators.learners import cycles, ocv_error_v, read, string, unlike
from tests.pipeline.rig import SENSOR, pipeline
from tests.storage.test_stored import STORED, WRONG_LFP


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A locked state directory. Two packs have learned different profiles, and a third none."""
    made = pipeline(0)
    with Store(tmp_path_factory.mktemp("state"), made) as store:
        for pack, (sigmas, count) in enumerate([(1.0, 1), (-1.0, 3), (0.0, 0)]):
            samples = read(cycles(string(unlike(sigmas)), count))
            samples["cell"] = made.roster.enrol(f"pack{pack}", "1")
            made.step(samples)
        store.checkpoint()
        yield store


@pytest.fixture(scope="module")
def exported(service, tmp_path_factory):
    out = tmp_path_factory.mktemp("export") / "mine.toml"
    done = bms("export-profile", "pack1/1", "--state-dir", service.folder, "--out", out)
    assert "Learned in service" in done.stdout
    return out


def test_the_export_is_the_cells_own_curve_and_capacity(exported):
    profile = load_profile(exported)
    assert profile.origin == "learned"
    assert profile.capacity_ah == pytest.approx(3.0, rel=0.03)
    assert ocv_error_v(profile, unlike()) < 0.015


@pytest.mark.parametrize("estimator", get_args(EstimatorName))
def test_the_export_suits_every_estimator(exported, estimator):
    trace = cycles(string(soc=1.0), 1)
    made = pipeline(profile=str(exported), capacity_ah=None, estimator=estimator)
    rows = made.step(read(trace, SENSOR), True).estimates
    assert np.sqrt(np.mean((rows["soc"] - trace["soc"][:, 0].clip(0, 1)) ** 2)) < 0.04
    assert (plant.words(rows, "profile"), plant.words(rows, "learning")) == (["learned"], ["off"])


def test_an_lfp_export_serves_a_sibling(tmp_path):
    made = scoring.new_pipeline(**plant.LFP)
    with Store(tmp_path / "state", made) as store:
        scoring.feed(made, plant.house(14))
        store.checkpoint()
    command(tmp_path / "mine.toml", state_dir=store.folder)
    log = plant.house(5, seed=1)
    error, coverage, _, _ = plant.score(log, plant.run(log, profile=str(tmp_path / "mine.toml")))
    assert error <= 2
    assert coverage >= 90


def test_a_version_1_state_gives_the_profile_that_it_holds(tmp_path):
    state = WRONG_LFP.read_bytes()
    write_checkpoint(checkpoint_path(tmp_path, 1), [SavedPack("pack", 0, state)])
    command(tmp_path / "mine.toml", state_dir=tmp_path)
    header, parts = read_archive(state)
    held = version_1.learned_profile(header["cells"][0], parts)
    profile = load_profile(tmp_path / "mine.toml")
    assert profile.origin == "learned"
    assert (profile.curves, profile.resistance) == (held.curves, held.resistance)
    assert profile.gains is not None


def test_the_version_2_sample_gives_its_profile(tmp_path):
    folder = shutil.copytree(STORED / "v2" / "state", tmp_path / "state")
    command(tmp_path / "mine.toml", state_dir=folder)
    profile = load_profile(tmp_path / "mine.toml")
    stored = json.loads((STORED / "v2" / "expected.json").read_text())["cells"]["learner/1"]
    assert profile.capacity_ah == pytest.approx(stored["capacity_ah"], rel=0.001)
    truth = load_profile(STORED / "v2" / "profile.toml")
    drawn_ah = np.linspace(0.3, 2.1, 13)
    found_v, true_v = (
        np.interp(1 - drawn_ah / capacity_ah, each.curves.soc, each.curves.ocv_v)
        for each, capacity_ah in ((profile, profile.capacity_ah), (truth, 2.7))
    )
    assert np.abs(found_v - true_v).mean() < 0.015


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (None, "different profiles. Name one of pack0/1, pack1/1$"),
        ("pack2/1", "has not learned a profile yet"),
        ("pack9/1", "holds no cell 'pack9/1'. It has pack0/1"),
    ],
)
def test_the_cell_must_be_clear_and_have_learned(service, tmp_path, cell, message):
    with pytest.raises(UserError, match=message):
        command(tmp_path / "mine.toml", cell, state_dir=service.folder)
    assert not list(tmp_path.iterdir())


def test_a_missing_or_damaged_checkpoint_is_explained_and_left_alone(tmp_path):
    (damaged := tmp_path / "checkpoint-0000000001.sqlite").write_bytes(b"not a database")
    for folder in (tmp_path, tmp_path / "absent", damaged):
        with pytest.raises(UserError, match="no readable checkpoint"):
            command(tmp_path / "mine.toml", state_dir=folder)
    assert list(tmp_path.iterdir()) == [damaged]


def test_the_configuration_is_never_overwritten(service, tmp_path):
    (config := tmp_path / "bms.toml").write_text(f"state_dir = '{service.folder}'\n")
    with pytest.raises(UserError, match="in use"):
        command(config, "pack0/1", config)
