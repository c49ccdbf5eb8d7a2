"""Quix Streams, set up for a worker. All that we use of its private parts is in this file.

It has no public hook for a rebalance, so two of its methods are overridden. pyproject.toml pins
its version, `check_engine` looks at it at start, and a worker takes no record unless it was told
of its partitions.
"""

import importlib.metadata
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from confluent_kafka import TopicPartition
from quixstreams import Application
from quixstreams.state.rocksdb import RocksDBOptions

from bms_service.errors import UserError
from bms_service.runtime.fleet import kafka
from bms_service.runtime.fleet.settings import FleetSettings

POLL_S = 0.25
OUTAGE_S = 120.0  # Without Kafka for this long, the worker exits.
# For each partition. The engine's 64 MB and 1 GB suit a store that is read, and ours seldom is.
_STORE_OPTIONS = RocksDBOptions(write_buffer_size=2 << 20, block_cache_size=1 << 20)
_HOOKS = {"_on_assign": 3, "_revoke_state_partitions": 2}  # With their numbers of parameters.


class Engine(Application):
    """Its assignor revokes all partitions at each rebalance, and then assigns anew."""

    assigned: Callable[[list[TopicPartition]], None]
    revoked: Callable[[], None]

    def _on_assign(self, consumer: Any, topic_partitions: list[TopicPartition]) -> None:
        super()._on_assign(consumer, topic_partitions)
        self.assigned(topic_partitions)

    def _revoke_state_partitions(self, topic_partitions: list[TopicPartition]) -> None:
        self.revoked()
        super()._revoke_state_partitions(topic_partitions)


def check_engine() -> None:
    for name, parameters in _HOOKS.items():
        hook = getattr(Application, name, None)
        if not hook or len(inspect.signature(hook).parameters) != parameters:
            raise unsupported(f"it has no {name} as expected")


def unsupported(cause: str) -> UserError:
    return UserError(
        f"quixstreams {importlib.metadata.version('quixstreams')} cannot run a worker ({cause}): "
        "in the checkout, pip install '.[fleet]' installs a version that can"
    )


def make_engine(fleet: FleetSettings, commit_s: float, folder: Path, cluster_id: str) -> Engine:
    # Below this level librdkafka warns of each consumer setting that reaches a producer.
    both: dict[str, Any] = {"log_level": 3} | fleet.client
    # Tansu gives the start of the last batch as a partition's end, and recovery goes by the end.
    quirks = {"batch.num.messages": 1} if cluster_id.startswith("tansu") else {}
    return Engine(
        fleet.kafka,
        consumer_group=fleet.workers_group,
        auto_offset_reset="earliest",
        commit_interval=commit_s,
        consumer_poll_timeout=POLL_S,
        consumer_extra_config=kafka.CONSUMER_DEFAULTS | both,
        producer_extra_config=quirks | both,
        on_consumer_error=_raise_quietly,
        on_processing_error=_raise_quietly,
        state_dir=folder,
        rocksdb_options=_STORE_OPTIONS,
        broker_availability_timeout=OUTAGE_S,
        loglevel=None,
    )


def _raise_quietly(*_: object) -> bool:
    """The engine's own handlers log a traceback before they raise."""
    return False
