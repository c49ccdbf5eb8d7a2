"""Brings a new pipeline to where the last one stopped: a checkpoint, then the journal's rest."""

import contextlib
import logging
import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_service.atomic import commit
from bms_service.errors import UserError
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event
from bms_service.pipeline.state import archive
from bms_service.storage import journal
from bms_service.storage.checkpoint import checkpoints, read_packs, verify
from bms_service.storage.files import set_aside
from bms_service.storage.journal import Command, CutShort, Damaged
from bms_service.storage.journal_writer import position, segment_of
from bms_service.storage.redelivery import Recent
from bms_service.telemetry.roster import Roster

log = logging.getLogger(__name__)

_LOOK_BACK_BYTES = 1 << 20
"""How much of the journal before the checkpoint is read, to recognise redeliveries."""


def obey(pipeline: Pipeline, command: Command) -> None:
    if command.stale:
        pipeline.mark_silent(command.cell)
    elif command.remove:
        pipeline.remove(command.cell)
    elif command.soc is None:
        pipeline.reset(command.cell)
    else:
        pipeline.set_soc(command.cell, command.soc)


class Recipe(NamedTuple):
    """A pipeline's settings as JSON, and how to make a pipeline from those of an earlier run."""

    settings: Any
    build: Callable[[Any, Roster], Pipeline]


class Recovery:
    """Loads the newest good checkpoint at once. `replay` then goes through the journal.

    Each segment is replayed under the settings that it was written with, so a change of settings
    after a kill does what it does after a clean stop. `read_only` leaves every file as it is.
    """

    def __init__(
        self,
        folder: Path,
        pipeline: Pipeline,
        recent: Recent,
        recipe: Recipe | None = None,
        read_only: bool = False,
    ) -> None:
        self._pipeline, self._recent, self._read_only = pipeline, recent, read_only
        self._target, self._recipe = pipeline, recipe
        self._settings: Any = None
        """Those of `_pipeline`, while that is an earlier run's."""
        self.settings_changed = False
        """So much that some of what was learned is dropped."""
        self._segments = journal.segments(folder / journal.FOLDER)
        numbers = [*self._segments, *checkpoints(folder)]
        self._first, self.checkpoint_time_s, self._checkpoint = self._newest_checkpoint(folder)
        self._earlier = self._earlier_settings()
        self._switch(next(iter(self._earlier.values()), None))
        self._positions = self._load_checkpoint()
        self._unread = segments_to_read(self._segments, self._first)
        self.next_segment = max([0, *numbers, *map(segment_of, self._positions.values())]) + 1
        self.replayed = 0
        """Entries that the checkpoint did not hold."""
        self.lost = bool(numbers) and self.checkpoint_time_s is None
        """There was a state, but no checkpoint holds it and the journal's beginning is gone."""

    def replay(self, before: float = math.inf) -> list[Event]:
        """Go on up to this segment. Gives the events."""
        events: list[Event] = []
        while self._unread and self._unread[0] < before:
            number = self._unread.pop(0)
            if number >= self._first:
                self._switch(self._earlier.get(number))
            try:
                self._replay_segment(number, events)
            except (Damaged, OSError) as error:
                if number >= self._first:
                    self._report(self._segments[number], error)
        if not self._unread:
            self._switch(None)
        return events

    def _replay_segment(self, number: int, events: list[Event]) -> None:
        # Packs are saved one by one while samples flow, so each has its own place to go on from.
        roster, place = self._pipeline.roster, position(number)
        resume = np.zeros(0, np.int64)
        for entry in journal.read_segment(self._segments[number], roster):
            self._recent.add(entry)
            self.lost &= number != 1
            if new := roster.names[len(resume) :]:
                places = [self._positions.get(pack, position(self._first)) for pack, _ in new]
                resume = np.append(resume, places)
            if isinstance(entry, Command):
                if place >= resume[entry.cell]:
                    obey(self._pipeline, entry)
                    self.replayed += 1
                place += 1
            else:
                samples = entry[place + np.arange(len(entry)) >= resume[entry["cell"]]]
                if len(samples):
                    events += self._pipeline.step(samples).events
                self.replayed += len(samples)
                place += len(entry)

    def _earlier_settings(self) -> dict[int, Any]:
        """Of each segment to replay, up to the last that was written under other settings."""
        if self._recipe is None:
            return {}
        found: dict[int, Any] = {}
        present = self._recipe.settings
        for number in reversed([number for number in self._segments if number >= self._first]):
            settings = journal.settings_of(self._segments[number]) or present
            if found or settings != present:
                found[number] = settings
        return dict(reversed(found.items()))

    def _switch(self, settings: Any) -> None:
        """Carry the state over to a pipeline with these settings. None is today's."""
        if settings == self._settings or self._recipe is None:
            return
        old, new = self._pipeline, self._target
        if settings is not None:
            try:
                new = self._recipe.build(settings, new.roster)
            except UserError as error:
                log.warning("the journal's own settings cannot be used (%s), so today's are", error)
                new = self._recipe.build(self._recipe.settings, new.roster)
        packs = [] if old is self._target else old.stored_packs()
        if not all([new.load(old.dump(pack)) for pack in packs]):
            self._keep_for_settings()
        self._pipeline, self._settings = new, settings

    def _report(self, segment: Path, error: Exception) -> None:
        """The segment stays, since its good part is needed. A copy of damage escapes pruning."""
        if not (self._read_only and isinstance(error, CutShort)):
            log.warning("skipped the end of %s: %s", segment, error)
        if not (self._read_only or isinstance(error, CutShort)):
            _copy_once(segment, segment.with_name(f"{segment.name}.damaged"))

    def _newest_checkpoint(self, folder: Path) -> tuple[int, float | None, Path | None]:
        """The newest good one: its segment, its time and its path."""
        for number, path in checkpoints(folder).items():
            try:
                return number, verify(path), path
            except Damaged as error:
                if not self._read_only:
                    set_aside(path, error)
        return 0, None, None

    def _load_checkpoint(self) -> dict[str, int]:
        """Gives each pack's position."""
        positions, holds, older = {}, True, False
        for pack in read_packs(self._checkpoint) if self._checkpoint else ():
            try:
                holds &= self._pipeline.load(pack.state)
            except UserError as error:
                where = f"pack {pack.name!r} from {self._checkpoint}"
                raise UserError(f"cannot load {where}: {error}") from None
            positions[pack.name] = pack.position
            older |= (
                int.from_bytes(pack.state[len(archive.MAGIC) :][:2], "little") < archive.VERSION
            )
        if older and (copy := self._keep()):
            log.info("the state is converted. The release before can go back to %s", copy)
        if not holds:
            self._keep_for_settings()
        return positions

    def _keep_for_settings(self) -> None:
        """So that one start with the wrong flags does not cost months of learning."""
        self.settings_changed = True
        if self._read_only:
            return
        log.warning("the cells' settings have changed, so some of what was learned is dropped")
        if copy := self._keep():
            log.warning("the state from before is kept as %s", copy)

    def _keep(self) -> Path | None:
        if self._read_only or self._checkpoint is None:
            return None
        copy = self._checkpoint.with_name(f"{self._checkpoint.name}.kept")
        return copy if _copy_once(self._checkpoint, copy) else None


def _copy_once(path: Path, copy: Path) -> bool:
    with contextlib.suppress(OSError):
        if not copy.exists():
            commit(shutil.copyfile(path, path.with_name("copy.draft")), copy)
    return copy.exists()


def segments_to_read(segments: dict[int, Path], first: int) -> list[int]:
    """Those from `first` on, and enough before it to recognise redeliveries."""
    numbers, looked_back = [], 0
    for number, path in reversed(segments.items()):
        if number < first:
            if looked_back > _LOOK_BACK_BYTES:
                break
            looked_back += path.stat().st_size
        numbers.append(number)
    return numbers[::-1]
