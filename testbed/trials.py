"""A trial is a log, what its owner knows of the battery, and the truth at some of its rows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.logs import Floats, Recording
from testbed.looks import Looks

MOST_LOOKS = 400
MISS_WEIGHT = 40
"""Winkler's score of a 95 % interval is its width, plus this many times any miss."""
REFERENCE_ERROR = 0.005
BAD_MISS = 0.05
UNKNOWN_SOH_SCORE, WORST_SOH_SCORE = 50, 200
SENSOR_ALARMS = (
    *("current_sign", "current_unit", "current_clipped", "unseen_current", "profile_mismatch"),
    *("high_resistance", "readings_frozen", "capacity_changed"),
)


class Trial(NamedTuple):
    group: str
    name: str
    settings: dict[str, Any]
    columns: Floats
    """Time, voltage, current and temperature."""
    rows: NDArray[np.int64]
    """Where the estimate is looked at."""
    truth: dict[str, Floats]
    """Of `soc`, `soh`, `fade_ratio` or `capacity_ah` at those rows. NaN is not scored."""
    healthy: bool = True
    """Neither its sensors nor its wiring have a fault."""
    counted_ah: tuple[float, float, float] | None = None
    """The true SoC was counted over the middle one, which nobody measured. It is rescaled to the
    run's own median capacity over its second half, held between the other two."""


def trial_of(
    group: str, name: str, settings: dict[str, Any], log: Recording, **truths: Floats
) -> Trial:
    """Of the log's first cell. Each truth has a value for each row, and is looked at evenly."""
    known = [np.flatnonzero(np.isfinite(truth)) for truth in truths.values()]
    known = [rows for rows in known if len(rows)] or [np.arange(len(log.time_s))]
    rows = np.unique(np.concatenate([each[:: -(-len(each) // MOST_LOOKS)] for each in known]))
    columns = np.array([log.time_s, log.voltage_v[:, 0], log.current_a, log.temperature_c])
    truth = {field: values[rows] for field, values in truths.items()}
    return Trial(group, name, settings, columns[:, : rows[-1] + 1].copy(), rows, truth)


def judge(trial: Trial, looks: Looks) -> dict[str, float]:
    """The figures of one trial, in points or in percent of the looks."""
    figures: dict[str, float] = {}
    truths = trial.truth | ({"soc": _rescaled(trial, looks)} if trial.counted_ah else {})
    for field in "soc", "soh", "fade_ratio":
        if field in truths and np.isfinite(truths[field]).any():
            found = _judge_interval(looks, field, truths[field])
            figures |= {f"{field.removesuffix('_ratio')} {name}": x for name, x in found.items()}
    if "capacity_ah" in truths:
        error = np.nan_to_num(looks["capacity_ah"][-1]) / truths["capacity_ah"][-1] - 1
        figures["capacity error"] = min(100 * abs(error), 20)

    never = np.zeros(len(trial.rows), bool)
    false = looks.get("low_soc", never) & (truths.get("soc", 0) > 0.3)
    false |= looks.get("low_soh", never) & (truths.get("soh", 0) > 0.88)
    for alarm in SENSOR_ALARMS if trial.healthy else ():
        false |= looks.get(alarm, never)
    return figures | {"false alarm": 100.0 * (false.sum() > 1)}


def _judge_interval(looks: Looks, field: str, truth: Floats) -> dict[str, float]:
    scored = np.isfinite(truth)
    truth = np.clip(truth[scored], 0, 1) if field == "soc" else truth[scored]
    value, low, high = (looks[field + end][scored] for end in ("", "_low", "_high"))
    if field == "soc":
        value = np.nan_to_num(value, nan=0.5)
        low, high = np.nan_to_num(low, nan=0.0), np.nan_to_num(high, nan=1.0)
    if field == "fade_ratio":
        value = np.nan_to_num(value)
    known, beyond = np.isfinite(low), np.maximum(low - truth, truth - high)
    winkler = 100 * (high - low + MISS_WEIGHT * np.maximum(beyond - REFERENCE_ERROR, 0))
    if field != "soc":
        winkler = np.where(known, np.minimum(winkler, WORST_SOH_SCORE), UNKNOWN_SOH_SCORE)
    errors = 100 * np.abs(value - truth)[np.isfinite(value)]
    bad = float(np.mean((beyond > BAD_MISS) & looks["ok"][scored]))
    figures = {
        "score": winkler.mean(),
        "coverage": 100 * np.mean(beyond <= REFERENCE_ERROR),
        "bad": 100 * bad,
        "misled": 100.0 * (bad > (0.01 if field == "soc" else 0.05)),
    }
    if len(errors):
        figures["error"] = np.sqrt(np.mean(errors**2)) if field == "soc" else errors.mean()
    if known.any():
        figures["width"] = 100 * np.mean((high - low)[known])
    return {name: float(figure) for name, figure in figures.items()}


def _rescaled(trial: Trial, looks: Looks) -> Floats:
    assert trial.counted_ah is not None
    lowest, counted, highest = trial.counted_ah
    later = np.nan_to_num(looks["capacity_ah"][len(trial.rows) // 2 :], nan=counted)
    return 1 - (1 - trial.truth["soc"]) * counted / np.clip(np.median(later), lowest, highest)
