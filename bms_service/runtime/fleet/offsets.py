"""Gives the workers' group its offsets back, which Kafka forgets after seven idle days.

The engine recovers only the state from before the committed offset, and so none if there is no
offset. Each stored entry says which sample it had reached, so the last ones give the offset.
"""

import contextlib
import logging
import time

import orjson
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from bms_service.errors import UserError
from bms_service.runtime.fleet import kafka
from bms_service.runtime.fleet.settings import FleetSettings

log = logging.getLogger(__name__)

_REACHED = "__processed_tp_offsets__"  # A header of the changelog, and so a stored format.
_LAST_ENTRIES = 32
_PATIENCE_S = 3 * kafka.PATIENCE_S


def restore_offsets(fleet: FleetSettings) -> None:
    """Call it before joining the group: Kafka takes an outsider's commit only while it is empty."""
    own = {"group.id": fleet.workers_group, "enable.auto.commit": False}
    own |= {"enable.partition.eof": True, "auto.offset.reset": "earliest"}
    settings = kafka.CONSUMER_DEFAULTS | kafka.client_settings(fleet) | own
    with contextlib.closing(Consumer(settings)) as consumer:
        topics = consumer.list_topics(timeout=_PATIENCE_S).topics
        forgotten = _uncommitted(consumer, fleet, list(topics[fleet.samples_topic].partitions))
        stored = topics[fleet.changelog_topic].partitions if fleet.changelog_topic in topics else {}
        reached = {n: _next_offset(consumer, fleet, n) for n in forgotten if n in stored}
        # A partition with no state gets an offset too, or a worker that dies in its first commit
        # would look like one that was forgotten.
        places = [TopicPartition(fleet.samples_topic, number) for number in forgotten]
        for place in places:
            oldest, _ = consumer.get_watermark_offsets(place, timeout=_PATIENCE_S)
            place.offset = max(oldest, reached.get(place.partition, 0))
        if places:
            with contextlib.suppress(KafkaException):  # Another worker may have been quicker.
                consumer.commit(offsets=places, asynchronous=False)
        if not (with_state := [number for number, offset in reached.items() if offset]):
            return
        if _uncommitted(consumer, fleet, with_state):
            raise UserError(
                f"Kafka has forgotten the offsets of the group {fleet.workers_group}, and will not "
                "take them back. Without them the stored state would be ignored. Stop all the "
                "workers, and start this one again"
            )
        log.warning("Kafka had forgotten the offsets of %d partitions: restored", len(with_state))


def _uncommitted(consumer: Consumer, fleet: FleetSettings, numbers: list[int]) -> list[int]:
    places = [TopicPartition(fleet.samples_topic, number) for number in numbers]
    found = consumer.committed(places, timeout=_PATIENCE_S)
    if errors := [place.error for place in found if place.error]:
        raise KafkaException(errors[0])
    return [place.partition for place in found if place.offset < 0]


def _next_offset(consumer: Consumer, fleet: FleetSettings, number: int) -> int:
    """Of the first sample that the stored state does not hold."""
    place = TopicPartition(fleet.changelog_topic, number)
    first, end = consumer.get_watermark_offsets(place, timeout=_PATIENCE_S)
    if first >= end:
        return 0
    consumer.assign([TopicPartition(place.topic, number, max(first, end - _LAST_ENTRIES))])
    following, deadline_s = 0, time.monotonic() + _PATIENCE_S
    while (entry := _next_entry(consumer, deadline_s)) is not None:
        reached = orjson.loads(dict(entry.headers() or ()).get(_REACHED) or b"null") or {}
        following = max(following, reached.get(fleet.samples_topic, -1) + 1)
    return following


def _next_entry(consumer: Consumer, deadline_s: float) -> Message | None:
    """None at the partition's end."""
    entry = consumer.poll(max(0.0, deadline_s - time.monotonic()))
    error = KafkaError(KafkaError.REQUEST_TIMED_OUT) if entry is None else entry.error()
    if error and error.code() != KafkaError._PARTITION_EOF:  # Public, despite its name.
        raise KafkaException(error)
    return None if error else entry
