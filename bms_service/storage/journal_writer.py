"""Appends to the journal, and keeps it under its size."""

import io
import os
from pathlib import Path

from bms_service.atomic import flush_to_disk
from bms_service.storage import journal
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples

_SEGMENTS = 32
"""A segment is this part of the journal's size, which is what one deletion gives up."""


def position(segment: int, entries: int = 0) -> int:
    """A place in the journal: after this many of a segment's samples and commands."""
    return segment << 32 | entries


def segment_of(place: int) -> int:
    return place >> 32


class JournalWriter:
    """Writes new segments only, so it never has to repair one. Methods raise OSError.

    `sync` and `prune` wait for the disk, and may run in another thread beside `append`.
    """

    def __init__(
        self, folder: Path, roster: Roster, max_bytes: int, settings: object = None
    ) -> None:
        self.segment = 1
        self.written_bytes = 0
        self._folder = folder
        self._roster = roster
        self._max_bytes = max_bytes
        self._header = journal.header(settings)
        self._file: io.FileIO | None = None
        self._encoder = journal.Encoder(roster)
        self._entries = 0
        self._size = 0
        self._unsynced: set[Path] = set()
        self._path = folder

    @property
    def position(self) -> int:
        return position(self.segment, self._entries)

    def append(self, entry: Samples | journal.Command) -> None:
        """Hand the entry to the kernel, where it survives the death of this process."""
        try:
            file = self._file or self._open()
            self._write(file, self._encoder.encode(entry))
        except OSError:
            self.rotate()  # Nothing after a torn record could be read.
            raise
        self._entries += 1 if isinstance(entry, journal.Command) else len(entry)
        if self._size > self._max_bytes // _SEGMENTS:
            self.rotate()

    def rotate(self) -> int:
        """Leave this segment, and give the next one's number. Its file waits for an entry."""
        file, self._file = self._file, None
        self.segment += 1
        self._entries = self._size = 0
        if file:
            file.close()
        return self.segment

    def sync(self) -> None:
        """Make all that was appended survive a power cut."""
        for path in self._unsynced.copy():
            self._unsynced.discard(path)
            if path.exists():
                flush_to_disk(path)

    def prune(self) -> None:
        """Delete the oldest segments, leaving room for the present one to fill."""
        paths = list(journal.segments(self._folder).values())
        sizes = [path.stat().st_size for path in paths]
        excess = sum(sizes) + self._max_bytes // _SEGMENTS - self._max_bytes
        for path, size in zip(paths[:-1], sizes, strict=False):
            if excess <= 0:
                break
            path.unlink()
            excess -= size

    def _open(self) -> io.FileIO:
        self._folder.mkdir(exist_ok=True)
        self._path = self._folder / f"{self.segment:010}{journal.SUFFIX}"
        self._file = io.FileIO(self._path, "x")
        self._encoder = journal.Encoder(self._roster)
        try:
            self._write(self._file, self._header)
        except OSError:
            self._path.unlink()
            raise
        self._unsynced |= {self._folder, self._folder.parent}
        return self._file

    def _write(self, file: io.FileIO, data: bytes) -> None:
        self._size += len(data)
        self.written_bytes += len(data)
        while data:
            data = data[os.write(file.fileno(), data) :]
        self._unsynced.add(self._path)
