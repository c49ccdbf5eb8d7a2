"""`bms replay` as a whole process, beside filterpy's 3-state EKF. Linux only."""

import gzip
import os
import subprocess
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count, islice
from pathlib import Path

import numpy as np

from benchmarks.yardstick import filterpy_us
from bms_service.cell.profile import load_profile, save_profile
from bms_service.simulation.series import SeriesString
from bms_service.simulation.trace import cheap_sensor
from testbed.support import BMS

ROWS = 5_000_000
CAPACITY_AH = 3.0
START_S = 1_773_480_000
HEADER = "time_s,voltage_v,current_a,temperature_c"


def cycle(with_reference: bool) -> list[str]:
    """The fields after the time, for one cycle at 1 Hz as a cheap sensor reads it."""
    cell = SeriesString(load_profile("li-ion"), CAPACITY_AH)
    parts = [cell.discharge([0.5] * 20 + [2.5] * 10), cell.rest(1800), cell.charge(1.5)]
    trace = cheap_sensor(CAPACITY_AH).read(np.concatenate([*parts, cell.rest(1800)]))[:, 0]
    return [
        f"{voltage_v:.4f},{current_a:.4f},24.5" + (f",{soc:.5f}\n" if with_reference else "\n")
        for voltage_v, current_a, soc in trace[["voltage_v", "current_a", "soc"]].tolist()
    ]


def lines(kind: str) -> Iterator[str]:
    fields = cycle(kind == "soc_ref")
    yield HEADER + {"soc_ref": ",soc_ref\n", "cells": ",pack,cell\n"}.get(kind, "\n")
    for second in count():
        rest = fields[second % len(fields)]
        if kind == "cells":
            yield from (f"{START_S + second},{rest[:-1]},shed,{cell}\n" for cell in range(1, 17))
        elif kind == "iso":
            yield f"{datetime.fromtimestamp(START_S + second, UTC).isoformat()},{rest}"
        else:
            yield f"{START_S + second},{rest}"


def write(path: Path, kind: str, rows: int) -> None:
    with gzip.open(path, "wt", compresslevel=1) if kind == "gzip" else path.open("w") as file:
        file.writelines(islice(lines(kind), rows + 1))


def measure(cache: Path, *arguments: object) -> tuple[float, float]:
    """CPU seconds and peak MB. It reports its own peak, as `getrusage` would count ours too.

    Bytecode is kept in `cache`, as an installed package has it compiled.
    """
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(cache)}
    command = [*BMS, "replay", *map(str, arguments), "--capacity-ah", str(CAPACITY_AH)]
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    command[1:3] = ["-c", f"{report}; from bms_service.cli.main import main; main()"]
    before = os.times()
    status = subprocess.run(
        command, capture_output=True, text=True, check=True, env=environment
    ).stdout
    after = os.times()
    cpu_s = sum(after[2:4]) - sum(before[2:4])
    return cpu_s, int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def report() -> None:
    results, peers_us = [], []
    with tempfile.TemporaryDirectory() as folder:
        path, profile = Path(folder, "log"), Path(folder, "fitted.toml")
        cache, out = Path(folder, "bytecode"), Path(folder, "out.csv")
        save_profile(load_profile("li-ion").model_copy(update={"origin": "fitted"}), profile)
        for kind in ("cells", "iso"):  # Compiles the kernels, if need be.
            write(path, kind, 100)
            measure(cache, path, "--profile", profile, "--out", out)
        for label, kind, rows, flags in (
            ("One cell", "plain", ROWS, ()),
            ("One cell", "plain", ROWS // 10, ()),
            ("Gzipped", "gzip", ROWS, ()),
            ("16 named cells", "cells", ROWS, ()),
            ("ISO 8601 times", "iso", ROWS, ()),
            ("Scored against `soc_ref`", "soc_ref", ROWS, ()),
            ("With `--out`", "plain", ROWS // 5, ("--out", out)),
            ("With `--out`", "plain", ROWS, ("--out", out)),
        ):
            write(path, kind, rows)
            peers_us.append(filterpy_us())
            results.append((label, rows, *measure(cache, path, "--profile", profile, *flags)))
    peer_us = min(peers_us)
    print(f"filterpy takes {peer_us:.1f} us a sample at its best.\n")
    print("| File | Rows | CPU s | Times filterpy | Peak MB |\n|---|---|---|---|---|")
    for label, rows, cpu_s, peak_mb in results:
        ratio = peer_us * rows / cpu_s / 1e6
        print(f"| {label} | {rows:,} | {cpu_s:.1f} | {ratio:.1f} | {peak_mb:.0f} |")
