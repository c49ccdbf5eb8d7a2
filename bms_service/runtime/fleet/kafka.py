"""What the bridge and the workers share of Kafka: settings, topics and confirmed writes."""

import logging
import time
from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from bms_service.errors import UserError
from bms_service.runtime.fleet.settings import FleetSettings

log = logging.getLogger(__name__)

PATIENCE_S = 10.0
DAY_MS = 86_400_000
SAMPLES_RETENTION_MS = 7 * DAY_MS  # How long all the workers may be down without loss.
ESTIMATES_RETENTION_MS = DAY_MS
CONSUMER_DEFAULTS = {
    "session.timeout.ms": 10_000,  # A dead worker's packs wait this long. Kafka's default is 45 s.
    "heartbeat.interval.ms": 1000,
    "fetch.wait.max.ms": 50,  # A take-over's queries, two a partition, each wait behind a fetch.
}

# librdkafka logs each attempt to connect; the errors below say it once, with the fix.
SILENT = logging.Logger("kafka", logging.CRITICAL)


def client_settings(fleet: FleetSettings) -> dict[str, Any]:
    return {**fleet.client, "bootstrap.servers": fleet.kafka, "logger": SILENT}


def ensure_topics(fleet: FleetSettings) -> str:
    """Check that Kafka answers, and make the topics that are missing. Gives the cluster's id."""
    if not fleet.kafka:
        raise UserError("say where Kafka is: give --kafka HOST:PORT, or set kafka in [fleet]")
    causes: list[KafkaError] = []
    try:
        admin = AdminClient({**client_settings(fleet), "error_cb": causes.append})
    except (KafkaException, TypeError, ValueError) as error:
        raise UserError(f"[fleet.client] is not what librdkafka takes: {describe(error)}") from None
    try:
        cluster = admin.list_topics(timeout=PATIENCE_S)
    except KafkaException as error:
        admin.poll(0)
        cause = causes[0].str() if causes else describe(error)
        raise UserError(
            f"cannot reach Kafka at {fleet.kafka} ({cause}): check that it runs, "
            "and the TLS and SASL settings in [fleet.client]"
        ) from None
    for name, retention_ms in (
        (fleet.samples_topic, SAMPLES_RETENTION_MS),
        (fleet.estimates_topic, ESTIMATES_RETENTION_MS),
    ):
        if name in cluster.topics:
            continue
        config = {"retention.ms": retention_ms, "retention.bytes": -1, "cleanup.policy": "delete"}
        topic = NewTopic(name, fleet.partitions, config={k: str(v) for k, v in config.items()})
        try:
            admin.create_topics([topic], request_timeout=3 * PATIENCE_S)[name].result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise UserError(
                    f"cannot create the topic {name} ({describe(error)}): "
                    "allow it in Kafka's ACLs, or create it yourself"
                ) from None
    return str(cluster.cluster_id)


def describe(error: Exception) -> str:
    cause = error.args[0] if error.args else error
    return str(cause.str() if isinstance(cause, KafkaError) else cause)


class Writer:
    """Writes to one topic, in order for each key."""

    def __init__(self, fleet: FleetSettings, topic: str, patience_s: float = PATIENCE_S) -> None:
        self._address, self._topic = fleet.kafka, topic
        self._failure: KafkaError | None = None
        self._settings = {
            "message.timeout.ms": int(1000 * patience_s),
            "socket.nagle.disable": True,
            **client_settings(fleet),
            "enable.idempotence": True,
            "partitioner": "murmur2",
            "delivery.report.only.error": True,
            "on_delivery": self._on_failure,
        }
        self._producer = Producer(self._settings)

    def write(self, records: Iterable[tuple[str, bytes]]) -> None:
        """Queue (key, value) pairs. They are safe only once `confirm` returns."""
        for key, value in records:
            try:
                self._produce(key, value)
            except KafkaException as error:
                self._failure = error.args[0]

    def confirm(self) -> None:
        """Wait until Kafka has all that was written. Raises UserError if it does not."""
        self._producer.flush()
        if failure := self._failure:
            # An idempotent producer that has lost messages may refuse all later ones.
            self._failure, self._producer = None, Producer(self._settings)
            raise UserError(
                f"Kafka at {self._address} did not take records for {self._topic} "
                f"({failure.str()}): check that it runs, and its ACLs"
            )

    def _produce(self, key: str, value: bytes) -> None:
        while True:
            try:
                self._producer.produce(self._topic, value, key)
                return
            except BufferError:
                self._producer.poll(0)
                time.sleep(0.01)

    def _on_failure(self, error: KafkaError | None, _: Message) -> None:
        self._failure = self._failure or error
