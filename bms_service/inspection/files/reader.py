"""The way in to every table and recording. The format is told from the content."""

import contextlib
import functools
import logging
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import TypeVar

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files import recordings, reshape
from bms_service.inspection.files.account import Account, listed
from bms_service.inspection.files.batch import FileBatch, OpenFile, Recorded
from bms_service.inspection.files.header import find_header
from bms_service.inspection.files.history import (
    HistoryHeader,
    HistoryJoiner,
    find_history,
    find_one_sensor,
)
from bms_service.inspection.files.inputs import Input, find_inputs, named_errors
from bms_service.inspection.files.logs import MAX_HELD_SAMPLES, gather
from bms_service.inspection.files.options import Flags, TableOptions, Unclear
from bms_service.inspection.files.order import Sequel
from bms_service.inspection.files.sign import with_sign
from bms_service.inspection.files.table import Table
from bms_service.inspection.files.text import Progress, Text, read_text
from bms_service.inspection.files.trial import first_samples, with_tried_advice
from bms_service.inspection.files.unpack import packed_kind
from bms_service.telemetry.log import Log
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.times import UNIX_FROM_S
from bms_service.telemetry.wire.decoder import Decoder

__all__ = ["DEFAULTS", "TableOptions", "read_batches", "read_logs", "read_messages"]

log = logging.getLogger(__name__)

DEFAULTS = TableOptions()

Item = TypeVar("Item")


def read_batches(
    paths: Path | Sequence[Path],
    decoder: Decoder,
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    account: Account | None = None,
) -> Iterator[FileBatch]:
    """The samples of files or folders, as one log, numbered by the decoder's roster.

    Skipped rows go to the decoder's rejections.
    """
    files, account = [paths] if isinstance(paths, Path) else paths, account or Account()

    def reread(flags: Flags) -> tuple[Samples, Roster]:
        reader = _Reader(decoder.afresh(), options.plus(flags), Account())
        return first_samples(reader.batches(files), reader.decoder)

    if all(path.is_file() or path.is_dir() for path in files):  # A pipe can be read only once.
        account.reread = reread
    try:
        yield from _Reader(decoder, options, account).batches(files, progress)
    except Unclear as error:
        raise with_tried_advice(error, account) from None


def read_messages(
    path: Path,
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    rejections: Rejections | None = None,
) -> Iterator[Recorded] | None:
    """A recording's messages, or None if the path is anything else."""
    if path.is_dir() or packed_kind(path):
        return None
    with named_errors(path):
        text = read_text(path, progress, may_repeat=bool(options.period_s))
    messages = recordings.messages_in(text, rejections or Rejections(), options.period_s)
    return _named(path, messages) if messages else None


def read_logs(
    path: Path | Sequence[Path],
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    decoder: Decoder | None = None,
    account: Account | None = None,
    most: int = MAX_HELD_SAMPLES,
) -> list[Log]:
    """All of it in memory, one log for each cell. Skipped rows are logged."""
    decoder = decoder or Decoder(Roster(), Rejections())
    first = path if isinstance(path, Path) else path[0]
    account = account or Account()
    found = gather(read_batches(path, decoder, options, progress, account), account, most)
    for line in decoder.rejections.news():
        log.warning("%s: %s", first, line)
    if not found:
        raise UserError(f"{first} holds no usable sample. `bms check {first}` may say why.")
    logs = []
    for cell, (time_s, voltage_v, current_a, temperature_c, soc_ref) in found.items():
        name = first.name + f" {'/'.join(decoder.roster.names[cell])}" * (len(found) > 1)
        reference = soc_ref if np.isfinite(soc_ref).any() else None
        logs.append(Log(name, time_s, voltage_v, current_a, temperature_c, reference))
    return logs


class _Reader:
    def __init__(self, decoder: Decoder, options: TableOptions, account: Account) -> None:
        self.decoder, self.options, self.account = decoder, options, account

    def batches(
        self, paths: Sequence[Path], progress: Progress | None = None
    ) -> Iterator[FileBatch]:
        inverted = self.options.invert_current
        with contextlib.ExitStack() as stack:
            files = self._files(paths, progress, stack)
            for convention, alike in groupby(files, lambda file: file.convention):
                batches: Iterator[FileBatch] = (batch for file in alike for batch in file.batches)
                if convention:
                    batches = with_sign(batches, convention, inverted, self.decoder, self.account)
                for batch in batches:
                    if inverted:
                        batch.samples["current_a"] = 0.0 - batch.samples["current_a"]
                    self.account.totals.add(batch.samples)
                    yield batch

    def _files(
        self, paths: Sequence[Path], progress: Progress | None, stack: contextlib.ExitStack
    ) -> Iterator[OpenFile]:
        """Each file in turn, opened only when the one before it has been read."""
        skipped: list[UserError] = []
        inputs = find_inputs(paths, self.options, stack, skipped)
        if joined := self._joined(inputs):
            yield joined
            return
        inputs, dates = self._in_order(inputs, skipped)
        if not inputs:
            raise skipped[0]
        for cause in skipped:
            self.account.warn(f"Left out {cause}")
        sequel, done = Sequel(self.account), 0
        for each in inputs:
            told = functools.partial(_tell, progress, done) if progress and each.size else None
            file = self._open(each, dates, told)
            follows = len(inputs) > 1 and file.convention
            yield file._replace(batches=sequel.follow(file)) if follows else file
            done += each.size

    def _joined(self, inputs: list[Input]) -> OpenFile | None:
        """Several files as one table, if each holds sensors' own rows and no whole samples."""
        if len(inputs) < 2 or not all(each.path.is_file() for each in inputs):
            return None
        headers, unreadable = {}, []
        for each in inputs:
            try:
                if not (header := self._history_in(each)):
                    return None
                headers[each] = header
            except UserError as error:
                if not each.is_optional:
                    return None
                unreadable.append(f"{each.name}: {error}")
        if len(headers) < 2:
            return None
        for cause in unreadable:
            self.account.warn(f"Left out {cause}")
        files = [(header, self._table_blocks(each)) for each, header in headers.items()]
        joiner = HistoryJoiner(files, self.decoder.rejections, self.options, self.account)
        with named_errors(name := listed(each.name for each in headers)):
            return self._history(name, joiner)

    def _history_in(self, file: Input) -> HistoryHeader | None:
        """None for a recording or a whole table. Raises if it is none of the three."""
        text = read_text(file.path)
        if recordings.messages_in(text, Rejections(), None):
            return None
        head = reshape.as_table(text, self.options).head
        try:
            if not (header := find_history(head)):
                find_header(head, self.options)
        except UserError:
            if not (header := find_one_sensor(head)):
                raise
        return header

    def _table_blocks(self, file: Input) -> Iterator[bytes]:
        yield from reshape.as_table(read_text(file.path), self.options).blocks()

    def _in_order(
        self, inputs: list[Input], skipped: list[UserError]
    ) -> tuple[list[Input], list[str]]:
        """The logs by their first times where those tell, and the dates that they hold together."""
        if len(inputs) < 2 or not all(each.path.is_file() for each in inputs):
            return inputs, []

        def look(each: Input, dates: list[str]) -> OpenFile:
            file = _Reader(self.decoder.afresh(), self.options, Account())._open(each, dates)
            start_s = file.start_s + np.nan_to_num(file.origin_s)
            return file._replace(batches=iter(()), start_s=start_s)

        found = {}
        for each in inputs:
            try:
                found[each] = look(each, [])
            except UserError as error:
                if not each.is_optional:
                    raise
                skipped.append(error)
        if dates := [text for file in found.values() for text in file.dates][:1000]:
            found = {each: look(each, dates) for each in found}
        starts_s = np.sort([file.start_s for file in found.values()])
        are_apart = np.all(np.diff(starts_s) > 60) and not any(f.is_clock for f in found.values())
        if np.all(starts_s > UNIX_FROM_S) or are_apart:
            return sorted(found, key=lambda each: found[each].start_s), dates
        return list(found), dates

    def _open(
        self, file: Input, dates: Sequence[str], progress: Progress | None = None
    ) -> OpenFile:
        options, rejections = self.options, self.decoder.rejections
        with named_errors(file.name):
            text = read_text(file.path, progress, may_repeat=bool(options.period_s))
            if messages := recordings.messages_in(text, rejections, options.period_s):
                return self._recording(file.name, text, messages)
            text = reshape.as_table(text, options)
            if header := find_history(text.head):
                joiner = HistoryJoiner([(header, text.blocks())], rejections, options, self.account)
                return self._history(file.name, joiner)
            table = Table(text, self.decoder, options, self.account, dates).open(file.name)
        return table._replace(batches=_named(file.name, table.batches))

    def _history(self, name: str, joiner: HistoryJoiner) -> OpenFile:
        text, options = joiner.table()
        table = Table(text, self.decoder, options, self.account).open(name)
        return table._replace(batches=_named(name, table.batches))

    def _recording(self, name: str, text: Text, messages: Iterator[Recorded]) -> OpenFile:
        from bms_service.inspection.recognition.recognise import with_known_bridges

        if self.options.columns:
            raise UserError(
                "a recording has no columns. Map its topics with [[sources]] in --config."
            )
        self.account.files[name] = "a recording of MQTT messages"
        reversal = ", reversed by --invert-current" * self.options.invert_current
        self.account.say("Sign", f"as each source has it{reversal}")
        first = list(recordings.messages_in(Text(text.head, iter(())), Rejections(), None) or ())
        batches = recordings.decode(messages, lambda: with_known_bridges(self.decoder, first))
        return OpenFile(
            name, _named(name, batches), None, first[0].arrival_s if first else math.nan
        )


def _tell(progress: Progress, before: int, done: int) -> None:
    progress(before + done)


def _named(name: object, items: Iterator[Item]) -> Iterator[Item]:
    with named_errors(name):
        yield from items
