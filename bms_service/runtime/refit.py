"""Run refits one at a time, each in a short-lived child process with limits."""

import logging
import signal
import subprocess
import sys
import threading
import time
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

from bms_service.cell.refit_messages import RefitRequest, RefitResult

log = logging.getLogger(__name__)

TIMEOUT_S = 530.0
"""Less than the delay before a result is adopted, so that real-time input never waits for it."""
SHORT_QUEUE = 4
"""The most refits that a live driver will wait behind."""
PATIENCE_S = 30.0
"""The longest that it waits at a time: well inside the watchdog's limit."""
PATIENCE_REGAINED = 1.0
"""Seconds of waiting that it earns for each second of work."""


class SubprocessRefitter:
    """The pipeline's `Refitter`. It starts nothing until a refit is due.

    A `live` driver has input waiting, so it puts off an adoption rather than wait for long.
    """

    command: tuple[str, ...] = (sys.executable, "-m", "bms_service.runtime.refit_child")

    def __init__(self, live: bool = False, timeout_s: float = TIMEOUT_S) -> None:
        self._live = live
        self._patience_s, self._waited_until_s = PATIENCE_S, time.monotonic()
        self._timeout_s = timeout_s
        self._queue = ThreadPoolExecutor(1, "refit")
        self._unfinished: set[Future[RefitResult | None]] = set()
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, request: RefitRequest) -> Future[RefitResult | None]:
        future = self._queue.submit(self._run, request)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def wait(self, future: Future[RefitResult | None]) -> bool:
        if not self._live:
            futures.wait([future])
        elif not future.done() and len(self._unfinished) <= SHORT_QUEUE:
            began_s = time.monotonic()
            earned_s = PATIENCE_REGAINED * (began_s - self._waited_until_s)
            allowed_s = min(self._patience_s + earned_s, PATIENCE_S)
            futures.wait([future], allowed_s)
            self._waited_until_s = time.monotonic()
            self._patience_s = max(allowed_s - (self._waited_until_s - began_s), 0.0)
        return future.done()

    def close(self) -> None:
        """Stop at once. The pipeline's stored state still holds the requests."""
        with self._lock:
            self._closed = True
            if self._child:
                self._child.kill()
        self._queue.shutdown(cancel_futures=True)

    def _run(self, request: RefitRequest) -> RefitResult | None:
        try:
            return RefitResult.model_validate_json(self._ask(request.model_dump_json().encode()))
        except (OSError, ValueError) as error:
            if not self._closed:
                log.warning("a refit failed, and will be tried after more data: %s", error)
            return None

    def _ask(self, question: bytes) -> bytes:
        with self._lock:
            if self._closed:
                raise ChildProcessError("the service is stopping")
            child = self._child = subprocess.Popen(
                self.command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                cwd=Path(__file__).parents[2],  # So that the child imports this same package.
                start_new_session=True,  # Ctrl-C is for the parent to handle.
            )
        with child:
            try:
                answer, errors = child.communicate(question, self._timeout_s)
            except subprocess.TimeoutExpired:
                child.kill()
                raise ChildProcessError(f"it took over {self._timeout_s:g} s") from None
        if child.returncode < 0:
            raise ChildProcessError(signal.strsignal(-child.returncode))
        if child.returncode:
            last_line = errors.decode(errors="replace").strip().rpartition("\n")[2]
            raise ChildProcessError(last_line or f"exit status {child.returncode}")
        return answer
