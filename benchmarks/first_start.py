"""`bms run` with nothing compiled, beside an earlier revision in the same run. Linux only.

python -m benchmarks.first_start [REVISION]
"""

import asyncio
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import aiohttp

from benchmarks.daemon_rig import CAPACITY_AH, FRAME_CELLS, traffic
from bms_service.runtime.mqtt.connection import BrokerError, connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import BMS, free_port

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "2942110"
GRACE_S = 5.0


class Start(NamedTuple):
    cpu_s: float
    largest_mb: float
    together_mb: float
    after_mb: float
    page_s: float
    sent: int
    accepted: int


def _family(pid: int) -> list[int]:
    children = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
    return [
        pid,
        *(each for text in children for child in text.split() for each in _family(int(child))),
    ]


def _mb(pid: int, field: str) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition(field)[2].split()[0]) * 1024 / 1e6


async def _get(url: str) -> str:
    with contextlib.suppress(aiohttp.ClientError):
        async with aiohttp.request("GET", url) as response:
            return await response.text() if response.ok else ""
    return ""


async def _measure(pid: int, http: str, broker: str) -> Start:
    began_s, page_s, largest_mb, together_mb, sent = time.monotonic(), 0.0, 0.0, 0.0, 0
    frames = iter(traffic(FRAME_CELLS, 6000, frames=True))
    while not await _get(f"{http}/healthz"):
        with contextlib.suppress(OSError, IndexError):  # A process has just ended.
            family = _family(pid)
            largest_mb = max(largest_mb, *(_mb(each, "VmHWM:") for each in family))
            # Each has its own heap, but the libraries' pages are in memory only once.
            heaps_mb = sum(_mb(each, "RssAnon:") for each in family)
            files_mb = max(_mb(each, "RssFile:") for each in family)
            together_mb = max(together_mb, heaps_mb + files_mb)
        if not page_s and await _get(http):
            page_s = time.monotonic() - began_s
        if time.monotonic() > began_s + GRACE_S:  # As a bridge that keeps nothing would send.
            sent += FRAME_CELLS
            with contextlib.suppress(BrokerError):
                async with connect(MqttSettings(broker=broker)) as link:
                    link.send([next(frames)], qos=1)
                    await link.drain()
        await asyncio.sleep(0.5)
    page_s = page_s or time.monotonic() - began_s
    await asyncio.sleep(1)
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    cpu_s = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    accepted = float(
        (await _get(f"{http}/metrics")).partition("\nbms_samples_total ")[2].split()[0]
    )
    after_mb = _mb(pid, "VmRSS:")
    return Start(cpu_s, largest_mb, together_mb, after_mb, page_s, sent, int(accepted))


def first_start(checkout: Path) -> Start:
    with tempfile.TemporaryDirectory() as folder:
        http, mqtt = (f"127.0.0.1:{free_port()}" for _ in range(2))
        environment = os.environ | {
            "PYTHONPATH": str(checkout),
            "NUMBA_CACHE_DIR": f"{folder}/kernels",
            "BMS_MQTT__LISTEN": mqtt,
        }
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        # An installed package has its bytecode.
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", checkout / "bms_service"], check=True
        )
        command = [*BMS, "run", "--http", http, "--state-dir", f"{folder}/state"]
        command += ["--capacity-ah", str(CAPACITY_AH)]
        with subprocess.Popen(
            command, env=environment, cwd=folder, stderr=subprocess.DEVNULL
        ) as bms:
            try:
                measuring = _measure(bms.pid, f"http://{http}", f"mqtt://{mqtt}")
                return asyncio.run(asyncio.wait_for(measuring, 1200))
            finally:
                bms.terminate()


def report(revision: str = FIRST_RELEASE) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        traffic(FRAME_CELLS, 1, frames=True)  # Compiles the simulator before either starts.
        with ThreadPoolExecutor() as pool:  # Side by side, so that both meet like noise.
            results = pool.map(first_start, (ROOT, Path(folder)))
            starts = dict(zip(("This checkout", revision), results, strict=True))
    print(
        "| Revision | CPU s | Ratio | Largest process, MB | All processes, MB | Afterwards, MB "
        f"| Page after, s | Samples lost after {GRACE_S:g} s |\n|---{'|--:' * 7}|"
    )
    for name, start in starts.items():
        print(
            f"| {name} | {start.cpu_s:.0f} | {start.cpu_s / starts[revision].cpu_s:.2f} "
            f"| {start.largest_mb:.0f} | {start.together_mb:.0f} | {start.after_mb:.0f} "
            f"| {start.page_s:.1f} | {start.sent - start.accepted:,} of {start.sent:,} |"
        )


if __name__ == "__main__":
    report(*sys.argv[1:2])
