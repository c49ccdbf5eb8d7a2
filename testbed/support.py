"""What many tests need: the measured data, the command, free ports and a real broker."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"
BMS = [sys.executable, "-m", "bms_service"]

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="no measured data in ../shared/data")


def program(name):
    """The path of a system program; skips the test where it is absent."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or pytest.skip(f"{name} is not installed")


def bms(*args, status=0, **options):
    """Run the command to its end, and check its exit status."""
    done = subprocess.run(
        [*BMS, *map(str, args)], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, timeout_s=120):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {condition}"
        time.sleep(0.05)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """A real broker on loopback, which keeps its sessions across a restart."""

    def __init__(self, folder, extra="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = folder / "mosquitto.conf"
        self.config.write_text(
            f"user root\npersistence true\npersistence_location {folder}/\nlog_dest none\n"
            "max_queued_messages 1000000\nmax_inflight_messages 1000\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{extra}\n"
        )

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self.config])
        wait_for(lambda: listening(self.port))
        return self

    def stop(self, *_):
        self.process.terminate()
        self.process.wait()

    __enter__, __exit__ = start, stop
