"""The connection, against a real broker."""

import asyncio
import contextlib
import re
import signal
import socket
import ssl
import subprocess

import pytest

from bms_service.errors import UserError
from bms_service.runtime.mqtt import connection
from bms_service.runtime.mqtt import link as mqtt
from bms_service.runtime.mqtt.connection import BrokerError, connect
from bms_service.runtime.mqtt.embedded_broker import embedded_broker
from bms_service.runtime.mqtt.settings import MqttSettings
from testbed.support import Mosquitto, free_port, listening, program, wait_for
from tests.runtime.mqtt.proxy import Proxy
from tests.runtime.mqtt.support import receive, run


async def echo(settings, size=100_000):
    async with connect(settings) as link:
        await link.subscribe(["t"])
        link.send([("t", bytes(size))] * 20)
        return [len(message.payload) for message in await receive(link, 20)] == [size] * 20


def test_the_stream_may_be_split_anywhere(mosquitto):
    with Proxy(mosquitto.port, rough=False) as proxy:
        assert run(echo(MqttSettings(broker=proxy.url), 3000))


def test_mqtt_5_is_spoken_where_the_broker_has_it(tmp_path):
    with Mosquitto(tmp_path, f"allow_anonymous true\nlog_dest file {tmp_path}/log") as broker:
        assert run(echo(MqttSettings(broker=broker.url)))
    assert re.findall(r"\((p\d), c1", (tmp_path / "log").read_text()) == ["p5"]


def test_a_broker_without_mqtt_5_gets_3_1_1(tmp_path):
    settings = MqttSettings(listen=f":{free_port()}")

    async def scenario():
        async with embedded_broker(settings, tmp_path):
            return await echo(MqttSettings(broker=str(settings.listen)), 1000)

    assert run(scenario())


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets(tmp_path, scheme):
    port, options = free_port(), {}
    listener = f"allow_anonymous true\nlistener {port} 127.0.0.1\nprotocol websockets\n"
    listener += "socket_domain ipv4\n"
    if scheme == "wss":
        certify(tmp_path, "broker", "venus.local")
        listener += f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key"
        options["broker_cert_file"] = tmp_path / "broker.pem"
    with Mosquitto(tmp_path, listener) as broker:
        wait_for(lambda: listening(port))
        for path in ("", "/any/path"):
            url = f"{scheme}://127.0.0.1:{port}{path}"
            assert run(echo(MqttSettings(broker=url, **options), 300))
        with pytest.raises(BrokerError, match=r"cannot connect.*port and scheme"):
            run(echo(MqttSettings(broker=f"ws://127.0.0.1:{broker.port}")))


def test_a_command_is_named_after_client_id_and_leaves_the_service_its_session(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nclientid_prefixes shed") as broker:
        settings = MqttSettings(broker=broker.url, client_id="shed")

        async def scenario():
            async with connect(settings, "shed") as service:
                await service.subscribe(["t"])
                return await echo(settings, 10), len(await receive(service, 20))

        assert run(scenario()) == (True, 20)
        with pytest.raises(BrokerError, match="refused"):
            run(echo(MqttSettings(broker=broker.url)))


@pytest.mark.parametrize("failing", [True, False])
def test_an_error_leaves_the_will_to_be_sent(mosquitto, failing):
    settings = MqttSettings(broker=mosquitto.url)

    async def scenario():
        async with connect(settings) as watcher:
            await watcher.subscribe(["status"])
            with contextlib.suppress(ZeroDivisionError):
                async with connect(settings, will=("status", b"offline")):
                    assert 1 / (not failing)
            await watcher.subscribe(["status"])  # The broker has now seen that connection end.
            watcher.send([("status", b"end")], qos=1)
            return (await receive(watcher, 1))[0].payload

    assert run(scenario()) == (b"offline" if failing else b"end")


def test_a_connection_that_is_given_up_does_not_linger(mosquitto, caplog):
    settings = MqttSettings(broker=mosquitto.url)

    async def wait(will):
        async with connect(settings, will=("status", will)):
            await asyncio.Future()

    async def scenario():
        async with connect(settings) as watcher:
            await watcher.subscribe(["status"])
            for turns in range(1, 9):
                task = asyncio.create_task(wait(b"%d" % turns))
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
            return await receive(watcher, 8)

    assert len({message.payload for message in run(scenario())}) == 8
    assert not caplog.records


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


def test_a_huge_message_is_cut_short_and_harms_no_other(mosquitto):
    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await link.subscribe(["t"])
            command = [program("mosquitto_pub"), "-L", f"{mosquitto.url}/t", "-q", "1", "-s"]
            subprocess.run(command, input=bytes(5 * mqtt.KEPT_BYTES), check=True)
            link.send([("t", b"next")], qos=1)
            return await receive(link, 2)

    huge, following = run(scenario())
    assert len(huge.payload) == mqtt.KEPT_BYTES and following.payload == b"next"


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


def test_an_authority_without_key_usage_passes_python_3_13s_defaults(tmp_path, monkeypatch):
    def strict(make=ssl.create_default_context, **options):
        context = make(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    certify(tmp_path, "ca", "ca")
    signed = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1"
    certify(tmp_path, "broker", "broker", signed)
    files = f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key"
    with Mosquitto(tmp_path, f"allow_anonymous true\n{files}") as broker:
        context = strict(cafile=tmp_path / "ca.pem")
        with pytest.raises(ssl.SSLError, match="key usage"):
            plain = socket.create_connection(("127.0.0.1", broker.port))
            context.wrap_socket(plain, server_hostname="127.0.0.1")
        url = f"mqtts://127.0.0.1:{broker.port}"
        assert run(echo(MqttSettings(broker=url, ca_file=tmp_path / "ca.pem")))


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
    monkeypatch.setattr(connection, "KEEPALIVE_S", 2)

    async def scenario():
        async with connect(MqttSettings(broker=mosquitto.url)) as link:
            await asyncio.sleep(4)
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
