"""Connecting to a broker: TCP or TLS, the login, and errors that say what to do."""

import asyncio
import contextlib
import hashlib
import ssl
import time
from collections.abc import AsyncIterator

from bms_service.runtime.mqtt.link import KEEPALIVE_S, BrokerError, Link, SubscriptionRefused
from bms_service.runtime.mqtt.packets import connect_packet
from bms_service.runtime.mqtt.settings import Address, MqttSettings

__all__ = ["Backoff", "BrokerError", "Link", "SubscriptionRefused", "connect"]

CONNECT_TIMEOUT_S = 15.0

_LOGIN_FIX = "set username in [mqtt], and password_file or BMS_MQTT__PASSWORD"
_REFUSALS = {  # By CONNACK's return code.
    1: "MQTT 3.1.1: allow that version on its listener",
    2: "the client id: set client_id in [mqtt] to one that it allows",
    4: f"the login: {_LOGIN_FIX}",
    5: f"the login: {_LOGIN_FIX}",
}
_SELF_SIGNED = (18, 19)  # OpenSSL's verification codes: the certificate itself, or its root.


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings, session: str | None = None, will: tuple[str, bytes] | None = None
) -> AsyncIterator[Link]:
    """Connect once. `session` is a client id under which the broker queues while we are away.

    `will` is a retained (topic, payload) that the broker sends if we vanish.
    """
    link = Link(f"the broker at {settings.address}", embedded=not settings.broker)
    try:
        await _open(link, settings, session, will)
        yield link
    finally:
        await link.close()


async def _open(
    link: Link, settings: MqttSettings, session: str | None, will: tuple[str, bytes] | None
) -> None:
    hello = connect_packet(session, will, *settings.credentials(), KEEPALIVE_S)
    tls, trusted = settings.tls_context(), settings.broker_certificate()
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: link, *settings.address, ssl=tls
            )
            if trusted:  # Before the password leaves.
                shown = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
                if shown != trusted:
                    raise _another_certificate(link.name, settings.address, shown)
            code = await link.log_in(hello)
    except OSError as error:
        raise _diagnose(link.name, settings.address, error) from None
    if code in _REFUSALS:
        raise BrokerError(f"{link.name} refused {_REFUSALS[code]}", refused=True)
    if code:
        raise BrokerError(f"{link.name} is not taking clients (code {code}): see its log")


def _diagnose(name: str, address: Address, error: OSError) -> BrokerError:
    cause = str(error) or ("it timed out" if isinstance(error, TimeoutError) else "it hung up")
    if "certificate" not in cause.lower():
        fix = "check that it runs, and the URL's port and scheme (mqtt:// or mqtts://)"
        return BrokerError(f"cannot connect to {name} ({cause}): {fix}")
    fix = "check ca_file, cert_file, the host's name and this machine's clock"
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _SELF_SIGNED:
        fix = f"give its authority as ca_file in [mqtt]. Or, if it has none, {_pinning(address)}"
    return BrokerError(f"TLS with {name} failed ({cause}): {fix}", refused=True)


def _another_certificate(name: str, address: Address, shown: bytes | None) -> BrokerError:
    fingerprint = hashlib.sha256(shown or b"").digest().hex(":").upper()
    return BrokerError(
        f"{name} shows another certificate than broker_cert_file (SHA-256 {fingerprint}). "
        f"If you know that it has a new one, {_pinning(address)}",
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
