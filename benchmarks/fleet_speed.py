"""The fleet's CPU cost beside the gateway's, through Mosquitto and Tansu. Linux only.

python -m benchmarks.fleet_speed
"""

import asyncio
import tempfile
from pathlib import Path
from typing import Any, cast

import uvloop

from benchmarks.daemon_rig import FRAME_CELLS, Subject, Traffic, daemon, traffic
from testbed.fleet import Fleet, Tansu
from testbed.support import Mosquitto, wait_for

CELLS = 4000
SECONDS = 20
"""Of telemetry at its real pace, 1 Hz: a burst would hide the cost of each second's estimates."""


async def gateway_cost_s(messages: Traffic, rate: int, cell_topics: str) -> float:
    async with daemon(BMS_MQTT__CELL_TOPICS=cell_topics) as service:
        await service.cost_s(messages[:rate])
        return await service.cost_s(messages[rate:], rate)


async def fleet_costs_s(messages: Traffic, rate: int, cell_topics: str) -> tuple[float, ...]:
    """CPU seconds for each message in the worker and in the bridge, and the worker's peak MB."""
    # With one worker nothing is taken over, so it can batch its writes as it does on Kafka.
    extra = (
        f"mqtt.cell_topics = {cell_topics}\ncell.learn = false\n"
        'fleet.client."batch.num.messages" = 10000'
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Tansu() as tansu,
        Fleet(Path(folder), broker.url, tansu.address, extra=extra) as fleet,
    ):
        members = [fleet.start("worker").ready(), fleet.start("bridge").ready()]
        worker, bridge = (Subject(broker, cast(Any, member.process)) for member in members)
        await bridge.send(messages[:rate])
        wait_for(lambda: members[0].metric("bms_samples_total"))
        await asyncio.sleep(3)
        first = members[0].metric("bms_samples_total")
        before_s = [worker.cpu_s(), bridge.cpu_s()]
        await bridge.send(messages[rate:], rate)
        await asyncio.sleep(2)
        spent_s = [worker.cpu_s() - before_s[0], bridge.cpu_s() - before_s[1]]
        assert members[0].metric("bms_samples_total") == first * (SECONDS + 1), "it fell behind"
        return *(cpu_s / len(messages[rate:]) for cpu_s in spent_s), worker.peak_mb()


async def main() -> None:
    print("Samples per CPU second:\n")
    print("| Traffic | Gateway | Worker | Bridge | Worker's peak MB |\n|---|---|---|---|---|")
    for label, cells, frames, cell_topics in (
        ("in 16-cell frames, pack states only", CELLS, True, "false"),
        ("in 16-cell frames, a state for each cell", CELLS, True, "true"),
        ("one cell a message, a state for each cell", CELLS // 5, False, "true"),
    ):
        size = FRAME_CELLS if frames else 1
        messages = traffic(cells, SECONDS + 1, frames)
        gateway_s = await gateway_cost_s(messages, cells // size, cell_topics)
        *costs_s, peak_mb = await fleet_costs_s(messages, cells // size, cell_topics)
        rates = " | ".join(f"{round(size / cost_s, -2):,.0f}" for cost_s in (gateway_s, *costs_s))
        print(f"| {cells:,} cells at 1 Hz, {label} | {rates} | {peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    uvloop.run(main())
