"""The way in to every table and recording. The format is told from the content."""

import logging
import math
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from bms_service.errors import UserError
from bms_service.telemetry.files import history, recordings
from bms_service.telemetry.files.batch import Batch, Message
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.files.table import read_table
from bms_service.telemetry.files.text import BLOCK_BYTES, Progress, read_blocks
from bms_service.telemetry.log import Log
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import RETAINED, UNTIMED
from bms_service.telemetry.sources.recognise import recognise
from bms_service.telemetry.wire.decoder import Decoder

__all__ = ["Batch", "Message", "TableOptions", "read_batches", "read_logs", "read_messages"]

log = logging.getLogger(__name__)

BATCH_MESSAGES = 2048
DEFAULTS = TableOptions()


def read_batches(
    path: Path, decoder: Decoder, options: TableOptions = DEFAULTS, progress: Progress | None = None
) -> Iterator[Batch]:
    """The file's samples, numbered by the decoder's roster. Skipped rows go to its rejections."""
    head, rest = _open(path, progress)
    roster, rejections = decoder.roster, decoder.rejections
    line_format = recordings.recognise(head)
    if line_format:
        blocks = chain([head], rest)
        messages = recordings.read_recording(blocks, line_format, rejections, options.period_s)
        first = recordings.read_recording([head], line_format, Rejections(), None)
        batches = _decode(messages, _with_known_bridges(decoder, first), options)
    elif layout := history.recognise(head):
        batches = history.read_history(head, rest, layout, roster, rejections, options)
    else:
        batches = read_table(head, rest, roster, rejections, options)
    try:
        for batch in batches:
            if not line_format:
                decoder.correct(batch.samples)
            if options.invert_current:
                batch.samples["current_a"] = 0.0 - batch.samples["current_a"]
            yield batch
    except UserError as error:
        raise UserError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def read_messages(
    path: Path,
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    rejections: Rejections | None = None,
) -> Iterator[Message] | None:
    """A recording's messages, or None if the file is a table."""
    head, rest = _open(path, progress)
    if line_format := recordings.recognise(head):
        return recordings.read_recording(
            chain([head], rest), line_format, rejections or Rejections(), options.period_s
        )
    return None


def read_logs(
    path: Path,
    options: TableOptions = DEFAULTS,
    progress: Progress | None = None,
    decoder: Decoder | None = None,
) -> list[Log]:
    """The whole file, one log for each cell. Skipped rows are logged."""
    decoder = decoder or Decoder(Roster(), Rejections())
    batches = list(read_batches(path, decoder, options, progress))
    for line in decoder.rejections.news():
        log.warning("%s: %s", path, line)
    if not any(len(batch.samples) for batch in batches):
        raise UserError(f"{path} holds no usable sample. `bms check {path}` may say why.")
    samples = np.concatenate([batch.samples for batch in batches])
    references = [batch.soc_ref for batch in batches if batch.soc_ref is not None]
    soc_ref = np.concatenate(references) if references else np.full(len(samples), np.nan)
    usable = samples["flags"] & (RETAINED | UNTIMED) != RETAINED | UNTIMED
    names = ("time_s", "voltage_v", "current_a", "temperature_c")
    for name in names[:3]:
        usable &= np.isfinite(samples[name])
    cells = np.unique(samples["cell"][usable]).tolist()
    logs = []
    for cell in cells:
        rows = usable & (samples["cell"] == cell)
        name = f"{path.name} {'/'.join(decoder.roster.names[cell])}" if cells[1:] else path.name
        reference = soc_ref[rows] if np.isfinite(soc_ref[rows]).any() else None
        time_s, voltage_v, current_a, temperature_c = (samples[field][rows] for field in names)
        logs.append(Log(name, time_s, voltage_v, current_a, temperature_c, reference))
    return logs


def _open(path: Path, progress: Progress | None) -> tuple[bytes, Iterator[bytes]]:
    blocks = read_blocks(path, progress)
    head = b""
    while len(head) < BLOCK_BYTES / 2 and (block := next(blocks, b"")):
        head += block
    if not head.strip():
        raise UserError(f"{path} is empty. Give a table or a recording with samples in it.")
    return head, blocks


def _with_known_bridges(decoder: Decoder, first: Iterator[Message]) -> Decoder:
    """With nothing configured and nothing in our own format, use the presets that fit."""
    # The longest payload of each topic, as a failed reading makes a short one.
    traffic = {m.topic: m.payload for m in sorted(first, key=lambda m: len(m.payload))}
    if decoder.sources or any(map(decoder.reads, traffic)) or not (found := recognise(traffic)):
        return decoder
    names = ", ".join(f"{source.preset} {source.device!r}" for source in found[:10])
    log.info("reading it as %s; `bms check` prints that configuration", names)
    return Decoder(decoder.roster, decoder.rejections, decoder.prefix, found)


def _decode(
    messages: Iterator[Message], decoder: Decoder, options: TableOptions
) -> Iterator[Batch]:
    if options.columns:
        raise UserError("a recording has no columns. Map its topics with [[sources]] in --config.")
    has_clock = False
    while block := list(islice(messages, BATCH_MESSAGES)):
        for topic, payload, arrival_s, flags in block:
            timed = not math.isnan(arrival_s)
            has_clock |= timed
            decoder.feed(topic, payload, arrival_s if timed else 0.0, flags)
        yield _take(decoder, has_clock)
    decoder.finish()
    yield _take(decoder, has_clock)


def _take(decoder: Decoder, has_clock: bool) -> Batch:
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
    return Batch(samples, None)
