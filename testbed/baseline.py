"""The ratchet: each measured log's committed scores, and what counts as clearly worse."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from testbed.trials import Trial

PATH = Path(__file__).with_name("baseline.json")
HELD = {
    # A figure is clearly worse if it grows by this share, and by this much more.
    "soc score": (0.10, 0.5),
    "soc error": (0.10, 0.2),
    "soh score": (0.10, 1.0),
    "soh error": (0.10, 0.2),
    "fade error": (0.10, 0.2),
    "capacity error": (0.10, 0.5),
    "false alarm": (0.0, 0.0),
}
LEFT_OUT = re.compile(
    r"module5|overkill|shi_lfp|cs2_38|30q_2|dmegc_r2|b0025|b0029|site2|mit_agm|hina|cell\d[13579]",
    re.IGNORECASE,
)
"""The batteries that the search never sees."""
Scores = dict[str, dict[str, float]]


def name_of(trial: Trial) -> str:
    """The runs of one log that differ only in their first row share a name."""
    return f"{trial.group} / {re.sub(r' [0-4]$', '', trial.name)}"


def scores_of(trials: Iterable[Trial], figures: Iterable[dict[str, float]]) -> Scores:
    runs = defaultdict(list)
    for trial, found in zip(trials, figures, strict=True):
        runs[name_of(trial)].append(found)
    return {
        name: {
            figure: round(float(np.mean([run[figure] for run in found])), 2)
            for figure in HELD
            if all(figure in run for run in found)
        }
        for name, found in runs.items()
    }


def load() -> Scores:
    return dict(json.loads(PATH.read_text()))


def save(scores: Scores) -> None:
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in sorted(scores.items()))
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def worse(scores: Scores, baseline: Scores) -> Iterator[str]:
    for name, found in scores.items():
        for figure, was in baseline[name].items():
            share, margin = HELD[figure]
            if not found.get(figure, np.inf) <= was * (1 + share) + margin:
                yield f"{name}: {figure} is {found.get(figure)}, and was {was}"
