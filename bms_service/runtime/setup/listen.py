"""Listening to all that a broker lets us hear, for a while."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bms_service.inspection.files.batch import Recorded
from bms_service.inspection.recognition.known import preset_filters, wake_up
from bms_service.inspection.recognition.traffic import MOST_BYTES, MOST_MESSAGES
from bms_service.runtime.config import Config
from bms_service.runtime.mqtt.connection import BrokerError, Link, SubscriptionRefused, connect
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import RETAINED
from bms_service.telemetry.wire.decoder import Decoder

_KEEPALIVE_CHECK_S = 1.0
_ECHO_S = 0.002
_DEEPEST = 12  # Levels in a topic.
_LOOK_EVERY_S = 10.0
_REPEAT_S = 50.0  # A woken device sleeps again after a minute.


class Listening(NamedTuple):
    duration_s: float
    topics: Sequence[str] = ()
    """Filters that the user chose."""
    longest_s: float = 0.0
    """After `duration_s` it goes on to this, until `enough` says so."""
    enough: Callable[[list[Recorded]], bool] = lambda messages: True


class Heard(NamedTuple):
    messages: list[Recorded]
    listened_s: float
    partial: bool
    """The broker denied the filters that cover every topic."""


async def listen(config: Config, how: Listening) -> Heard:
    """Publishes only the keepalives that a Victron device needs."""
    configured = Decoder(Roster(config.max_cells), Rejections(), config.mqtt.prefix, config.sources)
    by_depth = ["/".join("+" * depth) for depth in range(1, _DEEPEST + 1)]
    narrow = list(dict.fromkeys([*configured.subscriptions(), *preset_filters()]))
    choices = [how.topics] if how.topics else [["#"], by_depth, narrow, configured.subscriptions()]
    for filters in choices:
        # Afresh each time, as some brokers hang up on a filter that they deny.
        async with connect(config.mqtt) as link:
            if granted := await _subscribe(link, filters):
                started_s = time.monotonic()
                messages = await _receive(link, configured, how)
                whole = filters in (["#"], by_depth, how.topics) and granted == len(filters)
                return Heard(messages, time.monotonic() - started_s, not whole)
    raise BrokerError(
        f"the broker at {config.mqtt.address} denied a subscription to "
        f"{', '.join(how.topics) or '# and to each narrower filter'}. Name the topics that this "
        "login may read with --topic, as in --topic 'N/PORTAL_ID/#'",
        refused=True,
    )


async def _subscribe(link: Link, filters: Sequence[str]) -> int:
    """How many were granted."""
    granted = 0
    for topic_filter in filters:
        try:
            await link.subscribe([topic_filter], qos=0)
            granted += 1
        except SubscriptionRefused:
            continue
        except BrokerError:
            return 0
    return granted


async def _receive(link: Link, configured: Decoder, how: Listening) -> list[Recorded]:
    messages: list[Recorded] = []
    woken: dict[tuple[str, bytes], float] = {}
    size, started_s, end_s = 0, time.monotonic(), how.duration_s
    while len(messages) <= MOST_MESSAGES and size <= MOST_BYTES:
        if (left_s := started_s + end_s - time.monotonic()) <= 0:
            if end_s >= how.longest_s or how.enough(messages):
                break
            end_s = min(end_s + _LOOK_EVERY_S, how.longest_s)
            continue
        link.send(configured.keepalives(time.time()))
        with contextlib.suppress(TimeoutError):
            batch = await asyncio.wait_for(link.receive(), min(left_s, _KEEPALIVE_CHECK_S))
            link.ack(batch)
            for item in batch:
                # A broker may send a message once for each filter that it matches.
                same = messages and messages[-1][:2] == (item.topic, item.payload)
                if same and item.arrival_s - messages[-1].arrival_s < _ECHO_S:
                    continue
                flags = RETAINED if item.retain else 0
                messages.append(Recorded(item.topic, item.payload, item.arrival_s, flags))
                configured.feed(*messages[-1])
                size += len(item.topic) + len(item.payload)
                if request := wake_up(item.topic):
                    woken.setdefault(request, -_REPEAT_S)
            configured.take()
        elapsed_s = time.monotonic() - started_s
        due = [request for request, asked_s in woken.items() if elapsed_s - asked_s >= _REPEAT_S]
        woken |= dict.fromkeys(due, elapsed_s)
        link.send(due)
    return messages
