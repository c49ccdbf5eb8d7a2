"""The journal's format: segments of samples and commands, as docs/durability.md lays out."""

import contextlib
import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import Samples

log = logging.getLogger(__name__)

MAGIC = b"BMSJRNL\n"
VERSION = 3
"""Version 2 lacks the settings and a command's `stale`. Version 1 also lacks its `remove`."""
SUFFIX = ".journal"
FOLDER = "journal"

NAMES, SAMPLES, COMMAND = b"N", b"S", b"C"
# Spelt out, so that a change to the sample in memory cannot change the format.
STORED_SAMPLE = np.dtype(
    [
        ("cell", "<i4"),
        ("flags", "<u4"),
        ("time_s", "<f8"),
        ("arrival_s", "<f8"),
        ("voltage_v", "<f8"),
        ("current_a", "<f8"),
        ("temperature_c", "<f8"),
    ]
)
RECORD_ITEMS = 8192
"""The most samples or names in one record."""

_FRAME = struct.Struct("<II")  # The body's length and its CRC-32.
_FLUSH_MARK = b"\0\0\xff\xff"  # Ends every flushed block, so it is not stored.
_MAX_RECORD_BYTES = 1 << 24
_BATCH_BYTES = 1 << 20


class Command(NamedTuple):
    """A `set` command, or the finding that a cell has fallen silent."""

    cell: int
    soc: float | None
    """None resets the cell."""
    packet_id: int = 0
    """Recognises the command if the broker sends it again."""
    remove: bool = False
    stale: bool = False


class Damaged(Exception):
    """A stored file, or the rest of one, cannot be read."""


class CutShort(Damaged):
    """It ends inside a record, as after a power cut. All that is there can be read."""


def _frame(body: bytes) -> bytes:
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def header(settings: object = None) -> bytes:
    return MAGIC + _frame(orjson.dumps({"version": VERSION, "settings": settings}))


def settings_of(path: Path) -> Any:
    """The settings under which a segment was written, or None if it does not say."""
    faults = OSError, Damaged, ValueError, TypeError, LookupError  # Reading it will report them.
    with contextlib.suppress(*faults), path.open("rb") as file:
        file.seek(len(MAGIC))
        return orjson.loads(next(_bodies(file), b""))["settings"]
    return None


class Encoder:
    """Frames one segment's records. They share one deflate stream, so even one sample shrinks."""

    def __init__(self, roster: Roster) -> None:
        self._names = roster.names
        self._named = 0
        self._deflate = zlib.compressobj(1, wbits=-15)

    def encode(self, entry: Samples | Command) -> bytes:
        """The entry's records, after the names of any cells that are new to this segment."""
        records = b""
        while self._named < len(self._names):
            names = self._names[self._named : self._named + RECORD_ITEMS]
            records += self._record(NAMES + orjson.dumps(names))
            self._named += len(names)
        if isinstance(entry, Command):
            return records + self._record(COMMAND + orjson.dumps(entry._asdict()))
        data, step = entry.tobytes(), RECORD_ITEMS * STORED_SAMPLE.itemsize
        for start in range(0, len(data), step):
            records += self._record(SAMPLES + data[start : start + step])
        return records

    def _record(self, data: bytes) -> bytes:
        body = self._deflate.compress(data) + self._deflate.flush(zlib.Z_SYNC_FLUSH)
        return _frame(body[: -len(_FLUSH_MARK)])


def _bodies(file: BinaryIO) -> Iterator[bytes]:
    while head := file.read(_FRAME.size):
        if len(head) < _FRAME.size:
            raise CutShort("it is cut short")
        length, checksum = _FRAME.unpack(head)
        if not 0 < length <= _MAX_RECORD_BYTES:
            raise Damaged("a record's length is impossible")
        body = file.read(length)
        if len(body) < length:
            raise CutShort("it is cut short")
        if zlib.crc32(body) != checksum:
            raise Damaged("a record fails its checksum")
        yield body


def _records(path: Path) -> Iterator[bytes]:
    """Each record, inflated, with runs of samples joined into batches."""
    with path.open("rb") as file:
        if not MAGIC.startswith(file.read(len(MAGIC))):
            raise Damaged("it has no journal header")
        bodies = _bodies(file)
        if (first := next(bodies, None)) is None:
            raise CutShort("it is cut short")
        version = orjson.loads(first)["version"]
        if version > VERSION:
            raise UserError(f"{path} is in the newer format {version}: upgrade bms-service")
        inflate = zlib.decompressobj(wbits=-15)
        run = bytearray(SAMPLES)
        try:
            for body in bodies:
                record = inflate.decompress(body + _FLUSH_MARK, _MAX_RECORD_BYTES)
                if inflate.unconsumed_tail:
                    raise Damaged("a record is too long")
                joins = record[:1] == SAMPLES and len(record) % STORED_SAMPLE.itemsize == 1
                if joins:
                    run += record[1:]
                if not joins or len(run) > _BATCH_BYTES:
                    yield bytes(run)
                    del run[1:]
                if not joins:
                    yield record
        except (Damaged, zlib.error):
            yield bytes(run)
            raise
        yield bytes(run)


class _Numbers:
    """From a segment's numbers for cells to a roster's."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._names: list[tuple[str, str]] = []
        self._numbers = np.zeros(0, "i4")

    def add(self, names: list[tuple[str, str]], enrol: bool) -> None:
        self._names += names
        self._numbers = np.append(self._numbers, np.full(len(names), -1, "i4"))
        if enrol:
            self.of(np.arange(len(self._names)))

    def of(self, cells: NDArray[np.integer]) -> NDArray[np.int32]:
        for cell in np.unique(cells[self._numbers[cells] < 0]).tolist():
            self._numbers[cell] = self._roster.enrol(*self._names[cell], stored=True)
        return self._numbers.take(cells)


def read_segment(
    path: Path, roster: Roster, every_name: bool = False
) -> Iterator[Samples | Command]:
    """A segment's entries, in the roster's numbers. Raises `Damaged` after the last good one.

    A segment names removed cells too, so without `every_name` only those in use are enrolled.
    """
    numbers = _Numbers(roster)
    try:
        for record in _records(path):
            kind, data = record[:1], record[1:]
            if kind == NAMES:
                numbers.add([(pack, cell) for pack, cell in orjson.loads(data)], every_name)
            elif kind == COMMAND:
                command = Command(**orjson.loads(data))
                if command.cell < 0 or not (command.soc is None or 0 <= command.soc <= 1):
                    raise Damaged("a command is out of range")
                yield command._replace(cell=int(numbers.of(np.array([command.cell]))[0]))
            elif kind != SAMPLES:
                raise Damaged("a record is of no known kind")
            elif data:
                samples = np.frombuffer(data, STORED_SAMPLE).copy()
                samples["cell"] = numbers.of(samples["cell"].astype("u4"))
                yield samples
    except UserError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, zlib.error) as error:
        if isinstance(error, Refused) and error.reason == "too_many_cells":
            raise UserError(f"{path} holds {error}") from None
        raise Damaged("a record is malformed") from error


def segments(folder: Path) -> dict[int, Path]:
    """A folder's segments by number, oldest first."""
    found = {int(path.stem): path for path in folder.glob(f"*{SUFFIX}") if path.stem.isdecimal()}
    return dict(sorted(found.items()))


def _segments_at(path: Path) -> list[Path]:
    if path.is_dir():
        return list((segments(path / FOLDER) or segments(path)).values())
    return [path]


def is_journal(path: Path) -> bool:
    """Whether this is a segment, a folder of them, or a state directory that has some."""
    if not path.is_file():
        return path.is_dir() and bool(_segments_at(path))
    try:
        with path.open("rb") as file:
            return path.suffix == SUFFIX or file.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def read_entries(path: Path, roster: Roster) -> Iterator[Samples | Command]:
    """All that can be read of a journal. It changes nothing, so the service may be running."""
    for segment in _segments_at(path):
        try:
            yield from read_segment(segment, roster)
        except Damaged as error:
            log.warning("skipped the end of %s: %s", segment, error)
        except FileNotFoundError:
            log.warning("skipped %s: it has been removed", segment)
        except OSError as error:
            raise UserError(f"cannot read {segment}: {error.strerror}") from None
