"""A fleet worker: the pipeline inside Quix Streams, which owns partitions, state and fail-over."""

import contextlib
import gc
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException, TopicPartition
from quixstreams import State, message_context
from quixstreams.exceptions import QuixException
from quixstreams.sinks import BaseSink
from quixstreams.state.exceptions import InvalidStoreChangelogOffset

from bms_service.errors import UserError
from bms_service.outputs import metrics
from bms_service.runtime.compiling import compilation_announced
from bms_service.runtime.config import Config, default_state_dir
from bms_service.runtime.fleet import kafka
from bms_service.runtime.fleet.endpoint import serving
from bms_service.runtime.fleet.engine import (
    OUTAGE_S,
    Engine,
    check_engine,
    make_engine,
    unsupported,
)
from bms_service.runtime.fleet.offsets import restore_offsets
from bms_service.runtime.fleet.share import Share
from bms_service.runtime.fleet.stored import Place
from bms_service.runtime.quiet_log import QuietLog
from bms_service.telemetry.rejections import Rejections

log = logging.getLogger(__name__)

TICK_S = 1.0
LAG_TICKS = 10
"""A cell is stale only by the longest lag in this many ticks: partitions catch up in turns."""
MIN_COMMIT_S = 0.25


class Worker(BaseSink):
    """It is the engine's sink, so that estimates are in Kafka before their samples are committed.

    The engine, the ticker and the HTTP server each have a thread, and take turns by the lock.
    """

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.partitions: int | None = None
        """How many it holds. None while the group is rebalancing."""
        self._config = config
        self._lock = threading.Lock()
        self._rejections = Rejections()
        self._quiet = QuietLog(self._rejections)
        self._share = Share(config, self._rejections)
        self._writer = kafka.Writer(config.fleet, config.fleet.estimates_topic, OUTAGE_S)
        self._lags_s = deque([0.0], maxlen=LAG_TICKS)
        self._flushed_s = -math.inf
        for settings in config.every_setting():
            self._share.pipeline.prepare(settings)
        self._ticked_s = time.monotonic()

    def take(self, value: bytes, key: bytes, time_ms: int, _headers: object, state: State) -> None:  # type: ignore[type-arg]
        if self.partitions is None:
            raise unsupported("it gave a record without telling of a rebalance")
        context = message_context()
        with self._lock:
            self._share.take(key, value, context.partition, Place(context.offset, time_ms), state)
            self._lags_s[-1] = max(self._lags_s[-1], time.time() - time_ms / 1000)
            self._writer.write(self._share.urgent())

    def has_content(self, value: bytes | None, key: bytes | None, *_: object) -> bool:
        if not (key and value):
            self._rejections.add("malformed", "a record with no key or no value")
        return bool(key and value)

    def add(self, *_: Any, **__: Any) -> None:
        """`take` has done the work, as only it is given the state."""

    def flush(self) -> None:
        with self._lock:
            self._flushed_s = time.monotonic()
            self._writer.write(self._share.news())
        self._writer.confirm()

    def tick(self) -> None:
        with self._lock:
            # If the worker itself was held up, records wait whose lag it has not seen yet.
            late_s = time.monotonic() - self._ticked_s - TICK_S
            self._ticked_s, self._lags_s[-1] = time.monotonic(), max(self._lags_s[-1], late_s)
            self._share.expire(time.time() - max(self._lags_s))
            self._lags_s.append(0.0)
            self._quiet.report_rejections()
            # The engine commits only when records came, and cells go stale when none do.
            if time.monotonic() - self._flushed_s > 2 * max(
                commit_interval_s(self._config), TICK_S
            ):
                self._writer.write(self._share.news())

    def assigned(self, partitions: list[TopicPartition]) -> None:
        if self.partitions is not None:  # What it holds may be out of date, whatever it was told.
            self.revoked()
        self.partitions = sum(p.topic == self._config.fleet.samples_topic for p in partitions)
        log.info("holding %d partitions", self.partitions)

    def revoked(self) -> None:
        """Forget every pack: another worker may go on with it. The store has what comes back."""
        with self._lock:
            self.partitions = None
            old, self._share = self._share, Share(self._config, self._rejections)
            self._share.pipeline.accepted_total = old.pipeline.accepted_total

    def metrics(self) -> Iterator[bytes]:
        with self._lock:
            pieces = metrics.render(self._share.pipeline)
            first = next(pieces)
            own = gauges(self.partitions or 0, max(self._lags_s))
        return chain([first, own], pieces)

    def close(self) -> None:
        self._quiet.report_rejections(final=True)
        log.info("stopped after %d samples", self._share.pipeline.accepted_total)


def gauges(partitions: int, lag_s: float) -> bytes:
    return (
        "# HELP bms_fleet_partitions Partitions that this worker holds.\n"
        f"# TYPE bms_fleet_partitions gauge\nbms_fleet_partitions {partitions}\n"
        "# HELP bms_lag_seconds From a record's arrival until it was processed.\n"
        f"# TYPE bms_lag_seconds gauge\nbms_lag_seconds {lag_s}\n"
    ).encode()


def commit_interval_s(config: Config) -> float:
    """Estimates go out at each commit."""
    return max(config.mqtt.publish_interval_s, MIN_COMMIT_S)


def run_worker(config: Config) -> None:
    """Work until SIGTERM or SIGINT."""
    check_engine()
    if config.banks:
        log.warning(
            "a fleet makes no banks, so [banks] is ignored: "
            "add the packs up in Prometheus, or use bms run for that site"
        )
    cluster_id = kafka.ensure_topics(config.fleet)
    folder = (config.state_dir or default_state_dir()) / "fleet"
    with contextlib.ExitStack() as stack:
        stack.enter_context(compilation_announced())
        worker = stack.enter_context(contextlib.closing(Worker(config)))
        address = stack.enter_context(
            serving(config.http, worker.metrics, lambda: worker.partitions is not None)
        )
        log.info("metrics on http://%s/metrics", address)
        stack.enter_context(_ticking(worker.tick))
        try:
            restore_offsets(config.fleet)
            engine = _build(config, worker, folder, cluster_id)
            gc.freeze()  # Otherwise each full collection walks all of numba.
            engine.run()
        except OSError as error:
            raise UserError(
                f"cannot keep state in {folder} ({error.strerror}): give another --state-dir"
            ) from None
        except InvalidStoreChangelogOffset:
            raise UserError(
                f"{folder} is ahead of Kafka, as after its topics were made anew: "
                "move the folder away, and start again"
            ) from None
        except (QuixException, KafkaException) as error:
            raise UserError(
                f"Kafka failed the worker ({kafka.describe(error)}). "
                "Start it again: it goes on from its last commit."
            ) from None


def _build(config: Config, worker: Worker, folder: Path, cluster_id: str) -> Engine:
    engine = make_engine(config.fleet, commit_interval_s(config), folder, cluster_id)
    engine.assigned, engine.revoked = worker.assigned, worker.revoked
    topic = engine.topic(config.fleet.samples_topic, value_deserializer="bytes")
    stream = engine.dataframe(topic).filter(worker.has_content, metadata=True)
    stream.update(worker.take, stateful=True, metadata=True).sink(worker)
    return engine


@contextlib.contextmanager
def _ticking(tick: Callable[[], None]) -> Iterator[None]:
    stop = threading.Event()

    def run() -> None:
        while not stop.wait(TICK_S):
            tick()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
