"""Brings a new pipeline to where the last one stopped: a checkpoint, then the journal's rest."""

import contextlib
import logging
import math
import shutil
from pathlib import Path

import numpy as np

from bms_service.atomic import commit
from bms_service.errors import UserError
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event
from bms_service.storage import journal
from bms_service.storage.checkpoint import checkpoints, read_packs, verify
from bms_service.storage.files import set_aside
from bms_service.storage.journal import Command, CutShort, Damaged
from bms_service.storage.journal_writer import position, segment_of
from bms_service.storage.redelivery import Recent

log = logging.getLogger(__name__)

_LOOK_BACK_BYTES = 1 << 20
"""How much of the journal before the checkpoint is read, to recognise redeliveries."""


def obey(pipeline: Pipeline, command: Command) -> None:
    if command.remove:
        pipeline.remove(command.cell)
    elif command.soc is None:
        pipeline.reset(command.cell)
    else:
        pipeline.set_soc(command.cell, command.soc)


class Recovery:
    """Loads the newest good checkpoint at once. `replay` then goes through the journal."""

    def __init__(self, folder: Path, pipeline: Pipeline, recent: Recent) -> None:
        self._pipeline, self._recent = pipeline, recent
        self._segments = journal.segments(folder / journal.FOLDER)
        numbers = [*self._segments, *checkpoints(folder)]
        self._first, self.checkpoint_time_s, self._positions = _load_checkpoint(folder, pipeline)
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
            try:
                self._replay_segment(number, events)
            except (Damaged, OSError) as error:
                if number >= self._first:
                    _report(self._segments[number], error)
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


def _report(segment: Path, error: Exception) -> None:
    """The segment stays, since its good part is needed. A copy of real damage escapes pruning."""
    log.warning("skipped the end of %s: %s", segment, error)
    if not isinstance(error, CutShort):
        _copy_once(segment, segment.with_name(f"{segment.name}.damaged"))


def _load_checkpoint(folder: Path, pipeline: Pipeline) -> tuple[int, float | None, dict[str, int]]:
    """Load the newest good one. Gives its segment, its time, and each pack's position."""
    for number, path in checkpoints(folder).items():
        try:
            time_s = verify(path)
        except Damaged as error:
            set_aside(path, error)
            continue
        positions, holds = {}, True
        for pack in read_packs(path):
            try:
                holds &= pipeline.load(pack.state)
            except UserError as error:
                raise UserError(f"cannot load pack {pack.name!r} from {path}: {error}") from None
            positions[pack.name] = pack.position
        if not holds:
            _keep(path)
        return number, time_s, positions
    return 0, None, {}


def _keep(checkpoint: Path) -> None:
    """So that one start with the wrong flags does not cost months of learning."""
    copy = checkpoint.with_name(f"{checkpoint.name}.kept")
    log.warning("the cells' settings have changed, so some of what was learned is dropped")
    if _copy_once(checkpoint, copy):
        log.warning("the state from before is kept as %s", copy)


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
