"""One pack in the engine's state store: a snapshot, and the records that came after it.

A snapshot is kilobytes for each cell and a sample is tens of bytes, so a snapshot at each commit
would multiply Kafka's traffic by hundreds. One is taken when the records outweigh the last.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from bms_service.errors import UserError

VERSION = 1
CHUNK_BYTES = 1 << 19  # Half of the most that Kafka takes by default.
MIN_SNAPSHOT_BYTES = 1 << 14
RECORD_OVERHEAD_BYTES = 200  # Its key and headers in the changelog.

_HEAD = struct.Struct("<Iqqq")  # The version, the last record's place, and the snapshot's length.
_LINK = struct.Struct("<qqqq")  # The place of the record before, and its own.


class Bytes(Protocol):
    """The engine's store, for one key."""

    def get_bytes(self, key: str) -> bytes | None: ...
    def set_bytes(self, key: str, value: bytes) -> None: ...


class Place(NamedTuple):
    """Of a record in its partition. The time tells it from one in a topic that was made anew."""

    offset: int = -1
    time_ms: int = -1


class StoredPack:
    """Where a pack stands in the store. The store is passed in: it lasts for one commit only."""

    def __init__(self) -> None:
        self._last = Place()
        self._records = 0
        self._room = MIN_SNAPSHOT_BYTES

    @property
    def needs_snapshot(self) -> bool:
        return self._room < 0

    def holds(self, place: Place) -> bool:
        return place.offset <= self._last.offset and place.time_ms <= self._last.time_ms

    def read_snapshot(self, store: Bytes) -> bytes | None:
        head = store.get_bytes("head")
        if head is None:
            return None
        if int.from_bytes(head[:4], "little") > VERSION:
            raise UserError("it was stored by a newer worker: upgrade bms-service")
        _, offset, time_ms, length = _HEAD.unpack(head)
        self._start_after(Place(offset, time_ms), length)
        starts = range(0, length, CHUNK_BYTES)
        return b"".join(store.get_bytes(f"snapshot/{start}") or b"" for start in starts) or None

    def read_records(self, store: Bytes) -> Iterator[bytes]:
        """After `read_snapshot`. Keys are reused, so each record must follow the last."""
        while entry := store.get_bytes(f"record/{self._records}"):
            link = _LINK.unpack_from(entry)
            if link[:2] != self._last:
                return
            self._count(Place(*link[2:]), entry)
            yield entry[_LINK.size :]

    def write_record(self, store: Bytes, place: Place, value: bytes) -> None:
        if self._last == Place():
            store.set_bytes("head", _HEAD.pack(VERSION, *self._last, 0))
        entry = _LINK.pack(*self._last, *place) + value
        store.set_bytes(f"record/{self._records}", entry)
        self._count(place, entry)

    def write_snapshot(self, store: Bytes, place: Place, snapshot: bytes) -> None:
        """`snapshot` holds every record up to the one at `place`."""
        for start in range(0, len(snapshot), CHUNK_BYTES):
            store.set_bytes(f"snapshot/{start}", snapshot[start : start + CHUNK_BYTES])
        store.set_bytes("head", _HEAD.pack(VERSION, *place, len(snapshot)))
        self._start_after(place, len(snapshot))

    def _start_after(self, place: Place, snapshot_bytes: int) -> None:
        self._last, self._records = place, 0
        self._room = max(snapshot_bytes, MIN_SNAPSHOT_BYTES)

    def _count(self, place: Place, entry: bytes) -> None:
        self._last = place
        self._records += 1
        self._room -= len(entry) + RECORD_OVERHEAD_BYTES
