"""MQTT messages in, samples out."""

from collections.abc import Sequence

from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sink import Sink
from bms_service.telemetry.sources.mapping import Mapping, Reader
from bms_service.telemetry.sources.patterns import distinct_filters
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.sources.shunt import Shunt
from bms_service.telemetry.wire.corrections import Corrections
from bms_service.telemetry.wire.native import CellReader, FrameReader

MAX_TOPIC_LENGTH = 1024


class Decoder:
    """Decodes the service's own format and every configured source. It has no I/O and no clock."""

    def __init__(
        self,
        roster: Roster,
        rejections: Rejections,
        prefix: str = "bms",
        sources: Sequence[Source] = (),
    ) -> None:
        self.roster, self.rejections, self.prefix = roster, rejections, prefix
        self.sources = tuple(sources)
        self._sink = Sink(roster, rejections)
        mapped = dict.fromkeys(source for source in sources if source.is_mapping)
        shunts = {source.current_for: Shunt() for source in mapped if source.current_for}
        self._mappings = [Mapping(source, self._sink, shunts) for source in mapped]
        self._corrections = Corrections(
            roster,
            [source for source in sources if not source.is_mapping],
            lambda pack: any(pack in mapping.packs for mapping in self._mappings),
        )
        self._readers: dict[str, Sequence[Reader]] = {}

    def afresh(self) -> "Decoder":
        """One with the same settings that has seen nothing, for a trial."""
        return Decoder(Roster(self.roster.max_cells), Rejections(), self.prefix, self.sources)

    def subscriptions(self) -> list[str]:
        own = [f"{self.prefix}/+/+/telemetry", f"{self.prefix}/+/telemetry"]
        mapped = [text for mapping in self._mappings for text in mapping.filters()]
        return distinct_filters(own + mapped)

    def connected(self) -> None:
        """Start the keepalives afresh."""
        for mapping in self._mappings:
            if mapping.keeper:
                mapping.keeper.connected()

    def keepalives(self, now_s: float) -> list[tuple[str, bytes]]:
        """The (topic, payload) pairs that are due now."""
        due = (mapping.keepalive(now_s) for mapping in self._mappings)
        return list(dict.fromkeys(message for message in due if message))

    def feed(self, topic: str, payload: bytes, arrival_s: float, flags: int = 0) -> None:
        """Decode one message. What is wrong with it is counted, and a foreign topic is ignored."""
        readers = self._readers.get(topic)
        if readers is None:
            readers = self._find_readers(topic)
        for read in readers:
            try:
                read(payload, arrival_s, flags)
            except Refused as refusal:
                self._sink.refuse(refusal, topic)

    def tick(self, now_s: float) -> None:
        """Let time pass on the arrival clock, for sources that are silent while steady."""
        for mapping in self._mappings:
            mapping.tick(now_s)

    def finish(self) -> None:
        """The input has ended: give the samples that were waiting for more of it."""
        for mapping in self._mappings:
            mapping.tick(None)

    def take(self) -> Samples:
        """All the samples since the last call."""
        return self.roster.screen(self._corrections.apply(self._sink.take()), self.rejections)

    def correct(self, samples: Samples) -> Samples:
        """Apply the configured sign and scale, in place, to samples from a table."""
        return self._corrections.apply(samples)

    def corrections_of(self, pack: str, cell: str) -> Source:
        return self._corrections.of(pack, cell)

    def reads(self, topic: str) -> bool:
        return bool(self._find_readers(topic))

    def _find_readers(self, topic: str) -> Sequence[Reader]:
        names = self._own_names(topic)
        if len(topic) > MAX_TOPIC_LENGTH:
            if names:
                self.rejections.add("bad_name", topic)
            return ()
        found = (mapping.reader(topic) for mapping in self._mappings)
        readers = [reader for reader in found if reader]
        if names and not readers:
            readers = [(CellReader if len(names) == 2 else FrameReader)(self._sink, *names).read]
        # Room for each cell's own topics. A flood of new ones costs a lookup, not memory.
        if len(self._readers) > 3 * len(self.roster) + 1000:
            self._readers.clear()
        self._readers[topic] = readers
        return readers

    def _own_names(self, topic: str) -> list[str]:
        """The pack, and the cell if there is one, in a topic of the service's own format."""
        if not topic.startswith(f"{self.prefix}/"):
            return []
        *names, last = topic[len(self.prefix) + 1 :].split("/", 3)
        return names if last == "telemetry" and len(names) <= 2 else []
