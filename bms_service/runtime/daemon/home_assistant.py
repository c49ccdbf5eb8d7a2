"""What goes to Home Assistant, and when: discovery as cells come and go, and slower states."""

import asyncio
import time
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from bms_service.outputs.home_assistant import (
    EXPIRES_S,
    STATE_LEVEL,
    battery_discovery,
    cell_discovery,
)
from bms_service.outputs.payloads import cell_states, pack_states
from bms_service.pipeline.core import Pipeline
from bms_service.runtime.mqtt.connection import Link
from bms_service.runtime.mqtt.settings import MqttSettings

INTERVAL_S = 30.0
"""Between two states of a device, unless an alarm changes. It bounds the recorder's rows."""
_TICK_S = 0.5
_SUBSCRIBES_S = 5.0  # Home Assistant subscribes to a device only once it has read its discovery.
_GROUP = 256  # Cells' states, written before ingestion gets its turn. A discovery is as eight.


class HomeAssistant:
    def __init__(self, settings: MqttSettings, pipeline: Pipeline) -> None:
        self._settings, self._pipeline, self._roster = settings, pipeline, pipeline.roster
        self._changed: set[str] = set()
        self._urgent: set[str] = set()
        self._due_s = 0.0
        self._all_due_s = time.monotonic() + EXPIRES_S / 3
        self._discovered = 0
        self._removed: set[int] = set()

    def changed(self, packs: Iterable[str], urgent: bool = False) -> None:
        (self._urgent if urgent else self._changed).update(packs)

    def rediscover(self) -> None:
        self._discovered = 0

    async def publish(self, link: Link) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self._send_discovery(link)
            packs, self._urgent = self._urgent, set()
            if time.monotonic() >= self._all_due_s:  # So that no entity expires while we run.
                self._all_due_s = time.monotonic() + EXPIRES_S / 3
                packs.update(self._roster.packs)
            if self._changed and time.monotonic() >= self._due_s:
                self._due_s = time.monotonic() + INTERVAL_S
                packs, self._changed = packs | self._changed, set()
            await self._send_states(link, sorted(packs))

    async def _send_discovery(self, link: Link) -> None:
        """For the cells that are new, removed or back, and for their packs and banks."""
        pipeline, roster, prefix = self._pipeline, self._roster, self._settings.prefix
        cells = {*range(self._discovered, len(roster)), *(self._removed ^ roster.removed)}
        if not cells:
            return
        self._discovered, self._removed = len(roster), roster.removed.copy()
        packs = roster.packs_of(sorted(cells))
        # What a pack's first cell is called depends on whether it is alone.
        cells.update(roster.packs[pack][0] for pack in packs if pack in roster.packs)
        devices = [*pipeline.batteries.banks_of(packs), *packs]
        configs = chain(
            (battery_discovery(pipeline, name, prefix) for name in dict.fromkeys(devices)),
            (
                cell_discovery(pipeline, cell, prefix)
                for cell in sorted(cells)
                if self._settings.cell_topics or cell in roster.removed
            ),
        )
        while group := list(islice(configs, _GROUP // 8)):
            link.send(group, retain=True)
            await link.written()
        asyncio.get_running_loop().call_later(_SUBSCRIBES_S, self.changed, packs, True)

    async def _send_states(self, link: Link, changed: list[str]) -> None:
        pipeline, roster, prefix = self._pipeline, self._roster, self._settings.prefix
        for packs in roster.in_groups(changed, _GROUP):
            if self._settings.cell_topics:
                cells = [cell for pack in packs for cell in roster.packs.get(pack, ())]
                estimates = pipeline.estimates(np.array(cells, np.int32))
                link.send(cell_states(estimates, roster, prefix, STATE_LEVEL))
            present = [p for p in packs if p in roster.packs and p not in pipeline.batteries.banks]
            link.send(pack_states(pipeline, present, prefix, STATE_LEVEL))
            await link.written()
        if banks := pipeline.batteries.banks_of(changed):
            link.send(pack_states(pipeline, banks, prefix, STATE_LEVEL))
