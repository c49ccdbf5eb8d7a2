"""Search the tuning for a lower score: `python -m benchmarks.tune MINUTES [--only PATTERN]`.

It is stochastic gradient descent on the logarithms of the numbers. Each trial that is drawn is run
twice, with its own random change to half of them, once each way. So every trial tells a little of
every number, and a step takes seconds. It prints the numbers that moved, to be copied into the
`tuning.py` files. `benchmarks.scoreboard` then shows the batteries that were left out.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import objective
from bms_service.cell.profile import load_profile
from bms_service.estimators.health import tuning as health
from bms_service.estimators.joint_ekf import tuning as soc
from testbed import baseline, running
from testbed.trials import Trial, judge

COLUMNS = {
    "generic": {
        name: getattr(record, name)
        for record in (soc.Tuning, health.HealthTuning)
        for name in record.dtype.names
    },
    "FITTED": soc.FITTED,
    "LEAD_ACID": soc.LEAD_ACID | health.LEAD_ACID,
}
FIXED = re.compile(
    r"bin_(charge|hours)|new_capacity|top_soc|resting_c|change_hours|revision|easing|_alarm_|_days$"
    r"|overruled|_memory$|memory_odds|jump_odds|fade_followed|resize_keep|self_discharge$|sensor_gain"
    r"|pace_sigma|pace_walk|trend_|future|clear_fade|carried|sulphation"
)
"""Numbers that set the speed, that are physical facts, or that no trial scores."""
TRIALS, NUDGE, RATE, ANCHOR = 96, 0.2, 0.05, 0.03
"""In a step: the trials, the change that is tried, the change that is made, and the pull back."""
OUTLIER = 0.25

_trials: list[Trial] = []
_baseline = baseline.load()


def column_of(trial: Trial) -> str:
    profile = load_profile(trial.settings["profile"])
    if profile.chemistry == "lead-acid":
        return "LEAD_ACID"
    return "FITTED" if profile.origin == "fitted" else "generic"


def _difference(index: int, up: dict[str, float], down: dict[str, float]) -> float:
    trial = _trials[index]
    was = _baseline.get(baseline.name_of(trial), objective.USUAL)
    more, less = (objective.loss(judge(trial, running.run(trial, **k)), was) for k in (up, down))
    return float(np.sign(more - less) * min(abs(more - less), np.sqrt(OUTLIER * abs(more - less))))


def search(minutes: float, only: str) -> dict[tuple[str, str], float]:
    numbers = [
        (column, name)
        for column, values in COLUMNS.items()
        for name, value in values.items()
        if value > 0 and re.search(only, name) and not FIXED.search(name)
    ]
    start = np.log([COLUMNS[column][name] for column, name in numbers])
    in_use = {
        own: np.array([c == own or (c == "generic" and n not in values) for c, n in numbers])
        for own, values in COLUMNS.items()
    }
    masks = np.array([in_use[column_of(trial)] for trial in _trials])
    weights = objective.weights(_trials)
    chances = weights / np.sqrt(
        [trial.rows[-1] + 1e4 for trial in _trials]
    )  # Short logs are cheap.
    chances /= chances.sum()

    def tuning(logarithms: np.ndarray, mask: np.ndarray) -> dict[str, float]:
        return {numbers[k][1]: float(np.exp(logarithms[k])) for k in np.flatnonzero(mask)}

    random, path, variance = np.random.default_rng(), [start], np.zeros(len(start))
    end_s = time.monotonic() + 60 * minutes
    with multiprocessing.get_context("fork").Pool() as pool:
        while time.monotonic() < end_s:
            now, drawn = path[-1], random.choice(len(_trials), TRIALS, p=chances)
            signs = random.choice([-1, 0, 0, 1], (TRIALS, len(now))) * masks[drawn]
            jobs = [
                (index, *(tuning(now + way * NUDGE * sign, masks[index]) for way in (1, -1)))
                for index, sign in zip(drawn, signs, strict=True)
            ]
            slopes = np.array(pool.starmap(_difference, jobs, 1)) * (weights / chances)[drawn]
            variance += (slopes**2 @ signs**2 - variance) / min(len(path), 20)
            step = np.clip(slopes @ signs / np.sqrt(variance + 1e-12), -3, 3)
            path.append(now - RATE * step - ANCHOR * (now - start))
    return dict(zip(numbers, np.exp(np.mean(path[len(path) // 3 :], axis=0)), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", type=float)
    parser.add_argument("--only", default="", help="a regular expression for the numbers' names")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        _trials.extend(objective.tuning_trials(Path(folder)))
        for (column, name), value in search(options.minutes, options.only).items():
            if abs(value / COLUMNS[column][name] - 1) > RATE:
                print(f"{column}: {name} = {value:.2g}, from {COLUMNS[column][name]}")


if __name__ == "__main__":
    main()
