"""What a cell learns with no fitting step: `python -m benchmarks.learning [PART...]`.

The parts are accuracy, faults and cost; all by default. Each cell is replayed with a built-in
profile that is derived afresh without it.
"""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from bms_service.runtime.refit import SubprocessRefitter
from testbed.learning_streams import FAULTS, STREAMS, Recorder, one_stream

from benchmarks.chemistries import family_profile
from bms_service.cell.profile import save_profile
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE
from testbed.scenarios import CELLS, Score, cheap, load, rows_of, score

FIRST_CYCLES = {"Panasonic": "cycle1_25c", "CALCE": "dst_25c"}
COLD = ("cycle1_0c", "la92_0c", "cycle2_0c", "us06_0c")
NAMEPLATE_AH = 2.9  # The Panasonic cell's, which is 3 % below its measured capacity.
PACK_CELLS = 16


@functools.cache
def left_out(name: str, folder: Path) -> str:
    path = folder / f"without-{name}.toml"
    save_profile(family_profile(CELLS[name].chemistry, leave_out=name), path)
    return str(path)


def cheap_logs(name: str, files: Sequence[str]) -> list[Log]:
    cell = CELLS[name]
    return [cheap(load(cell, file), cell.capacity_ah, seed) for seed, file in enumerate(files)]


def scores(name: str, files: Sequence[str], folder: Path, **settings: object) -> list[Score]:
    stream, parts = one_stream(cheap_logs(name, files))
    settings = {"capacity_ah": CELLS[name].capacity_ah} | settings
    replayed = replay_log(stream, profile=left_out(name, folder), **settings)
    latest = replayed.estimates[np.maximum(np.cumsum(replayed.accepted) - 1, 0)]
    return [score(rows_of(stream, part), latest[part]) for part in parts]


def row(label: str, *entries: object) -> None:
    texts = ["{:.2f}, {:.0f} %, {:.1f}".format(*e) if isinstance(e, Score) else e for e in entries]
    print("|", " | ".join(map(str, [label, *texts])), "|", flush=True)


def heading(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} |\n|{'---|' * len(titles)}")


def accuracy(folder: Path) -> None:
    heading("First drive cycle", "RMSE, coverage, width")
    firsts = [scores(name, [file], folder)[0] for name, file in FIRST_CYCLES.items()]
    for (name, file), first in zip(FIRST_CYCLES.items(), firsts, strict=True):
        row(f"{name} `{file}`", first)
    row("Mean", Score(*np.mean(firsts, axis=0)))

    heading("Stream", "First cycle", "Second", "Third", "Fourth")
    for name, files in STREAMS.items():
        row(name, *scores(name, files, folder))
        row(f"{name}, `learn = false`", *scores(name, files, folder, learn=False))
    usual = STREAMS["Panasonic"]
    for capacity_ah in (NAMEPLATE_AH, 4.0):
        label = f"Panasonic, rated at {capacity_ah} Ah"
        row(label, *scores("Panasonic", usual, folder, capacity_ah=capacity_ah))
    row("Panasonic at 0 C", *scores("Panasonic", COLD, folder))


def record(logs: Sequence[Log], folder: Path) -> Recorder:
    """The refits of a stream of the Panasonic cell's logs."""
    settings = CellSettings(
        profile=left_out("Panasonic", folder), capacity_ah=CELLS["Panasonic"].capacity_ah
    )
    recorder, stream = Recorder(), one_stream(logs)[0]
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections(), recorder)
    samples = np.zeros(len(stream.time_s), SAMPLE)
    samples["cell"] = pipeline.roster.enrol("pack", "1")
    for field in ("time_s", "voltage_v", "current_a", "temperature_c"):
        samples[field] = getattr(stream, field)
    pipeline.step(samples)
    return recorder


def faults(folder: Path) -> None:
    heading("Fault in one discharge", "After two good ones", "As the very first")
    *good, spoiled, last = cheap_logs("Panasonic", STREAMS["Panasonic"])
    for label, fault in FAULTS.items():
        bad = fault(spoiled, CELLS["Panasonic"].capacity_ah)
        outcomes = []
        for before in (good, []):
            results = record([*before, bad, rows_of(last, slice(5))], folder).results[len(before) :]
            outcomes.append("**learned**" if any(r.profiles for r in results) else "refused")
        row(label, *outcomes)


# A child's peak memory starts from its parent's, so a small process in between measures it.
_MEASURE = """
import json, resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps([used.ru_utime + used.ru_stime, used.ru_maxrss / 1024]))
"""


def cost(folder: Path) -> None:
    heading("One refit, as a whole process", "CPU (s)", "Peak memory (MB)")
    request = record(cheap_logs("Panasonic", STREAMS["Panasonic"]), folder).requests[-1]
    # Still on the generic profile, so that the refit is adopted and does all of its work.
    request = request.model_copy(update={"profiles": (request.base,)})
    cases: dict[str, dict[str, object]] = {
        "One cell, three discharges": {},
        f"{PACK_CELLS} cells that share it": {"histories": request.histories * PACK_CELLS},
        "One cell, with a gain table for `hinf`": {"needs_gains": True},
    }
    for label, changes in cases.items():
        question = request.model_copy(update=changes).model_dump_json().encode()
        command = [sys.executable, "-c", _MEASURE, *SubprocessRefitter.command]
        answers = [subprocess.check_output(command, input=question) for _ in range(2)]
        cpu_s, peak_mb = min(map(json.loads, answers))
        row(label, f"{cpu_s:.1f}", f"{peak_mb:.0f}")


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, faults, cost)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
