"""A broker gives a client id to whoever connects last, so two services must never share one."""

import asyncio
import contextlib
import logging
import time

from bms_service.runtime.mqtt.connection import BrokerError, connect
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.storage.session_file import SessionFile

log = logging.getLogger(__name__)

_RETAINED_S = 0.5  # How long a broker may take to send what it has retained.
_SHORT_S = 45.0  # Three times a rival's longest wait between attempts.
_SHORT_CONNECTIONS = 3
_OWN_FILTER = "/+/+/telemetry"


async def leave_the_originals_session(settings: MqttSettings, stored: SessionFile) -> None:
    """A copied state directory gets a session of its own. One that was moved keeps its queue."""
    if not (stored.maybe_copied and settings.broker):  # An embedded broker is copied with it.
        return
    if stored.original or await _is_online(settings, stored.subscriptions):
        log.warning(
            "this state directory is a copy of %s, so it starts an MQTT session of its own, and "
            "leaves %s and its queue to the original. If both are to run, give each its own prefix",
            stored.original or "one whose service is online",
            stored.start_afresh(),
        )
    stored.maybe_copied = False


async def _is_online(settings: MqttSettings, subscriptions: list[str]) -> bool:
    """Whether the service that made these subscriptions is connected. Its prefix may differ."""
    prefixes = [
        text.removesuffix(_OWN_FILTER) for text in subscriptions if text.endswith(_OWN_FILTER)
    ]
    async with connect(settings) as link:
        with contextlib.suppress(BrokerError, TimeoutError):  # An ACL may hide the status.
            await link.subscribe([f"{[*prefixes, settings.prefix][0]}/status"], qos=0)
            async with asyncio.timeout(_RETAINED_S):
                return (await link.receive())[0].payload == b"online"
    return False


class Drops:
    """Notices that connections keep ending early: a bad network, or a rival that no file shows."""

    def __init__(self) -> None:
        self._connected_s: float | None = None
        self._short = 0

    def connected(self) -> None:
        self._connected_s = time.monotonic()

    def ended(self) -> bool:
        """An attempt is over. True if we keep being accepted, and soon cut off."""
        began_s, self._connected_s = self._connected_s, None
        short = began_s is not None and time.monotonic() - began_s < _SHORT_S
        self._short = self._short + 1 if short else 0
        return self._short >= _SHORT_CONNECTIONS


def takeover_advice(client_id: str | None) -> str:
    return (
        f"Another client has its id {client_id}. If client_id is set in [mqtt], give each its own. "
        "If a card or state directory was copied, delete session.json on the copy alone"
    )


def drop_advice(client_id: str | None) -> str:
    """Only some brokers say that it was a takeover, so this must be harmless if it was none."""
    return (
        "The connection keeps dropping, and the broker queues samples meanwhile. Check the network "
        f"first. The broker's log shows whether another client has the id {client_id}"
    )
