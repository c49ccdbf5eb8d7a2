"""From messages to the pipeline, by way of the journal."""

import logging

from bms_service.outputs import home_assistant
from bms_service.runtime.config import Config
from bms_service.runtime.daemon.commands import addressee, command_filter, parse_command
from bms_service.runtime.daemon.publisher import Publisher
from bms_service.runtime.mqtt.packets import Message
from bms_service.runtime.quiet_log import QuietLog
from bms_service.storage.recovery import obey
from bms_service.storage.store import Store
from bms_service.telemetry.samples import BACKLOG, RETAINED, Samples
from bms_service.telemetry.wire.decoder import Decoder

_BATCH_BYTES = 1 << 18
"""Of payloads decoded before a step: it bounds the memory that large frames take."""


class Intake:
    """When `take` returns, its messages are journalled and may be acknowledged."""

    def __init__(self, config: Config, store: Store, publisher: Publisher, quiet: QuietLog) -> None:
        self._settings = config.mqtt
        self._store = store
        self._pipeline = store.pipeline
        self._publisher = publisher
        self._quiet = quiet
        self.decoder = Decoder(
            store.pipeline.roster, store.pipeline.rejections, config.mqtt.prefix, config.sources
        )
        self._may_repeat = False

    def subscriptions(self) -> list[str]:
        topics = self.decoder.subscriptions()
        if self._settings.commands:
            topics = [*topics, command_filter(self._settings.prefix)]
        if self._settings.home_assistant:
            topics = [*topics, home_assistant.STATUS_TOPIC]
        return topics

    def connected(self) -> None:
        self.decoder.connected()
        self._store.recent.mark()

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
        """Let time pass, for sources that are silent while steady and for those that died."""
        if connected:
            self.decoder.tick(now_s)
            self._step()
        self._publisher.announce(self._pipeline.expire(now_s))

    def _step(self) -> None:
        samples = self.decoder.take()
        if self._may_repeat:
            self._may_repeat = False
            samples = self._without_repeats(samples)
        if not len(samples):
            return
        stepped = self._pipeline.step(samples, self._publisher.wants_every_sample)
        self._publisher.stepped(samples, stepped)
        # Last, but before the acknowledgement: estimates do not wait for the disk.
        self._store.record(samples)
        # A refit is not in the journal, and a recovery need not make the same one.
        if stepped.events and any(event.event == "profile_learned" for event in stepped.events):
            self._store.checkpoint_soon()

    def _without_repeats(self, samples: Samples) -> Samples:
        repeats = self._store.recent.repeats(samples) & (samples["flags"] & BACKLOG != 0)
        if count := int(repeats.sum()):
            self._pipeline.rejections.add("duplicate", "a redelivery by the broker", count)
        return samples.compress(~repeats)

    def _control(self, message: Message) -> bool:
        """Act on a message that is no telemetry. False if it may be telemetry after all."""
        if message.topic == home_assistant.STATUS_TOPIC:
            if message.payload == b"online" and not message.retain:
                self._publisher.rediscover()
            return True
        name = addressee(message.topic, self._settings.prefix)
        if name is None:
            return False
        if self._settings.commands and message.payload:  # An empty one clears a retained message.
            self._step()  # The samples before it come first.
            self._command(message, name)
        return True

    def _command(self, message: Message, name: tuple[str, str]) -> None:
        try:
            command = parse_command(message, name, self._pipeline.roster)
        except ValueError as error:
            self._quiet.say(
                "bad command", f"ignored the command on {message.topic[:300]!r}: {error}"
            )
            return
        if message.dup and command in self._store.recent.commands:
            return
        self._store.record(command)
        obey(self._pipeline, command)
        self._publisher.changed([command.cell])
        done = "reset" if command.soc is None else f"SoC set to {command.soc}"
        self._quiet.say("command", f"{'/'.join(name)}: {done}", logging.INFO)
