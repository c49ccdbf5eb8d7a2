"""The night's forecast and the track record on field logs, with what to hold them against."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.ledger.nights import HORIZON_S
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import Config
from bms_service.runtime.pipelines import new_pipeline
from bms_service.telemetry.samples import SAMPLE, Samples, device_soc_flags
from testbed.logs import DAY_S, Floats, table
from testbed.scenarios import DATA

HOME = {"profile": "lfp", "capacity_ah": 50, "cells_in_series": 15}
LEAD = {"profile": "lead-acid", "cells_in_series": 4}
SITES: dict[str, dict[str, Any]] = {
    **{f"pylontech_home/module{number}": HOME for number in (1, 2, 5)},
    "studer_lead_acid/site1": LEAD | {"capacity_ah": 600},
    "studer_lead_acid/site2": LEAD | {"capacity_ah": 1900},
}
SETTLING_S = 14 * DAY_S
MOST_MISSING_S = 7200.0


class Run(NamedTuple):
    log: dict[str, Floats]
    soc: Floats
    """Ours, at each row."""
    dusks: np.ndarray
    """The pack's summary at each dusk."""
    spans: Floats
    """Every count that the track record closed."""


def dusk_s(log: dict[str, Floats]) -> float:
    """The time of day at which the mean current last turns to discharge."""
    slots = (log["time_s"] % DAY_S // 1800).astype(int)
    mean_a = np.bincount(slots, log["current_a"]) / np.bincount(slots)
    return 1800.0 * np.flatnonzero((mean_a > 0) & (np.roll(mean_a, 1) <= 0))[-1]


def _samples(log: dict[str, Floats], pipeline: Pipeline) -> Samples:
    samples = np.zeros(len(log["time_s"]), SAMPLE)
    samples["cell"], samples["arrival_s"] = pipeline.roster.enrol("pack", "1"), log["time_s"]
    for name in ("time_s", "voltage_v", "current_a", "temperature_c"):
        samples[name] = log[name]
    samples["flags"] = [*map(device_soc_flags, log["device_soc"].tolist())]
    return samples


def run(name: str) -> Run:
    log = table(DATA / "field" / f"{name}.csv.gz")
    pipeline = new_pipeline(Config(cell=CellSettings(**SITES[name])))
    samples, time_s = _samples(log, pipeline), log["time_s"]
    times_s = np.arange(time_s[0] // DAY_S * DAY_S + dusk_s(log) + DAY_S, time_s[-1], DAY_S)
    socs, dusks, spans = [], [], {}
    for day in np.split(samples, np.unique(np.searchsorted(time_s, times_s)) + 1):
        stepped = pipeline.step(day, every_sample=True, outlook=False)
        socs.append(np.full(len(day), np.nan))
        socs[-1][stepped.accepted] = stepped.estimates["soc"]
        dusks.append(pipeline.packs(["pack"]))
        spans |= {span.end_s: span for span in pipeline.ledger.books["pack"].record.spans}
    return Run(log, np.concatenate(socs), np.concatenate(dusks[:-1]), np.array([*spans.values()]))


def deepest_draw_ah(log: dict[str, Floats], start_s: float) -> float:
    first, last = np.searchsorted(log["time_s"], (start_s, start_s + HORIZON_S))
    dt_s = np.diff(log["time_s"][first:last])
    dt_s[dt_s > 900] = 0
    if dt_s.sum() < HORIZON_S - MOST_MISSING_S:
        return np.nan
    return max(np.cumsum(dt_s * log["current_a"][first + 1 : last]).max() / 3600, 0.0)


def nights(found: Run, rated_ah: float) -> Iterator[tuple[float, ...]]:
    """In points of the rating: the true draw, then ours and the baseline's with their intervals."""
    for dusk in found.dusks[found.dusks["time_s"] > found.log["time_s"][0] + SETTLING_S]:
        draws = np.array(
            [deepest_draw_ah(found.log, dusk["time_s"] - k * DAY_S) for k in range(15)]
        )
        if np.isfinite(draws[0]) and np.isfinite(draws[1:8]).sum() >= 3:
            lows = np.array(dusk[["lowest_soc", "lowest_soc_high", "lowest_soc_low"]].item())
            ours = (dusk["soc"] - lows) * dusk["usable_ah"]
            theirs = np.nanmedian(draws[1:8]), np.nanmin(draws[1:]), np.nanmax(draws[1:])
            yield tuple(100 / rated_ah * np.array([draws[0], *ours, *theirs]))


def forecast_scores(found: Run, rated_ah: float) -> tuple[int, int, list[tuple[float, float]]]:
    """The nights, those with no forecast, and the mean miss and coverage of ours and of theirs."""
    rows = np.array([*nights(found, rated_ah)])
    truth, *columns = rows[np.isfinite(rows[:, 1])].T
    scores = [
        (np.abs(middle - truth).mean(), 100 * np.mean((low <= truth + 1e-9) & (truth <= high)))
        for middle, low, high in (columns[:3], columns[3:])
    ]
    return len(rows), len(rows) - len(truth), scores


def record_scores(found: Run) -> list[tuple[float, float]]:
    """For us and for the device: the track record's RMS error, and that against `soc_ref`."""
    log, start_s = found.log, found.log["time_s"][0] + SETTLING_S
    capacity_ah = np.clip(np.median(found.dusks["usable_ah"][len(found.dusks) // 2 :]), 45, 55)
    truth = (1 - (1 - log["soc_ref"]) * HOME["capacity_ah"] / capacity_ah).clip(0, 1)
    truth[log["time_s"] < start_s] = np.nan
    sums = found.spans[found.spans[:, 1] > start_s, 2:].sum(axis=0).reshape(2, 2)
    return [
        (100 * np.sqrt(squares / points), 100 * np.sqrt(np.nanmean((soc - truth) ** 2)))
        for (points, squares), soc in zip(sums, (found.soc, log["device_soc"]), strict=True)
    ]
