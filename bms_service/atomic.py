"""Write a file whole, or leave what was there."""

import os
from pathlib import Path

from bms_service.errors import UserError


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.parent / f".{path.name}.{os.getpid()}"
    try:
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another path") from None
