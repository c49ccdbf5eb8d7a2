"""The embedded broker through expiry, damage, a full queue and a busy service."""

import asyncio
import contextlib
import json
import shutil
import subprocess
import time

import pytest

from bms_service.errors import UserError
from bms_service.runtime.mqtt import connection, jetstream
from bms_service.runtime.mqtt import embedded_broker as module
from bms_service.runtime.mqtt.embedded_broker import embedded_broker
from bms_service.runtime.mqtt.link import BrokerError
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import free_port, program
from tests.runtime.mqtt.support import attending, receive, run, until


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path))
    return MqttSettings(listen=f":{free_port()}", password="secret")


@contextlib.asynccontextmanager
async def connect(*arguments):
    """nats-server now and then times out on its first client. The service tries again, too."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            link = await stack.enter_async_context(connection.connect(*arguments))
        except BrokerError as error:
            if "hung up" not in str(error):
                raise
            link = await stack.enter_async_context(connection.connect(*arguments))
        yield link


async def publish(settings, payloads, topic="t"):
    async with connect(settings) as link:
        link.send([(topic, payload) for payload in payloads], qos=1)
        await link.drain()


async def leave_a_session(settings, state, away_s=0.0):
    async with embedded_broker(settings, state):
        async with connect(settings, "away") as link:
            await link.subscribe(["t"])
        await publish(settings, [b"old"])
        await asyncio.sleep(away_s)


async def come_back(settings, state):
    """What the client then gets. As clients do, it subscribes only if its session is gone."""
    async with embedded_broker(settings, state), connect(settings, "away") as link:
        if not link.behind:
            await link.subscribe(["t"])
        await publish(settings, [b"new"])
        payloads = []
        while b"new" not in payloads:
            payloads += [message.payload for message in await receive(link, 1)]
        return payloads


def consumers(folder):
    """Their settings, from the store on disk or in memory."""
    files = folder.glob("*broker*/**/$MQTT_msgs/obs/*/meta.inf")
    return [json.loads(file.read_text()) for file in files]


def expiries(state):
    return [consumer.get("inactive_threshold") for consumer in consumers(state)]


def test_a_session_never_expires(settings, tmp_path):
    run(leave_a_session(settings, tmp_path))
    assert expiries(tmp_path) == [None]
    # The server makes these for itself, and a second when its first client times out.
    its_own = set(tmp_path.rglob("$MQTT_rmsgs/obs/*"))
    assert run(come_back(settings, tmp_path)) == [b"old", b"new"]
    assert expiries(tmp_path) == [None]
    assert its_own and not any(folder.exists() for folder in its_own)  # They do not pile up.


@pytest.mark.parametrize(("expiry", "away_s"), [("1h", 0), ("200ms", 1.5)])
def test_sessions_that_were_stored_with_an_expiry_are_mended(
    settings, tmp_path, monkeypatch, expiry, away_s
):
    with monkeypatch.context() as patch:
        expiring = f'consumer_inactive_threshold: "{expiry}", ack_wait:'
        patch.setattr(module, "_CONFIG", module._CONFIG.replace("ack_wait:", expiring))
        patch.setattr(module, "watch", lambda *_: asyncio.sleep(0))
        run(leave_a_session(settings, tmp_path, away_s))
    kept = [b"old"] * len(expiries(tmp_path))
    assert all(expiries(tmp_path))
    assert run(come_back(settings, tmp_path)) == [*kept, b"new"]
    assert expiries(tmp_path) == [None]


def test_no_emptied_file_stops_qos_1(settings, tmp_path):
    run(leave_a_session(settings, tmp_path / "state"))
    patterns = ["meta.*", "obs/*/meta.*", "$MQTT_msgs/meta.*", "$MQTT_sess/meta.*", "*.blk", "*.*"]
    for number, pattern in enumerate(patterns):
        state = shutil.copytree(tmp_path / "state", tmp_path / str(number))
        assert [file.write_bytes(b"") for file in state.rglob(pattern)]
        assert run(come_back(settings, state))[-1] == b"new"


def test_a_store_that_cannot_be_mended_is_dropped(settings, tmp_path, caplog):
    (tmp_path / "broker").mkdir()
    (tmp_path / "broker" / "jetstream").write_text("not a folder")
    assert run(come_back(settings, tmp_path)) == [b"new"]
    assert "sessions are damaged" in caplog.text


def test_neither_an_absent_client_nor_retained_messages_fill_it(
    settings, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(jetstream, "WATCH_S", 0.1)
    for limit in ("QUEUE_BYTES", "RETAINED_BYTES"):
        monkeypatch.setattr(jetstream, limit, getattr(jetstream, limit) // 16)
    monkeypatch.setattr(module, "_CONFIG", module._CONFIG.replace("48MB", "3MB"))

    async def scenario():
        await leave_a_session(settings, tmp_path)
        async with embedded_broker(settings, tmp_path), connect(settings, "here") as link:
            await link.subscribe(["t"])
            for turn in range(100):
                link.send([(f"kept/{turn}", bytes(50_000))], retain=True)
                link.send([("t", b"%d" % turn * 50_000)], qos=1)
                while not (await receive(link, 1))[-1].payload.endswith(b"%d" % turn):
                    pass
            await until(lambda: "queue is full" in caplog.text)
            await link.subscribe(["kept/#"], qos=0)
            while "kept/99" not in [message.topic for message in await receive(link, 1)]:
                pass
        return await come_back(settings, tmp_path)

    *queued, _ = run(scenario())
    assert b"old" not in queued and queued[-1].endswith(b"99")


def test_a_burst_at_a_busy_service_is_taken_once_and_in_order(settings, tmp_path):
    topics = ["bms/a/telemetry", "bms/b/1/telemetry"]  # A subscription each.
    # Each payload is really published twice.
    bursts = [[b"%d %d" % (which, n // 2) for n in range(600)] for which in range(2)]

    async def scenario():
        async with embedded_broker(settings, tmp_path), attending(settings, tmp_path) as service:
            await until(lambda: [c["max_ack_pending"] for c in consumers(tmp_path)] == [64, 64])
            command = [program("mosquitto_pub"), "-q", "1", "-l", "-u", "bms", "-P", "secret"]
            command += ["-h", "127.0.0.1", "-p", str(settings.listen.port), "-t"]
            for topic, burst in zip(topics, bursts, strict=True):
                subprocess.run([*command, topic], input=b"\n".join(burst) + b"\n", check=True)
            time.sleep(1.3)  # Holds the loop, as a slow step does.
            await until(lambda: len(service.payloads) >= 1200)
            return service.payloads

    taken = run(scenario())
    assert sorted(taken, key=lambda payload: payload[0]) == [*bursts[0], *bursts[1]]


def test_home_assistants_users_are_sent_to_mosquitto(settings, tmp_path, caplog):
    async def scenario():
        async with embedded_broker(settings.model_copy(update={"home_assistant": True}), tmp_path):
            command = [program("mosquitto_pub"), "-V", "5", "-t", "t", "-n", "-h", "127.0.0.1"]
            subprocess.run([*command, "-p", str(settings.listen.port)], capture_output=True)
            await until(lambda: "turned away" in caplog.text)

    run(scenario())
    assert caplog.text.count("MQTT 5") == caplog.text.count("Run Mosquitto") == 2


def test_a_prefix_that_it_cannot_carry_is_refused(settings, tmp_path):
    with pytest.raises(UserError, match=r"prefix.*no space"):
        run(come_back(settings.model_copy(update={"prefix": "my van"}), tmp_path))
