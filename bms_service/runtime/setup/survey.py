"""A look at a file or at live traffic: the sources in it, and some of each cell's samples."""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from bms_service.runtime.config import Config
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.replay.offline import read_input
from bms_service.storage.journal import is_journal
from bms_service.telemetry.files.batch import Batch, Message
from bms_service.telemetry.files.reader import TableOptions, read_messages
from bms_service.telemetry.files.text import Progress
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import RETAINED, SAMPLE, UNTIMED, Samples
from bms_service.telemetry.sources.recognise import guess, recognise, wake_up
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import MAX_TOPIC_LENGTH, Decoder
from bms_service.telemetry.wire.payload import MAX_PAYLOAD_BYTES

# Enough to judge by, in bounded memory.
MOST_MESSAGES = 200_000
MOST_BYTES = 64 << 20
MOST_SAMPLES = 1_000_000
_KEEPALIVE_CHECK_S = 1.0


@dataclass
class Survey:
    config: Config
    roster: Roster
    rejections: Rejections = field(default_factory=Rejections)
    traffic: dict[str, bytes] = field(default_factory=dict)
    """The longest payload of each topic: a failed reading makes a short one."""
    found: list[Source] = field(default_factory=list)
    """Sources for traffic that the configuration does not read."""
    samples: Samples = field(default_factory=lambda: np.zeros(0, SAMPLE))
    """The first `MOST_SAMPLES`."""
    total: int = 0
    listened_s: float | None = None

    @property
    def sources(self) -> tuple[Source, ...]:
        return (*self.config.sources, *self.found)

    def decoder(self, sources: Iterable[Source]) -> Decoder:
        """One with counts of its own."""
        roster = Roster(self.config.max_cells)
        return Decoder(roster, Rejections(), self.config.mqtt.prefix, tuple(sources))

    def look(self, messages: Iterable[Message]) -> None:
        size = 0
        for topic, payload, *_ in islice(messages, MOST_MESSAGES):
            known = self.traffic.get(topic)
            if len(topic) > MAX_TOPIC_LENGTH or len(payload) > MAX_PAYLOAD_BYTES:
                continue
            if known is None or len(payload) > len(known):
                self.traffic[topic] = payload
                if (size := size + len(topic) + len(payload)) > MOST_BYTES:
                    break
        decoder = self.decoder(self.config.sources)
        unread = {topic: data for topic, data in self.traffic.items() if not decoder.reads(topic)}
        devices = {source.device for source in self.config.sources}
        self.found = [source for source in recognise(unread) if source.device not in devices]
        if not self.found and len(unread) == len(self.traffic):
            own = f"{self.config.mqtt.prefix}/"
            ours = [t for t in unread if t.startswith(own) and t.endswith(("/state", "/events"))]
            self.found = guess({topic: unread[topic] for topic in unread.keys() - ours})

    def keep(self, batches: Iterable[Samples]) -> None:
        kept = [self.samples]
        for samples in batches:
            readings = [samples[name] for name in ("time_s", "voltage_v", "current_a")]
            finite = np.all(np.abs(readings) < 1e15, axis=0)
            old = samples["flags"] & (RETAINED | UNTIMED) == RETAINED | UNTIMED
            for reason, rows in (("non_finite", ~finite), ("retained", finite & old)):
                if rows.any():
                    example = "/".join(self.roster.names[samples["cell"][rows][0]])
                    self.rejections.add(reason, example, int(rows.sum()))
            usable = samples[finite & ~old]
            if self.total < MOST_SAMPLES:
                kept.append(usable[: MOST_SAMPLES - self.total])
            self.total += len(usable)
        self.samples = np.concatenate(kept)


def survey_file(
    path: Path, config: Config, options: TableOptions, progress: Progress | None = None
) -> Survey:
    survey = Survey(config, Roster(config.max_cells))
    # A pipe can be read only once, so it is taken as configured.
    if path.is_file() and not is_journal(path) and (messages := read_messages(path, options)):
        survey.look(messages)
    complete = config.model_copy(update={"sources": survey.sources})
    batches = read_input(path, complete, survey.roster, survey.rejections, options, progress)
    survey.keep(batch.samples for batch in batches if isinstance(batch, Batch))
    return survey


async def survey_broker(config: Config, duration_s: float) -> Survey:
    """Listen to everything. Publishes only the keepalives that a Victron device needs."""
    survey = Survey(config, Roster(config.max_cells))
    started_s = time.time()
    messages = await _listen(config, survey.decoder(config.sources), duration_s)
    survey.listened_s = time.time() - started_s
    survey.look(messages)
    decoder = Decoder(survey.roster, survey.rejections, config.mqtt.prefix, survey.sources)
    for message in messages:
        decoder.feed(*message)
    decoder.tick(time.time())
    decoder.finish()
    survey.keep([decoder.take()])
    return survey


async def _listen(config: Config, configured: Decoder, duration_s: float) -> list[Message]:
    messages: list[Message] = []
    size = 0
    async with connect(config.mqtt) as link:
        await link.subscribe(["#"], qos=0)
        woken: set[tuple[str, bytes]] = set()
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            link.send(configured.keepalives(time.time()))
            with contextlib.suppress(TimeoutError):
                batch = await asyncio.wait_for(link.receive(), min(left_s, _KEEPALIVE_CHECK_S))
                link.ack(batch)
                for item in batch:
                    flags = RETAINED if item.retain else 0
                    messages.append(Message(item.topic, item.payload, item.arrival_s, flags))
                    configured.feed(*messages[-1])
                    size += len(item.topic) + len(item.payload)
                    if (request := wake_up(item.topic)) and request not in woken:
                        woken.add(request)
                        link.send([request])
                configured.take()
            if len(messages) > MOST_MESSAGES or size > MOST_BYTES:
                break
    return messages
