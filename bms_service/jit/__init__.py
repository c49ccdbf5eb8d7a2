"""Compile kernels with numba, and keep them for the next start."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba

from bms_service.jit import cache

Record: TypeAlias = Any
"""One row of a structured array, where no `records.Struct` describes it."""

Function = TypeVar("Function", bound=Callable[..., Any])

TESTED_NUMBA = "0.68."

try:
    if not numba.__version__.startswith(TESTED_NUMBA):
        raise ImportError("it is not a tested version")
    from bms_service.jit.numba_internals import compile_lazily
except (ImportError, AttributeError, TypeError) as error:
    logging.getLogger(__name__).warning(
        "with numba %s the estimators compile and start more slowly (%s): install numba==%s*",
        numba.__version__,
        error,
        TESTED_NUMBA,
    )

    def compile_lazily(function: Callable[..., Any], options: dict[str, Any]) -> Any:
        """With numba's own cache, which overlooks a change in a callee's file.

        So each version of a module, with all that it imports, gets a folder of its own.
        """
        root, version = cache.cache_dir(), cache.identity(function.__module__)
        if root is None or version is None:
            return numba.jit(**options)(function)
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(root / version)
        try:
            return numba.jit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counting."""
    return _compile(function, forceinline=False)


def inlined(function: Function) -> Function:
    """A kernel on the path of every sample, where a call would cost as much as its work."""
    return _compile(function, forceinline=True)


def _compile(function: Function, *, forceinline: bool) -> Function:
    # No fastmath: it would remove the NaN checks.
    options = {"nopython": True, "error_model": "numpy", "nogil": True, "forceinline": forceinline}
    return cast(Function, compile_lazily(function, options))
