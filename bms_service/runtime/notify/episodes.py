"""When to tell the owner: once for each pack and alarm, and once when it has stayed clear."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

GATHER_S = 2.0  # The cells of a pack raise an alarm one after another.
STALE_GATHER_S = 120.0  # Readings stop for as long when a bridge or this service restarts.
FIRST_HOLD_S, HOLD_GROWTH = 30.0, 4
"""An alarm must stay clear for this long, and so many times longer each time that it returns."""
CALM_S = 12 * 3600.0
"""After this long, an alarm that returns is a new one. No hold is longer."""

Key: TypeAlias = tuple[str, str]
"""A pack and an alarm."""


@dataclass
class Episode:
    raised_s: float
    hold_s: float = FIRST_HOLD_S
    told: bool = False
    cleared_s: float | None = None
    cells: set[str] = field(default_factory=set)


class Episodes:
    """Times are on any clock that does not step."""

    def __init__(self) -> None:
        self.open: dict[Key, Episode] = {}
        self._ended: dict[Key, Episode] = {}

    def raised(self, key: Key, cells: Iterable[str], now_s: float) -> None:
        if key not in self.open:
            self.open[key] = Episode(now_s)
            last = self._ended.pop(key, None)
            if last and now_s - (last.cleared_s or 0.0) < CALM_S:
                self.open[key].hold_s = min(HOLD_GROWTH * last.hold_s, CALM_S)
        self.open[key].cells.update(cells)
        self.open[key].cleared_s = None

    def cleared(self, key: Key, now_s: float) -> None:
        """No cell of the pack has the alarm."""
        episode = self.open[key]
        if key[1] == "stale" and not episode.told:
            del self.open[key]
        elif episode.cleared_s is None:
            episode.cleared_s = now_s

    def due(self, now_s: float) -> Iterator[tuple[Key, Episode, bool]]:
        """What is to be told now, and whether that is its end."""
        for key, episode in list(self.open.items()):
            if not episode.told:
                if now_s - episode.raised_s >= (STALE_GATHER_S if key[1] == "stale" else GATHER_S):
                    episode.told = True
                    yield key, episode, False
            elif episode.cleared_s is not None and now_s - episode.cleared_s >= episode.hold_s:
                self._ended[key] = self.open.pop(key)
                yield key, episode, True
