"""The history's file: SQLite, with its version in `user_version`.

`points` has a row for each slot of each ring of each battery, with the columns of `Point`; NULL is
unknown. `alarms` has a row for each episode, with its cells as JSON lists.
"""

import contextlib
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

from bms_service.outputs.history.series import FIELDS

NAME = "history.sqlite"
VERSION = 1

# Batteries come last in the key, so that one save touches few pages.
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE points (
        period_s INTEGER, slot INTEGER, battery TEXT, {", ".join(f"{f} REAL" for f in FIELDS)},
        PRIMARY KEY (period_s, slot, battery)
    ) WITHOUT ROWID;
    CREATE TABLE alarms (
        pack TEXT, alarm TEXT, start_s REAL, end_s REAL, cells TEXT, active TEXT,
        PRIMARY KEY (pack, alarm, start_s)
    ) WITHOUT ROWID;
    PRAGMA user_version = {VERSION};
    COMMIT;
"""
_POINT_COLUMNS = ("period_s", "slot", "battery", *FIELDS)


class Newer(Exception):
    """A later release wrote the file."""


class Rows(NamedTuple):
    points: list[tuple[Any, ...]]
    alarms: list[tuple[Any, ...]]
    dropped_alarms: list[tuple[str, str, float]]


def read(path: Path) -> Rows:
    """Raises `sqlite3.Error` or `Newer`."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        if not _version(database):
            return Rows([], [], [])
        points = database.execute(f"SELECT {', '.join(_POINT_COLUMNS)} FROM points").fetchall()
        return Rows(points, database.execute("SELECT * FROM alarms ORDER BY 3").fetchall(), [])


def write(path: Path, rows: Rows) -> None:
    """All of the rows or none, even in a power cut. Raises `sqlite3.Error` or `Newer`."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        if not _version(database):
            database.executescript(_SCHEMA)
        with database:
            marks = ", ".join("?" * len(_POINT_COLUMNS))
            database.executemany(f"REPLACE INTO points VALUES ({marks})", rows.points)
            database.executemany(
                "DELETE FROM alarms WHERE pack = ? AND alarm = ? AND start_s = ?",
                rows.dropped_alarms,
            )
            database.executemany("REPLACE INTO alarms VALUES (?, ?, ?, ?, ?, ?)", rows.alarms)


def _version(database: sqlite3.Connection) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise Newer(f"it is in the newer format {version}: upgrade bms-service")
    return version
