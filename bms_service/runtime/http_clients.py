"""Bounds the number of HTTP connections and their time, which aiohttp does not.

Each takes a file descriptor, and the journal and the broker's connection need those too.
"""

import asyncio
import resource
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from aiohttp import web

MAX_CLIENTS = 64
REQUEST_S = 10.0
"""From connecting until the request is whole."""
RESPONSE_S = 120.0
"""For reading the answer: a large site's metrics over a slow link."""
_GRACE_S = 0.25  # Even when others wait, a client has this long to ask.
_READING_GRACE_S = 2.0  # And this long to read.
_RETRY_S = 0.02


@dataclass
class _Client:
    timer: asyncio.TimerHandle
    safe_until_s: float


class Clients:
    """Each connection serves one request. When all places are taken, a slow client gives way."""

    def __init__(self) -> None:
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = min(MAX_CLIENTS, descriptors // 4) if descriptors > 0 else MAX_CLIENTS
        self._clients: dict[asyncio.Transport, _Client] = {}

    async def accept(self, listener: socket.socket, server: Callable[[], asyncio.Protocol]) -> None:
        """Until it is cancelled. Those for whom there is no place wait in the kernel's queue."""
        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await loop.sock_accept(listener)
                await self._admit(connection, server)
            except OSError:  # The client has already left, or the process has no descriptor.
                await asyncio.sleep(_RETRY_S)

    async def on_response(self, request: web.Request, response: web.StreamResponse) -> None:
        response.force_close()
        response.headers["Connection"] = "close"
        if request.transport:
            self._allow(request.transport, RESPONSE_S, _READING_GRACE_S)

    def drop_all(self) -> None:
        for transport in list(self._clients):
            self._drop(transport)

    async def _admit(self, client: socket.socket, server: Callable[[], asyncio.Protocol]) -> None:
        try:
            while not self._make_room():
                await asyncio.sleep(_RETRY_S)
        except asyncio.CancelledError:
            client.close()
            raise
        # Shielded, since uvloop would leave aiohttp with a dead transport that looks alive.
        connecting = asyncio.get_running_loop().connect_accepted_socket(server, client)
        transport, _ = await asyncio.shield(connecting)
        if transport not in self._clients:  # Else it is being answered already.
            self._allow(transport, REQUEST_S, _GRACE_S)

    def _allow(self, transport: asyncio.Transport, longest_s: float, grace_s: float) -> None:
        if earlier := self._clients.get(transport):
            earlier.timer.cancel()
        timer = asyncio.get_running_loop().call_later(longest_s, self._drop, transport)
        self._clients[transport] = _Client(timer, time.monotonic() + grace_s)

    def _make_room(self) -> bool:
        for transport in list(self._clients):
            # One that is closing holds its descriptor for as long as its answer is unread.
            if transport.is_closing() and not transport.get_write_buffer_size():
                self._drop(transport)
        if len(self._clients) >= self._most:
            slowest = min(self._clients, key=lambda each: self._clients[each].safe_until_s)
            if self._clients[slowest].safe_until_s < time.monotonic():
                self._drop(slowest)
        return len(self._clients) < self._most

    def _drop(self, transport: asyncio.Transport) -> None:
        self._clients.pop(transport).timer.cancel()
        transport.abort()
