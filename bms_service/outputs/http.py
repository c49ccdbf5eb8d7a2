"""The read-only HTTP interface. It shares the event loop with ingestion, so it works in slices."""

import asyncio
import contextlib
import zlib
from collections.abc import Iterator

import orjson
from aiohttp import web

from bms_service.outputs import metrics
from bms_service.outputs.history.recorder import History
from bms_service.outputs.page import Page
from bms_service.outputs.payloads import cell_objects, pack_list
from bms_service.outputs.service_status import ServiceStatus
from bms_service.pipeline.core import Pipeline

JSON = "application/json"
SLICE_CELLS = 500
"""How many cells are written before ingestion gets its turn: a few milliseconds."""
LOOPBACK = ("127.0.0.1", "::1")
"""For these clients, compressing would cost more than sending."""


def make_app(
    pipeline: Pipeline, status: ServiceStatus, history: History | None = None
) -> web.Application:
    async def cells(request: web.Request) -> web.StreamResponse:
        return await _stream(request, JSON, _cell_list(pipeline))

    async def packs(request: web.Request) -> web.StreamResponse:
        return await _stream(request, JSON, pack_list(pipeline))

    async def scrape(request: web.Request) -> web.StreamResponse:
        return await _stream(request, metrics.CONTENT_TYPE, metrics.render(pipeline, status))

    async def health(_: web.Request) -> web.Response:
        if status.healthy:
            return web.Response(text="ok\n")
        cause = "not processing" if status.connected else "not connected to the broker"
        return web.Response(text=f"{cause}\n", status=503)

    app = web.Application()
    app.add_routes(
        [
            web.get("/api/cells", cells),
            web.get("/api/packs", packs),
            web.get("/metrics", scrape),
            web.get("/healthz", health),
        ]
    )
    Page(pipeline, status, history).add_to(app)
    return app


def _cell_list(pipeline: Pipeline) -> Iterator[bytes]:
    estimates = pipeline.estimates()
    yield b"["
    for start in range(0, len(estimates), SLICE_CELLS):
        objects = cell_objects(estimates[start : start + SLICE_CELLS], pipeline.roster)
        yield (b"," if start else b"") + orjson.dumps(objects)[1:-1]
    yield b"]"


async def _stream(request: web.Request, kind: str, pieces: Iterator[bytes]) -> web.StreamResponse:
    """Send the pieces as they are made, and give the loop a turn after each."""
    response = web.StreamResponse(headers={"Content-Type": kind, "Cache-Control": "no-store"})
    packer = None
    if request.remote not in LOOPBACK and "gzip" in request.headers.get("Accept-Encoding", ""):
        response.headers["Content-Encoding"] = "gzip"
        packer = zlib.compressobj(level=1, wbits=16 + zlib.MAX_WBITS)
    with contextlib.suppress(ConnectionError):  # The client left.
        await response.prepare(request)
        if request.method != "HEAD":
            for piece in pieces:
                await response.write(packer.compress(piece) if packer else piece)
                await asyncio.sleep(0)
            await response.write_eof(packer.flush() if packer else b"")
    return response
