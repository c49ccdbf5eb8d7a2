"""What each mechanism is worth: `python -m benchmarks.ablate [MECHANISM...] [--every N]`.

Each is switched off through the tuning. An entry is the mean of the search's loss on that kind of
trial, over the same with nothing switched off: above 1, the mechanism helps.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import objective
from benchmarks.tables import heading, row
from testbed import baseline, running
from testbed.trials import Trial, judge

NEVER = 1e-12
MECHANISMS: dict[str, dict[str, float]] = {
    "voltmeter-gain": {"good_gain": NEVER, "cheap_gain": NEVER},
    "bounds": {"bound_sigmas": 1e3},
    "unseen-current": {"unseen_chance": NEVER, "overruled_limit": 1e3},
    "resizing": {"resize_chance": NEVER, "jump_proof": 1e9},
    "repeats": {"repeat_learning": 0.0, "repeat_evidence": 0.0},
    "rest": {"standing_odds": 1e9},
    "roughness": {"first_roughness": 0.0, "roughness_share": 0.0},
    "floors": {"floor": 0.0, "floor_hours": 0.0, "floor_unseen": 0.0, "floor_bend": 0.0},
    "unchecked-offset": {"unchecked_curve": NEVER},
    "lfp-knee": {"knee_soc": 0.0},
    "acceptance": {"acceptance_range": 1e3},
    "surface-charge": {"skin_v": 0.0, "skin_power": 0.0},
    "reference-curve": {"shape_v": 1e3},
    "rtls": {"rtls_sigma": 1.0},
}

_trials: list[Trial] = []
_baseline = baseline.load()


def _loss(index: int, tuning: dict[str, float]) -> float:
    trial = _trials[index]
    was = _baseline.get(baseline.name_of(trial), objective.USUAL)
    return objective.loss(judge(trial, running.run(trial, **tuning)), was)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", metavar="MECHANISM", default=list(MECHANISMS))
    parser.add_argument("--every", type=int, default=1, help="use one trial in so many")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        _trials.extend(objective.tuning_trials(Path(folder))[:: options.every])
        kinds = np.array([objective.kind_of(trial) or "laboratory" for trial in _trials])
        names = list(dict.fromkeys(kinds))
        with multiprocessing.get_context("fork").Pool() as pool:

            def losses(tuning: dict[str, float]) -> np.ndarray:
                each = np.array(pool.starmap(_loss, [(k, tuning) for k in range(len(kinds))], 1))
                return np.array([each[kinds == name].mean() for name in names])

            whole = losses({})
            heading("Without", *names)
            for mechanism in options.mechanisms:
                row(mechanism, *(f"{x:.2f}" for x in losses(MECHANISMS[mechanism]) / whole))


if __name__ == "__main__":
    main()
