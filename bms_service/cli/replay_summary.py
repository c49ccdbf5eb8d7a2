"""The text that `bms replay` prints at its end."""

import math
from collections.abc import Callable, Iterator

from bms_service.jit import Record
from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import CHOICES, STALE
from bms_service.runtime.replay.offline import Tally
from bms_service.runtime.replay.score import SETTLING_S, Score

MAX_ROWS = 50
MAX_IN_WORDS = 10
HEADINGS = ("cell", "SoC %", "capacity Ah", "SoH %", "cycles", "profile", "status", "alarms")


def summary(pipeline: Pipeline, tally: Tally) -> Iterator[str]:
    estimates = pipeline.estimates()
    skipped = sum(pipeline.rejections.counts.values())
    cells = f"{len(estimates):,} cell{'s' * (len(estimates) != 1)}"
    yield f"{tally.accepted:,} samples accepted, {skipped:,} skipped, {cells}"
    yield from (f"  {line}" for line in pipeline.rejections.news())
    yield ""
    yield from _batteries(pipeline)
    yield from _table(HEADINGS, [_row(estimate, pipeline) for estimate in estimates[:MAX_ROWS]])
    if len(estimates) > MAX_ROWS:
        yield f"and {len(estimates) - MAX_ROWS:,} more cells, which --out lists"
    yield ""
    if events := [f"{n} {name}" for name, n in tally.events.items() if "alarm" not in name]:
        yield f"Events: {', '.join(events)}"
    for name, count in tally.alarms.items():
        yield f"Alarm {name}, {'once' if count == 1 else f'{count} times'}: {BY_NAME[name].advice}"
    if tally.score.samples:
        yield _score(tally.score)


def _table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (headings, *rows))


def _batteries(pipeline: Pipeline) -> Iterator[str]:
    """Each bank and pack as it stood at the end."""
    names = pipeline.batteries.names()
    summaries = pipeline.packs(names[:MAX_IN_WORDS])
    shown = [pair for pair in zip(names, summaries, strict=False) if not math.isnan(pair[1]["soc"])]
    if not shown:
        return
    for name, battery in shown:
        yield from _in_words(name, battery, pipeline)
    if len(names) > MAX_IN_WORDS:
        yield f"and {len(names) - MAX_IN_WORDS:,} more packs"
    yield ""


def _in_words(name: str, battery: Record, pipeline: Pipeline) -> Iterator[str]:
    def known(field: str, text: Callable[[float], str]) -> list[str]:
        return [] if math.isnan(battery[field]) else [text(float(battery[field]))]

    left_out = []
    if name in pipeline.batteries.banks:
        counted = pipeline.batteries.counted_packs(name)
        title = f"{name} ({len(counted)} packs in parallel)"
        left_out = [pack for pack, counts in counted.items() if not counts]
    else:
        title, members = name, pipeline.batteries.counted_cells(name)
        others = sorted({*pipeline.batteries.cells_of(name)} - {*members})
        left_out = [f"cell {pipeline.roster.names[cell][1]}" for cell in others]
    state = [
        f"SoC {_interval(battery, 'soc')} %",
        *known("energy_wh", lambda wh: f"{_with_prefix(wh, 'Wh')} left"),
        *known("time_to_empty_s", lambda s: f"{s / 3600:.1f} h to empty"),
        *known("time_to_full_s", lambda s: f"{s / 3600:.1f} h to full"),
        *known("soh", lambda _: f"SoH {_interval(battery, 'soh')} %"),
    ]
    readings = [
        *known("voltage_v", lambda volts: f"{volts:.2f} V"),
        *known("power_w", lambda w: f"{'dis' * (w >= 0)}charging at {_with_prefix(abs(w), 'W')}"),
        *known("charged_wh", lambda wh: f"{_with_prefix(wh, 'Wh')} in"),
        *known("discharged_wh", lambda wh: f"{_with_prefix(wh, 'Wh')} out"),
    ]
    if battery["max_cell_v"] > battery["min_cell_v"]:
        readings.insert(1, f"cells {battery['min_cell_v']:.3f} to {battery['max_cell_v']:.3f} V")
    stopped = " when its readings stopped" * int(battery["status"] == STALE)
    yield f"{title}: {', '.join(state)}{stopped}"
    yield f"  {', '.join(readings)}"
    full = [
        *known("last_full_s", lambda s: f"last full {(battery['time_s'] - s) / 3600:.1f} h ago"),
        *known("consumed_ah", lambda ah: f"{ah:,.1f} Ah drawn since"),
    ]
    night = [
        *known("lowest_soc", lambda _: f"lowest SoC ahead {_interval(battery, 'lowest_soc')} %"),
        *known("lowest_soc_time_s", lambda s: f"in {(s - battery['time_s']) / 3600:.1f} h"),
    ]
    record = [
        *known("soc_error", lambda e: f"between full charges SoC was off by {100 * e:.1f} points"),
        *known("device_soc_error", lambda error: f"the device's by {100 * error:.1f}"),
        *known("device_soc", lambda soc: f"the device says {100 * soc:.0f} %"),
    ]
    yield from (f"  {', '.join(line)}" for line in (full, night, record) if line)
    if left_out and not stopped:
        yield f"  without {', '.join(left_out[:MAX_IN_WORDS])}"


def _with_prefix(value: float, unit: str) -> str:
    if value >= 1000:
        value, unit = value / 1000, f"k{unit}"
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f} {unit}"


def _row(estimate: Record, pipeline: Pipeline) -> tuple[str, ...]:
    pack, cell = pipeline.roster.names[estimate["cell"]]
    return (
        pack if pipeline.batteries.is_whole(estimate["cell"]) else f"{pack}/{cell}",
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
