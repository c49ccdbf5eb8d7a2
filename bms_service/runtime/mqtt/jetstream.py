"""Puts the embedded broker's sessions in order at each start, through its JetStream API.

nats-server keeps QoS 1 messages in one stream, with a consumer for each subscription, and a record
of each session in another. It resumes a session whose consumer is gone, and that client then never
gets QoS 1 again. The streams' names and the record's `cons` are not a public interface, so only
this file knows them, and pyproject.toml pins the server's version.
"""

import asyncio
import base64
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

import orjson

from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings

log = logging.getLogger(__name__)

QUEUE_BYTES = 32 << 20
RETAINED_BYTES = 12 << 20
"""Past either the oldest message goes. A full store would stop QoS 1 for every client."""
_MESSAGES, _RETAINED, _SESSIONS = "$MQTT_msgs", "$MQTT_rmsgs", "$MQTT_sess"
_NO_SUCH_MESSAGE = 10037
_PROBE = "$bms/probe"  # No wildcard matches a topic that starts with $.
_TIMEOUT_S = 30.0


class ServerError(Exception):
    """The server does not start, cannot use its store, or keeps it in an unknown way."""


class Api:
    """Requests over the NATS protocol, one at a time."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def ask(self, subject: str, **fields: object) -> Any:
        """The reply, or None for a message that does not exist."""
        body = orjson.dumps(fields) if fields else b""
        self._writer.write(f"PUB $JS.API.{subject} reply {len(body)}\r\n".encode() + body + b"\r\n")
        while not (line := await self._reader.readline()).startswith(b"MSG"):
            if not line or line.startswith(b"-ERR"):
                raise ServerError(f"{subject} got no reply")
        reply = orjson.loads(await self._reader.readexactly(int(line.split()[-1])))
        if (error := reply.get("error")) and error.get("err_code") != _NO_SUCH_MESSAGE:
            raise ServerError(f"{subject}: {error.get('description')}")
        return None if error else reply


async def put_in_order(mqtt: MqttSettings, nats_port: int) -> None:
    """Mend what can be mended, and prove that QoS 1 works. No other client may be connected."""
    username, password = mqtt.credentials()
    options = orjson.dumps({"verbose": False, "user": username, "pass": password})
    try:
        # The server makes its streams when the first MQTT client comes.
        async with asyncio.timeout(_TIMEOUT_S), connect(mqtt) as link:
            reader, writer = await asyncio.open_connection("127.0.0.1", nats_port)
            with contextlib.closing(writer):
                writer.write(b"CONNECT " + options + b"\r\nSUB reply 1\r\n")
                api = Api(reader, writer)
                await _repair(api)
                await _bound(api, _MESSAGES, QUEUE_BYTES)
                await _bound(api, _RETAINED, RETAINED_BYTES)
            await link.subscribe([_PROBE])
            link.send([(_PROBE, b"")], qos=1)
            link.ack(await link.receive())
    except (OSError, EOFError, LookupError, TypeError, ValueError) as error:
        raise ServerError(str(error) or "it timed out") from error


async def _repair(api: Api) -> None:
    """Forget sessions that have lost a consumer, and consumers that have lost their session."""
    consumers = await _consumers(api)
    needed: set[str] = set()
    async for sequence, session in _sessions(api):
        names = {config["durable_name"] for config in session.get("cons", {}).values()}
        lost = names - consumers.keys()
        if lost:
            log.warning("the embedded broker had lost the queue of client %r", session["id"])
        if lost or (names and session.get("clean")):  # A kill leaves clean sessions behind.
            await api.ask(f"STREAM.MSG.DELETE.{_SESSIONS}", seq=sequence)
        else:
            needed |= names
    for name, config in consumers.items():
        if name not in needed:
            await api.ask(f"CONSUMER.DELETE.{_MESSAGES}.{name}")
        elif config.pop("inactive_threshold", 0):  # An older release stored it with one.
            subject = f"CONSUMER.DURABLE.CREATE.{_MESSAGES}.{name}"
            await api.ask(subject, stream_name=_MESSAGES, config=config)


async def _bound(api: Api, stream: str, max_bytes: int) -> None:
    config = (await api.ask(f"STREAM.INFO.{stream}"))["config"]
    await api.ask(f"STREAM.UPDATE.{stream}", **config | {"max_bytes": max_bytes})


async def _consumers(api: Api) -> dict[str, dict[str, Any]]:
    """Each one's settings, by name."""
    found: dict[str, dict[str, Any]] = {}
    while page := (await api.ask(f"CONSUMER.LIST.{_MESSAGES}", offset=len(found)))["consumers"]:
        found |= {consumer["name"]: consumer["config"] for consumer in page}
    return found


async def _sessions(api: Api) -> AsyncIterator[tuple[int, dict[str, Any]]]:
    subject, sequence = f"STREAM.MSG.GET.{_SESSIONS}", 0
    while reply := await api.ask(subject, seq=sequence + 1, next_by_subj="$MQTT.sess.>"):
        sequence = reply["message"]["seq"]
        yield sequence, orjson.loads(base64.b64decode(reply["message"]["data"]))
