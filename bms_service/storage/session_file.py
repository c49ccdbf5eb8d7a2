"""What the broker knows us by, and what it thinks that we subscribe to."""

import contextlib
import secrets
from pathlib import Path

import orjson

from bms_service.errors import UserError
from bms_service.storage.files import commit, set_aside

VERSION = 1


class SessionFile:
    """The client id belongs to the state: the broker's queue continues this journal, no other."""

    def __init__(self, folder: Path, chosen_id: str | None = None) -> None:
        self.subscriptions: list[str] = []
        self._path = folder / "session.json"
        self._chosen_id = chosen_id
        self._id = f"bms-{secrets.token_hex(8)}"
        self._saved = False
        with contextlib.suppress(OSError):
            self._load(self._path.read_bytes())

    def client_id(self) -> str | None:
        """None while it cannot be stored, since nobody would come back for that session."""
        self.remember(self.subscriptions)
        return self._chosen_id or (self._id if self._saved else None)

    def remember(self, subscriptions: list[str]) -> None:
        if self._saved and subscriptions == self.subscriptions:
            return
        self.subscriptions = subscriptions
        fields = {"version": VERSION, "client_id": self._id, "subscriptions": subscriptions}
        draft = self._path.with_suffix(".draft")
        with contextlib.suppress(OSError):  # The store reports a bad disk.
            draft.write_bytes(orjson.dumps(fields))
            commit(draft, self._path)
            self._saved = True

    def _load(self, data: bytes) -> None:
        try:
            fields = orjson.loads(data)
        except ValueError:
            fields = None
        match fields:
            case {"version": int(version)} if version > VERSION:
                raise UserError(
                    f"{self._path} is in the newer format {version}: upgrade bms-service"
                )
            case {"client_id": str(client_id), "subscriptions": list(topics)} if client_id:
                self._id, self._saved = client_id, True
                self.subscriptions = [topic for topic in topics if topic and isinstance(topic, str)]
            case _:
                set_aside(self._path, "it is not the JSON that was written")
