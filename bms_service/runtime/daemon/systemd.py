"""Living under systemd: readiness, status, the watchdog, and sharing the unit's environment."""

import contextlib
import os
import re
import socket
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

UNIT = Path("/etc/systemd/system/bms.service")
UNIT_CONFIG = Path("/etc/bms-service/bms.toml")
UNIT_STATE = Path("/var/lib/bms-service")
_ROOTS_COMMANDS = ("check", "init", "record", "replay", "export-profile", "report")
_EXTENSION_S = 30

# An EnvironmentFile's assignment. Unlike a shell's, it expands nothing and may hold spaces.
_ASSIGNMENT = re.compile(
    r"""^[ \t]*(\w+)[ \t]*=[ \t]*(?:'([^']*)'|"((?:[^"\\]|\\.)*)"|((?:[^\n\\]|\\.)*))""",
    re.MULTILINE | re.DOTALL,
)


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


def adopt_unit_environment(arguments: Sequence[str]) -> None:
    """Give root's commands the secrets of the unit that runs this same install."""
    if os.geteuid() != 0 or not arguments or arguments[0] not in _ROOTS_COMMANDS:
        return
    try:
        if f"ExecStart={sys.prefix}/bin/bms " not in UNIT.read_text(errors="replace"):
            return
    except OSError:
        return
    config = _option(arguments, "--config")
    ours = config is None or Path(config).resolve() == UNIT_CONFIG.resolve()
    if ours and config and arguments[0] in ("export-profile", "report"):
        os.environ.setdefault("STATE_DIRECTORY", str(UNIT_STATE))
    # The password is for the unit's broker, and must not be sent to another.
    if ours and _option(arguments, "--broker") is None and "BMS_MQTT__BROKER" not in os.environ:
        with contextlib.suppress(OSError):
            text = UNIT_CONFIG.with_name("secrets.env").read_text(errors="surrogateescape")
            for name, value in read_environment(text).items():
                os.environ.setdefault(name, value)


def read_environment(text: str) -> dict[str, str]:
    """The variables of an EnvironmentFile."""

    def unescaped(value: str, escapes: str) -> str:
        return re.sub(rf"\\(?:\n|({escapes}))", r"\1", value)

    return {
        name: single + unescaped(double, r'["\\`$]') + unescaped(bare.rstrip(" \t\r"), ".")
        for name, single, double, bare in _ASSIGNMENT.findall(text)
    }


def _option(arguments: Sequence[str], flag: str) -> str | None:
    parts = [part for argument in arguments for part in argument.split("=", 1)]
    return parts[parts.index(flag) + 1] if flag in parts[:-1] else None
