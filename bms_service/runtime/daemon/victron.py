"""Sends each pack and bank to a Victron GX at a steady pace, as its driver ends on a silence."""

import asyncio

from bms_service.outputs.victron import victron_messages
from bms_service.pipeline.core import Pipeline
from bms_service.runtime.mqtt.connection import Link

INTERVAL_S = 2.0
_GROUP = 32  # Batteries that are written before ingestion gets its turn.


async def publish_to_victron(link: Link, pipeline: Pipeline, prefix: str) -> None:
    while True:
        await asyncio.sleep(INTERVAL_S)
        names = pipeline.batteries.names()
        for start in range(0, len(names), _GROUP):
            link.send(victron_messages(pipeline, names[start : start + _GROUP], prefix))
            await link.written()
