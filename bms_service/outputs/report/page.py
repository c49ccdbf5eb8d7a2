"""Gathers what the report says of each battery, and fills its template."""

import functools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bms_service.outputs.history.recorder import History
from bms_service.outputs.payloads import cell_objects, pack_objects
from bms_service.outputs.report.chart import health_chart
from bms_service.outputs.words import CHEMISTRIES, alarm_title, listed, settling_advice
from bms_service.pipeline.alarms.table import BY_NAME
from bms_service.pipeline.core import Pipeline

if TYPE_CHECKING:
    import jinja2

MOST_BATTERIES = 50
_DATES_FROM_S = 1e9  # Earlier times count from a logger's start.
_UNKNOWN = "\N{EN DASH}"


def render(
    pipeline: Pipeline, history: History, names: Sequence[str], source: str | None = None
) -> str:
    """`source` names the files, if the figures are not the service's own."""
    batteries = [_battery(pipeline, history, name) for name in names[:MOST_BATTERIES]]
    return _template().render(
        batteries=batteries,
        left_out=len(names) - len(batteries),
        source=source,
        now_s=time.time(),
        zone=time.strftime("%Z"),
    )


def _battery(pipeline: Pipeline, history: History, name: str) -> dict[str, Any]:
    batteries, (summary,) = pipeline.batteries, pipeline.packs([name])
    found = pack_objects(pipeline, [name])[0] | {"rated_ah": float(summary["rated_ah"])}
    if name in batteries.banks:
        packs = [pack for pack in batteries.banks[name] if pack in pipeline.roster.packs]
        return found | {"packs": pack_objects(pipeline, packs)}
    numbers = batteries.counted_cells(name) or batteries.cells_of(name)
    rating, ledger = batteries.rating(numbers[0]), pipeline.ledger
    book = ledger.books.get(name) if ledger else None
    tests = book.all_tests() if book else []
    cells = cell_objects(pipeline.estimates(numbers), pipeline.roster)
    # The cells' voltages are of the last cut-off, which may have made no test.
    volts = [ledger.test_voltage_v(number) if ledger else math.nan for number in numbers]
    of_last_test = bool(tests) and tests[-1].voltage_v in volts
    for cell, voltage_v in zip(cells, volts, strict=True):
        cell["test_v"] = voltage_v if of_last_test else math.nan
    days = history.days(name)
    return found | {
        "chemistry": CHEMISTRIES[rating["chemistry"]],
        "part": "block" if rating["chemistry"] == "lead-acid" else "cell",
        "in_series": rating["cells_in_series"] * len(numbers),
        "cut_off_v": rating["cut_off_v"],
        "advice": settling_advice(summary, rating, len(numbers), bool(tests)),
        "cells": cells,
        "tests": tests,
        "extremes": book.all_extremes() if book else {},
        "first_s": days["time_s"][0]
        if min(days["time_s"], default=0) > _DATES_FROM_S
        else math.nan,
        "chart": health_chart(days, tests, float(summary["rated_ah"])),
        "history_kept": pipeline.watchers.follows(name),
        "past_alarms": _alarms(history, name),
    }


def _alarms(history: History, pack: str) -> list[dict[str, Any]]:
    """A row for each alarm that there has been, the gravest first."""
    rows, episodes = [], history.episodes(pack)
    for alarm in sorted(BY_NAME.values(), key=lambda alarm: alarm.severity != "critical"):
        if its := [episode for episode in episodes if episode.alarm == alarm.name]:
            rows.append(
                {
                    "title": alarm_title(alarm.name),
                    "severity": alarm.severity,
                    "count": len(its),
                    "first_s": min(episode.start_s for episode in its),
                    "last_s": max(episode.start_s for episode in its),
                    "active": any(episode.end_s is None for episode in its),
                    "cells": listed({cell for episode in its for cell in episode.cells}),
                }
            )
    return rows


def _known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _number(value: float, decimals: int | None = None, unit: str = "", scale: float = 1) -> str:
    """With no `decimals`, to three figures or more."""
    if not _known(value):
        return _UNKNOWN
    value *= scale
    if decimals is None:
        decimals = (
            0 if abs(value) >= 1000 else 1 if abs(value) >= 10 else 2 if abs(value) >= 1 else 3
        )
    return f"{value:z,.{decimals}f}\N{NO-BREAK SPACE}{unit}".strip()


def _when(time_s: float, form: str = "%-d %b %Y, %H:%M") -> str:
    if not _known(time_s):
        return _UNKNOWN
    if time_s < _DATES_FROM_S:
        return f"hour {time_s / 3600:,.1f}"
    return time.strftime(form, time.localtime(time_s))


@functools.cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["known"] = _known
    environment.filters |= {
        "number": _number,
        "percent": lambda value: _number(value, 0, "%", 100),
        "when": _when,
        "day": lambda time_s: _when(time_s, "%-d %b %Y"),
    }
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
