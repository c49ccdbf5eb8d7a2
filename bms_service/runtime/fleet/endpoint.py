"""`/metrics` and `/healthz` for the bridge and the workers, from a thread of their own."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from bms_service.outputs.metrics import CONTENT_TYPE
from bms_service.runtime.listeners import HTTP_FIX, listen
from bms_service.runtime.mqtt.settings import Address


@contextlib.contextmanager
def serving(
    address: Address, metrics: Callable[[], Iterable[bytes]], healthy: Callable[[], bool]
) -> Iterator[Address]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                self._reply(200, CONTENT_TYPE, metrics())
            elif path != "/healthz":
                self._reply(404, "text/plain", [b"try /metrics or /healthz\n"])
            elif healthy():
                self._reply(200, "text/plain", [b"ok\n"])
            else:
                self._reply(503, "text/plain", [b"not connected\n"])

        def _reply(self, status: int, kind: str, pieces: Iterable[bytes]) -> None:
            with contextlib.suppress(OSError):  # The client left.
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.end_headers()
                self.wfile.writelines(pieces)

        def log_message(self, *_: object) -> None:
            """A scrape is no news."""

    listener = listen(address, HTTP_FIX)
    with ThreadingHTTPServer(address, Handler, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listener
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield Address(address.host, listener.getsockname()[1])
        finally:
            server.shutdown()
