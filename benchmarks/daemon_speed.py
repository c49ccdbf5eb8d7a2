"""The daemon beside a bare aiomqtt client, through a real Mosquitto.

python -m benchmarks.daemon_speed [cpu frames scale flood site latency start]
"""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator

import aiomqtt
import numpy as np
import orjson
import uvloop

from benchmarks.daemon_rig import FRAME_CELLS, Daemon, Traffic, daemon, peer, traffic
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.tasks import first_of

Rows = AsyncIterator[tuple[str, str, str]]
"""Each is a measure, its result and its target."""

EVERY_SAMPLE = {"BMS_MQTT__PUBLISH_INTERVAL_S": "0"}
NO_CELL_TOPICS = {"BMS_MQTT__CELL_TOPICS": "false"}
SITE_CELLS, SITE_S, SCRAPE_S = 10_000, 48, 15


async def _daemon_cost_s(
    cells: int, seconds: int, frames: bool, rate: float | None, environment: dict[str, str]
) -> float:
    """CPU seconds for each message, once every cell is known."""
    messages = traffic(cells, seconds + 1, frames)
    first = len(messages) // (seconds + 1)
    async with daemon(**environment) as service:
        await service.cost_s(messages[:first])
        cost_s = await service.cost_s(messages[first:], rate)
        assert await service.metric("bms_samples_total") == cells * (seconds + 1)
    return cost_s


async def _peer_cost_s(messages: Traffic, replies: int, rate: float | None) -> float:
    async with peer(replies) as client:
        return await client.cost_s(messages, rate)


async def cpu() -> Rows:
    # The peer sends one message for each. The daemon sends that, and packs' states besides.
    for pace, rate, seconds in (("in a burst", None, 300), ("one at a time", 500, 30)):
        theirs = await _peer_cost_s(traffic(100, seconds, frames=False), 1, rate)
        ours = await _daemon_cost_s(100, seconds, False, rate, EVERY_SAMPLE)
        yield (
            f"CPU with one cell a message and a state for each, {pace}",
            f"{ours / theirs:.2f} x the bare client ({ours * 1e6:.0f} and {theirs * 1e6:.0f} us)",
            "at most 1.3 x",
        )


async def frames() -> Rows:
    for pace, rate, seconds in (("in a burst", None, 400), ("one at a time", 500, 40)):
        theirs = await _peer_cost_s(traffic(1008, seconds, frames=True), 0, rate)
        ours = await _daemon_cost_s(1008, seconds, True, rate, NO_CELL_TOPICS) / FRAME_CELLS
        yield (
            f"Samples per CPU second in 16-cell frames, {pace}",
            f"{theirs / ours:.1f} x the bare client's messages "
            f"({1 / ours:,.0f} and {1 / theirs:,.0f})",
            "at least 6 x",
        )


async def scale() -> Rows:
    # States go out by the clock, so in a burst the larger site would send more of them a sample.
    silent = NO_CELL_TOPICS | {"BMS_MQTT__PUBLISH_INTERVAL_S": "3600"}
    for pace, live in (("at 1 Hz", True), ("in a burst, with no states sent", False)):
        costs_us = []
        for cells in (1008, SITE_CELLS):
            seconds, rate = (10, cells / FRAME_CELLS) if live else (1_000_000 // cells, None)
            cost_s = await _daemon_cost_s(
                cells, seconds, True, rate, NO_CELL_TOPICS if live else silent
            )
            costs_us.append(cost_s / FRAME_CELLS * 1e6)
        small, large = costs_us
        yield (
            f"CPU per sample at 10,000 cells, {pace}",
            f"{large / small:.2f} x that at 1,000 ({large:.1f} and {small:.1f} us)",
            "flat",
        )


async def flood() -> Rows:
    """With a state for each sample, the daemon is slower than the sender."""
    messages, rounds = traffic(FRAME_CELLS, 50, frames=False), 1000
    async with daemon(**EVERY_SAMPLE) as service:
        before_mb = service.peak_mb()
        async with connect(MqttSettings(broker=service.broker.url)) as link:
            for turn in range(rounds):
                link.send(
                    (topic, payload.replace(b"17000", b"%d" % (17000 + turn)))
                    for topic, payload in messages
                )
                await link.drain()
        await service.finished()
        dropped = await service.metric('bms_samples_rejected_total{reason="queue_full"}')
        taken = await service.metric("bms_samples_total")
        yield (
            f"A flood of {len(messages) * rounds:,} messages at QoS 0",
            f"memory grows by {service.peak_mb() - before_mb:.0f} MB; "
            f"{taken:,.0f} accepted and {dropped:,.0f} counted as `queue_full`",
            "bounded",
        )


async def site() -> Rows:
    async with daemon() as service:
        await service.cost_s(traffic(FRAME_CELLS, 3600, frames=True))
        await service.get("/metrics")
        small_mb = service.peak_mb()
    yield "Peak memory with 16 cells", f"{small_mb:.0f} MB", "at most 200 MB"

    packs, messages = SITE_CELLS // FRAME_CELLS, traffic(SITE_CELLS, SITE_S, True, start_s=0)
    ages: list[tuple[float, float]] = []
    scrapes_s: list[float] = []

    async def watch(service: Daemon, began_s: float) -> None:
        async with connect(MqttSettings(broker=service.broker.url)) as link:
            await link.subscribe(["bms/+/state"], qos=0)
            while True:
                for message in await link.receive():
                    state = orjson.loads(message.payload)
                    sent_s = state["time_s"] + int(state["pack"][1:]) / packs
                    ages.append((sent_s, message.arrival_s - began_s - sent_s))

    async def scrape(service: Daemon) -> None:
        while True:
            await asyncio.sleep(SCRAPE_S - sum(scrapes_s[-1:]))
            began_s = time.monotonic()
            await service.get("/metrics")
            scrapes_s.append(time.monotonic() - began_s)

    async with daemon(**NO_CELL_TOPICS) as service:
        before_s = service.cpu_s()
        await first_of(service.send(messages, packs), watch(service, time.time()), scrape(service))
        load = (service.cpu_s() - before_s) / SITE_S
        await service.finished()
        assert await service.metric("bms_samples_total") == SITE_CELLS * SITE_S
        large_mb = await _peak_through_stop(service)
    sent_s, age_s = np.array(ages).T
    thirds = [age_s[(sent_s - 3) // SCRAPE_S == third].max() for third in range(3)]
    yield (
        "10,000 cells at 1 Hz, scraped every 15 s: the oldest state published in each 15 s",
        f"{', '.join(f'{age:.2f}' for age in thirds)} s, of which up to 1 s is the interval; "
        f"{load:.0%} of a core; a scrape takes {max(scrapes_s):.2f} s",
        "no growth; under a third of a core",
    )
    yield (
        "Peak memory for each further cell, with scrapes and a checkpoint",
        f"{(large_mb - small_mb) * 1e3 / (SITE_CELLS - FRAME_CELLS):.1f} kB ({large_mb:.0f} MB)",
        "at most 32 kB",
    )


async def _peak_through_stop(service: Daemon) -> float:
    peak_mb = service.peak_mb()
    service.process.terminate()
    try:
        while True:
            peak_mb = service.peak_mb()
            await asyncio.sleep(0.05)
    except (OSError, IndexError):  # It has ended.
        return peak_mb


async def latency() -> Rows:
    """Samples alternate with echoes of themselves, so that both meet the same conditions."""
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    trips: tuple[list[float], list[float]] = ([], [])
    async with (
        daemon(**EVERY_SAMPLE) as service,
        aiomqtt.Client("127.0.0.1", service.broker.port, socket_options=no_delay) as client,
    ):
        await client.subscribe([("bms/+/+/state", 1), ("echo", 1)])
        for topic, payload in traffic(100, 21, frames=False):
            for target, times_s in zip((topic, "echo"), trips, strict=True):
                await asyncio.sleep(0.004)
                began_s = time.perf_counter()
                await client.publish(target, payload, qos=1)
                await anext(client.messages)
                times_s.append(time.perf_counter() - began_s)
    for percentile, target in ((50, ""), (99, "at most 3 x")):
        ours, theirs = (np.percentile(times_s[100:], percentile) * 1e3 for times_s in trips)
        yield (
            f"Sample to estimate with 100 cells, {percentile}th percentile",
            f"{ours / theirs:.2f} x the broker's round trip ({ours:.2f} and {theirs:.2f} ms)",
            target,
        )


async def start() -> Rows:
    async with daemon():  # Compiles, if need be.
        pass
    ours, theirs, compiled = [], [], False
    for _ in range(5):
        began_s = time.monotonic()
        subprocess.run([sys.executable, "-c", "import numba"], check=True)
        theirs.append(time.monotonic() - began_s)
        async with daemon() as service:
            ours.append(service.start_s)
            await service.cost_s(traffic(FRAME_CELLS, 100, frames=True))
            await service.get("/metrics")
            compiled |= "compiling" in service.log.read_text().lower()
    yield (
        "Later starts, until /healthz answers 200",
        f"{np.median(ours) / np.median(theirs):.1f} x `import numba` ({np.median(ours):.2f} and "
        f"{np.median(theirs):.2f} s); {'they compile' if compiled else 'none compiles'}",
        "at most 5 x",
    )


async def main(chosen: list[str]) -> None:
    parts = {part.__name__: part for part in (cpu, frames, scale, flood, site, latency, start)}
    print("| Measure | Result | Target |\n|---|---|---|")
    for name in chosen or parts:
        async for row in parts[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1:]))
