"""The state directory: one owner, a journal of what comes in, and checkpoints of what is known."""

import contextlib
import errno
import fcntl
import functools
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

from bms_service.errors import UserError
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event
from bms_service.storage import journal
from bms_service.storage.checkpoint import SavedPack, checkpoint_path, checkpoints, write_checkpoint
from bms_service.storage.early_journal import EarlyJournal
from bms_service.storage.journal_writer import JournalWriter
from bms_service.storage.loss_file import LOSS_ADVICE, last_loss_s, note_loss
from bms_service.storage.recovery import Recipe, Recovery
from bms_service.storage.redelivery import Recent
from bms_service.telemetry.samples import Samples

log = logging.getLogger(__name__)

DEFAULT_JOURNAL_MB = 256
SYNC_S = 30.0
"""Half of the promised loss in a power cut, leaving the rest to a slow card."""
CHECKPOINT_S = 3600.0
"""The journal covers the time between, so this bounds only the work of a restart."""
_RETRY_S = 600.0  # A checkpoint that does not fit wears the card as much as one that does.
_KEPT_CHECKPOINTS = 2
_DISK_TROUBLE = (errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO)

Runner = Callable[[Callable[[], Any]], Any]
"""Calls a function in the thread that steps the pipeline, and gives its result."""


def _here(function: Callable[[], Any]) -> Any:
    return function()


class Store:
    """Entering it locks the folder and restores the pipeline. Leaving it saves nothing."""

    def __init__(
        self,
        folder: Path,
        pipeline: Pipeline,
        journal_mb: float = DEFAULT_JOURNAL_MB,
        recipe: Recipe | None = None,
    ) -> None:
        self.folder = folder
        self.pipeline = pipeline
        self.recent = Recent()
        self.trouble: str | None = None
        """Why the disk cannot be written, while that is so."""
        self.unjournalled = 0
        self.checkpoint_time_s: float | None = None
        self.lost_time_s: float | None = None
        """Unix time at which a start last found the stored state gone."""
        self.unsaved = False
        """The pipeline holds something that the last checkpoint does not."""
        self._max_bytes = int(journal_mb * 1e6)
        self._recipe, self._settings = recipe, recipe and recipe.settings
        self._journal = JournalWriter(
            folder / journal.FOLDER, pipeline.roster, self._max_bytes, self._settings
        )
        self._early: EarlyJournal | None = None
        self._lock: int | None = None
        self._journal_failed = False
        self._sync_due_s = self._checkpoint_due_s = 0.0
        self._checkpointed_bytes = self._pruned_bytes = 0

    def __enter__(self) -> Self:
        try:
            self.lock()
            self.restore()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._end_early()
        with contextlib.suppress(OSError):
            self._journal.rotate()
            self._journal.sync()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def record(self, entry: Samples | journal.Command) -> None:
        """Journal an entry, in the same turn as the pipeline gets it. Errors set `trouble`."""
        self.recent.add(entry)
        self.unsaved = True
        if not self._journal_failed:
            try:
                self._journal.append(entry)
                return
            except OSError as error:
                self._journal_failed = True
                self._report(error)
        if not isinstance(entry, journal.Command):
            self.unjournalled += len(entry)

    def needs_upkeep(self, now_s: float) -> bool:
        grown = self._journal.written_bytes - self._pruned_bytes
        return now_s >= self._sync_due_s or grown > self._max_bytes / 32

    def upkeep(self, now_s: float, run: Runner = _here) -> None:
        """Sync, prune and checkpoint as due on a monotonic clock. It waits for the disk."""
        self._sync_due_s = now_s + SYNC_S
        self._pruned_bytes = self._journal.written_bytes
        # A quarter, so that the journal always reaches back to the checkpoint before the last.
        grown = self._journal.written_bytes - self._checkpointed_bytes > self._max_bytes / 4
        due = self.unsaved and (grown or now_s >= self._checkpoint_due_s)
        try:
            self._journal.sync()
            self._journal.prune()
            if self._journal_failed:
                self._probe()
                due = True  # Only a checkpoint can hold what the journal missed.
        except OSError as error:
            self._journal_failed = True
            self._report(error)
            return
        if due:
            self._checkpoint_due_s = now_s + CHECKPOINT_S
            try:
                self._save(run)
            except OSError as error:
                self._checkpoint_due_s = now_s + _RETRY_S
                self._report(error)

    def checkpoint(self) -> None:
        """Save the pipeline now."""
        try:
            self._save(_here)
        except OSError as error:
            raise UserError(self._describe(error)) from None

    def lock(self) -> None:
        try:
            self._take_lock()
        except OSError as error:
            if error.errno not in _DISK_TROUBLE:
                raise UserError(
                    f"cannot use {self.folder} as the state directory ({error.strerror}): "
                    "give another with --state-dir"
                ) from None
            self._journal_failed = True
            self._report(error)

    def begin_early(self) -> EarlyJournal:
        """Between `lock` and `restore`, which replays what it records. It needs no kernel."""
        max_cells = self.pipeline.roster.max_cells
        self._early = EarlyJournal(self.folder, max_cells, self._max_bytes, self._settings)
        self._early.trouble = self.trouble
        return self._early

    def restore(self) -> list[Event]:
        """Gives the events of the early journal's samples, which nobody has published yet."""
        pipeline, early = self.pipeline, self._end_early()
        accepted, rejected = pipeline.accepted_total, dict(pipeline.rejections.counts)
        with pipeline.restoring():
            recovery = Recovery(self.folder, pipeline, self.recent, self._recipe)
            recovery.replay(before=early.first_segment if early else math.inf)
            # The last run has already counted those.
            pipeline.accepted_total = accepted
            pipeline.rejections.counts.update(rejected)
            pipeline.rejections.news()
            events = recovery.replay()
        for reason, count in early.rejections.counts.items() if early else ():
            if count:
                pipeline.rejections.add(reason, "while the estimators compiled", count)
        replayed = recovery.replayed
        self.checkpoint_time_s = recovery.checkpoint_time_s
        self.unsaved = replayed > 0
        self._checkpoint_due_s = time.monotonic() + (SYNC_S if replayed else CHECKPOINT_S)
        self._journal.segment = recovery.next_segment
        self.lost_time_s = last_loss_s(self.folder)
        if recovery.lost:
            log.error("the state in %s is lost. %s", self.folder, LOSS_ADVICE)
            self.lost_time_s = time.time()
            note_loss(self.folder, self.lost_time_s)
        if cells := len(pipeline.roster) - len(pipeline.roster.removed):
            log.info("restored %s: %d cells, %d journalled samples", self.folder, cells, replayed)
        return events

    def _end_early(self) -> EarlyJournal | None:
        early, self._early = self._early, None
        if early:
            early.close()
        return early

    def _take_lock(self) -> None:
        # The lock is on the folder itself: it needs no writing, and dies with the process.
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"another bms is already using {self.folder}: stop it, or give another --state-dir"
            ) from None

    def _probe(self) -> None:
        """Raise unless the disk takes writes again. It is cheaper than a checkpoint that fails."""
        if self._lock is None:
            self._take_lock()
        (self.folder / journal.FOLDER).mkdir(exist_ok=True)
        probe = self.folder / journal.FOLDER / "probe"
        try:
            probe.write_bytes(bytes(4096))
        finally:
            probe.unlink(missing_ok=True)

    def _save(self, run: Runner) -> None:
        segment, packs = run(self._begin)
        try:
            write_checkpoint(checkpoint_path(self.folder, segment), self._dumps(packs, run))
        except OSError:
            self.unsaved = True
            raise
        self.checkpoint_time_s = time.time()
        for path in list(checkpoints(self.folder).values())[_KEPT_CHECKPOINTS:]:
            path.unlink()
        if self.trouble and not self._journal_failed:
            self.trouble = None
            log.info("%s can be written again, and the state is saved", self.folder)

    def _begin(self) -> tuple[int, list[str]]:
        self.unsaved = self._journal_failed = False
        self._checkpointed_bytes = self._journal.written_bytes
        return self._journal.rotate(), self.pipeline.stored_packs()

    def _dumps(self, packs: list[str], run: Runner) -> Iterator[SavedPack]:
        def dump(pack: str) -> SavedPack:
            return SavedPack(pack, self._journal.position, self.pipeline.dump(pack))

        synced_s = time.monotonic()
        for pack in packs:
            yield run(functools.partial(dump, pack))
            # A long checkpoint must not put off the journal's sync.
            if time.monotonic() > synced_s + SYNC_S / 2:
                synced_s = time.monotonic()
                self._journal.sync()

    def _describe(self, error: OSError) -> str:
        return (
            f"cannot write to {self.folder} ({error.strerror or error}): "
            "free some space or make it writable"
        )

    def _report(self, error: OSError) -> None:
        if not self.trouble:
            log.error("%s. Estimation goes on, but is not saved", self._describe(error))
        self.trouble = self._describe(error)
