"""Publish a file to a broker, at its own pace or a multiple of it."""

import asyncio
import logging
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch, Recorded
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.reader import read_messages
from bms_service.inspection.files.text import Progress
from bms_service.runtime.config import Config
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.replay.offline import read_input
from bms_service.storage.journal import Command, is_journal
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import UNTIMED
from bms_service.telemetry.wire.decoder import Decoder
from bms_service.telemetry.wire.encode import encode_samples

log = logging.getLogger(__name__)

Moment: TypeAlias = tuple[float, Iterable[tuple[str, bytes]]]
"""A time on the file's clock, and the (topic, payload) pairs to send then."""

WINDOW = 500  # Messages sent before waiting for the broker to confirm them.
CLOCK_STEP_S = 60.0  # A time this far back starts a new stretch; less is jitter between cells.
_PUBLISHABLE = re.compile("[^$+#\x00-\x1f\x7f-\x9f][^+#\x00-\x1f\x7f-\x9f]{0,8191}")


async def publish(
    path: Path | Sequence[Path],
    config: Config,
    options: TableOptions,
    speed: float,
    rejections: Rejections,
    progress: Progress | None = None,
    account: Account | None = None,
) -> int:
    """Send a recording as it is, or samples in our own format, at QoS 1. Returns the count."""
    paths = [path] if isinstance(path, Path) else path
    is_text = len(paths) == 1 and paths[0].is_file() and not is_journal(paths[0])
    messages = read_messages(paths[0], options, progress, rejections) if is_text else None
    if messages is None:
        roster = Roster(config.max_cells)
        entries = read_input(paths, config, roster, rejections, options, progress, account)
        moments = _samples(entries, roster, config, bool(speed))
    elif options.columns or options.invert_current:
        raise UserError("a recording is published as it is: drop --column and --invert-current.")
    else:
        moments = _recorded(messages, config, bool(speed), rejections)
    sent = 0
    latest_s, due_s = math.nan, 0.0
    async with connect(config.mqtt) as link:
        for time_s, pairs in moments:
            if time_s > latest_s and speed:
                due_s += (time_s - latest_s) / speed
                latest_s = time_s
                while (wait_s := due_s - time.monotonic()) > 0:
                    await link.drain()
                    await asyncio.sleep(min(due_s - time.monotonic(), wait_s, 1.0))
            elif not latest_s - time_s < CLOCK_STEP_S:
                latest_s, due_s = time_s, time.monotonic()
            waiting = iter(pairs)
            while some := list(islice(waiting, WINDOW - sent % WINDOW)):
                link.send(some, qos=1)
                sent += len(some)
                if sent % WINDOW == 0:
                    await link.drain()
        await link.drain()
    return sent


def _samples(
    entries: Iterable[FileBatch | Command], roster: Roster, config: Config, paced: bool
) -> Iterator[Moment]:
    for samples in (entry.samples for entry in entries if isinstance(entry, FileBatch)):
        cuts = np.flatnonzero(np.diff(samples["arrival_s"]) * paced) + 1
        for part in np.split(samples, cuts):
            if len(part):
                yield float(part["arrival_s"][0]), encode_samples(part, roster, config.mqtt.prefix)


def _recorded(
    messages: Iterable[Recorded], config: Config, paced: bool, rejections: Rejections
) -> Iterator[Moment]:
    # Old estimates would pass for new ones, and an old command would run again.
    ours = re.compile(rf"{re.escape(config.mqtt.prefix)}/(status|.+/(state|events|set))")
    decoder = Decoder(Roster(config.max_cells), Rejections(), config.mqtt.prefix, config.sources)
    time_s, left_out = math.nan, 0
    for topic, payload, arrival_s, _ in messages:
        if ours.fullmatch(topic):
            left_out += 1
        elif not _PUBLISHABLE.fullmatch(topic):
            rejections.add("bad_name", topic)
        else:
            if not math.isnan(arrival_s):
                time_s = arrival_s
            elif paced:
                time_s = _own_time_s(decoder, topic, payload, time_s)
            yield time_s, [(topic, payload)]
    if left_out:
        log.info("left out %d of the service's own estimates, events and commands", left_out)


def _own_time_s(decoder: Decoder, topic: str, payload: bytes, otherwise_s: float) -> float:
    decoder.feed(topic, payload, 0.0)
    samples = decoder.take()
    if not len(samples):
        return otherwise_s
    if samples["flags"][0] & UNTIMED:
        raise UserError("the recording has no times to pace it by. Give --period-s.")
    return float(samples["time_s"][0])
