"""The batteries' history: kept in memory as the pipeline runs, and saved in the state directory.

It is only for the page, so no trouble with its file stops the service.
"""

import asyncio
import contextlib
import json
import logging
import math
import sqlite3
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bms_service.outputs.history import file
from bms_service.outputs.history.alarm_log import AlarmLog, Episode
from bms_service.outputs.history.series import DAY_S, FIELDS, RINGS, Series
from bms_service.outputs.words import listed
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.packs.watchers import Watcher
from bms_service.pipeline.results import Event, Summaries

log = logging.getLogger(__name__)

SAVE_EVERY_S = 900.0
KEPT_EPISODES = 100
"""Of each alarm of each pack, so that a frequent alarm pushes out no rare one."""
_SHOWN_EPISODES = 200


class History(Watcher):
    def __init__(
        self, pipeline: Pipeline, folder: Path | None = None, read_only: bool = False
    ) -> None:
        """Reads what the folder holds, and follows the pipeline from now on."""
        self._pipeline = pipeline
        self._path = folder and folder / file.NAME
        self._series: dict[str, Series] = {}
        self._alarms = AlarmLog(pipeline.roster, KEPT_EPISODES)
        self._unsaved: set[tuple[int, int, str]] = set()
        self._failing, self._read_only = False, read_only
        if self._path and self._path.exists():
            self._load(self._path)
        pipeline.watchers.add(self)

    def summaries(self, names: Sequence[str], summaries: Summaries) -> None:
        for name, summary in zip(names, summaries, strict=True):
            if not math.isnan(summary["soc"]):
                self._unsaved.update((*key, name) for key in self._of(name).add(summary))
                # A recovery shows again the time before the alarms that were saved.
                if summary["time_s"] >= self._alarms.newest_start_s(name) > -math.inf:
                    self._reconcile(name)

    def events(self, events: Sequence[Event]) -> None:
        for event in events:
            if self._pipeline.watchers.follows(self._pipeline.roster.names[event.cell][0]):
                self._alarms.add(event)

    def episodes(self, name: str) -> list[Episode]:
        """A pack's or a bank's alarms: those that go on, and then the newest first."""
        packs = self._pipeline.batteries.banks.get(name, (name,))
        for pack in packs:
            self._reconcile(pack)
        return self._alarms.of(packs)

    def days(self, name: str) -> dict[str, list[Any]]:
        """Each day's health."""
        end_s = float(self._pipeline.packs([name])["time_s"][0])
        series = self._series.get(name) or Series()
        days = series.between(end_s - DAY_S * RINGS[DAY_S], end_s, DAY_S)
        return _columns(days, ("time_s", "capacity_ah", "soh"), DAY_S)

    def view(self, name: str, span_s: float) -> dict[str, Any]:
        """What the page draws of a pack or a bank, up to the present of the battery's own clock."""
        end_s = float(self._pipeline.packs([name])["time_s"][0])
        period_s = next((p for p, count in RINGS.items() if span_s <= p * count), DAY_S)
        series = self._series.get(name) or Series()
        packs = self._pipeline.batteries.banks.get(name, (name,))
        return {
            "kept": any(map(self._pipeline.watchers.follows, packs)),
            "end_s": end_s,
            "period_s": period_s,
            "points": _columns(series.between(end_s - span_s, end_s, period_s), FIELDS, period_s),
            "days": self.days(name),
            "alarms": [
                vars(episode) | {"cells": listed(episode.cells), "active": None}
                for episode in self.episodes(name)[:_SHOWN_EPISODES]
            ],
        }

    def save(self) -> None:
        """Write what is new."""
        rows, keys = self._take_changes()
        self._saved(self._write(rows), rows, keys)

    async def keep_saving(self) -> None:
        """Until it is cancelled, and once more then. Only that last save holds up the loop."""
        try:
            while True:
                await asyncio.sleep(SAVE_EVERY_S)
                rows, keys = self._take_changes()
                self._saved(await asyncio.to_thread(self._write, rows), rows, keys)
        finally:
            self.save()

    def _reconcile(self, pack: str) -> None:
        roster = self._pipeline.roster
        cells = self._pipeline.estimates(roster.packs.get(pack, []))
        masks = {roster.names[n][1]: mask for n, mask in cells[["cell", "alarms"]].tolist()}
        now_s = np.nanmax(cells["time_s"], initial=-math.inf)
        self._alarms.reconcile(
            pack,
            lambda alarm: {cell for cell, mask in masks.items() if alarm in alarm_names(mask)},
            float(now_s),
        )

    def _of(self, name: str) -> Series:
        return self._series.get(name) or self._series.setdefault(name, Series())

    def _take_changes(self) -> tuple[file.Rows, set[Episode]]:
        keys, self._unsaved = self._unsaved, set()
        episodes, self._alarms.changed = self._alarms.changed, set()
        dropped, self._alarms.dropped = self._alarms.dropped, []
        points = [
            (period_s, slot, name, *self._series[name].rings[period_s][slot].tolist())
            for period_s, slot, name in sorted(keys)
        ]
        alarms = [
            (e.pack, e.alarm, e.start_s, e.end_s, _as_json(e.cells), _as_json(e.active))
            for e in episodes
        ]
        return file.Rows(points, alarms, [(e.pack, e.alarm, e.start_s) for e in dropped]), episodes

    def _write(self, rows: file.Rows) -> Exception | None:
        try:
            if self._path and any(rows) and not self._read_only:
                file.write(self._path, rows)
        except (sqlite3.Error, file.Newer) as error:
            return error
        return None

    def _saved(self, error: Exception | None, rows: file.Rows, episodes: set[Episode]) -> None:
        if error:
            self._unsaved.update(point[:3] for point in rows.points)
            self._alarms.changed |= episodes
            if not self._failing:
                log.warning("cannot save the history in %s (%s); trying later", self._path, error)
        self._failing = error is not None

    def _load(self, path: Path) -> None:
        try:
            rows = file.read(path)
            for period_s, slot, name, *values in rows.points:
                self._of(name).rings[period_s][slot] = np.array(values, float)
            for pack, alarm, start_s, end_s, cells, active in rows.alarms:
                names = set(json.loads(cells)), set(json.loads(active))
                end_s = None if end_s is None else float(end_s)
                self._alarms.restore(Episode(pack, alarm, float(start_s), end_s, *names))
        except (file.Newer, sqlite3.Error, ValueError, TypeError, LookupError) as error:
            self._series.clear()
            self._alarms = AlarmLog(self._pipeline.roster, KEPT_EPISODES)
            self._give_up(path, error)

    def _give_up(self, path: Path, error: Exception) -> None:
        """Set a damaged file aside. One that may be sound is left as it is."""
        cause = getattr(error, "sqlite_errorname", "")
        if not (self._read_only or isinstance(error, file.Newer) or cause.startswith(_NO_DAMAGE)):
            aside = path.with_name(f"{path.name}.damaged")
            with contextlib.suppress(OSError):
                path.replace(aside)
                log.error("%s is damaged (%s); set aside as %s", path, error, aside.name)
                return
        log.error("cannot read %s (%s), so this run's history is not saved", path, error)
        self._path = None


_NO_DAMAGE = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_BUSY", "SQLITE_IOERR", "SQLITE_FULL")


def _as_json(names: set[str]) -> str:
    return json.dumps(sorted(names))


def _columns(points: Any, fields: Iterable[str], period_s: int) -> dict[str, list[Any]]:
    columns = {field: points[:, FIELDS.index(field)].round(4).tolist() for field in fields}
    if period_s == DAY_S:  # A day is the service's, whatever the reader's time zone.
        columns["date"] = [time.strftime("%Y-%m-%d", time.localtime(s)) for s in columns["time_s"]]
    return columns
