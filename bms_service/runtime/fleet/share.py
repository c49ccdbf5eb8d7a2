"""The packs that one worker holds between two rebalances, in one pipeline."""

import logging
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from bms_service.errors import UserError
from bms_service.outputs.payloads import Messages, cell_states, event_messages, pack_states
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import Event
from bms_service.runtime.config import Config
from bms_service.runtime.fleet import records
from bms_service.runtime.fleet.records import Row
from bms_service.runtime.fleet.stored import Bytes, Place, StoredPack
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster

log = logging.getLogger(__name__)

BATCH_SAMPLES = 4096


class Share:
    """Takes records one by one, steps them in batches, and remembers what is to be published."""

    def __init__(self, config: Config, rejections: Rejections) -> None:
        self._mqtt = config.mqtt
        self._roster = Roster(config.max_cells)
        self.pipeline = Pipeline(config.settings_for, self._roster, rejections, ledger=True)
        self._every_sample = config.mqtt.publish_interval_s == 0 and config.mqtt.cell_topics
        self._packs: dict[str, tuple[int, StoredPack]] = {}
        self._rows: list[tuple[Any, ...]] = []
        self._changed: set[int] = set()
        self._messages: Messages = []

    def take(
        self, key: bytes | None, value: bytes, partition: int, place: Place, store: Bytes
    ) -> None:
        try:
            pack, rows = records.parse(key, value)
            home, stored = self._packs.get(pack) or self._restore(pack, partition, store)
            if home != partition:
                raise Refused("malformed", f"pack {pack} in partitions {home} and {partition}")
        except Refused as refused:
            self.pipeline.rejections.add(refused.reason, str(refused))
            return
        if stored.holds(place) or not (numbered := self._numbered(pack, rows)):
            return
        self._packs[pack] = home, stored
        self._rows += numbered
        if stored.needs_snapshot:
            self._step()
            stored.write_snapshot(store, place, self.pipeline.dump(pack))
        else:
            stored.write_record(store, place, value)
            if len(self._rows) >= BATCH_SAMPLES:
                self._step()

    def expire(self, now_s: float) -> None:
        self._step()
        self._announce(self.pipeline.expire(now_s))

    def urgent(self) -> Messages:
        """Events, and each sample's estimate if the publish interval is 0."""
        messages, self._messages = self._messages, []
        return messages

    def news(self) -> Iterator[tuple[str, bytes]]:
        """All that has not been published, as (MQTT topic, payload)."""
        self._step()
        yield from self.urgent()
        cells, self._changed = sorted(self._changed), set()
        if self._mqtt.cell_topics and not self._every_sample:
            yield from self._states(cells)
        packs = dict.fromkeys(self._roster.names[cell][0] for cell in cells)
        yield from pack_states(self.pipeline, packs, self._mqtt.prefix)

    def _states(self, cells: list[int]) -> Messages:
        estimates = self.pipeline.estimates(np.array(cells, np.int32))
        return cell_states(estimates, self._roster, self._mqtt.prefix)

    def _restore(self, pack: str, partition: int, store: Bytes) -> tuple[int, StoredPack]:
        """Bring the pack to where its last worker left it, which has counted and published that."""
        pipeline, stored = self.pipeline, StoredPack()
        # A stored pack is always taken. Refusing it would spread one worker's failure to the rest.
        limit, self._roster.max_cells = self._roster.max_cells, sys.maxsize
        try:
            snapshot = stored.read_snapshot(store)
            if snapshot and not pipeline.load(snapshot):
                log.warning("pack %r has other settings now, so some of its state is dropped", pack)
        except UserError as error:
            raise UserError(f"cannot take over pack {pack!r}: {error}") from None
        accepted, rejected = pipeline.accepted_total, dict(pipeline.rejections.counts)
        values = stored.read_records(store)
        rows = [row for value in values for row in records.parse(pack.encode(), value)[1]]
        if numbered := self._numbered(pack, rows, stored=True):
            pipeline.step(records.as_samples(numbered))
        pipeline.accepted_total, self._roster.max_cells = accepted, limit
        pipeline.rejections.counts.update(rejected)
        if pack in self._roster.packs:
            self._packs[pack] = partition, stored
        return partition, stored

    def _numbered(self, pack: str, rows: list[Row], stored: bool = False) -> list[tuple[Any, ...]]:
        numbered = []
        for row in rows:
            try:
                numbered.append((self._roster.enrol(pack, row[0], stored=stored), *row[1:]))
            except Refused as refused:
                self.pipeline.rejections.add(refused.reason, str(refused))
        return numbered

    def _step(self) -> None:
        if not self._rows:
            return
        samples, self._rows = records.as_samples(self._rows), []
        stepped = self.pipeline.step(samples, self._every_sample)
        self._changed.update(samples["cell"][stepped.accepted].tolist())
        self._messages += cell_states(stepped.estimates, self._roster, self._mqtt.prefix)
        self._announce(stepped.events)

    def _announce(self, events: list[Event]) -> None:
        self._messages += event_messages(events, self._roster, self._mqtt.prefix)
        cells = {event.cell for event in events}
        self._changed |= cells
        if self._every_sample and cells:
            self._messages += self._states(sorted(cells))
