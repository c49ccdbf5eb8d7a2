"""Which channels belong to one battery, and the keys of a source that reads them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
from pydantic import ValidationError

from bms_service.inspection import Numbers
from bms_service.inspection.recognition.traffic import Channel
from bms_service.telemetry.sources.settings import Source


@dataclass(eq=False)
class Layout:
    voltages: list[Channel]
    """Its cells, or the one voltage of the whole battery."""
    currents: list[Channel]
    """One, or one for each voltage."""
    keys: dict[str, Any]
    charge: Channel | None = None
    """The second of two unsigned currents."""
    total: Channel | None = None
    """The voltage across all its cells."""
    doubts: list[str] = field(default_factory=list)

    @property
    def channels(self) -> list[Channel]:
        return [*self.voltages, *self.currents, *filter(None, (self.charge, self.total))]

    @property
    def is_string(self) -> bool:
        return len(self.currents) < len(self.voltages)

    @property
    def parallel_strings(self) -> int:
        """Over 1 where the cells add up to a multiple of the total voltage."""
        cells = sum(channel.typical for channel in self.voltages)
        total = self.total.typical if self.total else cells
        counts = (count for count in range(2, 9) if len(self.voltages) % count == 0)
        return next((count for count in counts if same_digits(cells, count * total, 0.02)), 1)

    @property
    def sensors_in_series(self) -> int:
        return len(self.voltages) // self.parallel_strings if self.is_string else 1


def same_digits(one: float, other: float, tolerance: float) -> bool:
    """Whether two values agree, but for a power of ten."""
    if min(one, other) <= 0:
        return False
    decades = math.log10(one / other)
    return abs(decades - round(decades)) < math.log10(1 + tolerance)


def source_of(keys: dict[str, Any]) -> Source | None:
    try:
        return Source(**keys)
    except ValidationError:
        return None


def place(quantity: str, channels: Sequence[Channel]) -> dict[str, str]:
    """The topic and path keys that find the channels, with `{cell}` where their names differ."""
    topic = _template([re.sub(r"[{}+#]", "*", channel.topic) for channel in channels])
    path = _template([channel.path for channel in channels])
    return {f"{quantity}_topic": topic} | ({f"{quantity}_path": path} if path else {})


def _template(texts: list[str]) -> str:
    for pieces in (r"\d+|[^\W\d_]+|.", r"[^/.\[\]]+|."):
        split = [re.findall(pieces, text) for text in texts]
        if len(set(map(len, split))) == 1:
            columns = zip(*split, strict=True)
            return "".join(column[0] if len(set(column)) == 1 else "{cell}" for column in columns)
    return texts[0]


def shared_levels(one: Channel, other: Channel) -> int:
    """How many levels two channels start with in common. One device counts as one at least."""
    pairs = zip(one.levels, other.levels, strict=False)
    same = takewhile(lambda pair: pair[0] == pair[1], pairs)
    device = one.entity and other.entity and one.entity.device == other.entity.device != ""
    return max(sum(bool(level) for level, _ in same), int(bool(device)))


def aligned(one: Channel, other: Channel) -> tuple[Numbers, Numbers]:
    """The first's live values, each with the other's nearest in time."""
    (times_s, values), (others_s, others) = one.live, other.live
    if not (len(values) and len(others)):
        return one.values[-1:], other.values[-1:]
    midway_s = np.maximum.accumulate(others_s[1:] + others_s[:-1]) / 2
    # Each channel has only its first values, so a slow one goes on for longer.
    inside = times_s <= max(others_s[-1] + 1, times_s[0])
    return values[inside], others[np.searchsorted(midway_s, times_s[inside])]
