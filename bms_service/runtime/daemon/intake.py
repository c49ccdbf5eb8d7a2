"""From messages to the pipeline, by way of the journal."""

import abc
import logging
import time

from bms_service.outputs import home_assistant
from bms_service.runtime.config import Config
from bms_service.runtime.daemon.commands import addressee, command_filters, parse_commands
from bms_service.runtime.daemon.publisher import Publisher
from bms_service.runtime.mqtt.message import Message
from bms_service.runtime.quiet_log import QuietLog
from bms_service.storage.journal import Command
from bms_service.storage.recovery import obey
from bms_service.storage.redelivery import Recent
from bms_service.storage.store import Store
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import BACKLOG, RETAINED, Samples
from bms_service.telemetry.wire.decoder import Decoder

_BATCH_BYTES = 1 << 18
"""Of payloads decoded before a step: it bounds the memory that large frames take."""
_EXCUSED_S = 600.0  # After a longer stop, the stored figures are old whoever is to blame.


class Reception(abc.ABC):
    """Turns messages into samples and commands, in order, and drops the broker's redeliveries."""

    def __init__(
        self,
        config: Config,
        roster: Roster,
        rejections: Rejections,
        recent: Recent,
        quiet: QuietLog,
    ) -> None:
        self.decoder = Decoder(roster, rejections, config.mqtt.prefix, config.sources)
        self._settings = config.mqtt
        self._recent = recent
        self._quiet = quiet
        self._may_repeat = False

    def subscriptions(self) -> list[str]:
        topics = self.decoder.subscriptions()
        if self._settings.commands:
            topics = [*topics, *command_filters(self._settings.prefix)]
        if self._settings.home_assistant:
            topics = [*topics, home_assistant.STATUS_TOPIC]
        return topics

    def connected(self) -> None:
        self.decoder.connected()
        self._recent.mark()

    def take(self, messages: list[Message], backlog: bool) -> None:
        """Messages of a `backlog` have waited, so their arrival is not their time."""
        feed, size = self.decoder.feed, 0
        for message in messages:
            topic, payload, arrival_s, _, retain, dup, _ = message
            if topic.endswith(("/set", "/status")) and self._control(message):
                continue
            flags = RETAINED if retain else 0
            if dup or backlog:
                flags |= BACKLOG
                self._may_repeat = True
            feed(topic, payload, arrival_s, flags)
            size += len(payload)
            if size > _BATCH_BYTES:
                self._step()
                size = 0
        self._step()

    def tick(self, now_s: float, connected: bool) -> None:
        """Let time pass, for sources that are silent while steady."""
        if connected:
            self.decoder.tick(now_s)
            self._step()

    @abc.abstractmethod
    def _process(self, samples: Samples) -> None: ...

    @abc.abstractmethod
    def _obey(self, command: Command) -> None: ...

    def _home_assistant_restarted(self) -> None:  # noqa: B027
        """Nothing is due unless something has been published."""

    def _step(self) -> None:
        samples = self.decoder.take()
        if self._may_repeat:
            self._may_repeat = False
            samples = self._without_repeats(samples)
        if len(samples):
            self._process(samples)

    def _without_repeats(self, samples: Samples) -> Samples:
        repeats = self._recent.repeats(samples) & (samples["flags"] & BACKLOG != 0)
        if count := int(repeats.sum()):
            self.decoder.rejections.add("duplicate", "a redelivery by the broker", count)
        return samples.compress(~repeats)

    def _control(self, message: Message) -> bool:
        """Act on a message that is no telemetry. False if it may be telemetry after all."""
        if message.topic == home_assistant.STATUS_TOPIC:
            if message.payload == b"online" and not message.retain:
                self._home_assistant_restarted()
            return True
        name = addressee(message.topic, self._settings.prefix)
        if name is None:
            return False
        if self._settings.commands and message.payload:  # An empty one clears a retained message.
            self._step()  # The samples before it come first.
            self._command(message, name)
        return True

    def _command(self, message: Message, name: list[str]) -> None:
        try:
            commands = parse_commands(message, name, self.decoder.roster)
        except ValueError as error:
            self._quiet.say(
                "bad command", f"ignored the command on {message.topic[:300]!r}: {error}"
            )
            return
        if message.dup:
            commands = [each for each in commands if each not in self._recent.commands]
        if not commands:
            return
        for command in commands:
            self._obey(command)
        done = "reset" if command.soc is None else f"SoC set to {command.soc}"
        if command.remove:
            done = "removed"
        self._quiet.say("command", f"{'/'.join(name)}: {done}", logging.INFO)


class Intake(Reception):
    """When `take` returns, its messages are journalled and may be acknowledged."""

    def __init__(self, config: Config, store: Store, publisher: Publisher, quiet: QuietLog) -> None:
        pipeline = self._pipeline = store.pipeline
        super().__init__(config, pipeline.roster, pipeline.rejections, store.recent, quiet)
        self._store = store
        self._publisher = publisher
        self._listening_since_s: float | None = None
        self._has_connected = False

    def tick(self, now_s: float, connected: bool) -> None:
        """Also marks the cells that have fallen silent. A short absence of ours is not theirs."""
        super().tick(now_s, connected)
        if self._listening_since_s is None or (connected and not self._has_connected):
            self._listening_since_s, self._has_connected = time.time(), connected
        events = self._pipeline.expire(now_s, self._listening_since_s)
        events += self._pipeline.expire(now_s - _EXCUSED_S)
        for event in events:
            self._store.record(Command(event.cell, None, stale=True))
        self._publisher.announce(events)

    def _process(self, samples: Samples) -> None:
        stepped = self._pipeline.step(samples, self._publisher.wants_every_sample)
        self._publisher.stepped(samples, stepped)
        # Last, but before the acknowledgement: estimates do not wait for the disk.
        self._store.record(samples)

    def _obey(self, command: Command) -> None:
        self._store.record(command)
        obey(self._pipeline, command)
        self._publisher.commanded(command.cell)

    def _home_assistant_restarted(self) -> None:
        self._publisher.rediscover()
