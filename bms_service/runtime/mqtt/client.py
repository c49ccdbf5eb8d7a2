"""One aiomqtt connection, with what aiomqtt 2 does not offer.

It acknowledges a message on arrival, hides `dup` and whether a session was resumed, and handles
one message in each turn of the loop. So messages pass in batches through the paho client beneath
it. That attribute is private: only this file uses it, and pyproject.toml pins the version.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from bms_service.errors import UserError

READ_PACKETS = 1000
"""The most in one turn of the loop."""
_GOODBYE_S = 1.0
_HUNG_UP = ReasonCode(PacketTypes.CONNACK, "Unspecified error")
_SILENT = logging.Logger(__name__, logging.CRITICAL + 1)  # Its errors come as exceptions too.


class Client:
    """`on_message` takes each message. `on_change` follows each read, each write and the end."""

    def __init__(self, **options: Any) -> None:
        self.session = aiomqtt.Client(logger=_SILENT, **options)
        self.on_message: Callable[[paho.MQTTMessage], None] = lambda _: None
        self.on_change: Callable[[], None] = lambda: None
        self.reached = False
        """The socket has opened, with its TLS and WebSocket handshakes."""
        self.answer: ReasonCode | None = None
        """The broker's answer to the login."""
        self.resumed = False
        self.limits: Properties | None = None
        self.alive = False
        self.cause = ""
        """Why the connection ended, if that is known."""
        self._loop = asyncio.get_running_loop()
        self._descriptor: int | None = None
        self._messages = 0
        self._leaving = False

        inner = getattr(self.session, "_client", None)
        if not isinstance(inner, paho.Client) or not (inner.on_connect and inner.on_disconnect):
            raise UserError(f"aiomqtt {aiomqtt.__version__} does not fit: install version 2.5")
        self._paho = inner
        self._tell_connected: Callable[..., None] = inner.on_connect
        self._tell_disconnected: Callable[..., None] = inner.on_disconnect
        inner.manual_ack_set(True)
        inner.max_inflight_messages = 0  # The link keeps its own window.
        inner.connect_timeout = self.session.timeout
        inner.disable_logger()
        inner.on_connect, inner.on_disconnect = self._connected, self._disconnected
        inner.on_message, inner.on_publish = self._message, None
        inner.on_socket_register_write = self._write_soon
        inner.on_socket_unregister_write = None
        self.acknowledge, self.publish, self.congested = inner.ack, inner.publish, inner.want_write

    async def open(self) -> None:
        """Raises `aiomqtt.MqttError`."""
        opening = asyncio.ensure_future(self.session.__aenter__())

        def abandon(_: object) -> None:
            self.abort()
            if not opening.cancelled():
                opening.exception()  # Marks it as seen.

        try:
            await asyncio.shield(opening)
        except BaseException:
            opening.add_done_callback(abandon)  # Its thread cannot be stopped.
            raise

    async def say_goodbye(self) -> None:
        """This cancels the last will."""
        if self.alive:
            self._leaving, self.session.timeout = True, _GOODBYE_S
            with contextlib.suppress(aiomqtt.MqttError):
                await self.session.__aexit__(None, None, None)

    def abort(self) -> None:
        """Close the socket. Unless a goodbye went first, the broker sends the last will."""
        if socket := self._paho.socket():
            self._loop.remove_reader(socket.fileno())
            self._stop_writing()
            socket.close()
            self._paho.disconnect()
            self._paho.loop_write()  # It fails, and so paho learns that the socket is gone.

    def pause_reading(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)

    def resume_reading(self) -> None:
        if self._descriptor is not None:
            self._loop.add_reader(self._descriptor, self._read)

    def _read(self) -> None:
        start = self._messages
        try:
            while self._paho.socket():
                before = self._messages
                self._paho.loop_read()
                more = before < self._messages < start + READ_PACKETS
                # What TLS has already decrypted would not wake the loop again.
                if not (more or getattr(self._paho.socket(), "pending", int)()):
                    break
        except Exception as error:  # paho lets some malformed packets raise anything.
            self.cause = f"it sent something that is not MQTT: {error!r}"
            self.abort()
        self.on_change()

    def _write_soon(self, *_: object) -> None:
        """The first call comes from the thread that connects."""
        soon = self._loop.call_soon if self.alive else self._loop.call_soon_threadsafe
        self.reached = True
        soon(self.write)

    def write(self) -> None:
        """Give the network what it will take now. The rest follows by itself."""
        if self._descriptor is None and (socket := self._paho.socket()):
            self._descriptor = socket.fileno()
            self.resume_reading()
        self._paho.loop_write()
        if self._descriptor is not None:
            if self._paho.want_write():
                self._loop.add_writer(self._descriptor, self.write)
            else:
                self._loop.remove_writer(self._descriptor)
        self.on_change()

    def _stop_writing(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None

    def _message(self, _: object, __: object, message: paho.MQTTMessage) -> None:
        self._messages += 1
        self.on_message(message)

    def _connected(
        self, client: object, _: object, flags: Any, answer: ReasonCode, limits: Properties | None
    ) -> None:
        self.answer, self.resumed, self.limits = answer, flags.session_present, limits
        self.alive = not answer.is_failure
        self._tell_connected(client, None, flags, answer, limits)

    def _disconnected(
        self, client: object, _: object, flags: Any, reason: ReasonCode, __: object
    ) -> None:
        self._stop_writing()
        self.alive = False
        if flags.is_disconnect_packet_from_server:
            self.cause = str(reason).lower()
        elif reason == "Keep alive timeout":
            self.cause = "it does not answer pings"
        if self.answer is None:  # aiomqtt would wait out its timeout.
            self._tell_connected(client, None, flags, _HUNG_UP, None)
        elif self._leaving:
            self._tell_disconnected(client, None, flags, ReasonCode(PacketTypes.DISCONNECT), None)
        self.on_change()
