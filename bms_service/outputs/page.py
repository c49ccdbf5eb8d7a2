"""The status page: its files, and the private feed that its script polls."""

import asyncio
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import orjson
from aiohttp import web

from bms_service.jit import Record
from bms_service.outputs.history.recent import Recent
from bms_service.outputs.history.recorder import History
from bms_service.outputs.history.series import DAY_S
from bms_service.outputs.payloads import cell_objects, summary_objects
from bms_service.outputs.report.page import render
from bms_service.outputs.service_status import ServiceStatus
from bms_service.outputs.words import CHEMISTRIES, alarm_title, settling_advice
from bms_service.pipeline.alarms.table import ALARMS
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.ledger.figures import floor_soc
from bms_service.pipeline.results import CHOICES

STATIC = Path(__file__).parent / "static"
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_REPORT_HEADERS = HEADERS | {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
}
_ALARMS = [
    {"name": a.name, "title": alarm_title(a.name), "severity": a.severity, "advice": a.advice}
    for a in ALARMS
]
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_GLANCE = ("soc", "soc_low", "soc_high", "voltage_v", "soh")
_SPANS_S = {"day": DAY_S, "week": 7 * DAY_S, "month": 31 * DAY_S, "year": 366 * DAY_S}
_LOSS_SHOWN_S = 7 * DAY_S


class Page:
    def __init__(
        self, pipeline: Pipeline, status: ServiceStatus, history: History | None = None
    ) -> None:
        self._pipeline, self._status = pipeline, status
        self._history = history or History(pipeline)
        self._recent = Recent()
        self._files = {path.name: path for path in STATIC.iterdir() if path.suffix in _TYPES}

    def add_to(self, app: web.Application) -> None:
        app.router.add_get("/", self._file)
        app.router.add_get("/page/feed", self._feed)
        app.router.add_get("/page/history", self._past)
        app.router.add_get("/page/report", self._report)
        app.router.add_get("/page/{name}", self._file)
        app.cleanup_ctx.append(self._recording)

    async def _recording(self, _: web.Application) -> AsyncIterator[None]:
        async def record() -> None:
            while True:
                await asyncio.sleep(self._recent.period_s)
                if cells := len(self._pipeline.roster):
                    self._recent.add(time.monotonic(), self._pipeline.estimates(), cells)

        tasks = [asyncio.create_task(record()), asyncio.create_task(self._history.keep_saving())]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    async def _file(self, request: web.Request) -> web.Response:
        path = self._files.get(request.match_info.get("name", "index.html"))
        if path is None:
            raise web.HTTPNotFound
        return web.Response(
            body=path.read_bytes(),
            content_type=_TYPES[path.suffix],
            charset="utf-8",
            headers=HEADERS,
        )

    async def _feed(self, request: web.Request) -> web.Response:
        """Cells go as columns, which are a tenth the size of /api/cells."""
        pipeline, status = self._pipeline, self._status
        estimates = pipeline.estimates()
        cells = {name: estimates[name].round(4) for name in _GLANCE} | {
            "name": [pipeline.roster.names[cell] for cell in estimates["cell"].tolist()],
            "status": estimates["status"].tolist(),
            "learned": (estimates["profile"] == CHOICES["profile"].index("learned")).tolist(),
            "alarms": estimates["alarms"].tolist(),
        }
        names = pipeline.batteries.names()
        summaries = pipeline.packs(names)
        batteries = summary_objects(pipeline, names, summaries)
        selected = pipeline.roster.find(*(request.query.get(key, "") for key in ("pack", "cell")))
        lost_s = status.state_lost_time_s
        return _json(
            detail=None if selected is None else self._detail(selected),
            connected=status.connected,
            storage_alarm=status.storage_alarm,
            state_lost_time_s=lost_s if lost_s and time.time() < lost_s + _LOSS_SHOWN_S else None,
            rejected={reason: n for reason, n in pipeline.rejections.counts.items() if n},
            statuses=CHOICES["status"],
            failing_endpoints=sorted(status.failing_endpoints),
            unheard=[
                (bank, pack)
                for bank, packs in pipeline.batteries.banks.items()
                for pack in packs
                if pack not in pipeline.roster.packs
            ],
            alarms=_ALARMS,
            batteries=[
                battery | self._makeup(name, summary) | self._outlook(name, summary)
                for name, battery, summary in zip(names, batteries, summaries, strict=True)
            ],
            cells=cells,
        )

    async def _past(self, request: web.Request) -> web.Response:
        name, span_s = request.query.get("name"), _SPANS_S.get(request.query.get("span", ""))
        if name is None or span_s is None or not self._pipeline.batteries.cells_of(name):
            raise web.HTTPNotFound
        return _json(**self._history.view(name, span_s))

    async def _report(self, request: web.Request) -> web.Response:
        name, batteries = request.query.get("name", ""), self._pipeline.batteries
        if not batteries.cells_of(name):
            raise web.HTTPNotFound
        names = [name, *filter(batteries.cells_of, batteries.banks.get(name, ()))]
        text = render(self._pipeline, self._history, names)
        return web.Response(text=text, content_type="text/html", headers=_REPORT_HEADERS)

    def _outlook(self, name: str, summary: Record) -> dict[str, Any]:
        """What the page needs to put the times, the forecast and the track record in words."""
        ledger = self._pipeline.ledger
        books = [part.book for part in ledger.parts(name, summary)] if ledger else []
        nights = [book.night() for book in books]
        days = [book.record.errors(summary["time_s"]).days for book in books]
        return {
            "mean_w": float(summary["expected_a"] * summary["voltage_v"]),
            "floor_soc": floor_soc(summary) if summary["usable_ah"] > 0 else None,
            "daily": bool(nights) and all(night and night.daily for night in nights),
            "record_days": max(days, default=None),
        }

    def _makeup(self, name: str, summary: Record) -> dict[str, Any]:
        """What a bank or a pack is made of, and which of its parts are left out of its figures."""
        batteries, names = self._pipeline.batteries, self._pipeline.roster.names
        if name in batteries.banks:
            return {"packs": list(batteries.counted_packs(name).items())}
        cells = batteries.cells_of(name)
        counted = batteries.counted_cells(name)
        rating = self._rating((counted or cells)[0], len(counted))
        book = self._pipeline.ledger and self._pipeline.ledger.books.get(name)
        tested = bool(book and book.all_tests())
        return {
            "rating": rating,
            "settling": settling_advice(summary, rating, len(counted), tested),
            "whole": batteries.is_whole(cells[0]),
            "left_out": [names[cell][1] for cell in sorted({*cells} - {*counted}) if counted],
        }

    def _rating(self, cell: int, sensors: int) -> dict[str, Any]:
        rating = self._pipeline.batteries.rating(cell)
        return rating | {"sensors": sensors, "kind": CHEMISTRIES[rating["chemistry"]]}

    def _detail(self, cell: int) -> dict[str, Any]:
        (state,) = cell_objects(self._pipeline.estimates([cell]), self._pipeline.roster)
        return {
            "state": state,
            "rating": self._rating(cell, 1),
            "history": self._recent.of(cell, time.monotonic()),
        }


def _json(**content: Any) -> web.Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return web.Response(body=body, content_type="application/json", headers=HEADERS)
