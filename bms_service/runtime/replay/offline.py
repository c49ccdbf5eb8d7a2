"""Run a file through the service's own pipeline, with no broker."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.inspection.diagnosis import JUDGED_SAMPLES
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import DEFAULT_CELL, DEFAULT_PACK, FileBatch
from bms_service.inspection.files.reader import DEFAULTS, TableOptions, read_batches
from bms_service.inspection.files.text import Progress
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Estimates, Event
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.compiling import compilation_announced
from bms_service.runtime.config import Config
from bms_service.runtime.pipelines import new_pipeline
from bms_service.runtime.replay.score import Score
from bms_service.storage.journal import Command, is_journal, read_entries
from bms_service.storage.recovery import obey
from bms_service.telemetry.log import Log
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples
from bms_service.telemetry.wire.decoder import Decoder

DATES_FROM_S = 1e9
"""Earlier times count from a logger's start."""

Watcher: TypeAlias = Callable[[Estimates, NDArray[np.float64] | None], object]
"""Takes each batch's estimates, one for each accepted sample, and their `soc_ref`."""


class Tally:
    """What a replay came to, in memory that does not grow with the file."""

    def __init__(self) -> None:
        self.accepted = 0
        self.score = Score()
        self.first: list[Samples] = []
        """The first `JUDGED_SAMPLES`, accepted or not."""
        self.events: Counter[str] = Counter()
        self.alarms: Counter[str] = Counter()
        """How often each was raised."""

    def count(self, events: Iterable[Event]) -> None:
        for event in events:
            self.events[event.event] += 1
            if event.event == "alarm_raised" and event.alarm:
                self.alarms[event.alarm] += 1


class Replayed(NamedTuple):
    """Everything that came of a log, in memory."""

    estimates: Estimates
    """One row for each accepted sample."""
    accepted: NDArray[np.bool_]
    """For each row of the log."""
    events: list[Event]
    pipeline: Pipeline


@contextlib.contextmanager
def open_pipeline(config: Config) -> Iterator[Pipeline]:
    with compilation_announced():
        pipeline = new_pipeline(config)
        for settings in config.every_setting():
            pipeline.prepare(settings)
        yield pipeline


def read_input(
    path: Path | Sequence[Path],
    config: Config,
    roster: Roster,
    rejections: Rejections,
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    account: Account | None = None,
) -> Iterator[FileBatch | Command]:
    """The samples of tables or recordings, or a journal's samples and commands."""
    paths = [path] if isinstance(path, Path) else path
    if journals := [each for each in paths if is_journal(each)]:
        if len(journals) < len(paths):
            raise UserError(f"{journals[0]} is a journal. Replay it with no other kind of file.")
        if options != DEFAULTS:
            raise UserError("a journal holds samples as they were decoded: drop the file options.")
        return _read_journals(journals, roster, account or Account())
    decoder = Decoder(roster, rejections, config.mqtt.prefix, config.sources)
    return read_batches(paths, decoder, options, progress, account)


def _read_journals(
    paths: list[Path], roster: Roster, account: Account
) -> Iterator[FileBatch | Command]:
    for path in paths:
        account.files[str(path)] = "the service's journal"
        for entry in read_entries(path, roster):
            if isinstance(entry, Command):
                yield entry
            else:
                account.totals.add(entry)
                yield FileBatch(entry, None)


def after_stored(
    batches: Iterable[FileBatch | Command], pipeline: Pipeline
) -> Iterator[FileBatch | Command]:
    """Without the dated samples from before each cell's stored state, which would undo it."""
    estimates, stored_s = pipeline.estimates(), np.full(len(pipeline.roster) + 1, np.nan)
    stored_s[estimates["cell"]] = estimates["time_s"]
    for batch in batches:
        if isinstance(batch, FileBatch):
            time_s, cells = batch.samples["time_s"], batch.samples["cell"]
            old = (time_s > DATES_FROM_S) & (time_s <= stored_s.take(cells, mode="clip"))
            if count := int(old.sum()):
                pipeline.rejections.add("duplicate", "the stored state is from a later time", count)
                batch = batch.take(~old)
        yield batch


def replay(
    batches: Iterable[FileBatch | Command], pipeline: Pipeline, watchers: Sequence[Watcher] = ()
) -> Tally:
    tally = Tally()
    now_s, seen = None, 0
    for batch in batches:
        if isinstance(batch, Command):
            obey(pipeline, batch)
            continue
        samples, soc_ref = batch
        if not len(samples):
            continue
        if seen < JUDGED_SAMPLES:
            tally.first.append(samples[: JUDGED_SAMPLES - seen].copy())
            seen += len(samples)
        every_sample = bool(watchers) or soc_ref is not None
        stepped = pipeline.step(samples, every_sample, outlook=bool(watchers))
        tally.accepted += int(np.count_nonzero(stepped.accepted))
        tally.count(stepped.events)
        if soc_ref is not None:
            soc_ref = soc_ref[stepped.accepted]
            tally.score.add(stepped.estimates, soc_ref)
        for watch in watchers:
            watch(stepped.estimates, soc_ref)
        if stepped.accepted.any():
            now_s = float(samples["arrival_s"][stepped.accepted][-1])
    if now_s is not None:
        tally.count(pipeline.expire(now_s))
    return tally


def replay_log(log: Log, **settings: Any) -> Replayed:
    """What `bms replay --out` gives for one cell's log. The keywords are `CellSettings`."""
    with open_pipeline(Config(cell=CellSettings(**settings))) as pipeline:
        samples = np.zeros(len(log.time_s), SAMPLE)
        samples["cell"] = pipeline.roster.enrol(DEFAULT_PACK, DEFAULT_CELL)
        samples["arrival_s"] = log.time_s
        for name in ("time_s", "voltage_v", "current_a", "temperature_c"):
            samples[name] = getattr(log, name)
        stepped = pipeline.step(samples, every_sample=True)
    return Replayed(stepped.estimates, stepped.accepted, stepped.events, pipeline)
