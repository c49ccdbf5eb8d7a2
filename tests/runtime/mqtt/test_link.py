"""The connection, against a real broker."""

import asyncio
import signal
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_service.errors import UserError
from bms_service.runtime.mqtt import link as mqtt
from bms_service.runtime.mqtt.connection import BrokerError, connect
from bms_service.runtime.mqtt.packets import MAX_PACKET_BYTES, Splitter, publish_packet
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import Mosquitto, program
from tests.runtime.mqtt.support import receive, run


async def echo(settings):
    async with connect(settings) as link:
        await link.subscribe(["t"])
        link.send([("t", bytes(100_000))] * 20)
        return [len(message.payload) for message in await receive(link, 20)] == [100_000] * 20


@given(
    st.lists(st.tuples(st.text("a/é", max_size=9), st.binary(max_size=300))), st.integers(1, 200)
)
def test_the_stream_may_be_cut_anywhere(sent, size):
    stream, splitter, got = b"".join(publish_packet(*each) for each in sent), Splitter(), []
    for start in range(0, len(stream), size):
        got += splitter.split(stream[start : start + size], 0)[0]
    assert [(message.topic, message.payload) for message in got] == sent


@given(st.binary(max_size=50))
def test_noise_is_split_or_refused(noise):
    try:
        messages, replies = Splitter().split(noise, 0)
    except ValueError as error:
        assert "packet" in str(error)
    else:
        assert sum(len(m.payload) for m in messages) + sum(len(r.body) for r in replies) <= 50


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
            command = [program("mosquitto_pub"), "-L", f"{mosquitto.url}/t", "-q", "1", "-s"]
            subprocess.run(command, input=bytes(5 * MAX_PACKET_BYTES), check=True)
            link.send([("t", b"next")], qos=1)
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "secret").write_text("pä ss \r\n  \r\n", encoding)
    assert MqttSettings(password_file=tmp_path / "secret").credentials() == ("bms", "pä ss ")


def certify(folder, name, subject, more=""):
    subprocess.run(
        f"{program('openssl')} req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes "
        f"-subj /CN={subject} {more} -keyout {name}.key -out {name}.pem".split(),
        cwd=folder,
        check=True,
        capture_output=True,
    )


def test_tls_checks_both_sides(tmp_path):
    for name in ("broker", "client"):
        certify(tmp_path, name, name, "-addext subjectAltName=IP:127.0.0.1")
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


def test_a_broker_is_verified_by_its_own_certificate(tmp_path):
    """As on Venus OS: self-signed, for a name that the URL does not use."""
    for name in ("broker", "other"):
        certify(tmp_path, name, "venus.local")
    pem = (tmp_path / "broker.pem").read_text()
    (tmp_path / "pasted.pem").write_text(f"depth=0\n{pem}---\n", "utf-16", newline="\r\n")
    (tmp_path / "cut.pem").write_text(pem[:100] + pem[165:])
    listener = (
        f"allow_anonymous true\ncertfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key\n"
        f"log_dest file {tmp_path}/log"
    )
    with Mosquitto(tmp_path, listener) as broker:

        def trusting(name):
            url = f"mqtts://127.0.0.1:{broker.port}"
            file = name and tmp_path / name
            return MqttSettings(broker=url, username="pi", password="x", broker_cert_file=file)

        for name, said in [
            (None, "openssl s_client .* broker_cert_file"),
            ("other.pem", "another certificate"),
            ("cut.pem", "no whole certificate"),
            ("broker.key", "no whole certificate"),
        ]:
            with pytest.raises(UserError, match=said):
                run(echo(trusting(name)))
        assert run(echo(trusting("broker.pem")))
        assert asyncio.run(echo(trusting("pasted.pem")))
    assert (tmp_path / "log").read_text().count("u'pi'") == 2  # No login went to a stranger.


@pytest.mark.parametrize("key", ["password_file", "ca_file", "broker_cert_file", "cert_file"])
def test_an_endless_file_is_refused(key):
    settings = MqttSettings(broker="mqtts://127.0.0.1", **{key: "/dev/zero"})
    with pytest.raises(UserError, match=f"{key} /dev/zero is over"):
        settings.credentials()
        settings.tls_context()


def test_pings_keep_a_quiet_link_and_find_a_silent_broker(mosquitto, monkeypatch):
    monkeypatch.setattr(mqtt, "PING_S", 0.2)

    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await asyncio.sleep(1.1)
            assert link.alive
            mosquitto.process.send_signal(signal.SIGSTOP)
            try:
                await link.receive()
            finally:
                mosquitto.process.send_signal(signal.SIGCONT)

    with pytest.raises(BrokerError, match="does not answer pings"):
        run(scenario())


def test_more_messages_than_there_are_packet_ids_are_confirmed_in_order(mosquitto):
    payloads = [b"%d" % n for n in range(66_000)]

    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await link.subscribe(["t"], qos=0)
            link.behind = True
            link.send([("t", payload) for payload in payloads], qos=1)
            return (await asyncio.gather(receive(link, len(payloads)), link.drain()))[0]

    assert [message.payload for message in run(scenario())] == payloads


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\xff" * 9])
def test_a_server_that_is_no_broker_is_explained(answer):
    def reply(_, writer):
        writer.write(answer)
        writer.close()

    async def scenario():
        async with await asyncio.start_server(reply, "127.0.0.1", 0) as server:
            await echo(MqttSettings(broker=f"127.0.0.1:{server.sockets[0].getsockname()[1]}"))

    with pytest.raises(BrokerError, match=r"cannot connect.*port and scheme"):
        run(scenario())
