"""Run trials: quickly through this checkout's pipeline, or through any release's `Monitor`."""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bms_service.cell.profile import load_profile
from bms_service.pipeline.alarms.table import alarm_names, bit
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import OK, blank_estimates
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setups
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE
from testbed import looks
from testbed.looks import Looks
from testbed.trials import Trial

BATCH = 4096
_profile = functools.cache(load_profile)


def run(trial: Trial, **tuning: float) -> Looks:
    """As `looks.look`, with these changes to the tuning."""
    settings = CellSettings(**trial.settings)
    setups = Setups({settings.profile: _profile(settings.profile)}, **tuning)
    pipeline = Pipeline(lambda *_: settings, Roster(), Rejections(), setups)
    pipeline.roster.enrol("pack", "1")
    seen, last = [], blank_estimates(1)
    for first in range(0, trial.rows[-1] + 1, BATCH):
        columns = trial.columns[:, first : first + BATCH]
        samples = np.zeros(columns.shape[1], SAMPLE)
        for name, row in ("time_s", 0), ("arrival_s", 0), ("voltage_v", 1), ("current_a", 2):
            samples[name] = columns[row]
        samples["temperature_c"] = columns[3]
        stepped = pipeline.step(samples, every_sample=True, outlook=False)
        rows = trial.rows[(first <= trial.rows) & (trial.rows < first + BATCH)] - first
        accepted = np.cumsum(stepped.accepted)[rows]
        seen += [last] * int((accepted == 0).sum()) + [
            stepped.estimates[accepted[accepted > 0] - 1]
        ]
        last = stepped.estimates[-1:].copy() if len(stepped.estimates) else last
    estimates = np.frombuffer(b"".join(each.tobytes() for each in seen), last.dtype)
    unknown = np.full(len(estimates), np.nan)
    found = {n: estimates[n] if n in last.dtype.names else unknown for n in looks.NUMBERS}
    for alarm in alarm_names(int(np.bitwise_or.reduce(estimates["alarms"]))):
        found[alarm] = estimates["alarms"] & bit(alarm) != 0
    return found | {"ok": estimates["status"] == OK}


def run_release(checkout: Path, trials: Sequence[Trial]) -> list[Looks]:
    """Through the package in another checkout, on this interpreter's libraries."""
    done = subprocess.run(
        [sys.executable, "-P", looks.__file__],
        input=pickle.dumps([(trial.settings, trial.columns, trial.rows) for trial in trials]),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        check=True,
    )
    return list(pickle.loads(done.stdout))
