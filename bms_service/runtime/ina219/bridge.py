"""Publish sensors' readings as telemetry, and keep them while the broker is away."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Mapping

import orjson

from bms_service.errors import UserError
from bms_service.runtime.ina219.chips import POLL_S
from bms_service.runtime.ina219.sensor import I2cSensor
from bms_service.runtime.mqtt.connection import Backoff, BrokerError, Link, connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.tasks import first_of

log = logging.getLogger(__name__)

KEPT_SAMPLES = 60_000
"""An hour of sixteen sensors at 1 Hz, in about 12 MB."""
_BATCH = 20  # The most that is sent twice after a lost connection.
_PARTING_S = 1.0


class Bridge:
    def __init__(
        self, settings: MqttSettings, pack: str, sensors: Mapping[str, I2cSensor], period_s: float
    ) -> None:
        """`sensors` is by cell name."""
        self._settings, self._period_s = settings, period_s
        self._sensors = {f"{settings.prefix}/{pack}/{cell}": each for cell, each in sensors.items()}
        self._kept: deque[tuple[str, bytes]] = deque(maxlen=KEPT_SAMPLES)
        self._unconfirmed: list[tuple[str, bytes]] = []
        self._measured = asyncio.Event()

    @property
    def unsent(self) -> int:
        return len(self._kept) + len(self._unconfirmed)

    async def run(self) -> None:
        """Until cancelled. Raises `UserError` if no sensor answers or the login is refused."""
        if not self._poll():
            raise UserError("no sensor answers: compare --sensor with what `i2cdetect -y 1` lists")
        try:
            await first_of(self._measure(), self._deliver())
        finally:
            if self.unsent:
                log.warning("%d samples were never delivered", self.unsent)

    def _poll(self) -> int:
        return sum(sensor.poll() for sensor in self._sensors.values())

    async def _measure(self) -> None:
        polled_s = time.monotonic()
        due_s = polled_s + self._period_s
        while True:
            await asyncio.sleep(polled_s + POLL_S - time.monotonic())
            polled_s = time.monotonic()
            await asyncio.to_thread(self._poll)  # A stuck bus must not stall the connection.
            if polled_s >= due_s:
                due_s += self._period_s * (1 + (polled_s - due_s) // self._period_s)
                self._keep(round(time.time(), 3))

    def _keep(self, time_s: float) -> None:
        had_room = len(self._kept) < KEPT_SAMPLES
        for start, sensor in self._sensors.items():
            for suffix, reading in sensor.take().items():
                topic = f"{start}{suffix}/telemetry"
                message = {
                    "time": time_s,
                    "voltage_v": round(reading.voltage_v, 5),
                    "current_a": round(reading.current_a, 6),
                }
                if reading.clipped:
                    message["clipped"] = True
                # The copy sheds the spare room that orjson leaves in its buffer.
                self._kept.append((topic, bytes(memoryview(orjson.dumps(message)))))
                self._measured.set()
        if had_room and len(self._kept) == KEPT_SAMPLES:
            log.warning("%d samples are waiting: the oldest are now dropped", KEPT_SAMPLES)

    async def _deliver(self) -> None:
        backoff, has_connected, complaint = Backoff(), False, ""
        while True:
            try:
                async with connect(self._settings) as link:
                    log.info("publishing to %s", link.name)
                    has_connected, complaint = True, ""
                    await self._publish(link)
            except BrokerError as error:
                if error.refused and not has_connected:
                    raise
                if str(error) != complaint:
                    log.warning("%s; keeping samples and trying again", complaint := str(error))
            await backoff.wait()

    async def _publish(self, link: Link) -> None:
        try:
            while True:
                self._measured.clear()
                await self._flush(link)
                await self._measured.wait()
        except asyncio.CancelledError:
            with contextlib.suppress(TimeoutError, BrokerError):
                await asyncio.wait_for(self._flush(link), _PARTING_S)
            raise

    async def _flush(self, link: Link) -> None:
        while self.unsent:
            while self._kept and len(self._unconfirmed) < _BATCH:
                self._unconfirmed.append(self._kept.popleft())
            link.send(self._unconfirmed, qos=1)
            await link.drain()
            self._unconfirmed.clear()
