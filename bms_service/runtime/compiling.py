"""Says so when kernels are compiled, which is long enough to look like a hang."""

import contextlib
import logging

from numba.core import event

from bms_service.jit import cache_dir

log = logging.getLogger(__name__)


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


def compilation_announced() -> contextlib.AbstractContextManager[None]:
    """numba sends the event only for what its cache does not have."""
    return event.install_listener("numba:compile", _Notice())  # type: ignore[no-any-return]
