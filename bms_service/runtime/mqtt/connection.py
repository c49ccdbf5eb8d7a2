"""One connection to a broker, with batched receiving and manual acknowledgement.

aiomqtt connects, subscribes and keeps alive. Everything that reaches past its public interface
into paho is in this file.
"""

import asyncio
import contextlib
import io
import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any, cast

import aiomqtt

from bms_service.errors import UserError
from bms_service.runtime.mqtt.packets import (
    PUBACK,
    Message,
    Splitter,
    ack_packets,
    publish_packets,
)
from bms_service.runtime.mqtt.settings import MqttSettings

QUEUE_MESSAGES = 50_000
QUEUE_BYTES = 16 << 20
"""Past either, QoS 0 messages are dropped and counted, and QoS 1 waits in the broker."""
BATCH_MESSAGES = 1000
"""The most in one batch, so that the loop's other work gets its turn."""
KEEPALIVE_S = 30
_REPLY_S = 60.0  # A reply may come behind a long backlog.
_READ_BYTES = 1 << 18
_TLS_RECORD_BYTES = 1 << 14
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)

# The libraries' own logs repeat, without a rate limit, what `BrokerError` reports.
_SILENT = logging.Logger("mqtt", logging.CRITICAL)


class BrokerError(UserError):
    """The broker cannot be reached, refused us, or went away."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.refused = refused
        """It is our password or its certificate, so trying again is unlikely to help."""


class Link:
    """A live connection. Once it is lost, each call that waits raises `BrokerError`."""

    def __init__(self, client: aiomqtt.Client, name: str) -> None:
        self.name = name
        self.behind = False
        """A backlog may be arriving, and none of it is dropped. A resumed session starts so."""
        self.dropped = 0
        """QoS 0 messages that found the queue full."""
        self._client = client
        self._loop = asyncio.get_running_loop()
        self._paho = cast(Any, client._client)
        self._splitter = Splitter()
        self._queue: list[Message] = []
        self._queue_bytes = 0
        self._paused = False
        self._unconfirmed: set[int] = set()
        self._arrived = asyncio.Event()
        self._confirmed = asyncio.Event()
        self._paho_read, self._paho.loop_read = self._paho.loop_read, self._read
        self._paho.on_publish = self._on_confirmed
        self._paho.on_socket_register_write = self._on_output
        client._disconnected.add_done_callback(self._on_lost)

    @property
    def alive(self) -> bool:
        return not self._client._disconnected.done()

    @property
    def waiting(self) -> int:
        """Messages that have arrived and are not yet received."""
        return len(self._queue)

    @property
    def congested(self) -> bool:
        """Earlier output is still waiting for the network."""
        return bool(self._paho.want_write())

    async def subscribe(self, topics: Sequence[str], qos: int = 1) -> None:
        with self._translated():
            codes: Any = await self._client.subscribe(
                [(topic, qos) for topic in topics], timeout=_REPLY_S
            )
        for topic, code in zip(topics, codes, strict=False):
            if code.is_failure:
                raise BrokerError(f"{self.name} refused a subscription to {topic}: check its ACL")

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        with self._translated():
            await self._client.unsubscribe(list(topics), timeout=_REPLY_S)

    async def receive(self) -> list[Message]:
        """The next messages, at least one. Pass them to `ack` once they are safe."""
        if self._queue:
            await asyncio.sleep(0)
        while not self._queue:
            self._check()
            self._arrived.clear()
            await self._arrived.wait()
        return self.receive_nowait()

    def receive_nowait(self) -> list[Message]:
        """The next messages that have already arrived, if any."""
        batch = self._queue[:BATCH_MESSAGES]
        del self._queue[:BATCH_MESSAGES]
        self._queue_bytes = self._queue_bytes - _size(batch) if self._queue else 0
        if self._paused and self.alive and not self._full():
            self._paused = False
            self._loop.add_reader(self._paho.socket().fileno(), self._read)
        return batch

    def ack(self, messages: Iterable[Message]) -> None:
        """Tell the broker that it may forget these. It sends only so many without this."""
        self._write(ack_packets(messages))

    def send(
        self, messages: Iterable[tuple[str, bytes]], qos: int = 0, retain: bool = False
    ) -> None:
        """Publish (topic, payload) pairs without waiting. Call `drain` every few thousand."""
        if not qos:
            self._write(publish_packets(messages, retain))
            return
        for topic, payload in messages:
            self._unconfirmed.add(self._paho.publish(topic, payload, qos, retain).mid)

    async def drain(self) -> None:
        """Wait until all that was sent is written and, at QoS 1, confirmed by the broker."""
        while self._unconfirmed:
            self._check()
            self._confirmed.clear()
            await self._confirmed.wait()
        await self.written()

    async def written(self) -> None:
        """Give the loop a turn, and wait until all that was sent is with the network."""
        await asyncio.sleep(0)
        while self.congested:
            self._check()
            await asyncio.sleep(0.005)
        self._check()

    def _check(self) -> None:
        if not self.alive:
            raise BrokerError(f"lost the connection to {self.name}")

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError as error:
            raise BrokerError(f"lost the connection to {self.name}: {error}") from None

    def _full(self) -> bool:
        return len(self._queue) >= QUEUE_MESSAGES or self._queue_bytes >= QUEUE_BYTES

    def _read(self) -> None:
        """Stands in for paho's `loop_read`: takes the messages, and hands paho the rest."""
        unread = _READ_BYTES * 4
        while unread > 0 and not self._paused and (connection := self._paho.socket()):
            try:
                data = connection.recv(_READ_BYTES)
                if not data:
                    raise ConnectionError("the broker closed the connection")
                messages, others = self._splitter.split(data, time.time())
            except _WOULD_BLOCK:
                return
            except (OSError, ValueError) as error:
                self._abandon(error)
                return
            for packet in others:
                self._hand_over(packet)
            if messages:
                self._enqueue(messages)
            unread = unread - len(data) if len(data) >= _TLS_RECORD_BYTES else 0

    def _hand_over(self, packet: bytes) -> None:
        if packet[:3] == b"\x20\x02\x01":  # CONNACK with "session present".
            self.behind = True
        stream = io.BytesIO(packet)

        def read(size: int) -> bytes:
            if not (data := stream.read(size)):
                raise BlockingIOError
            return data

        self._paho._sock_recv = read
        self._paho_read()

    def _enqueue(self, messages: list[Message]) -> None:
        if self._full():
            kept = [message for message in messages if message.qos or self.behind]
            self.dropped += len(messages) - len(kept)
            messages = kept
            if kept and (connection := self._paho.socket()):
                self._paused = True
                self._loop.remove_reader(connection.fileno())
        self._queue += messages
        self._queue_bytes += _size(messages)
        self._arrived.set()

    def _write(self, packets: bytes | bytearray) -> None:
        if not packets or not (connection := self._paho.socket()):
            return
        sent = 0
        if not self.congested:
            with contextlib.suppress(OSError):  # paho meets the same error below, and handles it.
                sent = connection.send(packets)
        if sent < len(packets):
            # Labelled as an acknowledgement, for which paho keeps no books.
            self._paho._packet_queue(PUBACK, memoryview(packets)[sent:], 0, 1)

    def _abandon(self, error: Exception) -> None:
        """Close the socket with no goodbye, so that the broker sends the last will."""
        self._paho._sock_close()
        if not self._client._connected.done():
            self._client._connected.set_exception(aiomqtt.MqttError(str(error)))
        if self.alive:
            self._client._disconnected.set_exception(error)

    def _on_output(self, _client: object, _data: object, connection: socket.socket) -> None:
        def watch() -> None:
            if self._paho.socket() is connection:  # aiomqtt's own would watch a closed socket.
                self._loop.add_writer(connection.fileno(), self._paho.loop_write)

        self._loop.call_soon_threadsafe(watch)

    def _on_confirmed(self, _client: object, _data: object, packet_id: int, *_: object) -> None:
        self._unconfirmed.discard(packet_id)
        if not self._unconfirmed:
            self._confirmed.set()

    def _on_lost(self, outcome: "asyncio.Future[None]") -> None:
        if not outcome.cancelled():
            outcome.exception()  # Marks it as seen.
        self._arrived.set()
        self._confirmed.set()


def _size(messages: list[Message]) -> int:
    return sum([len(message.topic) + len(message.payload) for message in messages])


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings, session: str | None = None, will: tuple[str, bytes] | None = None
) -> AsyncIterator[Link]:
    """Connect once. `session` is a client id under which the broker queues while we are away.

    `will` is a retained (topic, payload) that the broker sends if we vanish.
    """
    username, password = settings.credentials()
    client = aiomqtt.Client(
        *settings.address,
        username=username,
        password=password,
        identifier=session,
        clean_session=session is None,
        will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
        keepalive=KEEPALIVE_S,
        tls_context=settings.tls_context(),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_SILENT,
    )
    link = Link(client, f"the broker at {settings.address}")
    try:
        try:
            await client.__aenter__()
        except aiomqtt.MqttError as error:
            raise _diagnose(link.name, str(error)) from None
        try:
            yield link
        finally:
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                await client.__aexit__(None, None, None)
    finally:
        link._paho._sock_close()


def _diagnose(name: str, cause: str) -> BrokerError:
    if "authorized" in cause or "password" in cause:
        fix = "set username in [mqtt], and password_file or BMS_MQTT__PASSWORD"
        return BrokerError(f"{name} refused the login: {fix}", refused=True)
    if "certificate" in cause.lower():
        fix = "check ca_file, cert_file, the host's name and this machine's clock"
        return BrokerError(f"TLS with {name} failed ({cause}): {fix}", refused=True)
    fix = "check that it runs, and the URL's port and scheme (mqtt:// or mqtts://)"
    return BrokerError(f"cannot connect to {name} ({cause}): {fix}")


class Backoff:
    """Waits between attempts to connect: short at first, then doubling."""

    FIRST_S, LONGEST_S = 0.25, 15.0

    def __init__(self) -> None:
        self._delay_s = self.FIRST_S
        self._tried_s = time.monotonic()

    async def wait(self) -> None:
        # Only a connection that lasted earns a quick retry: two clients with one id would
        # otherwise throw each other off as fast as they can.
        if time.monotonic() - self._tried_s > self.LONGEST_S:
            self._delay_s = self.FIRST_S
        await asyncio.sleep(self._delay_s)
        self._delay_s = min(2 * self._delay_s, self.LONGEST_S)
        self._tried_s = time.monotonic()
