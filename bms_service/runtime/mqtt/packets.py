"""MQTT 3.1.1's PUBLISH and PUBACK packets, framed in bulk.

paho makes three system calls for each message in and one for each out, and buffers a message of
any size. These two packets are nearly all of the traffic, so they are framed here.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

MAX_PACKET_BYTES = 1 << 20
"""The rest of a longer message is skipped. The decoder's own limit is lower, so it refuses it."""

PUBLISH, PUBACK = 0x30, 0x40
_RETAIN, _DUP = 0x01, 0x08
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


class Splitter:
    """Cuts the byte stream from the broker into messages and other packets."""

    def __init__(self) -> None:
        self._held = b""
        self._skip = 0

    def split(self, data: bytes, arrival_s: float) -> tuple[list[Message], list[bytes]]:
        """The packets that `data` completes. Raises ValueError if the stream is not MQTT."""
        data = self._held + data
        messages, others = [], []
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
                others.append(data[start:end])
            start = body + length
        self._held, self._skip = data[start:], max(0, start - size)
        return messages, others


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


def publish_packets(messages: Iterable[tuple[str, bytes]], retain: bool = False) -> bytearray:
    """QoS 0 PUBLISH packets for (topic, payload) pairs."""
    packets = bytearray()
    for topic, payload in messages:
        name = topic.encode()
        length = 2 + len(name) + len(payload)
        packets.append(PUBLISH | retain)
        while length > 127:
            packets.append(length & 127 | 128)
            length >>= 7
        packets.append(length)
        packets += len(name).to_bytes(2) + name + payload
    return packets


def ack_packets(messages: Iterable[Message]) -> bytes:
    """A PUBACK for each QoS 1 message."""
    return b"".join([_ACK.pack(PUBACK, 2, m.packet_id) for m in messages if m.qos])
