"""When a cell is worth refitting: often at first, then seldom, and whenever its use changes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.segments import DEPTH
from bms_service.jit import Record
from bms_service.pipeline.digest import SEGMENTS, USEFUL_DEPTH

Segments: TypeAlias = NDArray[np.void]

WAITS = (USEFUL_DEPTH, USEFUL_DEPTH, USEFUL_DEPTH, 8.0, 64.0, 256.0)
"""The discharge before each refit, in rated capacities. The last repeats."""
NEW_DEPTH = 0.15
NEW_TEMPERATURE_C = 12.0


def history(digest: Record) -> Segments:
    """The ring's segments, oldest first."""
    ring: Segments = digest["segments"]
    order = (np.arange(SEGMENTS) + digest["written"]) % SEGMENTS
    used: NDArray[np.intp] = order[ring["stretch"][order] > 0]
    return ring[used]


def is_due(digest: Record, haste: float = 1.0) -> bool:
    """Whether the digest holds enough that is new. `haste` shortens a long wait."""
    fresh = digest["discharged"] - digest["refitted_at"]
    if digest["pending"] or fresh < USEFUL_DEPTH or not len(segments := history(digest)):
        return False
    depth, coldest_c, warmest_c = _extremes(segments)
    return bool(
        fresh * haste >= _wait(digest)
        or depth > digest["refitted_depth"] + NEW_DEPTH
        or coldest_c < digest["refitted_coldest_c"] - NEW_TEMPERATURE_C
        or warmest_c > digest["refitted_warmest_c"] + NEW_TEMPERATURE_C
    )


def note_request(digest: Record) -> None:
    depth, coldest_c, warmest_c = _extremes(history(digest))
    if digest["refits"]:
        coldest_c = min(coldest_c, digest["refitted_coldest_c"])
        warmest_c = max(warmest_c, digest["refitted_warmest_c"])
    digest["refitted_depth"] = max(depth, digest["refitted_depth"])
    digest["refitted_coldest_c"], digest["refitted_warmest_c"] = coldest_c, warmest_c
    digest["refitted_at"] = digest["discharged"]
    digest["refits"] += 1


def note_outcome(digest: Record, has_own_profile: bool) -> None:
    digest["settled"] = has_own_profile and digest["refits"] >= WAITS.count(USEFUL_DEPTH)


def _wait(digest: Record) -> float:
    """A cell that is still generic never takes the longest wait, and a faulty one retries soon."""
    refits = int(digest["refits"])
    wait = WAITS[min(refits, len(WAITS) - (1 if digest["settled"] else 2))]
    return min(wait, 1 << min(refits, 8)) if digest["spoiled"] else wait


def _extremes(segments: Segments) -> tuple[float, float, float]:
    temperature_c = segments["temperature_c"]
    depth = min(float(segments["mean"][:, DEPTH].max()), 1.0)
    return depth, float(temperature_c.min()), float(temperature_c.max())
