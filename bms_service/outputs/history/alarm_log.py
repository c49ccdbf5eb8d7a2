"""Past alarms. One that is raised on several cells of a pack, or again soon, is one episode."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from bms_service.pipeline.results import Event
from bms_service.telemetry.roster import Roster

SAME_EPISODE_S = 600.0


@dataclass(eq=False)
class Episode:
    pack: str
    alarm: str
    start_s: float
    end_s: float | None = None
    cells: set[str] = field(default_factory=set)
    active: set[str] = field(default_factory=set)
    """The cells that have the alarm now."""


class AlarmLog:
    def __init__(self, roster: Roster, kept: int) -> None:
        """It keeps the latest `kept` episodes of each alarm of each pack."""
        self.changed: set[Episode] = set()
        self.dropped: list[Episode] = []
        self._roster, self._kept = roster, kept
        self._episodes: dict[str, dict[str, list[Episode]]] = {}

    def of(self, packs: Iterable[str]) -> list[Episode]:
        """Those that go on, and then the newest first."""
        lists = [its for pack in packs for its in self._episodes.get(pack, {}).values()]
        episodes = [each for its in lists for each in its]
        return sorted(episodes, key=lambda each: (each.end_s is not None, -each.start_s))

    def restore(self, episode: Episode) -> None:
        self._episodes.setdefault(episode.pack, {}).setdefault(episode.alarm, []).append(episode)

    def add(self, event: Event) -> None:
        """An event that is told again, as after a recovery, finds its episode."""
        if event.alarm is None:
            return
        pack, cell = self._roster.names[event.cell]
        episodes = self._episodes.setdefault(pack, {}).setdefault(event.alarm, [])
        episode = next((each for each in reversed(episodes) if _covers(each, event.time_s)), None)
        if event.event == "alarm_raised":
            if episode is None:
                episodes.append(episode := Episode(pack, event.alarm, event.time_s))
                if len(episodes) > self._kept:
                    self.changed.discard(episodes[0])
                    self.dropped.append(episodes.pop(0))
            episode.cells.add(cell)
            episode.active.add(cell)
            episode.end_s = None
        elif episode and cell in episode.active:
            episode.active.remove(cell)
            if not episode.active:
                episode.end_s = max(event.time_s, episode.start_s)
        else:
            return
        self.changed.add(episode)

    def reconcile(self, pack: str, active: Callable[[str], set[str]], time_s: float) -> None:
        """End what no event will, as after a reset. `active` gives the cells that have an alarm."""
        for alarm, episodes in self._episodes.get(pack, {}).items():
            for episode in (each for each in episodes if each.end_s is None):
                if not episode.active <= (cells := active(alarm)):
                    episode.active &= cells
                    if not episode.active:
                        episode.end_s = max(time_s, episode.start_s)
                    self.changed.add(episode)

    def newest_start_s(self, pack: str) -> float:
        """Of the episodes that go on."""
        episodes = (each for its in self._episodes.get(pack, {}).values() for each in its)
        return max((each.start_s for each in episodes if each.end_s is None), default=-math.inf)


def _covers(episode: Episode, time_s: float) -> bool:
    began = episode.start_s - SAME_EPISODE_S <= time_s
    return began and (episode.end_s is None or time_s <= episode.end_s + SAME_EPISODE_S)
