"""MQTT 3.1.1's packets, as a client at QoS 0 and 1 needs them. No I/O.

paho, and aiomqtt above it, make three system calls for each message in and one for each out, and
buffer a message of any size. Neither has a public way round that, so packets are framed here, in
bulk. Section numbers are those of the OASIS standard.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

MAX_PACKET_BYTES = 1 << 20
"""The rest of a longer message is skipped. The decoder's own limit is lower, so it refuses it."""

CONNECT, CONNACK, PUBLISH, PUBACK = 0x10, 0x20, 0x30, 0x40
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK = 0x82, 0x90, 0xA2, 0xB0
PINGREQ, DISCONNECT = b"\xc0\x00", b"\xe0\x00"  # Whole packets: they have no body.
SUBSCRIPTION_REFUSED = 0x80

_RETAIN, _QOS_1, _DUP = 0x01, 0x02, 0x08
_CLEAN_SESSION, _RETAINED_WILL_AT_QOS_1, _PASSWORD, _USERNAME = 0x02, 0x2C, 0x40, 0x80
_APART_S = 1e-6  # Messages of one read keep their order in time, and so are no duplicates.
_ACK = struct.Struct("!BBH")


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival_s: float
    """Unix time."""
    qos: int
    retain: bool
    dup: bool
    """The broker has sent it before."""
    packet_id: int


class Reply(NamedTuple):
    """Any packet from the broker that is no message."""

    kind: int
    body: bytes


class Splitter:
    """Cuts the byte stream from the broker into messages and replies."""

    def __init__(self) -> None:
        self._held = b""
        self._skip = 0

    def split(self, data: bytes, arrival_s: float) -> tuple[list[Message], list[Reply]]:
        """The packets that `data` completes. Raises ValueError if the stream is not MQTT."""
        data = self._held + data
        messages, replies = [], []
        start, size = self._skip, len(data)
        while start + 2 <= size:
            head, length, body = data[start], data[start + 1], start + 2
            if length > 127:
                length, body = _long_length(data, start + 1)
            end = body + min(length, MAX_PACKET_BYTES)
            if end > size:
                break
            if head & 0xF0 == PUBLISH:
                qos = head >> 1 & 3
                topic_end = body + 2 + int.from_bytes(data[body : body + 2])
                payload = topic_end + 2 if qos else topic_end
                if payload > end:
                    raise ValueError("a topic is longer than its packet")
                arrival_s += _APART_S
                messages.append(
                    Message(
                        data[body + 2 : topic_end].decode(errors="replace"),
                        data[payload:end],
                        arrival_s,
                        qos,
                        head & _RETAIN != 0,
                        head & _DUP != 0,
                        int.from_bytes(data[topic_end:payload]),
                    )
                )
            else:
                replies.append(Reply(head, data[body:end]))
            start = body + length
        self._held, self._skip = data[start:], max(0, start - size)
        return messages, replies


def _long_length(data: bytes, start: int) -> tuple[int, int]:
    """A packet's remaining length and where its body starts: past the data, if that is cut."""
    length = 0
    for place, byte in enumerate(data[start : start + 4]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            return length, start + place + 1
    if start + 4 <= len(data):
        raise ValueError("a packet's length takes over four bytes")
    return 0, len(data) + 1


def _packet(head: int, body: bytes) -> bytes:
    """The fixed header, whose length takes seven bits a byte (2.2.3), and the body."""
    header, length = [head], len(body)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def _field(content: str | bytes) -> bytes:
    data = content.encode(errors="surrogateescape") if isinstance(content, str) else content
    return len(data).to_bytes(2) + data


def connect_packet(
    session: str | None,
    will: tuple[str, bytes] | None,
    username: str | None,
    password: str | None,
    keepalive_s: int,
) -> bytes:
    """CONNECT (3.1). With no `session`, the broker names us and keeps nothing."""
    flags, payload = (0 if session else _CLEAN_SESSION), _field(session or "")
    if will:
        flags |= _RETAINED_WILL_AT_QOS_1
        payload += _field(will[0]) + _field(will[1])
    for flag, text in ((_USERNAME, username), (_PASSWORD, password)):
        if text:
            flags |= flag
            payload += _field(text)
    return _packet(CONNECT, _field("MQTT") + struct.pack("!BBH", 4, flags, keepalive_s) + payload)


def publish_packet(topic: str, payload: bytes, retain: bool = False, packet_id: int = 0) -> bytes:
    """PUBLISH (3.3): at QoS 1 with a `packet_id`, and else at QoS 0."""
    if packet_id:
        return _packet(PUBLISH | _QOS_1 | retain, _field(topic) + packet_id.to_bytes(2) + payload)
    return _packet(PUBLISH | retain, _field(topic) + payload)


def ack_packets(messages: Iterable[Message]) -> bytes:
    """A PUBACK (3.4) for each QoS 1 message."""
    return b"".join([_ACK.pack(PUBACK, 2, m.packet_id) for m in messages if m.qos])


def subscribe_packet(packet_id: int, filters: Iterable[str], qos: int) -> bytes:
    """SUBSCRIBE (3.8)."""
    entries = [_field(text) + bytes([qos]) for text in filters]
    return _packet(SUBSCRIBE, packet_id.to_bytes(2) + b"".join(entries))


def unsubscribe_packet(packet_id: int, filters: Iterable[str]) -> bytes:
    """UNSUBSCRIBE (3.10)."""
    return _packet(UNSUBSCRIBE, packet_id.to_bytes(2) + b"".join(map(_field, filters)))
