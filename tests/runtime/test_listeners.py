"""Slow HTTP clients, on both event loops that the server runs on."""

import asyncio
import contextlib
import os

import pytest
import uvloop
from aiohttp import web

from bms_service.runtime import http_clients
from bms_service.runtime.listeners import http_server
from bms_service.runtime.mqtt.settings import Address

WHOLE = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"
UNFINISHED = {
    "silent": b"",
    "half a request": b"GET / HTTP/1.1\r\nHost: x\r\n",
    "half a body": b"GET / HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\nx",
    "never reads": WHOLE.replace(b"/ ", b"/endless "),
}
loops = pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])


@contextlib.asynccontextmanager
async def served():
    """Gives a function that connects and sends."""

    async def short(_):
        return web.Response(text="ok")

    async def endless(request):
        response = web.StreamResponse()
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while True:
                await response.write(bytes(1 << 16))
        return response

    async def send(request):
        reader, writer = await asyncio.open_connection(*address)
        stack.callback(lambda: writer.transport.abort())  # It keeps the writer alive, too.
        writer.write(request)
        return reader

    app = web.Application()
    app.add_routes([web.get("/", short), web.get("/endless", endless)])
    async with asyncio.timeout(120), http_server(Address("127.0.0.1", 0), app) as address:
        with contextlib.ExitStack() as stack:
            yield send


def descriptors():
    return len(os.listdir("/proc/self/fd"))


@loops
def test_slow_clients_are_few_and_keep_nobody_out(run, monkeypatch, caplog):
    monkeypatch.setattr(http_clients, "MAX_CLIENTS", 8)
    for grace in ("_GRACE_S", "_READING_GRACE_S"):
        monkeypatch.setattr(http_clients, grace, 0.1)

    async def scenario():
        async with served() as send:
            before = descriptors()
            readers = [await send(request) for request in [*UNFINISHED.values()] * 10]
            while not (await (await send(WHOLE)).read()).endswith(b"ok"):
                readers.append(None)  # On a loaded machine it, too, can pass for slow.
            return descriptors() - before - len(readers)

    assert run(scenario()) <= 8 + 2  # The loop has a few of its own.
    assert not caplog.records


@loops
def test_a_slow_client_is_dropped_in_time(run, monkeypatch):
    monkeypatch.setattr(http_clients, "REQUEST_S", 0.2)
    monkeypatch.setattr(http_clients, "RESPONSE_S", 0.2)

    async def scenario():
        async with served() as send:
            readers = [await send(request) for request in UNFINISHED.values()]
            await asyncio.sleep(0.5)
            return [len(await reader.read()) for reader in readers]

    silent, half, *_ = run(scenario())
    assert silent == half == 0


@loops
def test_a_crowd_of_prompt_clients_is_served(run):
    async def scenario():
        async with served() as send:

            async def get():
                return await (await send(WHOLE)).read()

            return await asyncio.gather(*(get() for _ in range(2 * http_clients.MAX_CLIENTS)))

    assert all(b"Connection: close" in reply and reply.endswith(b"ok") for reply in run(scenario()))
