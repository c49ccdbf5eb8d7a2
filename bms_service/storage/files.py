"""File operations that survive a power cut."""

import itertools
import logging
import os
from pathlib import Path

log = logging.getLogger(__name__)


def flush_to_disk(path: Path) -> None:
    """Make a file's content, or a folder's list of names, durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def commit(draft: Path, path: Path) -> None:
    """Give a finished file its name. A power cut leaves all of it or none."""
    flush_to_disk(draft)
    draft.replace(path)
    flush_to_disk(path.parent)


def set_aside(path: Path, cause: object) -> None:
    """Rename a damaged file to a name that nothing reads, replaces or deletes."""
    names = (path.with_name(f"{path.name}.damaged{n or ''}") for n in itertools.count())
    target = next(name for name in names if not name.exists())
    try:
        path.rename(target)
    except OSError as error:
        log.error("%s is damaged (%s), and cannot be renamed: %s", path, cause, error.strerror)
    else:
        log.error("%s is damaged (%s); set aside as %s", path, cause, target.name)
