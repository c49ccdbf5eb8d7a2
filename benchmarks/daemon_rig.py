"""The processes and the traffic that benchmarks/daemon_speed.py measures. Linux only."""

import asyncio
import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from asyncio.subprocess import Process
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np
import orjson

from bms_service.cell.profile import load_profile
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import Trace, cheap_sensor
from testbed.support import BMS, Mosquitto, free_port

FRAME_CELLS = 16
CAPACITY_AH = 3.0
Traffic = list[tuple[str, bytes]]


@functools.cache
def drive() -> Trace:
    """One cycle of a 16-cell string at 1 Hz, as a cheap sensor reads it."""
    health = np.linspace(0.95, 1, FRAME_CELLS).tolist()
    string = SeriesString(load_profile("li-ion"), CAPACITY_AH, health=health, soc=0.95)
    discharge = string.discharge([0.5] * 20 + [2.5] * 10)
    trace = np.concatenate([discharge, string.rest(1800), string.charge(1.5), string.rest(1800)])
    return cheap_sensor(CAPACITY_AH).read(trace)


def traffic(cells: int, seconds: int, frames: bool, start_s: float = 1.7e9) -> Traffic:
    """That many seconds of 1 Hz telemetry from packs of 16 cells."""
    messages = []
    for second, row in enumerate(drive()[:seconds]):
        volts = row["voltage_v"].tolist()
        shared = {"time": start_s + second, "current_a": round(float(row["current_a"][0]), 3)}
        if frames:
            payload = orjson.dumps(shared | {"voltages_v": volts, "temperatures_c": [24.5] * 16})
            messages += [(f"bms/p{n}/telemetry", payload) for n in range(cells // FRAME_CELLS)]
            continue
        for pack, cell in (divmod(n, FRAME_CELLS) for n in range(cells)):
            payload = orjson.dumps(shared | {"voltage_v": volts[cell], "temperature_c": 24.5})
            messages.append((f"bms/p{pack}/{cell + 1}/telemetry", payload))
    return messages


class Subject:
    """A process that takes telemetry from a broker of its own."""

    def __init__(self, broker: Mosquitto, process: Process) -> None:
        self.broker, self.process = broker, process

    def cpu_s(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mb(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    async def send(self, messages: Traffic, rate: float | None = None) -> None:
        """Publish at QoS 1: evenly at `rate` a second, or as fast as the broker confirms."""
        async with connect(MqttSettings(broker=self.broker.url)) as link:
            began_s, step = time.monotonic(), 1 if rate else 500
            for start in range(0, len(messages), step):
                link.send(messages[start : start + step], qos=1)
                if rate:
                    await asyncio.sleep(began_s + start / rate - time.monotonic())
                else:
                    await link.drain()
            await link.drain()

    async def cost_s(self, messages: Traffic, rate: float | None = None) -> float:
        """CPU seconds for each message."""
        before_s = self.cpu_s()
        await self.send(messages, rate)
        await self.finished()
        return (self.cpu_s() - before_s) / len(messages)

    async def finished(self) -> None:
        """Wait until it is idle. Asking it would add to its CPU time."""
        before_s = -1.0
        while self.cpu_s() - before_s > 0.015:
            before_s = self.cpu_s()
            await asyncio.sleep(0.3)


class Daemon(Subject):
    port: int
    log: Path
    start_s: float

    async def get(self, path: str) -> str:
        with contextlib.suppress(aiohttp.ClientError):
            async with aiohttp.request("GET", f"http://127.0.0.1:{self.port}{path}") as response:
                return await response.text() if response.ok else ""
        return ""

    async def metric(self, series: str) -> float:
        found = re.search(rf"^{re.escape(series)} (\S+)", await self.get("/metrics"), re.MULTILINE)
        assert found, series
        return float(found[1])


@contextlib.asynccontextmanager
async def _started(command: Sequence[object], **options: Any) -> AsyncIterator[Process]:
    process = await asyncio.create_subprocess_exec(*map(str, command), **options)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


@contextlib.asynccontextmanager
async def peer(replies: int) -> AsyncIterator[Subject]:
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        command = [sys.executable, "-m", "benchmarks.daemon_peer", broker.port, replies]
        async with _started(command, stdout=subprocess.PIPE) as process:
            assert process.stdout
            await process.stdout.readline()
            yield Subject(broker, process)


@contextlib.asynccontextmanager
async def daemon(**environment: str) -> AsyncIterator[Daemon]:
    """`bms run` with the default settings, and so with the journal on."""
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        port, log = free_port(), Path(folder, "log")
        command = [*BMS, "run", "--broker", broker.url, "--http", f":{port}"]
        command += ["--state-dir", f"{folder}/state", "--capacity-ah", str(CAPACITY_AH)]
        environment = os.environ | environment
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
        began_s = time.monotonic()
        with log.open("w") as file:
            async with _started(command, stderr=file, env=environment) as process:
                subject = Daemon(broker, process)
                subject.port, subject.log = port, log
                while not await subject.get("/healthz"):
                    assert process.returncode is None, log.read_text()
                    await asyncio.sleep(0.02)
                subject.start_s = time.monotonic() - began_s
                yield subject
