"""Listening sockets, with errors that say what to do, and the HTTP server on one."""

import asyncio
import contextlib
import errno
import logging
import socket
import time
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http import HttpProcessingError

from bms_service.errors import UserError
from bms_service.runtime.http_clients import Clients
from bms_service.runtime.mqtt.settings import Address

_PORT_PATIENCE_S = 2.0  # A killed service's broker takes a moment to follow it.
HTTP_FIX = "give another address with --http"


def listen(address: Address, fix: str) -> socket.socket:
    """`fix` is the advice if it fails; `{}` in it stands for the address."""
    deadline_s = time.monotonic() + _PORT_PATIENCE_S
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    while True:
        try:
            return socket.create_server(address, family=family)
        except (OSError, TypeError) as error:
            taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
            if not taken or time.monotonic() > deadline_s:
                cause = "the port is taken" if taken else str(error).partition(" (while")[0]
                raise UserError(
                    f"cannot listen on {address} ({cause}): {fix.format(address)}"
                ) from None
            time.sleep(0.05)


@contextlib.asynccontextmanager
async def http_server(address: Address, app: web.Application) -> AsyncIterator[Address]:
    """Serve the application, and give the address that it got."""
    # Anyone on the port can send a bad request, and each would log a traceback.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    clients = Clients()
    app.on_response_prepare.append(clients.on_response)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        with listen(address, HTTP_FIX) as listener:
            assert runner.server
            accepting = asyncio.create_task(clients.accept(listener, runner.server))
            try:
                yield Address(address.host, listener.getsockname()[1])
            finally:
                accepting.cancel()
                await asyncio.wait([accepting])
    finally:
        await runner.cleanup()
        clients.drop_all()


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
