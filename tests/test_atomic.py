"""After a power cut, a file that has its name must have its content."""

import os
from pathlib import Path

import pytest

from bms_service.atomic import commit
from bms_service.cell.profile import load_profile, save_profile


@pytest.fixture
def synced(monkeypatch):
    """The path of each thing that is synced, as it was named at that time."""
    paths = []
    monkeypatch.setattr(os, "fsync", lambda fd: paths.append(Path(f"/proc/self/fd/{fd}").resolve()))
    return paths


def test_a_profile_is_synced_before_it_gets_its_name(tmp_path, synced):
    save_profile(load_profile("lfp"), tmp_path / "cell.toml")
    draft, folder = synced
    assert draft.name.startswith(".cell.toml") and folder == tmp_path
    assert [path.name for path in tmp_path.iterdir()] == ["cell.toml"]


def test_all_of_a_folder_is_synced_before_it_gets_its_name(tmp_path, synced):
    draft = tmp_path / "draft"
    (draft / "inner").mkdir(parents=True)
    (draft / "inner" / "meta.inf").write_text("x")
    commit(draft, tmp_path / "done")
    assert set(synced[:-1]) == {draft, draft / "inner", draft / "inner" / "meta.inf"}
    assert synced[-1] == tmp_path and (tmp_path / "done/inner/meta.inf").read_text() == "x"
