"""The refit's process: a request on standard input, the result on standard output."""

import contextlib
import os
import resource
import sys
from pathlib import Path

CPU_S = 400
MEMORY_BYTES = 768 << 20


def _limit(kind: int, most: int) -> None:
    soft, hard = resource.getrlimit(kind)
    if soft == resource.RLIM_INFINITY or soft > most:
        resource.setrlimit(kind, (most, hard))


def main() -> None:
    # One core at most, and the same result on any number of them.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    # A sandbox may forbid any of these. The parent's timeout holds regardless.
    for restrain in (
        lambda: os.nice(10),
        lambda: _limit(resource.RLIMIT_CORE, 0),
        lambda: _limit(resource.RLIMIT_CPU, CPU_S),
        lambda: _limit(resource.RLIMIT_DATA, MEMORY_BYTES),
        # When memory runs out, this process must go before the service does.
        lambda: Path("/proc/self/oom_score_adj").write_text("1000"),
    ):
        with contextlib.suppress(OSError, ValueError):
            restrain()

    from bms_service.calibration.refit import refit
    from bms_service.cell.refit_messages import RefitRequest

    request = RefitRequest.model_validate_json(sys.stdin.buffer.read())
    with contextlib.redirect_stdout(sys.stderr):
        result = refit(request)
    sys.stdout.buffer.write(result.model_dump_json().encode())


if __name__ == "__main__":
    main()
