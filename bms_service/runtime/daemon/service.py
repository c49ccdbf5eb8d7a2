"""The service: starts its parts, keeps them ticking, and stops them in order."""

import asyncio
import contextlib
import gc
import logging
import math
import os
import signal
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, NamedTuple

import uvloop
from aiohttp import web

from bms_service.errors import UserError
from bms_service.outputs.history.recorder import History
from bms_service.outputs.http import make_app
from bms_service.outputs.service_status import ServiceStatus
from bms_service.outputs.starting_page import make_starting_app
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event
from bms_service.runtime.compiling import compile_kernels, load_kernels
from bms_service.runtime.config import Config, default_state_dir
from bms_service.runtime.daemon import systemd
from bms_service.runtime.daemon.first_start import FirstStart
from bms_service.runtime.daemon.intake import Intake
from bms_service.runtime.daemon.publisher import Publisher
from bms_service.runtime.listeners import HTTP_FIX, http_server, listen
from bms_service.runtime.mqtt.embedded_broker import embedded_broker
from bms_service.runtime.mqtt.session import Session
from bms_service.runtime.mqtt.settings import Address, MqttSettings
from bms_service.runtime.notify.notifier import Notifier
from bms_service.runtime.pipelines import new_pipeline, recipe_of
from bms_service.runtime.quiet_log import QuietLog
from bms_service.runtime.tasks import first_of
from bms_service.storage.session_file import SessionFile
from bms_service.storage.store import SYNC_S, Store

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
        await service.serve(stop, None)

    for number in _SIGNALS:  # Until it serves there is nothing to save.
        signal.signal(number, lambda *_: os._exit(0))
    with _opened(config) as service:
        uvloop.run(until_signalled())


async def serve(
    config: Config, stop: asyncio.Event, ready: Callable[[Running], object] | None = None
) -> None:
    """Serve until `stop` is set. `ready` is called once, when samples are first estimated."""
    with _opened(config) as service:
        await service.serve(stop, ready)


@contextlib.contextmanager
def _opened(config: Config) -> Iterator["_Service"]:
    """What can fail quickly is tried first. The state is restored if the kernels are compiled."""
    config.mqtt.credentials()
    config.mqtt.tls_context()
    pipeline, folder = new_pipeline(config), config.state_dir or default_state_dir()
    store = Store(folder, pipeline, config.journal_mb, recipe_of(config))
    with contextlib.closing(store):
        store.lock()
        listen(config.http, HTTP_FIX).close()
        if not config.mqtt.broker:
            listen(config.mqtt.listen, _BROKER_FIX).close()
        service = _Service(config, store)
        if load_kernels(pipeline, config.every_setting()):
            service.restore()
        yield service


class _Service:
    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store, self._pipeline = config, store, store.pipeline
        self._http = config.http
        self._status = ServiceStatus()
        self._quiet = QuietLog(store.pipeline.rejections)
        self._history = History(store.pipeline, store.folder)  # The restore refills it too.
        self._notifier = None
        if config.notify.urls:
            self._notifier = Notifier(config.notify, store.pipeline, store.folder)
        self._restored = False

    def restore(self) -> list[Event]:
        """Gives the events of the samples that were journalled while the kernels compiled."""
        with systemd.taking_long():
            events = self._store.restore()
        self._restored = True
        if self._notifier:
            self._notifier.events(events)
            self._pipeline.watchers.add(self._notifier)
        gc.freeze()  # Otherwise each full collection walks all of numba, and stalls the loop.
        self._status.state_lost_time_s = self._store.lost_time_s
        return events

    async def serve(self, stop: asyncio.Event, ready: Callable[[Running], object] | None) -> None:
        config, store, status, quiet = self._config, self._store, self._status, self._quiet
        stored = SessionFile(store.folder, config.mqtt.client_id)
        async with contextlib.AsyncExitStack() as stack:
            mqtt = await stack.enter_async_context(self._broker())
            publisher = Publisher(mqtt, self._pipeline, quiet)
            intake = Intake(config, store, publisher, quiet)
            first = None
            if not self._restored:
                first = FirstStart(config, store.begin_early(), intake, publisher, quiet)
            session = Session(mqtt, stored, first or intake, first or publisher, status, quiet)

            async def report() -> None:
                await session.live.wait()
                if ready:
                    ready(Running(self._pipeline, status, mqtt, self._http))

            async with _tasks() as tasks:
                tasks.create_task(first_of(self._tick(session), stop.wait()))
                if first:
                    tasks.create_task(session.run(stop))
                    await first_of(self._compile(first, session), stop.wait())
                if self._restored:
                    await stack.enter_async_context(
                        self._page(make_app(self._pipeline, status, self._history))
                    )
                    status.processing = True
                    if not first:
                        tasks.create_task(session.run(stop))
                    tasks.create_task(_look_after(store, stop))
                    if self._notifier:
                        tasks.create_task(first_of(self._notifier.run(status), stop.wait()))
                    await first_of(report(), stop.wait())
                    await stop.wait()
                systemd.notify("STOPPING=1")
                status.processing = False
            quiet.report_rejections(final=True)
            if self._restored:
                with systemd.taking_long():
                    store.upkeep(math.inf)  # Everything is due.
        log.info("stopped after %d samples", self._pipeline.accepted_total)
        if store.trouble and store.unsaved:
            raise UserError(f"the state was not saved at the stop: {store.trouble}")

    async def _compile(self, first: FirstStart, session: Session) -> None:
        """Compile the kernels while `first` journals, and then bring the pipeline up to date."""

        async def keep_synced() -> None:
            while True:
                for _ in range(round(SYNC_S / TICK_S)):
                    self._status.storage_alarm = first.journal.trouble
                    await asyncio.sleep(TICK_S)
                await asyncio.to_thread(first.journal.sync)

        async with self._page(make_starting_app(self._status, lambda: first.kept)):
            compiling = compile_kernels(self._pipeline, self._config.every_setting())
            await first_of(compiling, keep_synced())
            first.hand_over(self.restore())
            session.announce_loss()

    @contextlib.asynccontextmanager
    async def _broker(self) -> AsyncIterator[MqttSettings]:
        """Runs the embedded broker unless another is configured, and gives the way to connect."""
        mqtt = self._config.mqtt
        if mqtt.broker:
            yield mqtt
            return
        with listen(mqtt.listen, _BROKER_FIX) as probe:
            bound = Address(mqtt.listen.host, probe.getsockname()[1])
        mqtt = mqtt.model_copy(update={"listen": bound})
        async with embedded_broker(mqtt, self._store.folder):
            log.info("embedded broker on mqtt://%s", bound)
            yield mqtt

    @contextlib.asynccontextmanager
    async def _page(self, app: web.Application) -> AsyncIterator[None]:
        async with http_server(self._http, app) as self._http:
            log.info("status page on http://%s/", self._http)
            systemd.notify("READY=1")
            yield

    async def _tick(self, session: Session) -> None:
        """Runs on the loop that ingests, so the watchdog hears nothing if that hangs."""
        store, status, watchdog_s = self._store, self._status, systemd.watchdog_interval_s()
        while True:
            session.tick()
            self._quiet.report_rejections()
            if self._restored:
                status.checkpoint_time_s = store.checkpoint_time_s
                status.unjournalled = store.unjournalled
                status.storage_alarm = store.trouble
            if watchdog_s:
                systemd.notify("WATCHDOG=1")
            await asyncio.sleep(min(TICK_S, watchdog_s or TICK_S))


@contextlib.asynccontextmanager
async def _tasks() -> AsyncIterator[asyncio.TaskGroup]:
    """A task group from which a user's error comes as itself, and so prints as one line."""
    try:
        async with asyncio.TaskGroup() as tasks:
            yield tasks
    except ExceptionGroup as errors:
        if isinstance(errors.exceptions[0], UserError | OSError):
            raise errors.exceptions[0] from None
        raise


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
