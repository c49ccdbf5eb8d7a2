"""What goes out on MQTT, and when: states at their interval, events, and discovery."""

import asyncio
import collections
import time
from collections.abc import Iterable, Iterator

import numpy as np

from bms_service.outputs.home_assistant import discovery
from bms_service.outputs.payloads import Messages, cell_states, event_messages, pack_states
from bms_service.pipeline.alarms.table import BY_NAME
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event, Stepped
from bms_service.runtime.mqtt.connection import Link
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.quiet_log import QuietLog
from bms_service.telemetry.samples import Samples

MAX_WAITING_EVENTS = 50_000
"""Past this the oldest are dropped. A cell's state still lists its alarms."""
_SLICE = 256
"""Cells or events that are written before ingestion gets its turn."""
_DISCOVERY_SETTLES_S = 5.0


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
        self._discovered = 0
        self._states_due = asyncio.Event()
        self._events_due = asyncio.Event()

    def stepped(self, samples: Samples, stepped: Stepped) -> None:
        cells = samples["cell"][stepped.accepted].tolist()
        if self.link and self._settings.publish_interval_s == 0 and cells:
            prefix = self._settings.prefix
            self._send(self.link, cell_states(stepped.estimates, self._roster, prefix))
            self._send_packs(self.link, self._packs_of(cells))
            self.announce(stepped.events, published=cells)
            if self._undiscovered():
                self._states_due.set()
        else:
            self.changed(cells)
            self.announce(stepped.events)

    def changed(self, cells: Iterable[int]) -> None:
        self._changed.update(cells)
        if self._changed:
            self._states_due.set()

    def commanded(self, cell: int) -> None:
        self.changed([cell])

    def rediscover(self) -> None:
        self._discovered = 0
        self._states_due.set()

    def attach(self, link: Link) -> None:
        """States are neither retained nor confirmed, so a new connection gets them all again."""
        self.link = link
        self.rediscover()
        self.changed(self._pipeline.estimates()["cell"].tolist())

    async def publish_states(self, link: Link) -> None:
        while True:
            await self._states_due.wait()
            self._states_due.clear()
            began_s = time.monotonic()
            await self._send_discovery(link)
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
        for event in events:
            if event.alarm and event.event == "alarm_raised":
                name, advice = "/".join(self._roster.names[event.cell]), BY_NAME[event.alarm].advice
                self._quiet.say(f"alarm {event.alarm}", f"{name}: {event.alarm}. {advice}")

    def _send(self, link: Link, messages: Messages, qos: int = 0, retain: bool = False) -> None:
        # The embedded broker drops the whole connection for one such topic.
        if not self._settings.broker and (spaced := [t for t, _ in messages if " " in t]):
            fix = "the embedded broker allows no space in a topic: rename it, or use --broker"
            self._quiet.say("space", f"cannot publish {spaced[0]!r}: {fix}")
            messages = [message for message in messages if " " not in message[0]]
        link.send(messages, qos, retain)

    def _packs_of(self, cells: Iterable[int]) -> list[str]:
        names = self._roster.names
        return list(dict.fromkeys([names[cell][0] for cell in cells]))

    def _send_packs(self, link: Link, packs: list[str]) -> None:
        self._send(link, pack_states(self._pipeline, packs, self._settings.prefix))

    async def _send_states(self, link: Link) -> None:
        for packs in self._slices(self._packs_of(self._changed)):
            members = (cell for pack in packs for cell in self._roster.packs[pack])
            cells = [cell for cell in members if cell in self._changed]
            self._changed.difference_update(cells)
            if self._settings.cell_topics:
                estimates = self._pipeline.estimates(np.array(cells, np.int32))
                self._send(link, cell_states(estimates, self._roster, self._settings.prefix))
            self._send_packs(link, packs)
            await link.written()

    def _slices(self, packs: list[str]) -> Iterator[list[str]]:
        start = cells = 0
        for end, pack in enumerate(packs, 1):
            cells += len(self._roster.packs[pack])
            if cells >= _SLICE or end == len(packs):
                yield packs[start:end]
                start, cells = end, 0

    async def _send_events(self, link: Link) -> None:
        """At least once: a slice is forgotten only when the broker has confirmed it."""
        while self._unconfirmed or self._events:
            if not self._unconfirmed:
                count = min(_SLICE, len(self._events))
                self._unconfirmed = [self._events.popleft() for _ in range(count)]
            self._send(
                link, event_messages(self._unconfirmed, self._roster, self._settings.prefix), qos=1
            )
            await link.drain()
            self._unconfirmed = []

    def _undiscovered(self) -> range:
        return range(self._discovered, len(self._roster) if self._settings.home_assistant else 0)

    async def _send_discovery(self, link: Link) -> None:
        while cells := self._undiscovered()[: _SLICE // 8]:
            self._discovered = cells.stop
            prefix, cell_topics = self._settings.prefix, self._settings.cell_topics
            self._send(link, discovery(cells, self._roster, prefix, cell_topics), retain=True)
            # Home Assistant subscribes only now, and a slow source's next state is minutes away.
            asyncio.get_running_loop().call_later(_DISCOVERY_SETTLES_S, self.changed, cells)
            await link.written()
