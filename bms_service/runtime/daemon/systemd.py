"""systemd's notification protocol: readiness, status and the watchdog."""

import contextlib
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


def watchdog_interval_s() -> float | None:
    """How often to send `WATCHDOG=1`: a quarter of the timeout. None with no watchdog."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(timeout_us) / 4e6 if ours and timeout_us.isdecimal() and int(timeout_us) else None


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
