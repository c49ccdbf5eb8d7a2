"""Receiving while the kernels compile: samples go to the journal, and the restore replays them.

The session with the broker goes on unbroken, since samples that carry no time would be rejected
as a backlog after a reconnection.
"""

import asyncio

from bms_service.errors import UserError
from bms_service.pipeline.results import Event
from bms_service.runtime.config import Config
from bms_service.runtime.daemon.intake import Intake, Reception
from bms_service.runtime.daemon.publisher import Publisher
from bms_service.runtime.mqtt.connection import Link
from bms_service.runtime.mqtt.message import Message
from bms_service.runtime.quiet_log import QuietLog
from bms_service.storage.early_journal import EarlyJournal
from bms_service.storage.journal import Command
from bms_service.telemetry.samples import RETAINED, Samples
from bms_service.telemetry.wire.decoder import Decoder

_REMEMBERED_TOPICS = 4096
_REMEMBERED_BYTES = 4096  # Of one payload.


class _JournalOnly(Reception):
    def __init__(self, config: Config, journal: EarlyJournal, quiet: QuietLog) -> None:
        super().__init__(config, journal.roster, journal.rejections, journal.recent, quiet)
        self.kept = 0
        self._journal = journal

    def _process(self, samples: Samples) -> None:
        if self._journal.record(samples):
            self.kept += len(samples)

    def _obey(self, command: Command) -> None:
        self._journal.record(command)


class FirstStart:
    """Stands in for the session's intake and publisher, and after `hand_over` passes all on."""

    def __init__(
        self,
        config: Config,
        journal: EarlyJournal,
        intake: Intake,
        publisher: Publisher,
        quiet: QuietLog,
    ) -> None:
        self.journal = journal
        self._early = _JournalOnly(config, journal, quiet)
        self._intake, self._publisher = intake, publisher
        self._reception: Reception = self._early
        self.decoder: Decoder = self._early.decoder
        self._link: Link | None = None
        self._latest: dict[str, Message] = {}
        self._handed_over = asyncio.Event()

    @property
    def kept(self) -> int:
        return self._early.kept

    def hand_over(self, events: list[Event]) -> None:
        """Call it straight after the restore, before the event loop has another turn."""
        intake = self._intake
        intake.connected()
        # Sources that send on change will not repeat what only the first decoder has heard.
        counts = dict(intake.decoder.rejections.counts)
        for message in self._latest.values():
            flags = RETAINED if message.retain else 0
            intake.decoder.feed(message.topic, message.payload, message.arrival_s, flags)
        intake.decoder.take()
        intake.decoder.rejections.counts.update(counts)
        self._latest.clear()
        self._reception, self.decoder = intake, intake.decoder
        self._handed_over.set()
        self._publisher.announce(events)
        if self._link:
            self._publisher.attach(self._link)

    def subscriptions(self) -> list[str]:
        return self._reception.subscriptions()

    def connected(self) -> None:
        self._reception.connected()

    def take(self, messages: list[Message], backlog: bool) -> None:
        self._reception.take(messages, backlog)
        if self._handed_over.is_set():
            return
        if self.journal.trouble:  # Unacknowledged, they stay with the broker.
            raise UserError(f"samples cannot be kept while compiling: {self.journal.trouble}")
        for message in messages:
            self._latest.pop(message.topic, None)
            if len(self._latest) < _REMEMBERED_TOPICS and len(message.payload) < _REMEMBERED_BYTES:
                self._latest[message.topic] = message

    def tick(self, now_s: float, connected: bool) -> None:
        self._reception.tick(now_s, connected)

    @property
    def link(self) -> Link | None:
        return self._link

    @link.setter
    def link(self, link: Link | None) -> None:
        self._link = link
        if self._handed_over.is_set():
            self._publisher.link = link

    def attach(self, link: Link) -> None:
        self._link = link
        if self._handed_over.is_set():
            self._publisher.attach(link)

    async def publish_states(self, link: Link) -> None:
        await self._handed_over.wait()
        await self._publisher.publish_states(link)

    async def publish_events(self, link: Link) -> None:
        await self._handed_over.wait()
        await self._publisher.publish_events(link)

    async def flush(self, link: Link) -> None:
        if self._handed_over.is_set():
            await self._publisher.flush(link)
