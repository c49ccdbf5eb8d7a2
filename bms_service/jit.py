"""Compile kernels with numba, and cache them safely.

numba's own cache misses a change in a callee's file, and fails at import when no folder is
writable. Here a kernel's cache is keyed by the source of its module and all that it imports.
"""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
from numba.core import caching

Record: TypeAlias = Any
"""One row of a structured array. Kernels take it by reference and read its fields by name."""

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (bms_service[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compile(function, forceinline=False)


def inlined(function: Function) -> Function:
    """A kernel on the path of every sample, where a call would cost as much as its work."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: bool) -> Function:
    # No fastmath: it would remove the NaN checks.
    compiled = numba.njit(error_model="numpy", nogil=True, _nrt=False, **options)(function)
    if cache_dir() and function.__module__.startswith("bms_service."):
        usual = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.SourceLocator"
        try:
            compiled._cache = _Cache(function)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = usual
    return cast(Function, compiled)


@functools.cache
def cache_dir() -> Path | None:
    """The folder for compiled kernels, or None where nothing is writable."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("CACHE_DIRECTORY"),
        os.path.join(user_cache, "bms-service"),
    ):
        if folder:
            try:
                os.makedirs(folder, exist_ok=True)
            except OSError:
                continue
            if os.access(folder, os.W_OK):
                return Path(folder)
    return None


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
def _fingerprint(module: str) -> str:
    modules = [module]
    for name in modules:
        modules.extend(sorted(set(_imports(name)) - set(modules)))
    return hashlib.sha256("".join(map(_source, modules)).encode()).hexdigest()[:16]


class SourceLocator(caching._CacheLocator):  # type: ignore[misc]
    """Tells numba where a kernel's cache is, and when it is out of date."""

    def __init__(self, function: Callable[..., Any], path: str) -> None:
        self._py_file = path
        self._line = function.__code__.co_firstlineno
        self._stamp = _fingerprint(function.__module__)

    def get_cache_path(self) -> str:
        return f"{cache_dir()}/{self._stamp}"

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "SourceLocator":
        return cls(function, path)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own first imports all that compiling needs: 45 MB, and half a second.
        try:
            return self._load_overload(signature, context)
        except Exception:  # A file cut short by a power cut. It is compiled and written again.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk only costs the next start its speed.
            super().save_overload(signature, compiled)
