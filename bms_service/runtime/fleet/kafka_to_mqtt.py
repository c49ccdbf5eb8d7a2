"""Carries the workers' estimates and events from Kafka back to MQTT, if that is asked for."""

import asyncio
import contextlib
import re
import time

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from bms_service.runtime.config import Config
from bms_service.runtime.fleet import kafka
from bms_service.runtime.mqtt.connection import Link

POLL_S = 0.05
BATCH = 1000
MAX_STATE_AGE_S = 60.0  # An older state would pass for a new one. Events are never too old.


class Returner:
    """Stands where the gateway's session has its publisher. A record's key is its MQTT topic."""

    def __init__(self, config: Config) -> None:
        self.link: Link | None = None
        level = "/[^/+#\x00-\x1f\x7f-\x9f]{1,128}"
        self._ours = re.compile(f"{re.escape(config.mqtt.prefix)}(?:{level}){{1,2}}/(state|events)")
        self._unconfirmed: list[Message] = []
        self._consumer: Consumer | None = None
        if config.fleet.return_estimates:
            own = {
                "group.id": f"{config.mqtt.client_id or config.fleet.name}-return",
                "auto.offset.reset": "earliest",
                "enable.auto.offset.store": False,
            }
            settings = kafka.CONSUMER_DEFAULTS | kafka.client_settings(config.fleet) | own
            self._consumer = Consumer(settings)
            self._consumer.subscribe([config.fleet.estimates_topic])

    def attach(self, link: Link) -> None:
        self.link = link

    async def publish_states(self, link: Link) -> None:
        while self._consumer:
            self._unconfirmed = self._unconfirmed or self._consumer.consume(BATCH, 0)
            has_more = len(self._unconfirmed) == BATCH
            if self._unconfirmed:
                await self.flush(link)
            await asyncio.sleep(0 if has_more else POLL_S)
        await asyncio.Future()

    async def publish_events(self, link: Link) -> None:
        """They come in the same topic as the states. The session ends if this returns."""
        await asyncio.Future()

    async def flush(self, link: Link) -> None:
        """A record's offset is kept only once the broker has it."""
        messages: dict[str, list[tuple[str, bytes]]] = {"state": [], "events": []}
        offsets = {}
        oldest_ms = 1000 * (time.time() - MAX_STATE_AGE_S)
        for record in self._unconfirmed:
            if record.error():
                continue
            offsets[record.topic(), record.partition()] = record.offset() + 1
            topic = (record.key() or b"").decode(errors="replace")
            ours = self._ours.fullmatch(topic)
            if ours and (ours[1] == "events" or record.timestamp()[1] >= oldest_ms):
                messages[ours[1]].append((topic, record.value() or b""))
        link.send(messages["state"])
        link.send(messages["events"], qos=1)
        await link.drain()
        self._unconfirmed = []
        if self._consumer and offsets:
            with contextlib.suppress(KafkaException):  # The partition has moved on.
                places = [TopicPartition(*where, offset) for where, offset in offsets.items()]
                self._consumer.store_offsets(offsets=places)

    def close(self) -> None:
        if self._consumer:
            self._consumer.close()
