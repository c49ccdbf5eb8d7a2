"""When the stored state was last found lost. It is kept, so that a restart does not hide it."""

import contextlib
from pathlib import Path

import orjson

from bms_service.atomic import write_atomically
from bms_service.errors import UserError

VERSION = 1
LOSS_ADVICE = (
    "Capacity, health and totals start again from what the journal still holds. "
    "Check the card, and restore a checkpoint from a backup if there is one"
)
_NAME = "state-lost.json"


def note_loss(folder: Path, time_s: float) -> None:
    with contextlib.suppress(UserError):  # The store reports a bad disk.
        write_atomically(folder / _NAME, orjson.dumps({"version": VERSION, "time_s": time_s}))


def last_loss_s(folder: Path) -> float | None:
    with contextlib.suppress(OSError, ValueError):
        match orjson.loads((folder / _NAME).read_bytes()):
            case {"time_s": float(time_s)}:
                return time_s
    return None
