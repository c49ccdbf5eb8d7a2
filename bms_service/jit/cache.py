"""Compiled kernels on disk: a folder for each version of a module, and a file for each kernel.

numba's own cache misses a change in a callee's file, fails where no folder is writable, and can
mix up two processes' files. Here a module's version is the hash of its source and all it imports.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import shutil
import stat
import time
import uuid
import zlib
from pathlib import Path

log = logging.getLogger(__name__)

UNUSED_DAYS = 30  # After this, what another version compiled is removed.

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (bms_service[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_FOLDER = re.compile(r"(?:(bms_service[\w.]*)-)?[0-9a-f]{16}")  # 0.1.0 wrote the hash alone.
_COMPILER = ["bms_service.jit.__init__", "bms_service.jit.numba_internals"]


def cache_dir() -> Path | None:
    """The folder that compiled kernels are written to, or None where nothing is writable."""
    return _folders()[1]


def load(module: str, name: str) -> bytes | None:
    """What was saved under this name for the module's present source, unless it is damaged."""
    for root in _folders()[0]:
        with contextlib.suppress(OSError, zlib.error):
            data = zlib.decompress((root / _folder(module) / name).read_bytes())
            _mark_used(root / _folder(module))
            return data
    return None


def save(module: str, name: str, data: bytes) -> None:
    """A failure, such as a full disk, only costs the next start its speed."""
    if not (root := cache_dir()):
        return
    _prune(root)
    draft = root / _folder(module) / f"{uuid.uuid4().hex}.tmp"
    try:
        draft.parent.mkdir(exist_ok=True)
        draft.write_bytes(zlib.compress(data, 1))  # Its checksum shows damage by a power cut.
        draft.replace(draft.with_name(name))
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()


@functools.cache
def _folders() -> tuple[list[Path], Path | None]:
    """The folders to read, up to the first that can be written, and that one."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    choices = (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("CACHE_DIRECTORY"),
        os.path.join(user_cache, "bms-service"),
    )
    readable = []
    for folder in map(Path, filter(None, choices)):
        with contextlib.suppress(OSError):
            if not _is_safe(folder):
                log.warning(
                    "kernels are not kept in %s, since another user can write there", folder
                )
                continue
            readable.append(folder)
            folder.mkdir(0o755, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return readable, folder
    return readable, None


def _is_safe(folder: Path) -> bool:
    """Loading a kernel runs its code, so no user with fewer rights may be able to replace it."""
    as_root = os.geteuid() == 0
    writers = stat.S_IWOTH | (stat.S_IWGRP if as_root else 0)
    for path in (folder.absolute(), folder.resolve()):
        for each in filter(Path.exists, (path, *path.parents)):
            status = each.stat()
            # In a sticky folder such as /tmp, nobody can replace what another has made.
            guarded = each != path and status.st_mode & stat.S_ISVTX
            if (status.st_mode & writers and not guarded) or (as_root and status.st_uid):
                return False
    return True


@functools.cache
def _mark_used(folder: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(folder, follow_symlinks=False)


@functools.cache
def _prune(root: Path) -> None:
    """Other installs and other programs may share the folder, so take only ours, long unused."""
    oldest_s = time.time() - UNUSED_DAYS * 86400
    for folder in root.glob("*"):
        ours = _FOLDER.fullmatch(folder.name)
        with contextlib.suppress(OSError):
            if not ours or folder.stat().st_mtime > oldest_s:
                continue
            if ours[1] is None:  # That version marks no use, but reading may.
                unused = all(
                    file.suffix in (".nbi", ".nbc") and file.stat().st_atime < oldest_s
                    for file in folder.iterdir()
                )
            else:
                unused = folder.name != _folder(ours[1])
            if unused:
                shutil.rmtree(folder)


@functools.cache
def _source(module: str) -> str:
    try:
        return (_ROOT / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    except OSError:  # A package, or a name imported from a module.
        return ""


@functools.cache
def _imports(module: str) -> list[str]:
    found = []
    for parent, names in _IMPORT.findall(_source(module)):
        found += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in found if _source(name)]


@functools.cache
def _folder(module: str) -> str:
    modules = [module]
    for name in modules:
        modules.extend(sorted(set(_imports(name)) - set(modules)))
    sources = "".join(map(_source, modules + _COMPILER))
    return f"{module}-{hashlib.sha256(sources.encode()).hexdigest()[:16]}"


def identity(module: str) -> str | None:
    """A name for the module's present source, or None if it is not one of this package's."""
    return _folder(module) if module.startswith("bms_service.") and _source(module) else None
