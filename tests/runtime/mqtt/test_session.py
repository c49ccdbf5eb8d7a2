"""Whose session it is, and what the service says of itself."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from bms_service.outputs.service_status import ServiceStatus
from bms_service.runtime.mqtt import session
from bms_service.runtime.mqtt.connection import Backoff, connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.storage.session_file import SessionFile
from testbed.support import Mosquitto, program
from tests.runtime.mqtt.proxy import Proxy
from tests.runtime.mqtt.support import attending, receive, run, until


async def publish(settings, payload):
    async with connect(settings) as link:
        link.send([("bms/a/telemetry", payload)], qos=1)
        await link.drain()


def edit_session(folder, /, **changes):
    path = folder / "session.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("noted", [None, {"path": "/on/another/machine", "inode": 1}])
def test_a_copy_leaves_a_running_original_alone(mosquitto, tmp_path, caplog, noted):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with attending(settings, tmp_path / "original") as original:
            await original.link.drain()
            copy = shutil.copytree(tmp_path / "original", tmp_path / "copy")
            edit_session(copy, folder=noted)
            async with attending(settings.model_copy(update={"prefix": "other"}), copy):
                await publish(settings, b"1")
                await until(lambda: original.payloads)
            return original.connections

    assert run(scenario()) == 1
    assert "is a copy of one whose service is online" in caplog.text
    assert not SessionFile(tmp_path / "copy").maybe_copied


def test_the_queue_follows_a_move_and_not_a_copy(mosquitto, tmp_path, caplog):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with attending(settings, tmp_path / "original"):
            pass
        await publish(settings, b"queued")
        shutil.copytree(tmp_path / "original", tmp_path / "copy")
        async with attending(settings, tmp_path / "copy") as copy:
            pass
        shutil.copytree(tmp_path / "original", tmp_path / "moved")
        shutil.rmtree(tmp_path / "original")
        async with attending(settings, tmp_path / "moved") as moved:
            await until(lambda: moved.payloads)
        return copy.payloads, moved.payloads

    assert run(scenario()) == ([], [b"queued"])
    assert caplog.text.count("is a copy of") == 1 and str(tmp_path / "original") in caplog.text


def test_two_services_with_one_id_are_told_so(mosquitto, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(Backoff, "FIRST_S", 0.1)
    settings = MqttSettings(broker=mosquitto.url, client_id="twin")

    async def scenario():
        async with attending(settings, tmp_path / "a"), attending(settings, tmp_path / "b"):
            await until(lambda: "another client" in caplog.text)

    run(scenario())
    assert "id twin" in caplog.text


def test_a_bad_network_gets_no_advice_that_would_lose_the_queue(
    mosquitto, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(Backoff, "FIRST_S", 0.01)

    async def scenario():
        async with attending(MqttSettings(broker=proxy.url), tmp_path) as service:
            for count in (1, 2, 3):
                proxy.cut()
                await until(lambda count=count: service.connections > count)

    with Proxy(mosquitto.port, rough=False) as proxy:
        run(scenario())
    assert "Check the network" in caplog.text and "session.json" not in caplog.text


def test_a_refused_filter_does_not_stop_the_others(tmp_path, caplog):
    (plugin,) = [*Path("/usr/lib").glob("*/mosquitto_dynamic_security.so")] or pytest.skip(
        "Mosquitto's dynamic security plugin is not installed"
    )
    rules = [{"acltype": "subscribePattern", "topic": "bms/+/telemetry", "allow": True}]
    access = {
        "defaultACLAccess": {"publishClientSend": True, "publishClientReceive": True},
        "roles": [{"rolename": "guest", "acls": rules}],
        "groups": [{"groupname": "guests", "roles": [{"rolename": "guest"}]}],
        "anonymousGroup": "guests",
    }
    (tmp_path / "acl.json").write_text(json.dumps(access))
    extra = f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {tmp_path}/acl.json"

    async def scenario():
        async with attending(settings, tmp_path / "state") as service:
            await publish(settings, b"1")
            await until(lambda: service.payloads)
            return service.connections

    with Mosquitto(tmp_path, extra) as broker:
        settings = MqttSettings(broker=broker.url)
        assert run(scenario()) == 1
    assert "cannot subscribe to 'bms/+/+/telemetry'" in caplog.text


def test_an_acl_that_silently_denies_reading_is_named(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(session, "SILENCE_S", 0.2)
    (tmp_path / "acl").write_text("topic write bms/#\n")

    async def scenario():
        async with attending(settings, tmp_path / "state"):
            await publish(settings, b"1")
            await until(lambda: "no message has come" in caplog.text)

    with Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker:
        settings = MqttSettings(broker=broker.url)
        run(scenario())
    assert "bms/+/telemetry" in caplog.text and "ACL" in caplog.text


@pytest.mark.parametrize(
    "damage",
    [
        {"subscriptions": ["a/#/b", "a+", "\U0001fffe", "\0", "x" * 70_000, "/" * 300]},
        {"client_id": "\U0001fffe"},
        {"folder": {"path": "\0"}},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_no_stored_session_makes_the_broker_drop_us(mosquitto, tmp_path, damage):
    settings = MqttSettings(broker=mosquitto.url)
    SessionFile(tmp_path).client_id()
    edit_session(tmp_path, **damage)

    async def scenario():
        async with attending(settings, tmp_path) as service:
            await publish(settings, b"1")
            await until(lambda: service.payloads)
            return service.connections

    assert run(scenario()) == 1


def test_a_lost_state_is_published_and_retained(mosquitto, tmp_path):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with attending(settings, tmp_path, ServiceStatus(state_lost_time_s=1.7e9)):
            pass
        async with connect(settings) as link:
            await link.subscribe(["bms/state_lost"])
            return (await receive(link, 1))[0]

    message = run(scenario())
    assert message.retain and json.loads(message.payload)["time_s"] == 1.7e9


def test_a_client_of_mqtt_5_shares_mosquitto_with_the_service(mosquitto, tmp_path):
    """As Home Assistant does."""
    options = ["-V", "5", "-q", "1", "-h", "127.0.0.1", "-p", str(mosquitto.port)]

    async def scenario():
        async with attending(MqttSettings(broker=mosquitto.url), tmp_path) as service:
            await service.link.drain()
            message = ["-t", "bms/a/telemetry", "-m", "1", "-D", "publish", "content-type", "x"]
            subprocess.run([program("mosquitto_pub"), *options, *message], check=True)
            await until(lambda: service.payloads == [b"1"])
            status = ["-t", "bms/status", "-C", "1", "-W", "60"]
            return subprocess.check_output([program("mosquitto_sub"), *options, *status])

    assert run(scenario()) == b"online\n"
