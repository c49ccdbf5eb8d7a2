import numpy as np
import pytest

from bms_service.cell.gain_table import build_gains
from bms_service.cell.model import build_model
from bms_service.cell.profile import CHEMISTRIES, load_profile
from bms_service.cli.export_profile import command
from bms_service.errors import UserError
from bms_service.storage.store import Store
from testbed.support import bms
from tests.learning.cells import cycles, pipeline, read, string, unlike


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A locked state directory. Two packs have learned different profiles, and a third none."""
    made = pipeline(packs=3)
    with Store(tmp_path_factory.mktemp("state"), made) as store:
        for cell, (sigmas, count) in enumerate([(-1.0, 1), (1.0, 1), (0.0, 0)]):
            samples = read(cycles(string(unlike(sigmas)), count))
            samples["cell"] = cell
            made.step(samples)
        store.checkpoint()
        yield store


def test_the_export_is_what_the_cell_runs_on_and_suits_every_estimator(service, tmp_path):
    out = tmp_path / "mine.toml"
    done = bms("export-profile", "pack1/1", "--state-dir", service.folder, "--out", out)
    assert "Learned in service from 1 discharge" in done.stdout
    profile = load_profile(out)
    assert profile.model_copy(update={"gains": None}) == service.pipeline.profile_of(1)
    build_gains(profile, build_model(profile))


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


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_a_built_in_profile_credits_its_family_and_admits_its_spread(chemistry):
    profile = load_profile(chemistry)
    assert len(profile.notes) > 3
    assert np.min(np.divide(profile.curves.ocv_sigma_v, profile.curves.ocv_v)) > 0.003
