"""The service: starts its parts, keeps them ticking, and stops them in order."""

import asyncio
import contextlib
import gc
import logging
import math
import os
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import uvloop

from bms_service.outputs.http import make_app
from bms_service.outputs.service_status import ServiceStatus
from bms_service.pipeline.core import Pipeline
from bms_service.runtime.compiling import compilation_announced, shed_compiler
from bms_service.runtime.config import Config, default_state_dir
from bms_service.runtime.daemon import systemd
from bms_service.runtime.daemon.intake import Intake
from bms_service.runtime.daemon.publisher import Publisher
from bms_service.runtime.listeners import HTTP_FIX, http_server, listen
from bms_service.runtime.mqtt.embedded_broker import embedded_broker
from bms_service.runtime.mqtt.session import Session
from bms_service.runtime.mqtt.settings import Address, MqttSettings
from bms_service.runtime.quiet_log import QuietLog
from bms_service.runtime.refit import SubprocessRefitter
from bms_service.runtime.tasks import first_of
from bms_service.storage.session_file import SessionFile
from bms_service.storage.store import Store
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster

log = logging.getLogger(__name__)

TICK_S = 1.0
_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_BROKER_FIX = "if a broker runs there, use it with --broker mqtt://{}; else change listen in [mqtt]"


class Running(NamedTuple):
    """The service, once it is receiving."""

    pipeline: Pipeline
    status: ServiceStatus
    mqtt: MqttSettings
    """How to connect to its broker."""
    http: Address


def run(config: Config) -> None:
    """Serve until SIGTERM or SIGINT."""

    async def until_signalled() -> None:
        stop = asyncio.Event()
        for number in _SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await _serve(config, store, stop, None)

    # Until it serves there is nothing to save, and compiling can take minutes.
    for number in _SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    with _restored(config, own_process=True) as store:
        gc.freeze()  # Otherwise each full collection walks all of numba, and stalls the loop.
        uvloop.run(until_signalled())


async def serve(
    config: Config, stop: asyncio.Event, ready: Callable[[Running], object] | None = None
) -> None:
    """Serve until `stop` is set. `ready` is called once, when samples are first awaited."""
    with _restored(config) as store:
        await _serve(config, store, stop, ready)


@contextlib.contextmanager
def _restored(config: Config, own_process: bool = False) -> Iterator[Store]:
    """The pipeline as the last run left it. What can fail quickly is tried first."""
    config.mqtt.credentials()
    config.mqtt.tls_context()
    with compilation_announced() as notice, SubprocessRefitter(live=True) as refitter:
        pipeline = Pipeline(config.settings_for, Roster(config.max_cells), Rejections(), refitter)
        store = Store(config.state_dir or default_state_dir(), pipeline, config.journal_mb)
        with contextlib.closing(store):
            store.lock()
            listen(config.http, HTTP_FIX).close()
            if not config.mqtt.broker:
                listen(config.mqtt.listen, _BROKER_FIX).close()
            with systemd.taking_long():
                for settings in config.every_setting():
                    pipeline.prepare(settings)
                if notice.said and own_process:
                    shed_compiler()
                store.restore()
            yield store


async def _serve(
    config: Config, store: Store, stop: asyncio.Event, ready: Callable[[Running], object] | None
) -> None:
    pipeline, status, mqtt = store.pipeline, ServiceStatus(), config.mqtt
    stored = SessionFile(store.folder, mqtt.client_id)
    quiet = QuietLog(pipeline.rejections)
    async with contextlib.AsyncExitStack() as stack:
        if not mqtt.broker:
            with listen(mqtt.listen, _BROKER_FIX) as probe:
                bound = Address(mqtt.listen.host, probe.getsockname()[1])
            mqtt = mqtt.model_copy(update={"listen": bound})
            await stack.enter_async_context(embedded_broker(mqtt, store.folder))
            log.info("embedded broker on mqtt://%s", bound)
        publisher = Publisher(mqtt, pipeline, quiet)
        session = Session(
            mqtt, stored, Intake(config, store, publisher, quiet), publisher, status, quiet
        )
        session.tick()
        http = await stack.enter_async_context(http_server(config.http, make_app(pipeline, status)))
        log.info("status page on http://%s/", http)
        status.processing = True
        systemd.notify("READY=1")

        async def report() -> None:
            await session.live.wait()
            if ready:
                ready(Running(pipeline, status, mqtt, http))

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_look_after(store, stop))
            tasks.create_task(session.run(stop))
            tasks.create_task(first_of(report(), stop.wait()))
            await first_of(_tick(session, store, status, quiet), stop.wait())
            systemd.notify("STOPPING=1")
            status.processing = False
        quiet.report_rejections(final=True)
        with systemd.taking_long():
            store.upkeep(math.inf)  # Everything is due.
    log.info("stopped after %d samples", pipeline.accepted_total)


async def _tick(session: Session, store: Store, status: ServiceStatus, quiet: QuietLog) -> None:
    """Runs on the loop that ingests, so the watchdog hears nothing if that hangs."""
    watchdog_s = systemd.watchdog_interval_s()
    while True:
        session.tick()
        quiet.report_rejections()
        status.checkpoint_time_s = store.checkpoint_time_s
        status.unjournalled = store.unjournalled
        status.storage_alarm = store.trouble
        if watchdog_s:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(min(TICK_S, watchdog_s or TICK_S))


async def _look_after(store: Store, stop: asyncio.Event) -> None:
    """Does the store's waiting for the disk in a thread, and its reading of the pipeline here."""
    loop = asyncio.get_running_loop()

    async def call(function: Callable[[], Any]) -> Any:
        return function()

    def on_loop(function: Callable[[], Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(call(function), loop).result()

    while not stop.is_set():
        if store.needs_upkeep(time.monotonic()):
            await asyncio.to_thread(store.upkeep, time.monotonic(), on_loop)
        await first_of(asyncio.sleep(TICK_S), stop.wait())
