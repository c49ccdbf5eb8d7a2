"""Write a file whole, or leave what was there, even if the power is cut."""

import errno
import os
from pathlib import Path

from bms_service.errors import UserError


def write_atomically(path: Path, content: bytes) -> None:
    draft = path.parent / f".{path.name}.{os.getpid()}"
    try:
        try:
            draft.write_bytes(content)
            commit(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another path") from None


def commit(draft: Path, path: Path) -> None:
    """Give a finished file or folder its name. A power cut leaves all of it or none."""
    for part in [*draft.rglob("*"), draft]:
        flush_to_disk(part)
    draft.replace(path)
    flush_to_disk(path.parent)


def flush_to_disk(path: Path) -> None:
    """Make a file's content, or a folder's list of names, durable."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder, and a drop box cannot be opened.
        if not (error.errno in (errno.EINVAL, errno.EACCES) and path.is_dir()):
            raise
