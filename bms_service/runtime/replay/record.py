"""Record a broker's traffic as JSON Lines, in the shape of `mosquitto_sub -F %j`."""

import asyncio
import contextlib
import gzip
import logging
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import orjson

from bms_service.errors import UserError
from bms_service.runtime.config import Config
from bms_service.runtime.mqtt.connection import (
    Backoff,
    BrokerError,
    Link,
    SubscriptionRefused,
    connect,
)
from bms_service.runtime.mqtt.message import Message
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.wire.decoder import Decoder

log = logging.getLogger(__name__)

FLUSH_S = 1.0  # The most that a killed recorder loses.
_START = b'{"tst":'


class Recorder:
    """Appends to a recording until it is cancelled, through any outage of the broker."""

    def __init__(self, config: Config, topics: Sequence[str], path: Path) -> None:
        self.count = 0
        self._config, self._topics, self._path = config, topics, path
        self._decoder = Decoder(Roster(), Rejections(), config.mqtt.prefix, config.sources)
        self._lines: list[bytes] = []

    async def run(self) -> None:
        _check_appendable(self._path)
        backoff, has_connected = Backoff(), False
        while True:
            try:
                async with connect(self._config.mqtt) as link:
                    await self._subscribe(link)
                    with _appending(self._path) as file:
                        log.info("recording %s to %s; Ctrl-C stops it", link.name, self._path)
                        has_connected = True
                        await self._copy(link, file)
            except BrokerError as error:
                if not has_connected:
                    raise
                log.warning("%s; trying again", error)
            await backoff.wait()

    async def _subscribe(self, link: Link) -> None:
        try:
            await link.subscribe(self._topics)
        except SubscriptionRefused as error:
            if {*error.filters} == {*self._topics}:
                raise
            log.warning("%s. The other filters are recorded", error)

    async def _copy(self, link: Link, file: BinaryIO) -> None:
        self._decoder.connected()
        try:
            while True:
                link.send(self._decoder.keepalives(time.time()))
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(FLUSH_S):
                        while True:
                            messages = await link.receive()
                            self._lines += map(format_message, messages)
                            link.ack(messages)
                self._flush(file)
        finally:
            self._flush(file)
            if link.dropped:
                log.warning("%d QoS 0 messages came too fast to be recorded", link.dropped)

    def _flush(self, file: BinaryIO) -> None:
        lines, self._lines = self._lines, []
        if lines:
            # Each write is a whole gzip member, so the file is always complete.
            data = b"".join(lines)
            file.write(gzip.compress(data, 6) if self._path.suffix == ".gz" else data)
            file.flush()
            self.count += len(lines)


def format_message(message: Message) -> bytes:
    stamp = datetime.fromtimestamp(message.arrival_s, UTC).astimezone()
    record = {
        "tst": stamp.strftime("%Y-%m-%dT%H:%M:%S.%f%z"),
        "topic": message.topic,
        "qos": message.qos,
        "retain": int(message.retain),
        "payloadlen": len(message.payload),
        "payload": message.payload.decode(errors="replace"),
    }
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)


def _check_appendable(path: Path) -> None:
    if not path.is_file() or not path.stat().st_size:
        return
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            start = file.read(len(_START))
    except (OSError, EOFError):
        start = b""
    if start != _START:
        raise UserError(f"{path} exists, and is no recording to add to. Choose another --out.")


@contextlib.contextmanager
def _appending(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("ab") as file:
            if path.is_file() and path.suffix != ".gz" and _is_cut_short(path):
                file.write(b"\n")
            yield file
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None


def _is_cut_short(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1))
        return file.read(1) not in (b"", b"\n")
