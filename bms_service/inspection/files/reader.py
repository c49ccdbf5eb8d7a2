"""The way in to every table and recording. The format is told from the content."""

import contextlib
import functools
import logging
import math
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from pathlib import Path
from typing import TypeVar

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files import formats, history, history_layout, recordings, reshape
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch, OpenFile, Recorded
from bms_service.inspection.files.inputs import Input, find_inputs, named_errors
from bms_service.inspection.files.logs import MAX_HELD_SAMPLES, gather
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.order import Sequel
from bms_service.inspection.files.sign import with_sign
from bms_service.inspection.files.table import Table
from bms_service.inspection.files.text import (
    BLOCK_BYTES,
    HEAD_BYTES,
    Progress,
    Text,
    read_blocks,
    split_block,
)
from bms_service.inspection.files.unpack import packed_kind
from bms_service.telemetry.log import Log
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import UNTIMED
from bms_service.telemetry.times import UNIX_FROM_S
from bms_service.telemetry.wire.decoder import Decoder

__all__ = ["FileBatch", "Recorded", "TableOptions", "read_batches", "read_logs", "read_messages"]

log = logging.getLogger(__name__)

BATCH_MESSAGES = 2048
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
    account = account or Account()

    def is_reversed(cell: int) -> bool:
        return decoder.corrections_of(*decoder.roster.names[cell]).current_gain < 0

    with contextlib.ExitStack() as stack:
        sources = _sources(
            [paths] if isinstance(paths, Path) else paths,
            decoder,
            options,
            progress,
            account,
            stack,
        )
        for convention, alike in groupby(sources, lambda source: source.convention):
            batches: Iterator[FileBatch] = (batch for source in alike for batch in source.batches)
            if convention:
                batches = with_sign(
                    batches, convention, options.invert_current, is_reversed, account
                )
            for batch in batches:
                if convention:
                    decoder.correct(batch.samples)
                if options.invert_current:
                    batch.samples["current_a"] = 0.0 - batch.samples["current_a"]
                account.totals.add(batch.samples)
                yield batch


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
        text = _read_text(path, options, progress)
    if not (line_format := recordings.recognise(text.head)):
        return None
    rejections = rejections or Rejections()
    return _named(
        path, recordings.read_recording(text.blocks(), line_format, rejections, options.period_s)
    )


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


def _sources(
    paths: Sequence[Path],
    decoder: Decoder,
    options: TableOptions,
    progress: Progress | None,
    account: Account,
    stack: contextlib.ExitStack,
) -> Iterator[OpenFile]:
    """Each file in turn, opened only when the one before it has been read."""
    skipped: list[str] = []
    inputs, dates = _in_order(
        find_inputs(paths, options, stack, skipped), decoder, options, skipped
    )
    if not inputs:
        raise UserError(skipped[0])
    for cause in skipped:
        account.warn(f"Left out {cause}")
    sequel, done = Sequel(account), 0
    for each in inputs:
        told = functools.partial(_tell, progress, done) if each.size else None
        source = _open(each, decoder, options, told, account, dates)
        is_joined = len(inputs) > 1 and source.convention
        yield source._replace(batches=sequel.follow(source)) if is_joined else source
        done += each.size


def _tell(progress: Progress | None, before: int, done: int) -> None:
    if progress:
        progress(before + done)


def _in_order(
    inputs: list[Input], decoder: Decoder, options: TableOptions, skipped: list[str]
) -> tuple[list[Input], list[str]]:
    """The logs by their first times where those tell, and the dates that they hold together."""
    if len(inputs) < 2 or not all(each.path.is_file() for each in inputs):
        return inputs, []

    def look(each: Input, dates: list[str]) -> tuple[float, bool, Sequence[str]]:
        trial = Decoder(Roster(), Rejections(), decoder.prefix, decoder.sources)
        source = _open(each, trial, options, None, Account(), dates)
        start_s = source.start_s + np.nan_to_num(source.origin_s)
        return start_s, source.is_clock, source.dates

    found = {}
    for each in inputs:
        try:
            found[each] = look(each, [])
        except UserError as error:
            if not each.is_optional:
                raise
            skipped.append(str(error))
    if dates := [text for *_, unclear in found.values() for text in unclear][:1000]:
        found = {each: look(each, dates) for each in found}
    starts_s = np.sort([start_s for start_s, *_ in found.values()])
    are_apart = np.all(np.diff(starts_s) > 60) and not any(seen[1] for seen in found.values())
    if np.all(starts_s > UNIX_FROM_S) or are_apart:
        return sorted(found, key=lambda each: found[each][0]), dates
    return list(found), dates


def _open(
    file: Input,
    decoder: Decoder,
    options: TableOptions,
    progress: Progress | None,
    account: Account,
    dates: Sequence[str],
) -> OpenFile:
    roster, rejections = decoder.roster, decoder.rejections
    with named_errors(file.name):
        text = _read_text(file.path, options, progress)
        if line_format := recordings.recognise(text.head):
            blocks, period_s = text.blocks(), options.period_s
            messages = recordings.read_recording(blocks, line_format, rejections, period_s)
            head = next(split_block(text.head, BLOCK_BYTES))
            first = list(recordings.read_recording([head], line_format, Rejections(), None))
            batches = _decode(messages, decoder, first, options)
            kind = "a recording of MQTT messages"
            source = OpenFile(file.name, batches, None, first[0].arrival_s if first else math.nan)
            reversal = ", reversed by --invert-current" * options.invert_current
            account.say("Sign", f"as each source has it{reversal}")
        elif layout := history_layout.recognise((text := reshape.as_table(text, options)).head):
            reader = history.HistoryReader(text, layout, roster, rejections, options, account)
            kind, source = layout.kind.name, reader.source(file.name)
        else:
            table = Table(text, roster, rejections, options, account, dates)
            known = table.header.format
            is_plain = known in (formats.PLAIN, formats.OWN)
            kind = text.origin if text.origin and is_plain else known.name
            source = table.source(file.name)
    account.files[file.name] = kind
    return source._replace(batches=_named(file.name, source.batches))


def _read_text(path: Path, options: TableOptions, progress: Progress | None) -> Text:
    if path.suffix.lower() == ".toml":
        raise UserError(
            "it is no log. Give a configuration as --config, or a profile as --profile."
        )
    text = Text.of(read_blocks(path, progress, may_repeat=bool(options.period_s)))
    if not text.head.strip():
        state = (
            "starts with over 2 MB of empty lines" if len(text.head) >= HEAD_BYTES else "is empty"
        )
        raise UserError(f"it {state}. Give a table or a recording with samples in it.")
    return text


def _named(name: object, items: Iterator[Item]) -> Iterator[Item]:
    with named_errors(name):
        yield from items


def _with_known_bridges(decoder: Decoder, first: list[Recorded]) -> Decoder:
    """With nothing configured and nothing in our own format, read what is recognised."""
    from bms_service.inspection.recognition.recognise import sources_for

    if decoder.sources or any(map(decoder.reads, {message.topic for message in first})):
        return decoder
    found = sources_for(first, decoder.prefix)
    return Decoder(decoder.roster, decoder.rejections, decoder.prefix, found) if found else decoder


def _decode(
    messages: Iterator[Recorded], decoder: Decoder, first: list[Recorded], options: TableOptions
) -> Iterator[FileBatch]:
    if options.columns:
        raise UserError("a recording has no columns. Map its topics with [[sources]] in --config.")
    decoder, has_clock = _with_known_bridges(decoder, first), False
    while block := list(islice(messages, BATCH_MESSAGES)):
        for topic, payload, arrival_s, flags in block:
            timed = not math.isnan(arrival_s)
            has_clock |= timed
            decoder.feed(topic, payload, arrival_s if timed else 0.0, flags)
        yield _take(decoder, has_clock)
    decoder.finish()
    yield _take(decoder, has_clock)


def _take(decoder: Decoder, has_clock: bool) -> FileBatch:
    samples = decoder.take()
    if not has_clock:
        untimed = samples["flags"] & UNTIMED != 0
        if untimed.sum() > len(samples) / 2:
            raise UserError(
                "neither the recording nor its messages have times. Give the time between "
                "samples with --period-s, or record with `bms record`."
            )
        if untimed.any():
            decoder.rejections.add("malformed", "a message with no time", int(untimed.sum()))
        samples = samples[~untimed]
        samples["arrival_s"] = samples["time_s"]
    return FileBatch(samples, None)
