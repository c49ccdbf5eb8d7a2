"""systemd's notification protocol: readiness, status and the watchdog."""

import contextlib
import math
import os
import socket
import threading
from collections.abc import Iterator

_EXTENSION_S = 30


def notify(*lines: str) -> None:
    """Send assignments such as `READY=1`. Outside a `Type=notify` unit it does nothing."""
    path = os.environ.get("NOTIFY_SOCKET", "")
    if not path.startswith(("/", "@")):
        return
    address = "\0" + path[1:] if path[0] == "@" else path
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, address)


class Watchdog:
    """Does nothing unless the unit has `WatchdogSec`."""

    def __init__(self) -> None:
        timeout = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._timeout_us = int(timeout) if ours and timeout.isdecimal() else 0
        self._extended = False
        self.interval_s = self._timeout_us / 4e6 or math.inf

    def feed(self) -> None:
        if self._extended:
            self._extended = False
            notify(f"WATCHDOG_USEC={self._timeout_us}")
        if self._timeout_us:
            notify("WATCHDOG=1")

    def allow_silence(self, duration_s: float) -> None:
        """Lengthen the timeout until the next `feed`."""
        if self._timeout_us:
            self._extended = True
            notify(f"WATCHDOG_USEC={self._timeout_us + int(duration_s * 1e6)}")


@contextlib.contextmanager
def taking_long() -> Iterator[None]:
    """Hold off the start or stop timeout, as while a Pi compiles or saves a large site."""
    done = threading.Event()

    def extend() -> None:
        while not done.wait(_EXTENSION_S / 6):
            notify(f"EXTEND_TIMEOUT_USEC={_EXTENSION_S * 1_000_000}")

    threading.Thread(target=extend, daemon=True).start()
    try:
        yield
    finally:
        done.set()
