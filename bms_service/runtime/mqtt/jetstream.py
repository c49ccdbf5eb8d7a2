"""Mends what nats-server gets wrong about MQTT sessions, through its JetStream API.

It keeps QoS 1 messages in one stream, with a consumer for each subscription, and a record of each
session in another.

- It resumes a session whose consumer is gone, and that client then never gets QoS 1 again.
- A full store stops QoS 1 for every client.
- It lets each consumer have as many messages in flight as the whole session may. What is over the
  session's limit is skipped and sent later, behind newer samples.

The streams' names and the record's `cons` are not a public interface. So only this file knows
them, pyproject.toml pins the server's version, and `put_in_order` fails if they have changed.
"""

import asyncio
import base64
import collections
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from typing import Any

import orjson

from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.quiet_log import Pace

log = logging.getLogger(__name__)

QUEUE_BYTES = 32 << 20
RETAINED_BYTES = 12 << 20
"""Past either the oldest message goes."""
WATCH_S = 10.0
SESSION_IN_FLIGHT = 256
_LEAST_IN_FLIGHT = 8  # Of a client's many subscriptions, few are busy at once.

_MESSAGES, _RETAINED, _SESSIONS = "$MQTT_msgs", "$MQTT_rmsgs", "$MQTT_sess"
_NO_SUCH_MESSAGE = 10037
_PROBE = "$bms/probe"  # No wildcard matches a topic that starts with $.
_TIMEOUT_S = 30.0
_FULL = (
    "the embedded broker's queue is full, so its oldest messages are dropped. A client has left "
    "its session behind, or a sender is faster than the service: slow it, or use Mosquitto"
)


class ServerError(Exception):
    """The server does not start, cannot use its store, or keeps it in an unknown way."""


class _Client:
    """As much of the NATS protocol as one subscription needs."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def receive(self) -> Any:
        while not (line := await self._reader.readline()).startswith(b"MSG"):
            if not line or line.startswith(b"-ERR"):
                raise ConnectionError(f"its API hung up: {line!r}")
            if line.startswith(b"PING"):
                self._writer.write(b"PONG\r\n")
        return orjson.loads(await self._reader.readexactly(int(line.split()[-1])))

    async def ask(self, subject: str, **fields: object) -> Any:
        """The API's reply, or None for a message that does not exist."""
        body = orjson.dumps(fields) if fields else b""
        self._writer.write(f"PUB $JS.API.{subject} reply {len(body)}\r\n".encode() + body + b"\r\n")
        reply = await self.receive()
        if (error := reply.get("error")) and error.get("err_code") != _NO_SUCH_MESSAGE:
            raise ServerError(f"{subject}: {error.get('description')}")
        return None if error else reply


@contextlib.asynccontextmanager
async def _client(mqtt: MqttSettings, port: int, subject: str = "reply") -> AsyncIterator[_Client]:
    username, password = mqtt.credentials()
    options = orjson.dumps({"verbose": False, "user": username, "pass": password})
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with contextlib.closing(writer):
        writer.write(b"CONNECT " + options + f"\r\nSUB {subject} 1\r\n".encode())
        yield _Client(reader, writer)


async def put_in_order(mqtt: MqttSettings, nats_port: int) -> None:
    """Mend the store, and prove that QoS 1 works. No other client may be connected."""
    try:
        # The server makes its streams when the first MQTT client comes.
        async with asyncio.timeout(_TIMEOUT_S), _client(mqtt, nats_port) as api:
            async with connect(mqtt) as link:
                await _repair(api)
                await _adjust(api)
                await _bound(api, _MESSAGES, QUEUE_BYTES)
                await _bound(api, _RETAINED, RETAINED_BYTES)
                kept = (await _consumers(api)).keys()
                await link.subscribe([_PROBE])
                link.send([(_PROBE, b"")], qos=1)
                link.ack(await link.receive())
            # The server deletes the probe's consumer in its own time, which a stop would cut off.
            while (await _consumers(api)).keys() - kept:
                await asyncio.sleep(0.01)
    except (OSError, EOFError, LookupError, TypeError, ValueError) as error:
        raise ServerError(str(error) or "it timed out") from error


async def watch(mqtt: MqttSettings, nats_port: int) -> None:
    """Adjust consumers as they are made, and warn of a full queue, until the server exits."""
    created, pace = f"$JS.EVENT.ADVISORY.CONSUMER.CREATED.{_MESSAGES}.*", Pace()
    with contextlib.suppress(OSError, EOFError):
        async with _client(mqtt, nats_port, created) as news, _client(mqtt, nats_port) as api:
            while True:
                with contextlib.suppress(ServerError):  # As when a client has just left.
                    queued = (await api.ask(f"STREAM.INFO.{_MESSAGES}"))["state"]["bytes"]
                    if queued > 0.9 * QUEUE_BYTES and pace.allows(time.monotonic()):
                        log.warning(_FULL)
                    await _adjust(api)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(WATCH_S):
                        await news.receive()


async def _repair(api: _Client) -> None:
    """Forget sessions that have lost a consumer, and consumers that have lost their session."""
    consumers = await _consumers(api)
    needed: set[str] = set()
    async for sequence, session in _sessions(api):
        names = {config["durable_name"] for config in session.get("cons", {}).values()}
        lost = names - consumers.keys()
        if lost and not session.get("clean"):
            log.warning("the embedded broker had lost the queue of client %r", session["id"])
        if lost or (names and session.get("clean")):  # A kill leaves clean sessions behind.
            await api.ask(f"STREAM.MSG.DELETE.{_SESSIONS}", seq=sequence)
        else:
            needed |= names
    for name in consumers.keys() - needed:
        await api.ask(f"CONSUMER.DELETE.{_MESSAGES}.{name}")
    # Each run of the server leaves one of these, and quick restarts would pile them up.
    for name in await _consumers(api, _RETAINED):
        await api.ask(f"CONSUMER.DELETE.{_RETAINED}.{name}")


async def _adjust(api: _Client) -> None:
    """Share each session's limit among its consumers, and remove an older release's expiry."""
    consumers = await _consumers(api)
    sessions = {name: name.partition("_")[0] for name in consumers}
    counts = collections.Counter(sessions.values())
    for name, config in consumers.items():
        # Half is left for messages that are sent again just as they are acknowledged.
        share = max(SESSION_IN_FLIGHT // 2 // counts[sessions[name]], _LEAST_IN_FLIGHT)
        if config.get("inactive_threshold") or config["max_ack_pending"] != share:
            config |= {"inactive_threshold": 0, "max_ack_pending": share}
            subject = f"CONSUMER.DURABLE.CREATE.{_MESSAGES}.{name}"
            await api.ask(subject, stream_name=_MESSAGES, config=config, action="update")


async def _bound(api: _Client, stream: str, max_bytes: int) -> None:
    config = (await api.ask(f"STREAM.INFO.{stream}"))["config"]
    await api.ask(f"STREAM.UPDATE.{stream}", **config | {"max_bytes": max_bytes})


async def _consumers(api: _Client, stream: str = _MESSAGES) -> dict[str, dict[str, Any]]:
    """Each one's settings, by name."""
    found: dict[str, dict[str, Any]] = {}
    offset = 0
    while page := (await api.ask(f"CONSUMER.LIST.{stream}", offset=offset))["consumers"]:
        found |= {consumer["name"]: consumer["config"] for consumer in page}
        offset += len(page)
    return found


async def _sessions(api: _Client) -> AsyncIterator[tuple[int, dict[str, Any]]]:
    subject, sequence = f"STREAM.MSG.GET.{_SESSIONS}", 0
    while reply := await api.ask(subject, seq=sequence + 1, next_by_subj="$MQTT.sess.>"):
        sequence = reply["message"]["seq"]
        yield sequence, orjson.loads(base64.b64decode(reply["message"]["data"]))
