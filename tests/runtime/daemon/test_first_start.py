"""The start that has to compile. A stand-in for the compiler ends when the test lets it."""

import sys
import time

import pytest

from testbed.support import free_port, listening
from tests.runtime.daemon.support import as_messages, simulated, uninterrupted

SLOW_COMPILER = """
import asyncio, pathlib, sys
from bms_service.cli.main import main
from bms_service.runtime import compiling
from bms_service.runtime.daemon import service

async def compile_in_child(_):
    while not done.exists():
        await asyncio.sleep(0.05)

done = pathlib.Path(sys.argv[1])
del sys.argv[1 : sys.argv.index("run")]
service.load_kernels = lambda *_: False
compiling._compile_in_child = compile_in_child
main()
"""
UNTIMED = '{"voltage_v": 3.7, "current_a": 0.1}'


@pytest.fixture
def compiled(tmp_path):
    return tmp_path / "compiled"


def compiling(daemon, compiled):
    daemon.wrapper = [sys.executable, "-c", SLOW_COMPILER, compiled]
    daemon.launch().wait(lambda: "Samples are kept" in daemon.get("/")[1])
    daemon.wrapper = []
    return daemon


def has_kept(daemon, count):
    daemon.wait(lambda: f": {count:,} so far" in daemon.get("/")[1])


def test_samples_are_kept_while_it_compiles_and_all_used(service, client, compiled):
    port, samples = free_port(), simulated(1200)
    daemon = compiling(service(mqtt=f'listen = "127.0.0.1:{port}"\ncommands = true'), compiled)
    assert daemon.get("/healthz")[0] == daemon.get("/metrics")[0] == 503
    assert daemon.get("/page/style.css")[0] == 200
    bridge = client(port, "bms/a/1/state")
    bridge.publish(as_messages(samples[:400]))
    bridge.publish([("bms/c/1/telemetry", UNTIMED)])
    has_kept(daemon, 401)
    bridge.publish([("bms/c/1/set", '{"soc": 0.25}')])
    daemon.wait(lambda: "SoC set" in daemon.log)
    compiled.touch()
    for first in range(400, 1200, 8):  # Through the hand-over.
        bridge.publish(as_messages(samples[first : first + 8]))
        time.sleep(0 if daemon.healthy() else 0.02)
    cells = daemon.reaches(samples)
    assert cells.pop(("c", "1"))["soc"] == pytest.approx(0.25, abs=0.01)
    assert cells == uninterrupted(samples)
    assert daemon.metric("bms_samples_total") == 1201
    daemon.wait(lambda: bridge.payloads("bms/a/1/state"))
    daemon.stop()


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_an_upgrade_that_is_cut_short_loses_nothing(mosquitto, service, client, compiled, end):
    bridge, samples, daemon = client(mosquitto.port), simulated(600), service(mosquitto.url).start()
    bridge.publish(as_messages(samples[:200]))
    daemon.reaches(samples[:200])
    daemon.stop()
    compiling(daemon, compiled)
    bridge.publish(as_messages(samples[200:400]))
    has_kept(daemon, 200)
    getattr(daemon, end)()
    assert not listening(daemon.port)
    bridge.publish(as_messages(samples[400:]))
    assert daemon.start().reaches(samples) == uninterrupted(samples)
