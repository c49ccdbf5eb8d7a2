"""A start under other settings, after a kill."""

import shutil

import pytest

from bms_service.cell.profile import load_profile, save_profile
from bms_service.runtime.config import Config
from bms_service.runtime.pipelines import new_pipeline, recipe_of
from bms_service.storage.journal import Command
from bms_service.storage.store import Store
from tests.pipeline.packs.site import CELL_V, frames, in_time_order
from tests.storage.test_store import feed

CELL = {"profile": "lfp", "capacity_ah": 100}
HOUR_WH = 4 * CELL_V * 10


def opened(folder, packs="ab", **cell):
    config = Config.model_validate({"cell": CELL | cell, "banks": {"bank": {"packs": [*packs]}}})
    return Store(folder, new_pipeline(config), recipe=recipe_of(config))


def run(store, hour):
    span = 3600 * hour, 3600 * (hour + 1)
    feed(store, in_time_order(*(frames(store.pipeline, pack, 10.0, *span) for pack in "abc")))


def drawn_wh(store, name="bank"):
    return store.pipeline.packs([name])["discharged_wh"][0]


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_banks_totals_neither_fall_nor_jump_as_packs_come_and_go(tmp_path, checkpoint):
    expected_wh = 0
    for hour, packs in enumerate(["ab", "a", "abc", "ab", "ab"]):
        with opened(tmp_path, packs) as store:
            if hour:
                assert drawn_wh(store) == pytest.approx(expected_wh)
            if checkpoint and hour == 2:
                store.checkpoint()
            run(store, hour)
            expected_wh += len(packs) * HOUR_WH


@pytest.mark.parametrize("change", [{"capacity_ah": 200}, {"in_string": False}, {"low_soc": 0.99}])
def test_a_kill_changes_nothing_about_a_change_of_settings(tmp_path, change):
    with opened(tmp_path / "stopped") as store:
        run(store, 0)
        shutil.copytree(tmp_path / "stopped", tmp_path / "killed")
        store.checkpoint()
    with (
        opened(tmp_path / "stopped", **change) as one,
        opened(tmp_path / "killed", **change) as two,
    ):
        assert repr(one.pipeline.estimates()) == repr(two.pipeline.estimates())


def test_a_journal_whose_profile_is_gone_is_replayed_under_todays(tmp_path, caplog):
    profile = tmp_path / "own.toml"
    save_profile(load_profile("lfp"), profile)
    with opened(tmp_path / "state", profile=str(profile)) as store:
        run(store, 0)
    profile.unlink()
    with opened(tmp_path / "state") as store:
        assert drawn_wh(store) == pytest.approx(2 * HOUR_WH)
    assert "own settings cannot be used" in caplog.text


def test_a_packs_totals_outlast_all_its_cells(tmp_path):
    with opened(tmp_path) as store:
        run(store, 0)
        feed(
            store,
            *(Command(cell, None, remove=True) for cell in [*store.pipeline.roster.packs["c"]]),
        )
        store.checkpoint()
    with opened(tmp_path) as store:
        assert "c" not in store.pipeline.roster.packs
        run(store, 1)
        assert drawn_wh(store, "c") == pytest.approx(2 * HOUR_WH)
