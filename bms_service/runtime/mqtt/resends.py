"""The embedded broker sends a message again each second until it is acknowledged."""

from bms_service.runtime.mqtt.message import Message

_REMEMBERED = 4096  # Many times what it has in flight.


class Resends:
    """Drops those repeats, for one connection. A busy moment would else count as duplicates."""

    def __init__(self) -> None:
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def without(self, messages: list[Message]) -> list[Message]:
        if len(self._newer) > _REMEMBERED:
            self._older, self._newer = self._newer, set()
        return [message for message in messages if not (message.qos and self._repeats(message))]

    def _repeats(self, message: Message) -> bool:
        # A repeat that crosses our acknowledgement gets a new packet id, so the content counts.
        content = hash((message.topic, message.payload))
        if not message.dup:
            self._newer.add(content)
            return False
        # One that was first sent on an earlier connection is news, and is told by its id.
        numbered = hash((content, message.packet_id))
        known = any(key in self._newer or key in self._older for key in (content, numbered))
        self._newer.add(numbered)
        return known
