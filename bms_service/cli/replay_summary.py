"""The text that `bms replay` prints at its end."""

import math
from collections.abc import Iterator

from bms_service.jit import Record
from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import CHOICES
from bms_service.runtime.replay.offline import Tally
from bms_service.runtime.replay.score import SETTLING_S, Score

MAX_ROWS = 50
HEADINGS = ("cell", "SoC %", "capacity Ah", "SoH %", "cycles", "profile", "status", "alarms")


def summary(pipeline: Pipeline, tally: Tally) -> Iterator[str]:
    estimates = pipeline.estimates()
    skipped = sum(pipeline.rejections.counts.values())
    cells = f"{len(estimates):,} cell{'s' * (len(estimates) != 1)}"
    yield f"{tally.accepted:,} samples accepted, {skipped:,} skipped, {cells}"
    yield from (f"  {line}" for line in pipeline.rejections.news())
    yield ""
    rows = [HEADINGS, *(_row(estimate, pipeline) for estimate in estimates[:MAX_ROWS])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    if len(estimates) > MAX_ROWS:
        yield f"and {len(estimates) - MAX_ROWS:,} more cells, which --out lists"
    yield ""
    if events := [f"{n} {name}" for name, n in tally.events.items() if "alarm" not in name]:
        yield f"Events: {', '.join(events)}"
    for name, count in tally.alarms.items():
        yield f"Alarm {name}, {'once' if count == 1 else f'{count} times'}: {BY_NAME[name].advice}"
    if "current_sign" in tally.alarms:
        yield "For a file, --invert-current reverses the sign."
    if "current_unit" in tally.alarms:
        yield "For a table, --column current_ma=HEADER states the unit."
    if tally.score.samples:
        yield _score(tally.score)


def _row(estimate: Record, pipeline: Pipeline) -> tuple[str, ...]:
    return (
        "/".join(pipeline.roster.names[estimate["cell"]]),
        _interval(estimate, "soc"),
        "unknown" if math.isnan(estimate["capacity_ah"]) else f"{estimate['capacity_ah']:.3f}",
        _interval(estimate, "soh"),
        "unknown" if math.isnan(estimate["cycles"]) else f"{estimate['cycles']:.1f}",
        CHOICES["profile"][estimate["profile"]],
        CHOICES["status"][estimate["status"]],
        " ".join(alarm_names(int(estimate["alarms"]))),
    )


def _interval(estimate: Record, name: str) -> str:
    value, low, high = (100 * estimate[name + part] for part in ("", "_low", "_high"))
    return "unknown" if math.isnan(value) else f"{value:.1f} ({low:.1f} to {high:.1f})"


def _score(score: Score) -> str:
    if score.largest_reference > 2:
        return (
            "soc_ref is not a fraction. If it is in percent, add --column soc_ref_percent=soc_ref."
        )
    return (
        f"Against soc_ref, after the first {SETTLING_S:.0f} s: RMSE {100 * score.rmse:.2f} points, "
        f"worst {100 * score.worst:.2f}, inside the interval {100 * score.coverage:.1f} %"
    )
