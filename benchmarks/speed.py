"""Every speed figure, each beside its peer in the same run: `python -m benchmarks.speed`.

Run it on an idle machine. It takes about ten minutes.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import uvloop

from benchmarks import daemon_speed, first_start, mhe_speed, pipeline_speed, replay_speed
from testbed.fitted_cells import fit
from testbed.scenarios import CELLS, DATA

PARTS: dict[str, Callable[[Path], None]] = {
    "pipeline": lambda _: pipeline_speed.report(),
    "kernels": lambda folder: mhe_speed.report(fit(CELLS["Panasonic"], folder)),
    "replay": lambda _: replay_speed.report(),
    "service": lambda _: uvloop.run(daemon_speed.main([])),
    "first-start": lambda _: first_start.report(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parts = parser.parse_args().only or PARTS
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")
    with tempfile.TemporaryDirectory() as folder:
        for part in parts:
            print(f"\n## {part.capitalize()}\n", flush=True)
            PARTS[part](Path(folder))


if __name__ == "__main__":
    main()
