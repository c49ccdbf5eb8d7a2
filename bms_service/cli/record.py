"""`bms record`."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Annotated

import typer

from bms_service.cli.options import BrokerOption, ConfigOption, TopicOption, topic_filters
from bms_service.runtime.tasks import first_of


def command(
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Added to if it exists; gzipped if named .gz.")
    ],
    broker: BrokerOption = None,
    config: ConfigOption = None,
    topic: TopicOption = None,
) -> None:
    """Record a broker's traffic as JSON Lines, until Ctrl-C."""
    from bms_service.runtime.config import load_config
    from bms_service.runtime.replay.record import Recorder

    recorder = Recorder(load_config(config, broker=broker), topic_filters(topic) or ["#"], out)
    asyncio.run(until_signalled(lambda stop: first_of(recorder.run(), stop.wait())))
    print(f"{recorder.count:,} messages recorded in {out}", file=sys.stderr)


async def until_signalled(work: Callable[[asyncio.Event], Awaitable[object]]) -> None:
    """Run the work with an event that SIGINT and SIGTERM set."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await work(stop)
