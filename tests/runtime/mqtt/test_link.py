"""The connection, which reaches into paho: these fail if an upgrade moves what it relies on."""

import asyncio
import subprocess

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from bms_service.errors import UserError
from bms_service.runtime.mqtt import connection as mqtt
from bms_service.runtime.mqtt.connection import BrokerError, connect
from bms_service.runtime.mqtt.packets import MAX_PACKET_BYTES, Splitter, publish_packets
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import Mosquitto, program


def run(job):
    return uvloop.run(asyncio.wait_for(job, 120))


async def receive(link, count, ack=True):
    messages = []
    while len(messages) < count:
        messages += (batch := await link.receive())
        if ack:
            link.ack(batch)
    return messages


async def echo(settings):
    async with connect(settings) as link:
        await link.subscribe(["t"])
        link.send([("t", bytes(100_000))] * 20)
        return [len(message.payload) for message in await receive(link, 20)] == [100_000] * 20


@given(
    st.lists(st.tuples(st.text("a/é", max_size=9), st.binary(max_size=300))), st.integers(1, 200)
)
def test_the_stream_may_be_cut_anywhere(sent, size):
    stream, splitter, got = bytes(publish_packets(sent)), Splitter(), []
    for start in range(0, len(stream), size):
        got += splitter.split(stream[start : start + size], 0)[0]
    assert [(message.topic, message.payload) for message in got] == sent


@given(st.binary(max_size=50))
def test_noise_is_split_or_refused(noise):
    try:
        messages, others = Splitter().split(noise, 0)
    except ValueError as error:
        assert "packet" in str(error)
    else:
        assert sum(len(message.payload) for message in messages) + len(b"".join(others)) <= 50


def test_only_what_is_acknowledged_is_forgotten(mosquitto):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with connect(settings, "keeper") as link:
            assert not link.behind
            await link.subscribe(["t"])
            link.send([("t", b"%d" % n) for n in range(5)], qos=1)
            link.ack((await receive(link, 5, ack=False))[:3])
            await link.subscribe(["t"])  # Its reply shows that the broker has read the acks.
        async with connect(settings, "keeper") as link:
            assert link.behind
            return await receive(link, 2)

    assert [(m.payload, m.dup) for m in run(scenario())] == [(b"3", True), (b"4", True)]


def test_a_huge_message_is_not_buffered_and_harms_no_other(mosquitto):
    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await link.subscribe(["t"])
            link.send([("t", bytes(5 * MAX_PACKET_BYTES)), ("t", b"next")], qos=1)
            return await receive(link, 2)

    huge, following = run(scenario())
    assert len(huge.payload) < MAX_PACKET_BYTES and following.payload == b"next"


@pytest.mark.parametrize("qos", [0, 1])
def test_a_full_queue_drops_and_counts_qos_0_but_only_delays_qos_1(mosquitto, monkeypatch, qos):
    monkeypatch.setattr(mqtt, "QUEUE_MESSAGES", 50)
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with connect(settings) as link, connect(settings) as sender:
            await link.subscribe(["t"])
            sender.send([("t", bytes(4000))] * 900, qos)
            await sender.drain()
            while link.waiting < 50 or (not qos and link.waiting + link.dropped < 900):
                await asyncio.sleep(0.01)
            assert link.waiting < 200
            return len(await receive(link, 900 - link.dropped)), link.dropped

    received, dropped = run(scenario())
    assert received + dropped == 900 and (dropped == 0) == (qos == 1)


def test_a_lost_broker_is_an_error_and_so_is_an_absent_one(mosquitto):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with connect(settings) as link:
            mosquitto.stop()
            await link.receive()

    with pytest.raises(BrokerError, match="lost the connection"):
        run(scenario())
    with pytest.raises(BrokerError, match="cannot connect"):
        run(scenario())


def test_passwords(tmp_path):
    users = tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "pi", "p@ss"], check=True)
    (tmp_path / "secret").write_text("p@ss\n")
    with Mosquitto(tmp_path, f"password_file {users}") as broker:
        for login in (
            {"broker": broker.url, "username": "pi", "password_file": tmp_path / "secret"},
            {"broker": broker.url.replace("//", "//pi:p%40ss@")},
        ):
            assert run(echo(MqttSettings(**login)))
        with pytest.raises(BrokerError, match="refused the login") as caught:
            run(echo(MqttSettings(broker=broker.url.replace("//", "//pi:wrong@"))))
    assert caught.value.refused and "wrong" not in str(caught.value)


def test_tls_checks_both_sides(tmp_path):
    for name in ("broker", "client"):
        subprocess.run(
            f"{program('openssl')} req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
            f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 "
            f"-keyout {name}.key -out {name}.pem".split(),
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
    listener = (
        f"allow_anonymous true\nrequire_certificate true\ncafile {tmp_path}/client.pem\n"
        f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key"
    )
    with Mosquitto(tmp_path, listener) as broker:
        good = {
            "broker": f"mqtts://127.0.0.1:{broker.port}",
            "ca_file": tmp_path / "broker.pem",
            "cert_file": tmp_path / "client.pem",
            "key_file": tmp_path / "client.key",
        }
        assert run(echo(MqttSettings(**good)))
        for change, said in [
            ({"ca_file": None}, "certificate verify failed"),
            ({"broker": f"mqtts://localhost:{broker.port}"}, "Hostname mismatch"),
            ({"cert_file": None, "key_file": None}, "the broker at"),
            ({"key_file": tmp_path / "broker.key"}, "cannot load cert_file"),
        ]:
            with pytest.raises(UserError, match=said):
                run(echo(MqttSettings(**good | change)))
