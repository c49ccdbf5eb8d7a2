"""Brings a new pipeline to where the last one stopped: a checkpoint, then the journal's rest."""

import contextlib
import logging
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_service.errors import UserError
from bms_service.pipeline.core import Pipeline
from bms_service.storage import journal
from bms_service.storage.checkpoint import checkpoints, read_packs, verify
from bms_service.storage.files import commit, set_aside
from bms_service.storage.journal import Command, CutShort, Damaged
from bms_service.storage.journal_writer import position, segment_of
from bms_service.storage.redelivery import Recent
from bms_service.telemetry.samples import Samples

log = logging.getLogger(__name__)

_LOOK_BACK_BYTES = 1 << 20
"""How much of the journal before the checkpoint is read, to recognise redeliveries."""


class Recovered(NamedTuple):
    checkpoint_time_s: float | None
    replayed: int
    """Entries that the checkpoint did not hold."""
    next_segment: int


def obey(pipeline: Pipeline, command: Command) -> None:
    if command.soc is None:
        pipeline.reset(command.cell)
    else:
        pipeline.set_soc(command.cell, command.soc)


def recover(folder: Path, pipeline: Pipeline, recent: Recent) -> Recovered:
    segments = journal.segments(folder / journal.FOLDER)
    last = max([0, *segments, *checkpoints(folder)])
    first, time_s, positions = _load_checkpoint(folder, pipeline)
    replayed = 0
    for number in _to_read(segments, first):
        # Packs are saved one by one while samples flow, so each has its own place to go on from.
        place = position(number)
        resume = np.zeros(0, np.int64)
        try:
            for entry in journal.read_segment(segments[number], pipeline.roster):
                recent.add(entry)
                if new := pipeline.roster.names[len(resume) :]:
                    places = [positions.get(pack, position(first)) for pack, _ in new]
                    resume = np.append(resume, places)
                replayed += _replay(pipeline, entry, resume - place)
                place += 1 if isinstance(entry, Command) else len(entry)
        except (Damaged, OSError) as error:
            if number >= first:
                _report(segments[number], error)
    last = max([last, *map(segment_of, positions.values())])
    return Recovered(time_s, replayed, last + 1)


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


def _to_read(segments: dict[int, Path], first: int) -> list[int]:
    numbers, looked_back = [], 0
    for number, path in reversed(segments.items()):
        if number < first:
            if looked_back > _LOOK_BACK_BYTES:
                break
            looked_back += path.stat().st_size
        numbers.append(number)
    return numbers[::-1]


def _replay(pipeline: Pipeline, entry: Samples | Command, held: np.ndarray) -> int:
    """Apply what is not yet held. `held` is, for each cell, how many entries from here on are."""
    if isinstance(entry, Command):
        if held[entry.cell] > 0:
            return 0
        obey(pipeline, entry)
        return 1
    samples = entry[np.arange(len(entry)) >= held[entry["cell"]]]
    if len(samples):
        pipeline.step(samples)
    return len(samples)
