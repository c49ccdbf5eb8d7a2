"""A live connection to a broker: it receives in batches, and acknowledges only when told to."""

import asyncio
import collections
import logging
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_QUEUE_SIZE, MQTTMessage, MQTTMessageInfo

from bms_service.errors import UserError
from bms_service.runtime.mqtt.client import Client
from bms_service.runtime.mqtt.message import Message
from bms_service.runtime.mqtt.topics import filter_fault, message_fault
from bms_service.runtime.quiet_log import Pace
from bms_service.runtime.tasks import first_of

log = logging.getLogger(__name__)

QUEUE_MESSAGES = 50_000
QUEUE_BYTES = 16 << 20
"""Past either, QoS 0 messages are dropped and counted, and QoS 1 waits in the broker."""
KEPT_BYTES = 1 << 20
"""The rest of a longer payload is dropped. The decoder's own limit is lower, so it refuses it."""
BATCH_MESSAGES = 1000
"""The most in one batch, so that the loop's other work gets its turn."""
IN_FLIGHT = 100
"""The most QoS 1 messages that are sent and not yet confirmed. The rest wait here."""
_REPLY_S = 60.0  # A reply may come behind a long backlog.


class BrokerError(UserError):
    """The broker cannot be reached, refused us, or went away."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused
        """It is our password or its certificate, so trying again is unlikely to help."""


class SubscriptionRefused(BrokerError):
    """Some filters were denied. The others hold, and the link can still be used."""

    def __init__(self, message: str, filters: Sequence[str]) -> None:
        super().__init__(message)
        self.filters = filters


class Link:
    """`connect` makes one. Once it is lost, each call that waits raises `BrokerError`."""

    def __init__(self, name: str, client: Client, embedded: bool = False) -> None:
        self.name = name
        self.behind = False
        """A backlog may be arriving, and none of it is dropped. A resumed session starts so."""
        self.dropped = 0
        """QoS 0 messages that found the queue full."""
        self.withheld = 0
        """Messages that were not sent, since the broker would refuse them."""
        self._client, self._embedded = client, embedded
        self._changed = asyncio.Event()
        self._queue: list[Message] = []
        self._queue_bytes = 0
        self._paused = False
        self._unsent: collections.deque[tuple[str, bytes, bool]] = collections.deque()
        self._unconfirmed: collections.deque[MQTTMessageInfo] = collections.deque()
        self._warnings = Pace()
        client.on_message, client.on_change = self._enqueue, self._wake

    @property
    def alive(self) -> bool:
        return self._client.alive

    @property
    def congested(self) -> bool:
        """Earlier output is still waiting for the network."""
        return self._client.congested()

    @property
    def taken_over(self) -> bool:
        """The broker said that another client has connected with this one's id."""
        return self._client.cause == "session taken over"

    # Receiving.

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        faults = {topic: filter_fault(topic, self._embedded) for topic in topics}
        if valid := [topic for topic, fault in faults.items() if not fault]:
            filters = [(topic, qos) for topic in valid]
            answers = await self._ask(self._client.session.subscribe(filters, timeout=_REPLY_S))
            for topic, answer in zip(valid, answers, strict=False):
                if answer.is_failure:
                    faults[topic] = f"{self.name} refused it, so check its ACL"
        if refused := [topic for topic, fault in faults.items() if fault]:
            named = ", ".join(repr(topic[:300]) for topic in refused[:5])
            raise SubscriptionRefused(f"cannot subscribe to {named}: {faults[refused[0]]}", refused)

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        # A filter that the broker would refuse cannot be among its subscriptions.
        if valid := [topic for topic in topics if not filter_fault(topic, self._embedded)]:
            await self._ask(self._client.session.unsubscribe(valid, timeout=_REPLY_S))

    @property
    def waiting(self) -> int:
        """Messages that have arrived and are not yet received."""
        return len(self._queue)

    async def receive(self) -> list[Message]:
        """The next messages, at least one. Pass them to `ack` once they are safe."""
        if self._queue:
            await asyncio.sleep(0)
        await self._until(lambda: bool(self._queue))
        return self.receive_nowait()

    def receive_nowait(self) -> list[Message]:
        """The next messages that have already arrived, if any."""
        batch = self._queue[:BATCH_MESSAGES]
        del self._queue[:BATCH_MESSAGES]
        self._queue_bytes = self._queue_bytes - _size(batch) if self._queue else 0
        if self._paused and not self._full():
            self._paused = False
            self._client.resume_reading()
        return batch

    async def linger(self, seconds: float) -> None:
        """Leave what arrives unread for a moment, so that it then comes as one batch."""
        self._client.pause_reading()
        try:
            await asyncio.sleep(seconds)
        finally:
            if not self._paused:
                self._client.resume_reading()

    def ack(self, messages: Iterable[Message]) -> None:
        """Tell the broker that it may forget these. It sends only so many without this."""
        for message in messages if self.alive else ():
            self._client.acknowledge(message.packet_id, message.qos)

    # Sending.

    def send(
        self, messages: Iterable[tuple[str, bytes]], qos: int = 0, retain: bool = False
    ) -> None:
        """Publish (topic, payload) pairs without waiting. Call `drain` every few thousand.

        A message that a broker would refuse is logged and left out.
        """
        valid = [(topic, data, retain) for topic, data in messages if self._allows(topic, data)]
        if qos:
            self._unsent += valid
            self._send_unsent()
        elif self.alive:
            for topic, data, _ in valid:
                self._client.publish(topic, data, 0, retain)
        if valid and self.alive:
            self._client.write()

    async def drain(self) -> None:
        """Wait until all that was sent is written and, at QoS 1, confirmed by the broker."""
        await self._until(lambda: not (self._unconfirmed or self._unsent))
        await self.written()

    async def written(self) -> None:
        """Give the loop a turn, and wait until all that was sent is with the network."""
        await asyncio.sleep(0)
        await self._until(lambda: self.alive and not self.congested)

    # The rest.

    def _wake(self) -> None:
        while self._unconfirmed and self._unconfirmed[0].is_published():
            self._unconfirmed.popleft()
        if self._unsent:
            self._send_unsent()
        self._changed.set()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if not self.alive:
                raise self._lost(self._client.cause)
            self._changed.clear()
            await self._changed.wait()

    async def _ask(self, request: Coroutine[Any, Any, Any]) -> Any:
        """The reply. aiomqtt alone would go on waiting for it after the connection is lost."""
        try:
            return await first_of(request, self._until(lambda: False))
        except aiomqtt.MqttError:
            raise self._lost("it does not reply" if self.alive else self._client.cause) from None

    def _lost(self, cause: str) -> BrokerError:
        return BrokerError(f"lost the connection to {self.name}{cause and f' ({cause})'}")

    def _enqueue(self, message: MQTTMessage) -> None:
        if self._full():
            if not (message.qos or self.behind):
                self.dropped += 1
                return
            self._paused = True
            self._client.pause_reading()
        try:
            topic = message.topic
        except UnicodeError:  # No bridge's, but it must still be acknowledged.
            topic = "\N{REPLACEMENT CHARACTER}"
        payload, flags = bytes(message.payload[:KEPT_BYTES]), (message.retain, message.dup)
        self._queue.append(Message(topic, payload, time.time(), message.qos, *flags, message.mid))
        self._queue_bytes += len(topic) + len(payload)

    def _full(self) -> bool:
        return len(self._queue) >= QUEUE_MESSAGES or self._queue_bytes >= QUEUE_BYTES

    def _allows(self, topic: str, payload: bytes) -> bool:
        if fault := message_fault(topic, payload, self._embedded):
            self.withheld += 1
            if self._warnings.allows(time.monotonic()):
                log.warning("cannot publish %r: %s", topic[:300], fault)
        return not fault

    def _send_unsent(self) -> None:
        window = min(IN_FLIGHT, getattr(self._client.limits, "ReceiveMaximum", IN_FLIGHT))
        while self._unsent and self.alive and len(self._unconfirmed) < window:
            topic, payload, retain = self._unsent[0]
            sent = self._client.publish(topic, payload, 1, retain)
            if sent.rc != MQTT_ERR_QUEUE_SIZE:  # Else its packet id is in use, so take the next.
                self._unsent.popleft()
                self._unconfirmed.append(sent)


def _size(messages: list[Message]) -> int:
    return sum([len(message.topic) + len(message.payload) for message in messages])
