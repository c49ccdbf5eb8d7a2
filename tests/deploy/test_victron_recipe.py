"""A GX's broker and Home Assistant's at once, joined by deploy/mosquitto/victron.conf."""

import json
import subprocess
import time
from pathlib import Path

import pytest

from bms_service.runtime.config import load_config
from testbed.support import BMS, Mosquitto, wait_for
from tests.inspection.recognition.bridges import Now, each
from tests.runtime.daemon.conftest import client, service  # noqa: F401

RECIPE = Path(__file__).parents[2] / "deploy/mosquitto/victron.conf"
KEEPALIVE = "R/c0ffee/keepalive"


def gx_messages(step, ours):
    """Its own battery, and the one that its driver makes of our message."""
    now = Now.at(4 * step)
    values = each("battery/512/Voltages/Cell{}", now.cells) | {"battery/512/Dc/0/Current": -now.a}
    for key, value in ours.items():
        group = value if isinstance(value, dict) else {"": value}
        for name, item in group.items():
            values[f"battery/41/{'Dc/0' if key == 'Dc' else key}/{name}".rstrip("/")] = item
    values["heartbeat"] = step
    return [(f"N/c0ffee/{path}", json.dumps({"value": value})) for path, value in values.items()]


@pytest.fixture
def brokers(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("gx")) as gx:
        bridge = RECIPE.read_text().replace("venus.local:1883", f"127.0.0.1:{gx.port}")
        with Mosquitto(tmp_path_factory.mktemp("home"), f"allow_anonymous true\n{bridge}") as home:
            yield gx, home


def test_the_gx_feeds_home_assistant_and_gets_our_soc_but_is_not_read_back(
    brokers,
    client,  # noqa: F811
    service,  # noqa: F811
    tmp_path,
):
    gx, home = brokers
    venus, assistant = client(gx.port, "#"), client(home.port, "homeassistant/#")
    venus.publish([("N/c0ffee/system/0/Serial", '{"value": "c0ffee"}')], retain=True)
    steps = iter(range(100_000))

    def talk_until(condition):
        """Like a GX, it is silent until asked."""

        def talk():
            if venus.payloads(KEEPALIVE):
                ours = venus.objects("bms/house/victron")
                venus.publish(gx_messages(next(steps), ours[-1] if ours else {}), qos=0)
            time.sleep(0.6)
            return condition()

        wait_for(talk)

    source = '[[sources]]\npreset = "victron"\ndevice = "c0ffee/battery/512"\npack = "house"'
    mqtt = f"home_assistant = true\nvictron = true\n{source}"
    running = service(home.url, mqtt, 'profile = "lfp"\ncapacity_ah = 100').start()
    talk_until(lambda: venus.payloads("bms/house/victron") and assistant.heard)
    message = venus.objects("bms/house/victron")[-1]
    assert message["Dc"]["Current"] in (-4, -40)
    assert 10 < message["Soc"] < 95

    out = tmp_path / "again.toml"
    flags = "--broker", home.url, "--duration=4", "--capacity-ah=100", "--profile=lfp", "--out", out
    with subprocess.Popen([*BMS, "init", *flags], stdout=subprocess.PIPE, text=True) as init:
        talk_until(lambda: init.poll() is not None)
        assert "battery/41/: the GX has it from this service" in init.stdout.read()
    assert [source.device for source in load_config(out).sources] == ["c0ffee/battery/512"]
    running.stop()
