"""Says so when kernels are compiled, which is long enough to look like a hang."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator

from numba.core import event

from bms_service.jit.cache import cache_dir

log = logging.getLogger(__name__)

_AFRESH = "_BMS_COMPILED"  # So that a cache that keeps nothing cannot cause a loop.


class _Notice(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, _: object) -> None:
        if self.said:
            return
        self.said = True
        if folder := cache_dir():
            log.info(
                "compiling the estimators: minutes on a Pi, but only once (kept in %s)", folder
            )
        else:
            log.warning(
                "compiling the estimators, as at every start until NUMBA_CACHE_DIR is writable"
            )

    def on_end(self, _: object) -> None:
        pass


@contextlib.contextmanager
def compilation_announced() -> Iterator[_Notice]:
    """numba sends the event only for what its cache does not have."""
    notice = _Notice()
    with event.install_listener("numba:compile", notice):
        yield notice


def shed_compiler() -> None:
    """Run the same command afresh in this process: the compiler never gives its memory back."""
    if cache_dir() and _AFRESH not in os.environ:
        with contextlib.suppress(OSError):
            os.execve(
                sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_AFRESH: "1"}
            )
