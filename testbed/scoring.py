"""Run a recording through the default pipeline, and score its estimates against the truth."""

import math
from typing import Any, NamedTuple

import numpy as np

from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import OK, Estimates, blank_estimates
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE
from testbed.logs import Entry, Floats, Recording

BAD_MISS = 0.05
"""The truth lies this far beyond the interval, while the status is `ok`."""
REFERENCE_ERROR = 0.005
"""Allowed to a reference that was counted in the field, or from a log's own rows."""
HOME_AH = (45.0, 50.0, 55.0)
"""The solar home's reference is counted over 50 Ah, which nobody measured. It is rescaled to the
run's own median capacity over its second half, held between the other two."""


class Score(NamedTuple):
    error: float
    coverage: float
    """This and the bad misses are percentages of the time. An unknown is neither."""
    width: float
    bad: float


def new_pipeline(**settings: Any) -> Pipeline:
    cell = CellSettings(**settings)
    return Pipeline(lambda *_: cell, Roster(), Rejections())


def feed(pipeline: Pipeline, log: Recording) -> Estimates:
    """The estimate after each sample, with a column for each cell. A rejected one has the last."""
    samples = np.zeros(log.voltage_v.shape, SAMPLE)
    samples["cell"] = [pipeline.roster.enrol("pack", str(k + 1)) for k in range(samples.shape[1])]
    samples["voltage_v"], samples["arrival_s"] = log.voltage_v, log.time_s[:, None]
    for name in "time_s", "current_a", "temperature_c":
        samples[name] = getattr(log, name)[:, None]
    stepped = pipeline.step(samples.ravel(), every_sample=True, outlook=False)
    if stepped.accepted.all():
        return stepped.estimates.reshape(samples.shape)
    rows = (np.cumsum(stepped.accepted) * stepped.accepted).reshape(samples.shape)
    return np.concatenate([blank_estimates(1), stepped.estimates])[np.maximum.accumulate(rows)]


def run(log: Recording, **settings: Any) -> Estimates:
    return feed(new_pipeline(**settings), log)


def _score(rows: Estimates, field: str, truth: Floats, slack: float) -> tuple[Floats, Score]:
    low, high = rows[f"{field}_low"], rows[f"{field}_high"]
    beyond, known = np.maximum(low - truth, truth - high), np.isfinite(rows[field])
    coverage = 100 * float(np.mean(beyond <= slack))
    bad = 100 * float(np.mean((beyond > BAD_MISS) & (rows["status"] == OK)))
    width = float(np.mean((high - low)[known])) if known.any() else math.nan
    return (rows[field] - truth)[known], Score(math.nan, coverage, width, bad)


def score_soc(rows: Estimates, truth: Floats, slack: float = REFERENCE_ERROR) -> Score:
    """RMSE and width in points, wherever the truth is not NaN."""
    scored = np.isfinite(truth)
    errors, score = _score(rows[scored], "soc", np.clip(truth[scored], 0, 1), slack)
    return score._replace(error=100 * math.sqrt(np.mean(errors**2)), width=100 * score.width)


def score_soh(rows: Estimates, truth: Floats) -> Score:
    """The mean size of the error, where SoH is known."""
    errors, score = _score(rows, "soh", truth, 0.0)
    return score._replace(error=float(np.mean(np.abs(errors))) if len(errors) else math.nan)


def truth_of(entry: Entry, log: Recording, rows: Estimates) -> Floats:
    """The true SoC, and NaN wherever it is not scored."""
    truth = np.where(log.time_s[:, None] >= log.time_s[0] + entry.settling_s, log.soc, np.nan)
    if entry.group == "pylontech_home":
        lowest, counted, highest = HOME_AH
        capacity_ah = np.nan_to_num(np.median(rows["capacity_ah"][len(rows) // 2 :]), nan=counted)
        truth = 1 - (1 - truth) * counted / np.clip(capacity_ah, lowest, highest)
    return truth
