"""The fleet bridge: MQTT telemetry to Kafka. The gateway's own session does the MQTT side."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bms_service.errors import UserError
from bms_service.outputs.service_status import ServiceStatus
from bms_service.runtime.config import Config
from bms_service.runtime.fleet import kafka, records
from bms_service.runtime.fleet.endpoint import serving
from bms_service.runtime.fleet.kafka_to_mqtt import Returner
from bms_service.runtime.mqtt.message import Message
from bms_service.runtime.mqtt.session import Session
from bms_service.runtime.quiet_log import QuietLog
from bms_service.runtime.tasks import first_of
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import BACKLOG, RETAINED
from bms_service.telemetry.wire.decoder import Decoder

log = logging.getLogger(__name__)

TICK_S = 1.0
REMINDER_S = 30.0
"""A silent pack gets an empty record this often, so that a new worker finds it and its alarm."""
_BATCH_BYTES = 1 << 18  # Of payloads decoded before a write: it bounds the memory of large frames.


class Forwarder:
    """When `take` returns, Kafka has its samples and the messages may be acknowledged."""

    def __init__(self, config: Config) -> None:
        self.forwarded = 0
        self.trouble = False
        """Kafka did not take the last records."""
        roster = Roster(config.max_cells)
        self.decoder = Decoder(roster, Rejections(), config.mqtt.prefix, config.sources)
        self._writer = kafka.Writer(config.fleet, config.fleet.samples_topic)
        self._heard: set[str] = set()
        self._remind_s = 0.0
        self._failure: UserError | None = None

    def subscriptions(self) -> list[str]:
        return self.decoder.subscriptions()

    def connected(self) -> None:
        self.decoder.connected()
        self._failure = None

    def take(self, messages: list[Message], backlog: bool = False) -> None:
        # After a failure, later messages must not overtake those that the broker will send again.
        if self._failure:
            raise self._failure
        size = 0
        try:
            for topic, payload, arrival_s, _, retain, dup, _ in messages:
                flags = RETAINED * retain | BACKLOG * (dup or backlog)
                self.decoder.feed(topic, payload, arrival_s, flags)
                size += len(payload)
                if size > _BATCH_BYTES:
                    self._forward()
                    size = 0
            self._forward()
        except UserError as error:
            self._failure = UserError(str(error))
            raise

    def tick(self, now_s: float, connected: bool) -> None:
        if not connected or self._failure:
            return
        self.decoder.tick(now_s)
        if time.monotonic() >= self._remind_s:
            self._remind_s = time.monotonic() + REMINDER_S
            silent = self.decoder.roster.packs.keys() - self._heard
            self._writer.write((pack, records.NO_SAMPLES) for pack in silent)
            self._heard.clear()
        self._forward()

    def _forward(self) -> None:
        samples = self.decoder.take()
        # JSON has no infinity, and one such row would spoil its whole record.
        finite = np.isfinite(samples["voltage_v"]) & np.isfinite(samples["current_a"])
        if not finite.all():
            self.decoder.rejections.add("non_finite", "a scale overflowed", int((~finite).sum()))
            samples = samples[finite]
        encoded = list(records.encode(samples, self.decoder.roster))
        self._heard.update(pack for pack, _ in encoded)
        self._writer.write(encoded)
        try:
            self._writer.confirm()
        except UserError:
            self.trouble = True
            raise
        self.forwarded += len(samples)
        self.trouble &= not encoded


class _Identity:
    """The MQTT session's name. The bridge stores nothing, so any machine can stand in for it."""

    subscriptions: list[str]

    def __init__(self, config: Config) -> None:
        self._client_id = config.mqtt.client_id or f"{config.fleet.name}-fleet-bridge"
        self.subscriptions = []

    def client_id(self) -> str:
        return self._client_id

    def remember(self, subscriptions: Sequence[str]) -> None:
        self.subscriptions = list(subscriptions)


class _Metrics:
    def __init__(self, forwarder: Forwarder, status: ServiceStatus) -> None:
        self._forwarder, self._status = forwarder, status
        self._process = ProcessCollector(registry=None)

    def render(self) -> Iterable[bytes]:
        return [generate_latest(self)]

    def collect(self) -> Iterator[Metric]:
        yield from self._process.collect()
        yield GaugeMetricFamily("bms_mqtt_connected", "1 while connected.", self._status.connected)
        yield CounterMetricFamily(
            "bms_fleet_samples_forwarded", "Samples that Kafka took.", self._forwarder.forwarded
        )
        rejected = CounterMetricFamily(
            "bms_samples_rejected", "Samples and messages turned away.", labels=["reason"]
        )
        for reason, count in self._forwarder.decoder.rejections.counts.items():
            rejected.add_metric([reason], count)
        yield rejected


async def run_bridge(config: Config, stop: asyncio.Event) -> None:
    forwarder, status = Forwarder(config), ServiceStatus()
    quiet = QuietLog(forwarder.decoder.rejections)
    returner = Returner(config)
    session = Session(config.mqtt, _Identity(config), forwarder, returner, status, quiet)

    async def tick() -> None:
        while True:
            try:
                session.tick()
            except UserError as error:
                quiet.say("kafka", str(error))
            quiet.report_rejections()
            await asyncio.sleep(TICK_S)

    def healthy() -> bool:
        return status.connected and not forwarder.trouble

    try:
        with serving(config.http, _Metrics(forwarder, status).render, healthy) as address:
            log.info("metrics on http://%s/metrics", address)
            await first_of(session.run(stop), tick())
    finally:
        returner.close()
        quiet.report_rejections(final=True)
        log.info("stopped after %d samples", forwarder.forwarded)
