"""Keeping damaged files out of the way, and as evidence."""

import itertools
import logging
from pathlib import Path

log = logging.getLogger(__name__)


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
