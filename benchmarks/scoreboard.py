"""Score the default estimator on every log, given only what its owner knows.

    python -m benchmarks.scoreboard [SET...] [--only PATTERN] [--each] [--release DIR] [--save]

The sets are soc, fitted, health, simulated and owners. With `--release`, the package in another
checkout is scored through its public interface. `--save` makes the scores the ratchet's baseline.
"""

import argparse
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.tables import heading, row
from testbed import baseline, running, trial_sets
from testbed.scenarios import DATA
from testbed.trials import Trial, judge

COLUMNS = (
    *("soc score", "soc error", "soc width", "soc coverage", "soc bad", "soc misled"),
    *("soh score", "soh error", "soh width", "soh coverage", "soh bad", "soh misled"),
    *("fade error", "fade coverage", "capacity error", "false alarm"),
)


def show(title: str, trials: list[Trial], figures: list[dict[str, float]], each: bool) -> None:
    """Means, in points or percent. The worst error of a row is in brackets."""
    rows = defaultdict(list)
    for trial, found in zip(trials, figures, strict=True):
        left_out = ", left out" if baseline.LEFT_OUT.search(baseline.name_of(trial)) else ""
        for name in "all", (baseline.name_of(trial) if each else trial.group) + left_out:
            rows[name].append(found)
    columns = [name for name in COLUMNS if any(name in found for found in figures)]
    heading(title, "Runs", *columns)
    for name, runs in sorted(rows.items()):
        row(name, str(len(runs)), *(_entry(column, runs) for column in columns))


def _entry(column: str, runs: list[dict[str, float]]) -> str:
    values = [run[column] for run in runs if column in run]
    worst = f" ({max(values):.1f})" if column.endswith("error") and len(values) > 1 else ""
    return f"{np.mean(values):.1f}{worst}" if values else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", default=trial_sets.MEASURED)
    parser.add_argument("--only", default="", help="a regular expression for the logs' names")
    parser.add_argument("--each", action="store_true", help="give every log a row of its own")
    parser.add_argument("--release", type=Path, help="a checkout of the release to score")
    parser.add_argument("--save", action="store_true", help="write the baseline")
    options = parser.parse_args()
    if not DATA.is_dir():
        sys.exit(f"no measured data in {DATA}")
    scores = baseline.load() if baseline.PATH.exists() else {}
    with tempfile.TemporaryDirectory() as folder:
        for name in options.sets:
            trials = trial_sets.SETS[name](Path(folder))
            chosen = [trial for trial in trials if re.search(options.only, baseline.name_of(trial))]
            if options.release:
                looks = running.run_release(options.release, chosen)
            else:
                looks = [running.run(trial) for trial in chosen]
            figures = list(map(judge, chosen, looks))
            show(name, chosen, figures, options.each)
            if name in trial_sets.MEASURED:
                scores |= baseline.scores_of(chosen, figures)
    if options.save:
        baseline.save(scores)


if __name__ == "__main__":
    main()
