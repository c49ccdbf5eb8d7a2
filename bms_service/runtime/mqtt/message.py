"""A message from the broker."""

from typing import NamedTuple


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
