"""From the pipeline's alarms to the outbox, and the file that carries both across a restart."""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import orjson

from bms_service.atomic import write_atomically
from bms_service.errors import UserError
from bms_service.outputs.service_status import ServiceStatus
from bms_service.outputs.words import alarm_title, listed
from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.packs.watchers import Watcher
from bms_service.pipeline.results import STALE, Event, Summaries
from bms_service.runtime.notify.endpoints import Notice, endpoints
from bms_service.runtime.notify.episodes import Episode, Episodes, Key
from bms_service.runtime.notify.outbox import Letter, Outbox
from bms_service.runtime.notify.settings import NotifySettings
from bms_service.runtime.tasks import first_of
from bms_service.storage.files import set_aside

FILE_NAME = "messages.json"
VERSION = 1
TICK_S = 0.5
REVIEW_S = 30.0  # A command clears alarms with no event.
_SEVERITIES = ("info", "warning", "critical")
_READINGS = (("soc", "{:.0%} charged"), ("voltage_v", "{:.2f} V"), ("temperature_c", "{:.0f} °C"))


class Notifier(Watcher):
    """The pipeline's thread only notes events here. All else happens in `run`."""

    def __init__(self, settings: NotifySettings, pipeline: Pipeline, folder: Path) -> None:
        self._pipeline, self._path = pipeline, folder / FILE_NAME
        self._severities = _SEVERITIES[_SEVERITIES.index(settings.severity) :]
        self._episodes = Episodes()
        self._outbox = Outbox(endpoints(settings), self._mark_unsaved)
        self._stirred: set[str] = set()
        self._unsaved = False
        with contextlib.suppress(OSError):
            self._load(self._path.read_bytes())

    def summaries(self, names: Sequence[str], summaries: Summaries) -> None:
        pass

    def events(self, events: Sequence[Event]) -> None:
        """An alarm that comes and goes within one batch is still told."""
        for event in events:
            if event.alarm and self._wanted(event.alarm):
                pack, cell = self._pipeline.roster.names[event.cell]
                self._stirred.add(pack)
                if event.event == "alarm_raised":
                    self._episodes.raised((pack, event.alarm), [cell], time.monotonic())

    async def run(self, status: ServiceStatus) -> None:
        """Until it is cancelled. Call it once the pipeline is restored."""
        status.failing_endpoints = self._outbox.failing
        try:
            await first_of(self._follow(), self._outbox.run())
        finally:
            if self._unsaved:
                self._write(self._content())

    async def _follow(self) -> None:
        review_s = -math.inf
        while True:
            now_s, (packs, self._stirred) = time.monotonic(), (self._stirred, set())
            if now_s >= review_s:
                packs.update(pack for pack, _ in self._episodes.open)
                packs.update(self._pipeline.roster.packs if review_s < 0 else ())
                review_s = now_s + REVIEW_S
            if packs:
                self._review(packs, now_s)
            for key, episode, ended in self._episodes.due(now_s):
                self._outbox.post(self._ended(key) if ended else self._raised(key, episode))
                self._unsaved = True
            if self._unsaved:
                self._unsaved = False
                await asyncio.to_thread(self._write, self._content())
            await asyncio.sleep(TICK_S)

    def _review(self, packs: set[str], now_s: float) -> None:
        """Bring these packs' episodes in line with the alarms that their cells have now."""
        roster, active = self._pipeline.roster, dict[Key, list[str]]()
        cells = [cell for pack in packs for cell in roster.packs.get(pack, ())]
        for number, mask in self._pipeline.estimates(cells)[["cell", "alarms"]].tolist():
            pack, cell = roster.names[number]
            for alarm in filter(self._wanted, alarm_names(mask)):
                active.setdefault((pack, alarm), []).append(cell)
        for key, names in active.items():
            self._episodes.raised(key, names, now_s)
        for key in [key for key in self._episodes.open if key[0] in packs and key not in active]:
            self._episodes.cleared(key, now_s)

    def _wanted(self, alarm: str) -> bool:
        return alarm in BY_NAME and BY_NAME[alarm].severity in self._severities

    def _raised(self, key: Key, episode: Episode) -> Notice:
        pack, alarm = key[0], BY_NAME[key[1]]
        some = len(episode.cells) < len(self._pipeline.roster.packs.get(pack, ()))
        where = f", cell{'s' * (len(episode.cells) > 1)} {listed(episode.cells, 12)}" * some
        body = "\n".join([alarm.advice, *self._readings(pack)])
        return Notice(f"{pack}{where}: {alarm_title(alarm.name)}", body, alarm.severity)

    def _ended(self, key: Key) -> Notice:
        pack, alarm = key[0], BY_NAME[key[1]]
        body = "\n".join(["The alarm has cleared.", *self._readings(pack)])
        return Notice(f"{pack}: {alarm_title(alarm.name)} cleared", body, alarm.severity, True)

    def _readings(self, pack: str) -> Iterable[str]:
        (summary,) = self._pipeline.batteries.strings([pack])
        known = [form.format(summary[f]) for f, form in _READINGS if not math.isnan(summary[f])]
        if known:
            yield f"{'Last' if summary['status'] == STALE else 'Now'}: {', '.join(known)}."

    def _mark_unsaved(self) -> None:
        self._unsaved = True

    def _content(self) -> bytes:
        told = [[*key, each.hold_s] for key, each in self._episodes.open.items() if each.told]
        waiting = [
            letter.notice._asdict() | {"time_s": letter.time_s, "endpoints": letter.endpoints}
            for letter in self._outbox.letters
        ]
        return orjson.dumps({"version": VERSION, "told": told, "waiting": waiting})

    def _write(self, content: bytes) -> None:
        with contextlib.suppress(UserError):  # The store reports a bad disk.
            write_atomically(self._path, content)

    def _load(self, content: bytes) -> None:
        try:
            stored = orjson.loads(content)
            if stored["version"] > VERSION:
                version = stored["version"]
                raise UserError(
                    f"{self._path} is in the newer format {version}: upgrade bms-service"
                )
            told = {
                (str(pack), alarm): Episode(0.0, float(hold_s), told=True)
                for pack, alarm, hold_s in stored["told"]
                if self._wanted(alarm)
            }
            letters = [
                Letter(
                    Notice(
                        str(each["title"]), str(each["body"]), each["severity"], each["cleared"]
                    ),
                    float(each["time_s"]),
                    [*map(str, each["endpoints"])],
                )
                for each in stored["waiting"]
                if each["severity"] in _SEVERITIES
            ]
        except UserError:
            raise
        except (ValueError, TypeError, LookupError):
            set_aside(self._path, "it is not the JSON that was written")
            return
        self._episodes.open = told
        for letter in letters:
            self._outbox.restore(letter)
