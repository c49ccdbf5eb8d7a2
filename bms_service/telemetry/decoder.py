"""MQTT messages in, samples out."""

from collections.abc import Callable, Sequence

from bms_service.telemetry.corrections import Corrections
from bms_service.telemetry.native import CellReader, FrameReader
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sink import Sink
from bms_service.telemetry.sources import Source

_MAX_REMEMBERED_TOPIC = 300


class Decoder:
    """Decodes the service's own format. It has no I/O and no clock."""

    def __init__(self, roster: Roster, rejections: Rejections, prefix: str = "bms",
                 sources: Sequence[Source] = ()) -> None:  # fmt: skip
        self.roster, self.rejections, self.prefix = roster, rejections, prefix
        self.sources = tuple(sources)
        self._sink = Sink(roster, rejections)
        self._corrections = Corrections(roster, sources, ())
        self._readers: dict[str, Callable[[bytes, float, int], None]] = {}

    def subscriptions(self) -> list[str]:
        return [f"{self.prefix}/+/+/telemetry", f"{self.prefix}/+/telemetry"]

    def connected(self) -> None:
        """Start the keepalives afresh."""

    def keepalives(self, now_s: float) -> list[tuple[str, bytes]]:
        """The messages that are due now."""
        return []

    def tick(self, now_s: float) -> None:
        """Let time pass, for sources that are silent while steady."""

    def finish(self) -> None:
        """The input has ended: give the samples that were waiting for more of it."""

    def feed(self, topic: str, payload: bytes, arrival_s: float, flags: int = 0) -> None:
        read = self._readers.get(topic)
        if read is None:
            if not (names := self._names(topic)):
                return
            kind = CellReader if len(names) == 2 else FrameReader
            read = kind(self._sink, *names).read
            if len(self._readers) > 2 * self.roster.max_cells:
                self._readers.clear()
            if len(topic) <= _MAX_REMEMBERED_TOPIC:
                self._readers[topic] = read
        try:
            read(payload, arrival_s, flags)
        except Refused as refusal:
            self._sink.refuse(refusal, topic)

    def take(self) -> Samples:
        return self.correct(self._sink.take())

    def correct(self, samples: Samples) -> Samples:
        """Apply the configured sign and scale, in place, to samples from a table."""
        return self._corrections.apply(samples)

    def key(self, topic: str) -> str | None:
        """The pack that a topic belongs to, or None if it is not telemetry."""
        names = self._names(topic)
        return names[0] if names else None

    def dump(self, key: str | None = None) -> bytes:
        return b'{"version":1,"packs":{}}'

    def load(self, data: bytes) -> None:
        """The service's own format holds nothing between messages."""

    def _names(self, topic: str) -> list[str]:
        if not topic.startswith(f"{self.prefix}/"):
            return []
        *names, last = topic[len(self.prefix) + 1 :].split("/", 3)
        return names if last == "telemetry" and len(names) <= 2 else []
