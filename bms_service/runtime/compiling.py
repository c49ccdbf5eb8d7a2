"""The first compile: saying so, and doing it in a child process.

The compiler never gives its memory back, so the service leaves it to a child. Run with no
arguments, as while an image is built, this module compiles the kernels of every configuration.
"""

import asyncio
import contextlib
import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

from numba.core import event

from bms_service.jit.cache import cache_dir
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster

log = logging.getLogger(__name__)


class _NotCompiled(Exception):
    pass


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, action: Callable[[], None]) -> None:
        self._action, self._thread = action, threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() == self._thread:
            self._action()

    def on_end(self, _: object) -> None:
        pass


@contextlib.contextmanager
def _before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` for each kernel that this thread needs, and the cache does not have."""
    with event.install_listener("numba:compile", _Listener(action)):
        yield


def _announce() -> None:
    if folder := cache_dir():
        log.info("compiling the estimators: minutes on a Pi, but only once (kept in %s)", folder)
    else:
        log.warning("compiling the estimators, as at every start until NUMBA_CACHE_DIR is writable")


def compilation_announced() -> contextlib.AbstractContextManager[None]:
    """Say so once if kernels are compiled, which is long enough to look like a hang."""
    said = False

    def announce_once() -> None:
        nonlocal said
        if not said:
            said = True
            _announce()

    return _before_compiling(announce_once)


def load_kernels(
    pipeline: Pipeline,
    every_setting: Sequence[CellSettings],
    may_compile: Callable[[], bool] = lambda: False,
) -> bool:
    """Check all the settings, and load their kernels. False if some remain to be compiled."""

    def check() -> None:
        if not may_compile():
            raise _NotCompiled

    loaded = 0
    with _before_compiling(check):
        for settings in every_setting:
            with contextlib.suppress(_NotCompiled):
                pipeline.prepare(settings)
                loaded += 1
    return loaded == len(every_setting)


async def compile_kernels(pipeline: Pipeline, every_setting: Sequence[CellSettings]) -> None:
    """Compile and load the kernels while the event loop goes on, and leaves `pipeline` alone."""
    _announce()
    if cache_dir():
        await _compile_in_child(every_setting)
    wanted = True
    try:
        # This compiles only what the child could not store.
        await asyncio.to_thread(load_kernels, pipeline, every_setting, lambda: wanted)
    finally:
        wanted = False  # If we are cancelled, the thread gives up at its next kernel.


async def _compile_in_child(every_setting: Sequence[CellSettings]) -> None:
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__, "--settings-on-stdin"),
            stdin=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the service.
        )
    except OSError as error:
        log.warning("could not start the compiler (%s), so the service compiles by itself", error)
        return
    assert child.stdin
    try:
        child.stdin.write(pickle.dumps(list(every_setting)))
        if status := await child.wait():
            log.warning("the compiler ended with status %d, so the service goes on with it", status)
    finally:
        child.stdin.close()
        if child.returncode is None:
            child.kill()
            await child.wait()


def _prepare(every_setting: Sequence[CellSettings]) -> None:
    pipeline = Pipeline(lambda *_: every_setting[0], Roster(), Rejections())
    load_kernels(pipeline, every_setting, may_compile=lambda: True)


def _compile_for_parent() -> None:
    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # The pipe closes however the parent ends.
        os._exit(1)

    every_setting = pickle.load(sys.stdin.buffer)
    threading.Thread(target=follow_parent, daemon=True).start()
    # numba would import it to see whether it has BLAS, which costs memory and no kernel uses.
    sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
    gc.freeze()
    gc.set_threshold(20_000, 10, 100)  # The compiler makes millions of small objects.
    _prepare(every_setting)
    os._exit(0)  # Freeing the compiler's objects one by one takes seconds.


def _compile_everything() -> None:
    from bms_service.pipeline.soc_dispatch import DEFAULT, ESTIMATORS, VOLTAGE_ONLY

    named = [name for name in (DEFAULT, *ESTIMATORS) if name != VOLTAGE_ONLY]
    _prepare([CellSettings(), *(CellSettings(capacity_ah=3, estimator=name) for name in named)])


if __name__ == "__main__":
    if sys.argv[1:] == ["--settings-on-stdin"]:
        _compile_for_parent()
    _compile_everything()
