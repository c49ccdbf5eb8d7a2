"""What the search lowers and the ablation reports: one loss for each trial, and its weight."""

import collections
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from testbed import baseline, trial_sets
from testbed.trials import Trial

WEIGHTS = {
    # The weight of each kind of trial, by how its group's name begins. Groups share it equally.
    "owners": 3.3,
    "fitted": 1.7,
    "pylontech_home": 1.0,
    "simulated": 1.0,
    "partial": 0.6,
    "full": 0.5,
    "sibling": 0.4,
    "life": 0.4,
    "used": 0.35,
    "studer": 0.3,
    "one drive": 0.25,
    "": 1.0,  # The laboratory's cells.
}
MEASURES = {
    # The weight of each figure, and what is added to it so that a tiny one does not rule.
    "soc score": (1.0, 0.0),
    "soc error": (0.7, 0.15),
    "capacity error": (1.0, 1.0),
    "soh score": (1.0, 2.0),
    "soh error": (0.6, 0.3),
    "fade error": (0.5, 0.5),
}
USUAL = {"soc score": 18.0, "soc error": 2.8, "soh score": 33.0}
"""What a simulated trial is held against, since it has no baseline."""
ALARM_LOSS, BAD_MISS_LOSS, MOST_BAD = 0.01, 0.5, 2.5


def kind_of(trial: Trial) -> str:
    return next(kind for kind in WEIGHTS if trial.group.startswith(kind))


def tuning_trials(folder: Path) -> list[Trial]:
    """All but those of the batteries that are left out."""

    def every() -> Iterator[Trial]:
        for make in trial_sets.SETS.values():
            yield from make(folder)

    return [trial for trial in every() if not baseline.LEFT_OUT.search(baseline.name_of(trial))]


def weights(trials: list[Trial]) -> np.ndarray:
    groups = [kind_of(trial) if kind_of(trial) == "owners" else trial.group for trial in trials]
    sizes = collections.Counter(groups)
    kinds = collections.Counter(
        kind for kind, _ in set(zip(map(kind_of, trials), groups, strict=True))
    )
    return np.array(
        [
            WEIGHTS[kind_of(trial)] / kinds[kind_of(trial)] / sizes[group]
            for trial, group in zip(trials, groups, strict=True)
        ]
    )


def loss(figures: dict[str, float], was: dict[str, float]) -> float:
    """Each figure over its baseline's, so that getting worse anywhere costs alike."""
    total = ALARM_LOSS * figures["false alarm"]
    total += BAD_MISS_LOSS * min(figures.get("soc bad", 0.0), MOST_BAD)
    for name, (weight, floor) in MEASURES.items():
        if name in figures and name in was:
            total += weight * (figures[name] + floor) / (was[name] + floor)
    return total
