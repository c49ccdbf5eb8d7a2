"""The service's persistent session: connect, catch up, receive, and connect again."""

import asyncio
import contextlib
import logging
import time
from typing import Protocol

import orjson

from bms_service.errors import UserError
from bms_service.outputs.home_assistant import STATUS_TOPIC
from bms_service.outputs.service_status import ServiceStatus
from bms_service.runtime.daemon.systemd import notify
from bms_service.runtime.mqtt.connection import (
    Backoff,
    BrokerError,
    Link,
    SubscriptionRefused,
    connect,
)
from bms_service.runtime.mqtt.message import Message
from bms_service.runtime.mqtt.resends import Resends
from bms_service.runtime.mqtt.rivals import (
    Drops,
    drop_advice,
    leave_the_originals_session,
    takeover_advice,
)
from bms_service.runtime.mqtt.settings import MqttSettings
from bms_service.runtime.quiet_log import QuietLog
from bms_service.runtime.tasks import first_of
from bms_service.storage.loss_file import LOSS_ADVICE
from bms_service.storage.session_file import SessionFile
from bms_service.telemetry.wire.decoder import Decoder

STALL_S = 5.0
"""What waited this long for us, as in a paused process, is a backlog too."""
SILENCE_S = 60.0
"""A broker may grant a subscription and then hold back its messages. This is when we say so."""
_SETTLE_S = 0.2  # A broker may take a moment to start on its queue.
_QUIET_ROUNDS = 3
_LONGEST_BACKLOG_S = 120.0  # A busy stream on a slow link never has a quiet round.
_GOODBYE_S = 3.0
# Waking for each message costs more than the message. A batch that fills the narrowest window of a
# broker is no trickle, and lingering would only hold up the next.
_TRICKLE, _LINGER_S = 8, 0.01


class Identity(Protocol):
    subscriptions: list[str]

    def client_id(self) -> str | None: ...
    def remember(self, subscriptions: list[str]) -> None: ...


class Receiver(Protocol):
    """Messages are acknowledged when `take` returns. If it raises UserError, they come again."""

    decoder: Decoder

    def subscriptions(self) -> list[str]: ...
    def connected(self) -> None: ...
    def take(self, messages: list[Message], backlog: bool) -> None: ...
    def tick(self, now_s: float, connected: bool) -> None: ...


class Sender(Protocol):
    link: Link | None

    def attach(self, link: Link) -> None: ...
    async def publish_states(self, link: Link) -> None: ...
    async def publish_events(self, link: Link) -> None: ...
    async def flush(self, link: Link) -> None: ...


class Session:
    def __init__(
        self,
        settings: MqttSettings,
        stored: Identity,
        intake: Receiver,
        publisher: Sender,
        status: ServiceStatus,
        quiet: QuietLog,
    ) -> None:
        self.live = asyncio.Event()
        """Connected, subscribed and past the backlog."""
        self._settings = settings
        self._stored = stored
        self._intake = intake
        self._publisher = publisher
        self._status = status
        self._quiet = quiet
        self._status_topic = f"{settings.prefix}/status"
        self._link: Link | None = None
        self._drops = Drops()
        self._resends: Resends | None = None
        self._taken = 0
        self._heard = False
        self._stalled = asyncio.Event()
        self._awake_s = time.monotonic()

    async def run(self, stop: asyncio.Event) -> None:
        """Stay connected until `stop` is set, and then say goodbye."""
        backoff = Backoff()
        while not stop.is_set():
            try:
                async with contextlib.AsyncExitStack() as stack:
                    link = await first_of(self._connect(stack), stop.wait())
                    if not stop.is_set():
                        await self._attend(link, stop)
            except UserError as error:
                self._report(error)
            self._link = self._publisher.link = None
            await first_of(backoff.wait(), stop.wait())

    def tick(self) -> None:
        """Call it about once a second."""
        self._notice_stall()
        link = self._link
        if not (link and link.waiting):
            self._status.lag_s = 0.0
        # While a queue drains, a cell's silence says nothing of the cell.
        if not (link and link.behind):
            self._intake.tick(time.time() - self._status.lag_s, self.live.is_set())
        if link and self.live.is_set():
            link.send(self._intake.decoder.keepalives(time.time()))

    def announce_loss(self) -> None:
        """Publish when the stored state was lost, if it ever was. Each connection does it too."""
        if self._link and (lost_s := self._status.state_lost_time_s) is not None:
            notice = orjson.dumps({"time_s": lost_s, "advice": f"{LOSS_ADVICE}."})
            self._link.send([(f"{self._settings.prefix}/state_lost", notice)], qos=1, retain=True)

    async def _connect(self, stack: contextlib.AsyncExitStack) -> Link:
        if isinstance(self._stored, SessionFile):
            await leave_the_originals_session(self._settings, self._stored)
        will = (self._status_topic, b"offline")
        connection = connect(self._settings, self._stored.client_id(), will)
        return await stack.enter_async_context(connection)

    def _report(self, error: UserError) -> None:
        refused = isinstance(error, BrokerError) and error.refused
        kind, text = "lost" if self._link else "refused" if refused else "unreachable", str(error)
        dropped = isinstance(error, BrokerError) and not isinstance(error, SubscriptionRefused)
        keeps_dropping = self._drops.ended() and dropped and self._settings.broker
        if self._link and self._link.taken_over:
            kind, text = "takeover", f"{error}. {takeover_advice(self._stored.client_id())}"
        elif keeps_dropping:
            kind, text = "drops", f"{error}. {drop_advice(self._stored.client_id())}"
        self._quiet.say(kind, f"{text}. Trying again")
        notify(f"STATUS={text}")

    async def _attend(self, link: Link, stop: asyncio.Event) -> None:
        self._link = link
        self._drops.connected()
        self._resends = None if self._settings.broker else Resends()
        self._intake.connected()
        self._publisher.attach(link)
        try:
            await first_of(
                self._receive(link),
                self._publisher.publish_states(link),
                self._publisher.publish_events(link),
                self._go_live(link),
                stop.wait(),
            )
        except BrokerError:
            self._take_rest(link)
            raise
        finally:
            self._status.connected = False
            self.live.clear()
        self._take_rest(link)
        with contextlib.suppress(BrokerError):
            await first_of(self._publisher.flush(link), asyncio.sleep(_GOODBYE_S))
            link.send([(self._status_topic, b"offline")], qos=1, retain=True)
            await first_of(link.drain(), asyncio.sleep(_GOODBYE_S))

    async def _go_live(self, link: Link) -> None:
        topics = self._intake.subscriptions()
        if dropped := sorted(set(self._stored.subscriptions) - set(topics)):
            await link.unsubscribe(dropped)
        self._stored.remember(topics)
        granted = await self._subscribe(link, topics)
        await self._catch_up(link)
        link.send([(self._status_topic, b"online")], qos=1, retain=True)
        self.announce_loss()
        self._status.connected = True
        self.live.set()
        self._quiet.say("connected", f"connected to {link.name}", logging.INFO)
        notify(f"STATUS=connected to {link.name}")
        hint = asyncio.get_running_loop().call_later(SILENCE_S, self._report_silence, link, granted)
        try:
            while True:
                await self._stalled.wait()
                await self._catch_up(link)
        finally:
            hint.cancel()

    async def _subscribe(self, link: Link, topics: list[str]) -> list[str]:
        """Gives the filters that hold. A broker may allow only those that its devices use."""
        try:
            await link.subscribe(topics)
        except SubscriptionRefused as error:
            if not (topics := [topic for topic in topics if topic not in error.filters]):
                raise
            self._quiet.say("filters", f"{error}. The other filters are in use")
        return topics

    def _report_silence(self, link: Link, filters: list[str]) -> None:
        if not self._heard:
            self._quiet.say(
                "silence",
                f"no message has come on {', '.join(filters[:5])}. If a bridge is publishing "
                f"there, {link.name} holds it back: let this login read those topics in its ACL",
            )

    async def _receive(self, link: Link) -> None:
        while True:
            asked_s = time.monotonic()
            messages = await link.receive()
            hurried = time.monotonic() - asked_s < _LINGER_S / 4
            self._take(link, messages)
            at_once = self._settings.publish_interval_s == 0
            if at_once and link.congested:
                await link.written()
            # States that are wanted at once wait only in a stream of hundreds a second, and less.
            if len(messages) < _TRICKLE and not link.behind and (hurried or not at_once):
                await link.linger(_LINGER_S / 2 if at_once else _LINGER_S)

    def _take_rest(self, link: Link) -> None:
        """No broker keeps QoS 0 for us, so what has arrived is taken now or never."""
        while messages := link.receive_nowait():
            self._take(link, messages)

    def _take(self, link: Link, messages: list[Message]) -> None:
        self._notice_stall()
        fresh = self._resends.without(messages) if self._resends else messages
        self._intake.take(fresh, link.behind)
        link.ack(messages)
        self._status.lag_s = max(0.0, time.time() - messages[0].arrival_s)
        self._taken += len(messages)
        self._heard = self._heard or any(m.topic != STATUS_TOPIC for m in messages)
        if link.dropped:
            self._intake.decoder.rejections.add("queue_full", "a flood at QoS 0", link.dropped)
            link.dropped = 0

    async def _catch_up(self, link: Link) -> None:
        """Wait for the backlog's end, which MQTT does not mark.

        While the broker has a queue, each acknowledgement releases another message. So the queue
        is empty once round trips to the broker bring nothing.
        """
        if link.behind:
            await asyncio.sleep(_SETTLE_S)
            deadline_s, quiet = time.monotonic() + _LONGEST_BACKLOG_S, 0
            while quiet < _QUIET_ROUNDS and time.monotonic() < deadline_s:
                self._taken = 0
                await link.unsubscribe([self._status_topic])  # Never subscribed: only an echo.
                quiet = 0 if self._taken or link.waiting else quiet + 1
        link.behind = False
        self._stalled.clear()

    def _notice_stall(self) -> None:
        now_s = time.monotonic()
        if now_s - self._awake_s > STALL_S and self._link:
            self._link.behind = True
            self._stalled.set()
        self._awake_s = now_s
