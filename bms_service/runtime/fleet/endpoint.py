"""`/metrics` and `/healthz` for the bridge and the workers, from a thread of their own."""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from aiohttp import web

from bms_service.outputs.metrics import CONTENT_TYPE
from bms_service.runtime.listeners import http_server
from bms_service.runtime.mqtt.settings import Address


@contextlib.contextmanager
def serving(
    address: Address, metrics: Callable[[], Iterable[bytes]], healthy: Callable[[], bool]
) -> Iterator[Address]:
    async def scrape(request: web.Request) -> web.StreamResponse:
        pieces = await asyncio.to_thread(metrics)  # It may wait for the worker's lock.
        response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE})
        with contextlib.suppress(ConnectionError):  # The client left.
            await response.prepare(request)
            for piece in pieces:
                await response.write(piece)
        return response

    async def health(_: web.Request) -> web.Response:
        if healthy():
            return web.Response(text="ok\n")
        return web.Response(text="not connected\n", status=503)

    async def other(_: web.Request) -> web.Response:
        return web.Response(text="try /metrics or /healthz\n", status=404)

    app = web.Application()
    app.router.add_get("/metrics", scrape, allow_head=False)
    app.router.add_get("/healthz", health)
    app.router.add_get("/{path:.*}", other)
    server = contextlib.AsyncExitStack()
    with _loop_in_a_thread() as run:
        try:
            yield run(server.enter_async_context(http_server(address, app)))
        finally:
            run(server.aclose())


@contextlib.contextmanager
def _loop_in_a_thread() -> Iterator[Callable[[Any], Any]]:
    """Gives a function that runs a coroutine there, and waits for its result."""
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            yield lambda job: asyncio.run_coroutine_threadsafe(job, loop).result()
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
