"""`bms init` on real brokers."""

import asyncio
import contextlib
import json
import subprocess
import threading
from pathlib import Path

import pytest

from bms_service.errors import UserError
from bms_service.runtime.config import load_config
from bms_service.runtime.mqtt.connection import connect
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import Mosquitto, program
from tests.inspection.recognition.bridges import BRIDGES, Now
from tests.runtime.setup.support import init
from tests.runtime.setup.test_init import jk

PLUGIN = "mosquitto_dynamic_security.so"


@contextlib.contextmanager
def publishing(write, **login):
    stop = threading.Event()

    async def publish():
        async with connect(MqttSettings(**login)) as link:
            for step in range(10**6):
                link.send([(t, json.dumps(x).encode()) for t, x in write(Now.at(step)).items()])
                await asyncio.sleep(0.03)
                if stop.is_set():
                    return

    thread = threading.Thread(target=lambda: asyncio.run(publish()))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def listen(folder, url, *flags, **how):
    flags = "--duration", 1, "--capacity-ah", 100, "--profile", "lfp", *flags
    report = init("--broker", url, "--out", folder / "bms.toml", *flags, **how)
    return report, load_config(folder / "bms.toml")


def denying(folder, allowed):
    """A broker that refuses other subscriptions outright, as EMQX does."""
    plugin = next(iter(Path("/usr/lib").glob(f"*/{PLUGIN}")), None) or pytest.skip(f"no {PLUGIN}")
    rules = [
        {"acltype": kind, "topic": topic, "allow": allow, "priority": 9 - n}
        for n, (kind, topic, allow) in enumerate(allowed)
    ]
    settings = {
        "defaultACLAccess": {
            "publishClientSend": True,
            "publishClientReceive": True,
            "subscribe": False,
        },
        "clients": [],
        "roles": [{"rolename": "r", "acls": rules}],
        "groups": [{"groupname": "g", "roles": [{"rolename": "r"}]}],
        "anonymousGroup": "g",
    }
    (folder / "acl.json").write_text(json.dumps(settings))
    lines = f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {folder}/acl.json"
    return Mosquitto(folder, lines)


def test_a_broker_that_denies_the_wildcard(tmp_path):
    rules = [("subscribeLiteral", "#", False), ("subscribePattern", "#", True)]
    with denying(tmp_path, rules) as broker, publishing(BRIDGES["nested"].write, broker=broker.url):
        _, config = listen(tmp_path, broker.url)
    assert (config.mqtt.broker, config.sources[0].voltage_topic) == (broker.url, ("site/rv/bms",))


def test_a_broker_that_allows_one_device(tmp_path):
    rules = [("subscribePattern", "jk/#", True)]
    with denying(tmp_path, rules) as broker, publishing(jk, broker=broker.url):
        with pytest.raises(UserError, match="--topic"):
            listen(tmp_path, broker.url)
        assert listen(tmp_path, broker.url, "--topic", "jk/#")[1].sources[0].device == "jk"


def test_it_asks_about_a_certificate_and_a_login(tmp_path):
    key, certificate, passwords = (tmp_path / name for name in ("key", "cert", "passwords"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=venus.local"
    for command in (
        [program("openssl"), *request.split(), "-keyout", key, "-out", certificate],
        [program("mosquitto_passwd"), "-c", "-b", passwords, "me", "secret"],
    ):
        subprocess.run(command, check=True, capture_output=True)
    lines = f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}"
    with Mosquitto(tmp_path, lines) as broker:
        url = broker.url.replace("mqtt:", "mqtts:")
        with pytest.raises(UserError, match="BMS_MQTT__BROKER_CERT_FILE"):
            listen(tmp_path, url)
        login = {"username": "me", "password": "secret", "broker_cert_file": certificate}
        with publishing(jk, broker=url, **login):
            _, config = listen(tmp_path, url, answers=["y", "me", "secret", ""])
    assert config.mqtt.credentials() == ("me", "secret")
    assert config.mqtt.broker_cert_file.read_text() == certificate.read_text()


def test_retained_values_are_enough_to_write_a_source(tmp_path, mosquitto):
    async def leave():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            link.send([(t, b"%a" % x) for t, x in jk(Now.at(0)).items()], qos=1, retain=True)
            await link.drain()

    asyncio.run(leave())
    report, config = listen(tmp_path, mosquitto.url)
    assert "only retained values" in report
    assert config.sources[0].preset == "esphome-jk-bms"
