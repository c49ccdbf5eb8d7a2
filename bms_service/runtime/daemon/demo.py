"""The demo: the real service and its embedded broker, fed over MQTT by a simulated pack."""

import asyncio
import contextlib
import errno
import logging
import os
import shutil
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import orjson
import uvloop

from bms_service.errors import UserError
from bms_service.jit import Record
from bms_service.pipeline.results import Estimates
from bms_service.runtime.config import Config
from bms_service.runtime.daemon.service import Running, serve
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import Address
from bms_service.simulation import demo_pack
from bms_service.simulation.trace import Trace

log = logging.getLogger(__name__)

PACK = "demo"
SPEED = 2400
"""Simulated seconds in a real one: a day in 36 seconds."""
HEAD_START_DAYS = 17
"""These pass in a few seconds, since a forecast needs some past."""
_DUSK_HOUR = 18
TICK_S = 0.125
_FRAMES_PER_TICK = round(SPEED * TICK_S / demo_pack.DT_S)
_PATIENCE_S = 10.0
# The simulated cells follow the built-in profile, so there is no curve to learn.
_CELL = {"profile": demo_pack.CHEMISTRY, "capacity_ah": demo_pack.RATED_AH, "learn": False}
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Moment(NamedTuple):
    """The service's estimates, beside the truth at the same sample."""

    http: Address
    simulated_s: float
    estimates: Estimates
    truth: Trace
    summary: Record


def run_demo(http: str | None, duration_s: float, show: Callable[[Moment], None]) -> None:
    """Run for `duration_s` from the first sample, or until a signal. Leaves no state behind."""
    address = _http_address(http)
    with tempfile.TemporaryDirectory(prefix="bms-demo-") as folder:

        def leave(*_: object) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            os._exit(0)

        # Compiling holds up the loop, and cannot be interrupted cleanly.
        for number in _SIGNALS:
            signal.signal(number, leave)
        # Not `load_config`: the environment may name a real broker.
        config = Config.model_validate(
            {
                "http": str(address),
                "state_dir": folder,
                "mqtt": {"listen": "127.0.0.1:0"},
                "cell": _CELL,
            }
        )
        log.info("preparing the simulated pack")
        demo_pack.true_soh()  # Compiles the simulator before the clock starts.
        uvloop.run(_serve_and_feed(config, duration_s, show))


def _http_address(given: str | None) -> Address:
    """The address that was asked for; else the usual one, or a free port if that is taken."""
    if given is not None:
        try:
            return Address.parse(given)
        except ValueError as error:
            raise UserError(f"--http {given}: {error}") from None
    usual = Config().http
    try:
        socket.create_server(usual).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            log.warning("port %d is taken, so the demo uses another", usual.port)
            return usual._replace(port=0)
    return usual


async def _serve_and_feed(
    config: Config, duration_s: float, show: Callable[[Moment], None]
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    started: asyncio.Future[Running] = loop.create_future()

    async def feed() -> None:
        for number in _SIGNALS:
            loop.add_signal_handler(number, stop.set)
        try:
            await _feed(await started, duration_s, show, stop)
        finally:
            stop.set()

    feeding = asyncio.create_task(feed())
    try:
        await serve(config, stop, started.set_result)
    finally:
        feeding.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await feeding


async def _feed(
    service: Running, duration_s: float, show: Callable[[Moment], None], stop: asyncio.Event
) -> None:
    """Publish the pack's frames as a bridge would. A slow machine slows the simulated clock."""
    pipeline, topic = service.pipeline, f"{service.mqtt.prefix}/{PACK}/telemetry"
    began = datetime.now() - timedelta(days=HEAD_START_DAYS + 1)
    start_s = began.replace(hour=_DUSK_HOUR, minute=0, second=0, microsecond=0).timestamp()
    end_s = time.monotonic() + duration_s

    def reached(time_s: float) -> bool:
        return PACK in pipeline.roster.packs and bool(pipeline.packs([PACK])["time_s"] >= time_s)

    async with connect(service.mqtt) as link:
        for truth, read in _ticks(start_s):
            due_s, latest_s = time.monotonic() + TICK_S, truth["time_s"][-1, 0]
            link.send([(topic, _frame(row)) for row in read])
            await link.drain()
            while not reached(latest_s) and time.monotonic() < due_s + _PATIENCE_S:
                await asyncio.sleep(TICK_S / 5)
            if reached(latest_s):
                cells = np.array(pipeline.roster.packs[PACK][: truth.shape[1]], np.int32)
                estimates, (summary,) = pipeline.estimates(cells), pipeline.packs([PACK])
                show(Moment(service.http, latest_s - start_s, estimates, truth[-1], summary))
            if stop.is_set() or time.monotonic() >= end_s:
                return
            await asyncio.sleep(due_s - time.monotonic())


def _ticks(start_s: float) -> Iterator[tuple[Trace, Trace]]:
    for day, (truth, read) in enumerate(demo_pack.days(start_s)):
        parts = 4 if day < HEAD_START_DAYS else len(truth) // _FRAMES_PER_TICK
        yield from zip(np.array_split(truth, parts), np.array_split(read, parts), strict=True)


def _frame(row: Trace) -> bytes:
    return orjson.dumps(
        {
            "time": float(row["time_s"][0]),
            "current_a": round(float(row["current_a"][0]), 4),
            "voltages_v": row["voltage_v"].tolist(),
            "temperature_c": float(row["temperature_c"][0]),
            "device_soc": round(float(row["soc"][0]), 2),
        }
    )
