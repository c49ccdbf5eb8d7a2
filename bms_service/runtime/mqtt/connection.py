"""Connecting to a broker: its version, TLS, the login, and errors that say what to do."""

import asyncio
import contextlib
import hashlib
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator
from typing import Any

import aiomqtt
from aiomqtt import ProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bms_service.runtime.mqtt.client import Client
from bms_service.runtime.mqtt.link import QUEUE_BYTES, BrokerError, Link, SubscriptionRefused
from bms_service.runtime.mqtt.settings import Address, MqttSettings

__all__ = ["Backoff", "BrokerError", "Link", "SubscriptionRefused", "connect"]

CONNECT_TIMEOUT_S = 15.0
KEEPALIVE_S = 20
"""A broker that falls silent is given up after twice this."""

_FOR_EVER_S = 0xFFFFFFFF
_UNACKNOWLEDGED = 1000  # The store recognises the redelivery of so many.
_LOGIN = "the login: set username in [mqtt], and password_file or BMS_MQTT__PASSWORD"
_REFUSALS = {
    "Unsupported protocol version": "MQTT 5 and 3.1.1: allow one on its listener",
    "Client identifier not valid": "the client id: set client_id in [mqtt] to one that it allows",
    "Bad user name or password": _LOGIN,
    "Not authorized": _LOGIN,
}
_SELF_SIGNED = (18, 19)  # OpenSSL's verification codes: the certificate itself, or its root.


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings, session: str | None = None, will: tuple[str, bytes] | None = None
) -> AsyncIterator[Link]:
    """Connect once. `session` is a client id under which the broker queues while we are away.

    `will` is a retained (topic, payload) that the broker sends if we vanish, or end in an error.
    """
    client, link = await _open(settings, session, will)
    try:
        yield link
        await client.say_goodbye()
    except BaseException:
        if not will:
            await client.say_goodbye()
        raise
    finally:
        client.abort()


async def _open(
    settings: MqttSettings, session: str | None, will: tuple[str, bytes] | None
) -> tuple[Client, Link]:
    name = f"the broker at {settings.address}"
    versions = [ProtocolVersion.V5] * bool(settings.broker) + [ProtocolVersion.V311]
    while True:
        client = Client(**_options(settings, versions.pop(0), session, will))
        link = Link(name, client, embedded=not settings.broker)
        try:
            await client.open()
        except aiomqtt.MqttError as error:
            # An older broker turns MQTT 5 away with any code, or with none.
            if not (versions and client.reached):
                raise _diagnose(name, settings.address, client, error) from None
        else:
            link.behind = client.resumed
            return client, link


def _options(
    settings: MqttSettings,
    version: ProtocolVersion,
    session: str | None,
    will: tuple[str, bytes] | None,
) -> dict[str, Any]:
    username, password = settings.credentials()
    # The id itself would throw the service off, and empty its queue.
    passing_id = settings.client_id and f"{settings.client_id}-{secrets.token_hex(3)}"
    options = {
        "hostname": settings.address.host,
        "port": settings.address.port,
        "username": username,
        "password": password and password.encode(errors="surrogateescape"),
        "identifier": session or passing_id,
        "protocol": version,
        "will": will and aiomqtt.Will(*will, qos=1, retain=True),
        "timeout": CONNECT_TIMEOUT_S,
        "keepalive": KEEPALIVE_S,
        "tls_context": _tls_context(settings),
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }
    if path := settings.websocket_path:
        options |= {"transport": "websockets", "websocket_path": path}
    if version != ProtocolVersion.V5:
        return options | {"clean_session": not session}
    properties = Properties(PacketTypes.CONNECT)
    properties.ReceiveMaximum, properties.MaximumPacketSize = _UNACKNOWLEDGED, QUEUE_BYTES
    if session:
        properties.SessionExpiryInterval = _FOR_EVER_S
    return options | {"clean_start": not session, "properties": properties}


def _tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    context, trusted = settings.tls_context(), settings.broker_certificate()

    class Pinned(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            """Compares the certificate before the password leaves."""
            super().do_handshake(block)
            if (shown := self.getpeercert(binary_form=True)) != trusted:
                self.close()
                raise _another_certificate(settings.address, shown)

    if context and trusted:
        context.sslsocket_class = Pinned
    return context


def _diagnose(name: str, address: Address, client: Client, failure: Exception) -> BrokerError:
    if (answer := str(client.answer)) in _REFUSALS:
        return BrokerError(f"{name} refused {_REFUSALS[answer]}", refused=True)
    if client.answer is not None:
        return BrokerError(f"{name} is not taking clients ({answer.lower()}): see its log")
    error = failure.__context__
    cause = "it timed out" if isinstance(error, TimeoutError) else str(error or "it hung up")
    if "certificate" not in cause.lower():
        fix = "check that it runs, and the URL's port and scheme (mqtt, mqtts, ws or wss)"
        return BrokerError(f"cannot connect to {name} ({cause}): {fix}")
    fix = "check ca_file, cert_file, the host's name and this machine's clock"
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _SELF_SIGNED:
        fix = f"give its authority as ca_file in [mqtt]. Or, if it has none, {_pinning(address)}"
    return BrokerError(f"TLS with {name} failed ({cause}): {fix}", refused=True)


def _another_certificate(address: Address, shown: bytes | None) -> BrokerError:
    fingerprint = hashlib.sha256(shown or b"").digest().hex(":").upper()
    return BrokerError(
        f"the broker at {address} shows another certificate than broker_cert_file "
        f"(SHA-256 {fingerprint}). If you know that it has a new one, {_pinning(address)}",
        refused=True,
    )


def _pinning(address: Address) -> str:
    command = f"openssl s_client -connect {address} </dev/null | openssl x509 > broker.pem"
    return f'run `{command}` and set broker_cert_file = "broker.pem" in [mqtt]'


class Backoff:
    """Waits between attempts to connect: short at first, then doubling."""

    FIRST_S, LONGEST_S = 0.25, 15.0

    def __init__(self) -> None:
        self._delay_s = self.FIRST_S
        self._tried_s = time.monotonic()

    async def wait(self) -> None:
        # Only a connection that lasted earns a quick retry: two clients with one id would
        # otherwise throw each other off as fast as they can.
        if time.monotonic() - self._tried_s > self.LONGEST_S:
            self._delay_s = self.FIRST_S
        await asyncio.sleep(self._delay_s)
        self._delay_s = min(2 * self._delay_s, self.LONGEST_S)
        self._tried_s = time.monotonic()
