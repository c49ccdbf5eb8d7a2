"""A live connection to a broker: it receives in batches, and acknowledges only when told to."""

import asyncio
import collections
import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Sequence
from typing import cast

from bms_service.errors import UserError
from bms_service.runtime.mqtt import packets
from bms_service.runtime.mqtt.packets import Message, Reply
from bms_service.runtime.mqtt.topics import filter_fault, message_fault
from bms_service.runtime.quiet_log import Pace

log = logging.getLogger(__name__)

QUEUE_MESSAGES = 50_000
QUEUE_BYTES = 16 << 20
"""Past either, QoS 0 messages are dropped and counted, and QoS 1 waits in the broker."""
BATCH_MESSAGES = 1000
"""The most in one batch, so that the loop's other work gets its turn."""
IN_FLIGHT = 100
"""The most QoS 1 messages that are sent and not yet confirmed. The rest wait here."""
KEEPALIVE_S = 30
PING_S = KEEPALIVE_S / 2
_UNANSWERED_PINGS = 3
_REPLY_S = 60.0  # A reply may come behind a long backlog.
_GOODBYE_S = 1.0


class BrokerError(UserError):
    """The broker cannot be reached, refused us, or went away."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused
        """It is our password or its certificate, so trying again is unlikely to help."""


class SubscriptionRefused(BrokerError):
    """A filter was denied. The link can still be used."""


class Link(asyncio.Protocol):
    """`connect` makes one. Once it is lost, each call that waits raises `BrokerError`."""

    def __init__(self, name: str, embedded: bool = False) -> None:
        self.name = name
        self.alive = False
        self.behind = False
        """A backlog may be arriving, and none of it is dropped. A resumed session starts so."""
        self.congested = False
        """Earlier output is still waiting for the network."""
        self.dropped = 0
        """QoS 0 messages that found the queue full."""
        self.withheld = 0
        """Messages that were not sent, since the broker would refuse them."""
        self._embedded = embedded
        self._transport: asyncio.Transport
        self._changed = asyncio.Event()
        self._error: Exception | None = None
        self._return_code: int | None = None
        self._splitter = packets.Splitter()
        self._queue: list[Message] = []
        self._queue_bytes = 0
        self._paused = False
        self._last_id = 0
        self._answers: dict[int, bytes | None] = {}
        self._unsent: collections.deque[tuple[str, bytes, bool]] = collections.deque()
        self._unconfirmed: set[int] = set()
        self._pinger: asyncio.TimerHandle | None = None
        self._pings = 0
        self._warnings = Pace()

    # Opening and closing.

    async def log_in(self, connect_packet: bytes) -> int:
        """Gives CONNACK's return code. Raises OSError if none comes."""
        self._write(connect_packet)
        with contextlib.suppress(BrokerError):
            await self._until(lambda: self._return_code is not None)
        if self._return_code is None:
            raise ConnectionError(self._error or "it hung up")
        self._ping_later()
        return self._return_code

    async def close(self) -> None:
        """Say goodbye, which cancels the last will, and let the broker read up to there."""
        try:
            if self._return_code == 0:
                self._write(packets.DISCONNECT)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_GOODBYE_S):
                        await self._until(lambda: not self.alive)
        finally:
            self._abort(None)

    # Receiving.

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        for topic in topics:
            if fault := filter_fault(topic, self._embedded):
                raise SubscriptionRefused(f"cannot subscribe to {topic[:300]!r}: {fault}")
        packet_id = self._new_id()
        codes = await self._ask(packet_id, packets.subscribe_packet(packet_id, topics, qos))
        for topic, code in zip(topics, codes, strict=False):
            if code == packets.SUBSCRIPTION_REFUSED:
                raise SubscriptionRefused(
                    f"{self.name} refused a subscription to {topic}: check its ACL"
                )

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        # A filter that the broker would refuse cannot be among its subscriptions.
        if valid := [topic for topic in topics if not filter_fault(topic, self._embedded)]:
            packet_id = self._new_id()
            await self._ask(packet_id, packets.unsubscribe_packet(packet_id, valid))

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
        if self._paused and self.alive and not self._full():
            self._paused = False
            self._transport.resume_reading()
        return batch

    def ack(self, messages: Iterable[Message]) -> None:
        """Tell the broker that it may forget these. It sends only so many without this."""
        self._write(packets.ack_packets(messages))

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
        else:
            self._write(b"".join([packets.publish_packet(*message) for message in valid]))

    async def drain(self) -> None:
        """Wait until all that was sent is written and, at QoS 1, confirmed by the broker."""
        await self._until(lambda: not self._unconfirmed)
        await self.written()

    async def written(self) -> None:
        """Give the loop a turn, and wait until all that was sent is with the network."""
        await asyncio.sleep(0)
        await self._until(lambda: self.alive and not self.congested)

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(high=1, low=0)  # Any unsent output is congestion.
        self.alive = True

    def data_received(self, data: bytes) -> None:
        try:
            messages, replies = self._splitter.split(data, time.time())
        except ValueError as error:
            self._abort(error)
            return
        self._pings = 0
        for reply in replies:
            self._note(reply)
        if self._unsent:
            self._send_unsent()
        if messages:
            self._enqueue(messages)
        self._changed.set()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.alive = False
        self._error = self._error or exc
        if self._pinger:
            self._pinger.cancel()
        self._changed.set()

    # The rest.

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            if not self.alive:
                cause = f" ({self._error})" if self._error else ""
                raise BrokerError(f"lost the connection to {self.name}{cause}")
            self._changed.clear()
            await self._changed.wait()

    async def _ask(self, packet_id: int, packet: bytes) -> bytes:
        """Send a request, and give what follows the packet id in its reply."""
        self._answers[packet_id] = None
        self._write(packet)
        try:
            async with asyncio.timeout(_REPLY_S):
                await self._until(lambda: self._answers[packet_id] is not None)
            return self._answers[packet_id] or b""
        except TimeoutError:
            raise BrokerError(f"lost the connection to {self.name} (it does not reply)") from None
        finally:
            del self._answers[packet_id]

    def _note(self, reply: Reply) -> None:
        kind, body = reply
        packet_id = int.from_bytes(body[:2])
        if kind == packets.PUBACK:
            self._unconfirmed.discard(packet_id)
        elif kind in (packets.SUBACK, packets.UNSUBACK) and packet_id in self._answers:
            self._answers[packet_id] = body[2:]
        elif kind == packets.CONNACK and len(body) == 2:
            session_present, self._return_code = body
            self.behind = bool(session_present)

    def _enqueue(self, messages: list[Message]) -> None:
        if self._full():
            kept = [message for message in messages if message.qos or self.behind]
            self.dropped += len(messages) - len(kept)
            messages = kept
            if kept and self.alive and not self._paused:
                self._paused = True
                self._transport.pause_reading()
        self._queue += messages
        self._queue_bytes += _size(messages)

    def _full(self) -> bool:
        return len(self._queue) >= QUEUE_MESSAGES or self._queue_bytes >= QUEUE_BYTES

    def _allows(self, topic: str, payload: bytes) -> bool:
        if fault := message_fault(topic, payload, self._embedded):
            self.withheld += 1
            if self._warnings.allows(time.monotonic()):
                log.warning("cannot publish %r: %s", topic[:300], fault)
        return not fault

    def _send_unsent(self) -> None:
        batch = []
        while self._unsent and len(self._unconfirmed) < IN_FLIGHT:
            self._unconfirmed.add(packet_id := self._new_id())
            batch.append(packets.publish_packet(*self._unsent.popleft(), packet_id))
        self._write(b"".join(batch))

    def _new_id(self) -> int:
        while True:
            self._last_id = self._last_id % 0xFFFF + 1
            if self._last_id not in self._unconfirmed and self._last_id not in self._answers:
                return self._last_id

    def _write(self, data: bytes) -> None:
        if data and self.alive and not self._transport.is_closing():
            self._transport.write(data)

    def _ping_later(self) -> None:
        if self.alive:
            self._pinger = asyncio.get_running_loop().call_later(PING_S, self._ping)

    def _ping(self) -> None:
        # Pings are counted and not timed, so that a pause of this process is not blamed on it.
        if self._pings >= _UNANSWERED_PINGS:
            self._abort(TimeoutError("it does not answer pings"))
            return
        if not self._paused:
            self._pings += 1
        self._write(packets.PINGREQ)
        self._ping_later()

    def _abort(self, error: Exception | None) -> None:
        """Close the socket. Unless a goodbye went first, the broker sends the last will."""
        if self.alive:
            self._transport.abort()
            self.connection_lost(error)


def _size(messages: list[Message]) -> int:
    return sum([len(message.topic) + len(message.payload) for message in messages])
