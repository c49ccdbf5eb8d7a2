"""A real Home Assistant, Mosquitto and the service, in a network of their own."""

import json
import shutil
import time
from pathlib import Path

import pytest

from platforms.support import UV_INSTALL, debian, kept, need, run, running
from testbed.support import BMS, Mosquitto, wait_for

VERSION = "2026.12.2"
CONFIG = """
state_dir = "state"
[mqtt]
broker = "{broker}"
home_assistant = true
[cell]
profile = "lfp"
capacity_ah = 100
[banks.house]
packs = ["left", "right"]
"""


@pytest.fixture(scope="module")
def home_assistant():
    """The root of a Debian whose Python is new enough, with Home Assistant in /opt."""
    root = debian("forky", "python3", "tzdata", "libstdc++6")

    def install(_):
        python = run("chroot", root, "python3", "--version").split()[1]
        into = [*UV_INSTALL, "--python-version", python, "--target", root / "opt/site"]
        run(*into, "--no-deps", f"homeassistant=={VERSION}")
        package = root / "opt/site/homeassistant"
        needed = [f"homeassistant=={VERSION}"]
        for component in ("mqtt", "http", "hassio", "backup", "camera", "image"):
            manifest = json.loads((package / f"components/{component}/manifest.json").read_text())
            needed += manifest.get("requirements", [])
        run(*into, "--constraint", package / "package_constraints.txt", *needed)

    kept(f"home-assistant-{VERSION}", install)
    shutil.copy(Path(__file__).with_name("drive_home_assistant.py"), root / "opt/drive.py")
    return root


def test_every_entity_appears_and_shows_its_state(home_assistant, isolated, scratch):
    need("mosquitto", "mosquitto-clients")
    broker = Mosquitto(scratch)
    (scratch / "bms.toml").write_text(CONFIG.format(broker=broker.url))
    client = ["-p", broker.port, "-q", "1", "-t"]
    drive = ["chroot", home_assistant, "env", "--ignore-environment", "PYTHONPATH=/opt/site"]
    drive += ["/usr/bin/python3", "/opt/drive.py"]
    out = scratch / "out"

    def feed():
        for pack in ("left", "right"):
            frame = {"current_a": 10, "voltages_v": [3.29, 3.3, 3.3, 3.31], "temperature_c": 20}
            frame = json.dumps(frame | {"time": time.time()})
            run(
                *isolated,
                "mosquitto_pub",
                *client,
                f"bms/{pack}/telemetry",
                "-m",
                frame,
                status=None,
            )
        time.sleep(1)
        return assistant.poll() is not None

    with (
        out.open("w") as file,
        running(*isolated, "mosquitto", "-c", broker.config),
        running(*isolated, *BMS, "run", "--config", scratch / "bms.toml"),
        running(*isolated, *drive, broker.port, stdout=file) as assistant,
    ):
        wait_for(feed, 900)
    assert assistant.returncode == 0
    seen = json.loads(out.read_text())
    print(f"\n{len(seen['devices'])} devices, {len(seen['registered'])} entities")
    assert seen["warnings"] == []
    assert set(seen["registered"]) == set(seen["announced"])
    assert {"house", "left", "right", "left 1", "right 4"} <= set(seen["devices"])
    assert "unavailable" not in seen["states"].values()
    assert float(seen["states"]["sensor.left_1_voltage"]) == 3.29
    assert 0 < float(seen["states"]["sensor.house_state_of_charge"]) <= 100
