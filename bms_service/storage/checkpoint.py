"""A checkpoint: one SQLite file, written once, with a row for each pack."""

import contextlib
import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import orjson

from bms_service.atomic import commit
from bms_service.errors import UserError
from bms_service.storage.journal import Damaged

VERSION = 1

# The draft is renamed once it is whole, so SQLite's own journal would only double the writes.
_SCHEMA = """
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE manifest (json BLOB NOT NULL, crc32 INTEGER NOT NULL);
    CREATE TABLE packs (name TEXT NOT NULL, position INTEGER NOT NULL, state BLOB NOT NULL);
"""


class SavedPack(NamedTuple):
    name: str
    position: int
    """The journal's entries before this place are in the state."""
    state: bytes


def checkpoint_path(folder: Path, segment: int) -> Path:
    """The checkpoint that holds everything before this segment of the journal."""
    return folder / f"checkpoint-{segment:010}.sqlite"


def checkpoints(folder: Path) -> dict[int, Path]:
    """A folder's checkpoints by segment, newest first."""
    named = {path.stem.partition("-")[2]: path for path in folder.glob("checkpoint-*.sqlite")}
    found = {int(number): path for number, path in named.items() if number.isdecimal()}
    return dict(sorted(found.items(), reverse=True))


def _checksum(pack: SavedPack, so_far: int) -> int:
    return zlib.crc32(pack.state, zlib.crc32(f"{pack.name}/{pack.position}/".encode(), so_far))


def write_checkpoint(path: Path, packs: Iterable[SavedPack]) -> None:
    """Write the packs one at a time, so that only one is ever in memory. Raises OSError."""
    draft = path.with_name("checkpoint.draft")
    try:
        draft.write_bytes(b"")  # Empties a crash's leftover, and fails with a plain cause.
        with contextlib.closing(sqlite3.connect(draft)) as database:
            database.executescript(_SCHEMA)
            checksum = 0
            for pack in packs:
                database.execute("INSERT INTO packs VALUES (?, ?, ?)", pack)
                checksum = _checksum(pack, checksum)
            json = orjson.dumps({"version": VERSION, "time_s": time.time(), "crc32": checksum})
            database.execute("INSERT INTO manifest VALUES (?, ?)", (json, zlib.crc32(json)))
            database.commit()
        commit(draft, path)
    except sqlite3.Error as error:
        raise OSError(str(error)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _rows(path: Path, query: str) -> Iterator[tuple[object, ...]]:
    try:
        uri = f"{path.absolute().as_uri()}?immutable=1"
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
            yield from database.execute(query)
    except (sqlite3.Error, UnicodeError, MemoryError) as error:
        raise Damaged(str(error)) from error


def read_packs(path: Path) -> Iterator[SavedPack]:
    """The packs of a checkpoint that has passed `verify`."""
    for name, position, state in _rows(path, "SELECT * FROM packs ORDER BY rowid"):
        if not (isinstance(name, str) and isinstance(position, int) and isinstance(state, bytes)):
            raise Damaged("a row is malformed")
        yield SavedPack(name, position, state)


def verify(path: Path) -> float:
    """Check every byte that matters, and give the time of writing. Raises `Damaged`."""
    if not os.access(path, os.R_OK):
        raise UserError(f"cannot read {path}: give the state directory to this user")
    match _manifest(path):
        case {"version": int(version)} if version > VERSION:
            raise UserError(f"{path} is in the newer format {version}: upgrade bms-service")
        case {"version": 1, "time_s": float(time_s), "crc32": expected}:
            checksum = 0
            for pack in read_packs(path):
                checksum = _checksum(pack, checksum)
            if checksum != expected:
                raise Damaged("its packs fail their checksum")
            return time_s
    raise Damaged("its manifest is unreadable")


def _manifest(path: Path) -> object:
    match list(_rows(path, "SELECT json, crc32 FROM manifest LIMIT 2")):
        case [(bytes(json), checksum)] if zlib.crc32(json) == checksum:
            with contextlib.suppress(ValueError):
                return orjson.loads(json)
    return None
