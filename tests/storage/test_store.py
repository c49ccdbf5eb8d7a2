"""The state directory with a real pipeline. Leaving a store without a checkpoint is a crash."""

import contextlib
import math
import resource
import shutil
import time

import numpy as np
import pytest

from bms_service.errors import UserError
from bms_service.storage import journal
from bms_service.storage.checkpoint import checkpoints
from bms_service.storage.journal import Command
from bms_service.storage.recovery import obey
from bms_service.storage.store import SYNC_S, Store
from tests.runtime.daemon.support import (
    CELLS,
    SETTINGS,
    by_name,
    new_pipeline,
    simulated,
    uninterrupted,
)


def feed(store, *entries):
    for entry in entries:
        store.record(entry)
        if isinstance(entry, Command):
            obey(store.pipeline, entry)
        else:
            store.pipeline.step(entry)


def restored(folder, settings=SETTINGS):
    with Store(folder, new_pipeline(settings=settings)) as store:
        return by_name(store.pipeline)


@pytest.fixture
def used(tmp_path):
    """A directory with two checkpoints and a journal after them, and all that went into it."""
    samples = simulated(6000)
    with Store(tmp_path / "state", new_pipeline(CELLS)) as store:
        for part in np.split(samples[:5600], 4):
            feed(store, part)
            store.checkpoint()
        feed(store, *np.split(samples[5600:], 100))
    return store.folder, samples


def test_a_restart_loads_the_checkpoint_and_replays_the_rest(used):
    folder, samples = used
    assert len(checkpoints(folder)) == 2
    with Store(folder, new_pipeline(CELLS[::-1])) as store:
        assert by_name(store.pipeline) == uninterrupted(samples)
        assert store.pipeline.accepted_total == 0
        store.recent.mark()
        repeats = store.recent.repeats(renumbered(simulated(6004)))
    assert repeats[:6000].all() and not repeats[6000:].any()


def renumbered(samples):
    samples["cell"] = len(CELLS) - 1 - samples["cell"]
    return samples


def test_samples_and_commands_may_flow_while_a_checkpoint_is_written(tmp_path):
    parts = iter(np.split(simulated(4000), 5))
    with Store(tmp_path, new_pipeline(CELLS), journal_mb=0.1) as store:

        def between_packs(function):
            feed(store, Command(0, 0.3), Command(2, 0.4), Command(3, None), next(parts))
            return function()

        feed(store, next(parts))
        store.upkeep(math.inf, between_packs)
        feed(store, *parts)
    assert checkpoints(tmp_path)
    with Store(tmp_path, new_pipeline()) as again:
        assert by_name(again.pipeline) == by_name(store.pipeline)


def test_a_checkpoint_cut_short_is_set_aside_and_nothing_is_lost(used):
    folder, samples = used
    newest = next(iter(checkpoints(folder).values()))
    whole = newest.read_bytes()
    sizes = [0, 1, 100, 4096, len(whole) // 2, len(whole) - 1]
    for size in sizes:
        newest.write_bytes(whole[:size])
        assert restored(folder) == uninterrupted(samples)
    assert sorted(path.stat().st_size for path in folder.glob("*.damaged*")) == sizes


def test_with_every_checkpoint_damaged_the_journal_is_replayed(used):
    folder, samples = used
    for path in checkpoints(folder).values():
        path.write_bytes(b"not a database" * 1000)
    (folder / "checkpoint.draft").write_bytes(b"half written")
    with Store(folder, new_pipeline()) as store:
        assert by_name(store.pipeline) == uninterrupted(samples)
        assert store.lost_time_s is None
        store.checkpoint()
    assert len(list(folder.glob("*.damaged"))) == 2


@pytest.mark.parametrize("harm", ["emptied", "overwritten", "deleted"])
def test_a_lost_state_is_noted_and_a_restart_does_not_hide_it(used, harm):
    folder, _ = used
    for path in [*checkpoints(folder).values(), journal.segments(folder / "journal")[1]]:
        path.write_bytes(b"\xff" * 5000 * (harm == "overwritten"))
        if harm == "deleted":
            path.unlink()
    with Store(folder, new_pipeline()) as store:
        assert store.lost_time_s == pytest.approx(time.time(), abs=600)
        store.checkpoint()
    with Store(folder, new_pipeline()) as again:
        assert again.lost_time_s == store.lost_time_s


def test_a_first_start_has_lost_nothing(tmp_path):
    for part in np.split(simulated(24), 3):
        with Store(tmp_path, new_pipeline(CELLS)) as store:
            assert store.lost_time_s is None
            feed(store, part)


def test_a_removed_cell_stays_removed(used):
    folder, _ = used
    later = simulated(6400)[6000:]
    with Store(folder, new_pipeline(CELLS)) as store:
        feed(store, Command(3, None, remove=True), later[later["cell"] != 3])
    for _ in range(2):  # From the journal, and then from a checkpoint.
        with Store(folder, new_pipeline()) as again:
            assert by_name(again.pipeline) == by_name(store.pipeline)
            assert again.pipeline.roster.find(*CELLS[3]) is None
            again.checkpoint()


def test_a_name_that_is_no_longer_allowed_still_opens(tmp_path):
    samples, pipeline = simulated(800), new_pipeline(CELLS[:3])
    pipeline.roster.enrol("b", "\U0001fffe", stored=True)
    with Store(tmp_path, pipeline) as store:
        feed(store, samples[:400])
        assert restored(shutil.copytree(tmp_path, tmp_path / "copy")) == by_name(pipeline)
        store.checkpoint()
        feed(store, samples[400:])
    assert restored(tmp_path) == by_name(pipeline)


def test_what_is_journalled_before_the_restore_is_replayed(used):
    folder, _ = used
    samples = simulated(6800)
    for part, killed in ((samples[6000:6400], True), (samples[6400:], False)):
        with contextlib.closing(Store(folder, new_pipeline())) as store:
            store.lock()
            early = store.begin_early()
            assert early.roster.names == CELLS
            early.recent.mark()
            assert early.recent.repeats(samples).sum() == (6000 if killed else 6400)
            assert early.record(part)
            if not killed:
                early.rejections.add("malformed", "an example", 3)
                store.restore()
                assert store.pipeline.accepted_total == 400
                assert store.pipeline.rejections.counts["malformed"] == 3
                assert by_name(store.pipeline) == uninterrupted(samples)
                store.checkpoint()
    assert restored(folder) == uninterrupted(samples)


def test_the_early_journal_stops_at_a_full_disk_and_at_its_size(tmp_path):
    with contextlib.closing(Store(tmp_path, new_pipeline(), journal_mb=0.1)) as store:
        store.lock()
        early = store.begin_early()
        for name in CELLS:
            early.roster.enrol(*name)
        taken = [early.record(part) for part in np.split(simulated(8000), 20)]
        assert taken[0] and not taken[-1] and taken == sorted(taken, reverse=True)
        early = store.begin_early()
        with files_limited_to(0):
            assert not early.record(simulated(4))
        assert "cannot write" in early.trouble and not early.record(simulated(4))


def test_a_journal_cut_short_loses_only_its_end_and_goes_on(used, tmp_path):
    folder, samples = used
    last = list(journal.segments(folder / "journal").values())[-1].relative_to(folder)
    whole = (folder / last).read_bytes()
    for size in [0, 5, 20, *np.random.default_rng(0).integers(len(whole), size=8)]:
        copy = shutil.copytree(folder, tmp_path / str(size))
        (copy / last).write_bytes(whole[:size])
        with Store(copy, new_pipeline(CELLS)) as store:
            rest = samples[samples["time_s"] > by_name(store.pipeline)["a", "1"]["time_s"]]
            assert len(rest) <= 400 * (1 - size / len(whole)) + 20
            feed(store, rest)
        assert restored(copy) == uninterrupted(samples)


def test_a_damaged_segment_is_kept(used):
    folder, samples = used
    last = list(journal.segments(folder / "journal").values())[-1]
    damaged = last.read_bytes()[:-3] + b"bad"
    last.write_bytes(damaged)
    assert restored(folder) == uninterrupted(samples[:-4])
    assert last.with_suffix(".journal.damaged").read_bytes() == damaged


def test_the_journal_is_synced_within_the_promised_minute(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr("bms_service.storage.journal_writer.flush_to_disk", synced.append)
    with Store(tmp_path, new_pipeline(CELLS)) as store:
        store.upkeep(0)
        feed(store, simulated(4))
        assert not store.needs_upkeep(1) and store.needs_upkeep(SYNC_S) and SYNC_S <= 30
        store.upkeep(SYNC_S)
        assert {*journal.segments(tmp_path / "journal").values(), tmp_path / "journal"} < {*synced}


def test_a_second_owner_is_refused(tmp_path):
    with Store(tmp_path, new_pipeline()), pytest.raises(UserError, match="already using"):
        restored(tmp_path)
    assert restored(tmp_path) == {}
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="--state-dir"):
        restored(tmp_path / "file")


@pytest.mark.parametrize("change", [{"capacity_ah": 3.2}, {"estimator": "ekf"}, {"full_v": 4.15}])
def test_changed_settings_keep_what_still_holds(used, change):
    folder, samples = used
    with Store(folder, new_pipeline()) as store:
        store.checkpoint()
    before = uninterrupted(samples)["a", "1"]
    after = restored(folder, SETTINGS.model_copy(update=change))["a", "1"]
    assert after["soc"] == pytest.approx(before["soc"], abs=0.03)
    assert after["cycles"] == pytest.approx(before["cycles"], rel=0.1)


def test_a_start_with_the_wrong_chemistry_can_be_undone(used):
    folder, samples = used
    with Store(
        folder, new_pipeline(settings=SETTINGS.model_copy(update={"profile": "lfp"}))
    ) as store:
        store.checkpoint()
        store.checkpoint()
    for path in checkpoints(folder).values():
        path.unlink()
    [kept] = folder.glob("*.kept")
    kept.rename(kept.with_suffix(""))
    assert restored(folder) == uninterrupted(samples)


@contextlib.contextmanager
def files_limited_to(size):
    """The kernel fails writes past this size, part way through, as on a full disk."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("room", [0, 5000])
def test_a_full_disk_is_reported_and_made_good_later(used, room):
    folder, _ = used
    samples, kept, now_s = simulated(9000), checkpoints(folder), time.monotonic()
    with Store(folder, new_pipeline(CELLS)) as store:
        with files_limited_to(room):
            feed(store, samples[6000:7000])
            store.upkeep(now_s + 30)
            feed(store, samples[7000:8000])
        assert "cannot write" in store.trouble and store.unjournalled == 2000
        assert checkpoints(folder) == kept
        store.upkeep(now_s + 60)
        feed(store, samples[8000:])
        assert store.trouble is None and store.unjournalled == 2000
    assert restored(folder) == uninterrupted(samples)


def test_the_disk_stays_bounded_and_the_older_checkpoint_stays_usable(tmp_path):
    cycle, largest = simulated(40_000), 0
    with Store(tmp_path, new_pipeline(CELLS), journal_mb=1) as store:
        for _ in range(5):
            for part in np.array_split(cycle, 50):
                feed(store, part)
                store.upkeep(0)
                sizes = [path.stat().st_size for path in (tmp_path / "journal").iterdir()]
                largest = max(largest, sum(sizes))
            cycle["time_s"] += np.ptp(cycle["time_s"]) + 1
    assert 0.8e6 < largest <= 1e6 and len(checkpoints(tmp_path)) == 2
    next(iter(checkpoints(tmp_path).values())).write_bytes(b"")
    assert restored(tmp_path) == by_name(store.pipeline)
