"""What goes out on MQTT, and when: states at their interval, and events."""

import asyncio
import collections
import time
from collections.abc import Iterable

import numpy as np

from bms_service.outputs.payloads import cell_states, event_messages, pack_states
from bms_service.pipeline.alarms.table import BY_NAME
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event, Stepped
from bms_service.runtime.daemon.home_assistant import HomeAssistant
from bms_service.runtime.daemon.victron import publish_to_victron
from bms_service.runtime.mqtt.connection import Link
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.quiet_log import QuietLog
from bms_service.runtime.tasks import first_of
from bms_service.telemetry.samples import Samples

MAX_WAITING_EVENTS = 50_000
"""Past this the oldest are dropped. A cell's state still lists its alarms."""
_GROUP = 256
"""Cells or events that are written before ingestion gets its turn."""


class Publisher:
    """Holds only which cells have changed, so a slow broker costs no memory and gets the newest."""

    def __init__(self, settings: MqttSettings, pipeline: Pipeline, quiet: QuietLog) -> None:
        self.link: Link | None = None
        self.wants_every_sample = settings.publish_interval_s == 0 and settings.cell_topics
        self._settings = settings
        self._pipeline = pipeline
        self._roster = pipeline.roster
        self._quiet = quiet
        self._changed: set[int] = set()
        self._events: collections.deque[Event] = collections.deque(maxlen=MAX_WAITING_EVENTS)
        self._unconfirmed: list[Event] = []
        self._home_assistant = (
            HomeAssistant(settings, pipeline) if settings.home_assistant else None
        )
        self._states_due = asyncio.Event()
        self._events_due = asyncio.Event()

    def stepped(self, samples: Samples, stepped: Stepped) -> None:
        cells = samples["cell"][stepped.accepted].tolist()
        if self.link and self._settings.publish_interval_s == 0 and cells:
            packs = self._roster.packs_of(cells)
            banks = self._pipeline.batteries.banks_of(packs)
            self.link.send(cell_states(stepped.estimates, self._roster, self._settings.prefix))
            self._send_summaries(self.link, self._own_topic(packs) + banks)
            self.announce(stepped.events, published=cells)
            if self._home_assistant:
                self._home_assistant.changed(packs)
        else:
            self.changed(cells)
            self.announce(stepped.events)

    def changed(self, cells: Iterable[int]) -> None:
        self._changed.update(cells)
        if self._changed:
            self._states_due.set()

    def commanded(self, cell: int) -> None:
        """A command has changed the cell, or removed it."""
        self.changed([cell])
        if self._home_assistant:
            self._home_assistant.changed(self._roster.packs_of([cell]), urgent=True)

    def rediscover(self) -> None:
        if self._home_assistant:
            self._home_assistant.rediscover()

    def attach(self, link: Link) -> None:
        """States are neither retained nor confirmed, so a new connection gets them all again."""
        self.link = link
        self.rediscover()
        self.changed(self._pipeline.estimates()["cell"].tolist())

    async def publish_states(self, link: Link) -> None:
        senders = [self._at_interval(link)]
        if self._home_assistant:
            senders.append(self._home_assistant.publish(link))
        if self._settings.victron:
            senders.append(publish_to_victron(link, self._pipeline, self._settings.prefix))
        await first_of(*senders)

    async def _at_interval(self, link: Link) -> None:
        while True:
            await self._states_due.wait()
            self._states_due.clear()
            began_s = time.monotonic()
            if self._changed:
                await self._send_states(link)
                await asyncio.sleep(began_s + self._settings.publish_interval_s - time.monotonic())

    async def publish_events(self, link: Link) -> None:
        while True:
            await self._send_events(link)
            await self._events_due.wait()
            self._events_due.clear()

    async def flush(self, link: Link) -> None:
        """Send what is waiting, without regard to the interval."""
        await self._send_states(link)
        await self._send_events(link)

    def announce(self, events: list[Event], published: Iterable[int] = ()) -> None:
        """Queue the events, and the states of their cells unless those are just `published`."""
        if not events:
            return
        if len(self._events) + len(events) > MAX_WAITING_EVENTS:
            self._quiet.say("events", "the broker is not taking events, so the oldest are dropped")
        self._events.extend(events)
        self._events_due.set()
        self.changed({event.cell for event in events}.difference(published))
        if self._home_assistant:
            alarmed = self._roster.packs_of(event.cell for event in events if event.alarm)
            self._home_assistant.changed(alarmed, urgent=True)
        for event in events:
            if event.alarm and event.event == "alarm_raised":
                name, advice = "/".join(self._roster.names[event.cell]), BY_NAME[event.alarm].advice
                self._quiet.say(f"alarm {event.alarm}", f"{name}: {event.alarm}. {advice}")

    def _send_summaries(self, link: Link, names: list[str]) -> None:
        link.send(pack_states(self._pipeline, names, self._settings.prefix))

    def _own_topic(self, packs: list[str]) -> list[str]:
        """The packs, less any that is gone or whose name a bank has taken."""
        banks = self._pipeline.batteries.banks
        for name in banks.keys() & packs:
            fix = "rename the bank in [banks]"
            self._quiet.say("bank", f"the bank {name!r} hides the pack of that name: {fix}")
        return [pack for pack in packs if pack in self._roster.packs and pack not in banks]

    async def _send_states(self, link: Link) -> None:
        changed = self._roster.packs_of(self._changed)
        if self._home_assistant:
            self._home_assistant.changed(changed)
        for packs in self._roster.in_groups(changed, _GROUP):
            members = (cell for pack in packs for cell in self._roster.packs.get(pack, ()))
            cells = [cell for cell in members if cell in self._changed]
            self._changed.difference_update(cells)
            if self._settings.cell_topics:
                estimates = self._pipeline.estimates(np.array(cells, np.int32))
                link.send(cell_states(estimates, self._roster, self._settings.prefix))
            self._send_summaries(link, self._own_topic(packs))
            await link.written()
        self._changed -= self._roster.removed
        if banks := self._pipeline.batteries.banks_of(changed):
            self._send_summaries(link, banks)

    async def _send_events(self, link: Link) -> None:
        """At least once: a group is forgotten only when the broker has confirmed it."""
        while self._unconfirmed or self._events:
            if not self._unconfirmed:
                count = min(_GROUP, len(self._events))
                self._unconfirmed = [self._events.popleft() for _ in range(count)]
            link.send(event_messages(self._unconfirmed, self._roster, self._settings.prefix), qos=1)
            await link.drain()
            self._unconfirmed = []
