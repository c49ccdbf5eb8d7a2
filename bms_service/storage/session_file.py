"""What the broker knows us by, and what it thinks that we subscribe to."""

import contextlib
import re
import secrets
from pathlib import Path
from typing import Any

import orjson

from bms_service.atomic import commit
from bms_service.errors import UserError
from bms_service.storage.files import set_aside

VERSION = 1
_NAME = "session.json"
_is_client_id = re.compile(r"[A-Za-z0-9_-]{1,64}").fullmatch


class SessionFile:
    """The client id belongs to the state: the broker's queue continues this journal, no other.

    So the file notes its folder's path and inode, by which a copy of the folder can be told.
    """

    def __init__(self, folder: Path, chosen_id: str | None = None) -> None:
        self.subscriptions: list[str] = []
        self.maybe_copied = False
        """The id was made in another folder, or by a release that did not note where."""
        self.original: Path | None = None
        """That folder, if it is on this machine and still has the id."""
        self._path = folder / _NAME
        self._chosen_id = chosen_id
        self._id = _new_id()
        self._stored: object = None
        with contextlib.suppress(OSError):
            self._load()

    def client_id(self) -> str | None:
        """None while it cannot be stored, since nobody would come back for that session."""
        self.remember(self.subscriptions)
        return self._chosen_id or (self._id if self._stored else None)

    def remember(self, subscriptions: list[str]) -> None:
        self.subscriptions = subscriptions
        draft = self._path.with_suffix(".draft")
        with contextlib.suppress(OSError):  # The store reports a bad disk.
            fields = {"version": VERSION, "client_id": self._id, "subscriptions": subscriptions}
            fields["folder"] = _identity(self._path.parent)
            if fields != self._stored:
                draft.write_bytes(orjson.dumps(fields))
                commit(draft, self._path)
                self._stored = fields

    def start_afresh(self) -> str:
        """Leave the session to the folder that this is a copy of. Gives the id that is left."""
        left, self._id = self._id, _new_id()
        self.subscriptions, self._stored = [], None
        return left

    def _load(self) -> None:
        match fields := _read(self._path):
            case {"version": int(version)} if version > VERSION:
                raise UserError(
                    f"{self._path} is in the newer format {version}: upgrade bms-service"
                )
            case {"client_id": str(name), "subscriptions": list(topics)} if _is_client_id(name):
                self._id, self._stored = name, fields
                self.subscriptions = [topic for topic in topics if topic and isinstance(topic, str)]
                self._compare_folders(fields.get("folder"))
            case _:
                set_aside(self._path, "it is not the JSON that was written")

    def _compare_folders(self, noted: Any) -> None:
        here = self._path.parent
        self.maybe_copied = not self._chosen_id and noted != _identity(here)
        with contextlib.suppress(OSError, LookupError, TypeError, ValueError):
            there = Path(noted["path"])
            if not there.samefile(here) and _read(there / _NAME)["client_id"] == self._id:
                self.original = there


def _new_id() -> str:
    return f"bms-{secrets.token_hex(8)}"


def _identity(folder: Path) -> dict[str, object]:
    path = bytes(folder.resolve()).decode(errors="replace")
    return {"path": path, "inode": folder.stat().st_ino}


def _read(path: Path) -> Any:
    try:
        return orjson.loads(path.read_bytes())
    except ValueError:
        return None
