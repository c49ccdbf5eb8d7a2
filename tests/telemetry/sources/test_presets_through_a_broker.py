"""A measured drive cycle in each kind of preset's format, through Mosquitto and `bms run`.

Most bridges send no time, so arrival counts. To play 80 minutes in seconds, the service's
`time.time` reads a clock that the test sets, and each second waits for the last one's estimate.
"""

import asyncio
import json
import struct
import subprocess
import sys
from collections import defaultdict

import numpy as np
import tomli_w

from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.telemetry.sources.presets import PRESETS
from testbed.support import DATA, free_port, needs_data
from tests.telemetry.sources.dialects import DEVICES, START_S, Dialect

# One for each way of timing, joining and signing readings.
KINDS = (
    *("tasmota-ina219", "tasmota-ina3221", "esphome-ina219", "esphome-jk-bms", "diybms"),
    *("batmon-ha", "victron", "ha-statestream", "mpp-solar"),
)
ON_THE_TESTS_CLOCK = """
import os, struct, sys, time
clock = os.open(sys.argv.pop(1), os.O_RDONLY)
time.time = lambda: struct.unpack("d", os.pread(clock, 8, 0))[0]
from bms_service.cli.main import main
main()
"""


async def play(url, log, clock):
    """The SoC of each pack, by time, and the topics on which the service asked for data."""
    socs, requests = defaultdict(dict), set()
    dialects = [Dialect(preset) for preset in KINDS]

    async def until(condition):
        while not condition():
            for message in await asyncio.wait_for(link.receive(), 300):
                if message.topic.endswith("/state"):
                    state = json.loads(message.payload)
                    socs[message.topic.split("/")[1]][round(state["time_s"])] = state["soc"]
                elif message.payload != b"offline":
                    requests.add(message.topic)

    async with connect(MqttSettings(broker=url)) as link:
        await link.subscribe(["bms/+/+/state", "bms/status", "R/#"], qos=0)
        await until(lambda: "bms/status" in requests)
        for second, voltage_v, current_a, temperature_c in log:
            time_s = START_S + second
            clock.seek(0)
            clock.write(struct.pack("d", time_s))
            sample = time_s, voltage_v, current_a, temperature_c
            messages = [message for dialect in dialects for message in dialect.messages(*sample)]
            own = {"time": time_s, "voltage_v": voltage_v, "current_a": current_a}
            for pack, more in (("no-probe", {}), ("own", {"temperature_c": temperature_c})):
                messages.append((f"bms/{pack}/1/telemetry", json.dumps(own | more).encode()))
            link.send(messages)
            await until(lambda time_s=time_s: time_s in socs["own"])
        await until(lambda: "R/c0ffee/keepalive" in requests)
    return socs


@needs_data
def test_each_preset_gives_the_soc_of_our_own_format(mosquitto, tmp_path):
    path = DATA / "charge" / "panasonic_18650pf" / "us06_25c.csv"
    log = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4))
    log[:, 0] = log[:, 0].round()  # Tasmota's clock has whole seconds.
    log = log[np.unique(log[:, 0], return_index=True)[1]]
    config = {
        "mqtt": {"broker": mosquitto.url, "publish_interval_s": 0},
        "cell": {"capacity_ah": 2.9, "learn": False},
        "sources": [{"preset": name, "device": DEVICES[name], "pack": name} for name in KINDS],
    }
    (tmp_path / "bms.toml").write_text(tomli_w.dumps(config))
    with (tmp_path / "clock").open("wb", buffering=0) as clock:
        clock.write(struct.pack("d", START_S))
        service = subprocess.Popen(
            [
                *(sys.executable, "-c", ON_THE_TESTS_CLOCK, clock.name, "run"),
                *("--config", tmp_path / "bms.toml", "--state-dir", tmp_path / "state"),
                *("--http", f"127.0.0.1:{free_port()}"),
            ]
        )
        try:
            socs = asyncio.run(play(mosquitto.url, log.tolist(), clock))
        finally:
            service.terminate()
            service.wait()

    own = socs["own"]
    assert max(own.values()) - min(own.values()) > 0.7
    worst = {}
    for preset in KINDS:
        has_probe = any(key.startswith("temperature") for key in PRESETS[preset].keys)
        own = socs["own" if has_probe else "no-probe"]
        times_s = socs[preset].keys() & own.keys()
        assert len(times_s) > 0.9 * len(log), preset
        worst[preset] = 100 * max(abs(socs[preset][time_s] - own[time_s]) for time_s in times_s)
        print(f"{preset}: at most {worst[preset]:.2f} points in {len(times_s)} samples")
    assert max(worst.values()) < 0.5, worst
