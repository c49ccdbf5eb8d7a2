"""The picture that `bms replay --plot` draws: SoC, its error, voltage, current, health and alarms.

A few cells are drawn one by one. More, or a long log, are drawn as their packs and banks.
"""

import io
import math
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bms_service.atomic import write_atomically
from bms_service.cli.plot_trace import DAY_S, Pen, TimeAxis, Trace, Values
from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import BY_NAME
from bms_service.pipeline.results import Estimates, Event, Summaries
from bms_service.telemetry.roster import Roster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bms_service.outputs.history.alarm_log import AlarmLog, Episode
    from bms_service.pipeline.core import Pipeline

MAX_CELLS = 16  # More lines than this cannot be told apart.
MAX_PACKS = 8
FEW_CELLS = 4
FORMATS = (".png", ".svg", ".pdf")

_DAILY_FROM_S = 45 * DAY_S
_DATES_FROM_S = 1e9  # Earlier times count from a logger's start.
_MIN_SUMMARIES = 24  # Fewer make too coarse a line.
_MAX_EPISODES = 5000
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_SUMMARISED = ("time_s", "soc", "soc_low", "soc_high", "soh", "soh_low", "soh_high",
               "min_cell_v", "max_cell_v")  # fmt: skip
_ESTIMATED = ("time_s", "soc", "soc_low", "soc_high", "voltage_v", "current_a",
              "soh", "soh_low", "soh_high")  # fmt: skip
_SEVERITY_COLOURS = {"critical": "tab:red", "warning": "tab:orange", "info": "tab:blue"}


class ReplayPlot:
    """Collects a replay batch by batch. It is a `Watcher` of the pipeline too."""

    def __init__(self) -> None:
        self.traces: dict[int, Trace] = {}
        """Of the first cells."""
        self._packs: dict[str, Trace] = {}
        """Of all the cells of each of the first packs, together."""
        self._batteries: dict[str, Trace] = {}
        self._unread: dict[str, list[tuple[float, ...]]] = {}
        self._pipeline: Pipeline | None = None
        self._alarms: AlarmLog | None = None

    def watch(self, pipeline: "Pipeline") -> None:
        from bms_service.outputs.history.alarm_log import AlarmLog

        self._pipeline, self._alarms = pipeline, AlarmLog(pipeline.roster, _MAX_EPISODES)
        pipeline.watchers.add(self)

    def summaries(self, names: Sequence[str], summaries: Summaries) -> None:
        for name, row in zip(names, summaries[list(_SUMMARISED)].tolist(), strict=True):
            if not math.isnan(row[1]):
                self._unread.setdefault(name, []).append(row)

    def events(self, events: Sequence[Event]) -> None:
        if self._alarms:
            for event in events:
                self._alarms.add(event)
            self._alarms.changed.clear()
            self._alarms.dropped.clear()

    def add(self, estimates: Estimates, soc_ref: Values | None = None) -> None:
        """Take a batch. `soc_ref` has one value for each estimate, NaN where there is none."""
        columns = {name: estimates[name] for name in _ESTIMATED}
        columns["soc_ref"] = np.full(len(estimates), np.nan) if soc_ref is None else soc_ref
        for end in ("", "_low", "_high"):
            columns[f"error{end}"] = columns[f"soc{end}"] - columns["soc_ref"]

        def follow(trace: Trace, rows: NDArray[np.intp]) -> None:
            if len(rows):
                trace.add({name: column[rows] for name, column in columns.items()})

        cells = np.ascontiguousarray(estimates["cell"])
        present = np.unique(cells).tolist()
        for cell in present:
            if cell in self.traces or len(self.traces) < MAX_CELLS:
                follow(self.traces.setdefault(cell, Trace()), np.flatnonzero(cells == cell))
        if self._pipeline:
            roster = self._pipeline.roster
            for pack in roster.packs_of(present):
                if pack in self._packs or len(self._packs) < MAX_PACKS:
                    rows = np.flatnonzero(np.isin(cells, roster.packs.get(pack, [])))
                    follow(self._packs.setdefault(pack, Trace()), rows)
        for name, unread in self._unread.items():
            summed = dict(zip(_SUMMARISED, np.array(unread).T, strict=True))
            summed["spread_v"] = summed["max_cell_v"] - summed["min_cell_v"]
            self._batteries.setdefault(name, Trace()).add(summed)
        self._unread.clear()

    def save(self, path: Path, roster: Roster) -> None:
        """Write the picture whole or not at all, in the format that the file's name gives."""
        check_plot_path(path)
        picture = io.BytesIO()
        self.draw(roster).savefig(picture, format=path.suffix[1:].lower(), dpi=120)
        write_atomically(path, picture.getvalue())

    def draw(self, roster: Roster) -> "Figure":
        if not self.traces:
            raise UserError("no sample was accepted, so there is nothing to plot: try `bms check`")
        traces = [
            trace for trace in (*self.traces.values(), *self._packs.values()) if trace.samples
        ]
        start_s = min(trace.least("time_s").min() for trace in traces)
        end_s = max(trace.greatest("time_s").max() for trace in traces)
        daily = end_s - start_s >= _DAILY_FROM_S and self._has_days(traces)
        by_pack = self._suits_packs(daily)
        episodes = self._alarms.of(roster.packs) if self._alarms else []

        labels = {"soc": "SoC (%)", "error": "SoC error (points)", "voltage_v": "Voltage (V)",
                  "spread_v": "Cell spread (mV)", "current_a": "Discharge current (A)",
                  "soh": "SoH (%)", "alarms": "Alarms"}  # fmt: skip
        strings = by_pack and any(len(roster.packs.get(pack, ())) > 1 for pack in self._packs)
        if strings:
            labels["voltage_v"] = "Cell voltages (V)"
        wanted = {"error": any(t.has("error") for t in traces), "spread_v": strings}
        wanted["alarms"] = bool(episodes)
        labels = {name: label for name, label in labels.items() if wanted.get(name, True)}
        has_soh = any(trace.has("soh") for trace in traces)
        alarms = len({episode.alarm for episode in episodes})
        heights = {"soc": 1.8, "soh": 1 if has_soh else 0.35, "alarms": 0.2 + 0.11 * alarms}
        figure, panels = _layout(labels, [heights.get(name, 1) for name in labels])
        axis = _time_axis([*panels.values()][-1], start_s, end_s, daily)

        if by_pack:
            self._draw_packs(panels, axis)
            shown, total, noun = len(self._packs), len(roster.packs), "packs"
        else:
            self._draw_cells(panels, axis, roster)
            shown, total, noun = len(self.traces), len(roster), "cells"
        if "error" in panels:
            _frame_errors(panels["error"], traces)
        if episodes:
            _draw_alarms(panels["alarms"], episodes, axis, end_s)
        if not has_soh:
            health = panels["soh"]
            health.set_yticks([])
            health.text(0.5, 0.5, "No evidence of health in this log", ha="center", va="center",
                        color="grey", transform=health.transAxes)  # fmt: skip
        title = "Estimates with their 95 % intervals"
        if daily:
            title = "Each day's mean and range, and SoH with its 95 % interval"
        limited = shown == (MAX_PACKS if by_pack else MAX_CELLS) and shown < total
        figure.suptitle(f"{title}, first {shown} of {total} {noun}" if limited else title)
        _legend(figure, panels["soc"])
        return figure

    def _has_days(self, traces: list[Trace]) -> bool:
        """A short log with a clock that jumped by years is still a short log."""
        return any(len(np.unique(trace.least("time_s") // DAY_S)) >= 20 for trace in traces)

    def _suits_packs(self, daily: bool) -> bool:
        summarised = [self._batteries.get(pack, Trace()).samples for pack in self._packs]
        if not summarised or min(summarised) == 0 or max(summarised) < _MIN_SUMMARIES:
            return False
        has_bank = bool(self._pipeline and self._pipeline.batteries.banks_of(self._packs))
        has_string = len(self.traces) > len(self._packs)
        return has_bank or (has_string and (daily or len(self.traces) > FEW_CELLS))

    def _draw_cells(self, panels: dict[str, "Axes"], axis: TimeAxis, roster: Roster) -> None:
        from matplotlib import colormaps

        palette = colormaps["tab10" if len(self.traces) <= 10 else "tab20"]
        for number, (cell, trace) in enumerate(self.traces.items()):
            pen, (pack, name) = Pen(trace, axis, palette(number)), roster.names[cell]
            whole = self._pipeline and self._pipeline.batteries.is_whole(cell)
            _draw_soc(panels["soc"], pen, axis, label=pack if whole else f"{pack}/{name}")
            if trace.has("soc_ref"):
                pen.line(panels["soc"], "soc_ref", 100, color="black", linestyle="--",
                         linewidth=0.8, label="reference")  # fmt: skip
            for reading in ("voltage_v", "current_a"):
                pen.line(panels[reading], reading, linewidth=0.6)
                if axis.daily:
                    pen.band(panels[reading], reading, reading)
            for estimate in {"error", "soh"} & panels.keys():
                pen.line(panels[estimate], estimate, 100, linewidth=1.2)
                pen.band(panels[estimate], f"{estimate}_low", f"{estimate}_high", 100)

    def _draw_packs(self, panels: dict[str, "Axes"], axis: TimeAxis) -> None:
        from matplotlib import colormaps

        banks = self._pipeline.batteries.banks_of(self._packs) if self._pipeline else []
        banks = [bank for bank in banks if bank in self._batteries]
        for number, (pack, cells) in enumerate(self._packs.items()):
            colour = colormaps["tab10"](number)
            own, its_cells = Pen(self._batteries[pack], axis, colour), Pen(cells, axis, colour)
            if banks:
                own.line(panels["soc"], "soc", 100, linewidth=0.7, label=pack)
            else:
                _draw_soc(panels["soc"], own, axis, label=pack)
            own.line(panels["soh"], "soh", 100, linewidth=1.2)
            own.band(panels["soh"], "soh_low", "soh_high", 100)
            for reading in ("voltage_v", "current_a"):
                its_cells.band(panels[reading], reading, reading, alpha=0.2 if axis.daily else 0.7)
                if axis.daily:
                    its_cells.line(panels[reading], reading, linewidth=0.8)
            if "spread_v" in panels:
                own.line(panels["spread_v"], "spread_v", 1000, linewidth=0.8)
                own.band(panels["spread_v"], "spread_v", "spread_v", 1000)
            if "error" in panels:
                its_cells.band(panels["error"], "error", "error", 100, alpha=0.6)
                its_cells.band(panels["error"], "error_low", "error_high", 100)
        for number, bank in enumerate(banks):
            pen = Pen(self._batteries[bank], axis, str(min(0.2 * number, 0.6)))
            _draw_soc(panels["soc"], pen, axis, label=bank)
            pen.line(panels["soh"], "soh", 100, linewidth=1.2)
            pen.band(panels["soh"], "soh_low", "soh_high", 100)


def check_plot_path(path: Path) -> None:
    """Refuse a path that cannot take a picture. Call it before a long replay, too."""
    if path.suffix.lower() not in FORMATS:
        raise UserError(f"cannot plot to {path}: end its name in {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise UserError(f"cannot plot to {path}: make the folder {path.parent} first")


def _layout(labels: dict[str, str], heights: list[float]) -> tuple["Figure", dict[str, "Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 1.8 * sum(heights) + 0.8), layout="constrained")
    rows = figure.subplots(len(labels), sharex=True, height_ratios=heights)
    panels = dict(zip(labels, rows, strict=True))
    for name, axes in panels.items():
        axes.set_ylabel("" if name == "alarms" else labels[name])
        axes.grid(alpha=0.3)
        axes.ticklabel_format(useOffset=False)
    return figure, panels


def _time_axis(axes: "Axes", start_s: float, end_s: float, daily: bool) -> TimeAxis:
    from matplotlib import dates

    if start_s < _DATES_FROM_S or end_s == start_s:
        unit, unit_s = next(
            (u for u in _TIME_UNITS if end_s - start_s >= 3 * u[1]), _TIME_UNITS[-1]
        )
        axes.set_xlabel(f"Time from the first sample ({unit})")
        return TimeAxis(start_s, unit_s, daily)
    first = datetime.fromtimestamp(start_s).astimezone()
    locator = dates.AutoDateLocator(first.tzinfo, minticks=5, maxticks=13)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, first.tzinfo))
    axes.set_xlabel(f"From {first:%Y-%m-%d %H:%M %Z}")
    return TimeAxis(0.0, DAY_S, daily)  # Matplotlib's dates are days from 1970.


def _draw_soc(axes: "Axes", pen: Pen, axis: TimeAxis, label: str) -> None:
    pen.line(axes, "soc", 100, linewidth=1.2, label=label)
    pen.band(axes, *(("soc", "soc") if axis.daily else ("soc_low", "soc_high")), scale=100)


def _draw_alarms(axes: "Axes", episodes: list["Episode"], axis: TimeAxis, end_s: float) -> None:
    """A row for each alarm. The edge of a bar keeps a brief one visible."""
    names = [name for name in BY_NAME if any(episode.alarm == name for episode in episodes)]
    for row, name in enumerate(names):
        spans = [
            (
                axis.at(e.start_s),
                ((end_s if e.end_s is None else e.end_s) - e.start_s) / axis.unit_s,
            )
            for e in episodes
            if e.alarm == name
        ]
        colour = _SEVERITY_COLOURS[BY_NAME[name].severity]
        axes.broken_barh(spans, (row - 0.35, 0.7), color=colour, linewidth=1.2)
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set_ylim(len(names) - 0.4, -0.6)


def _frame_errors(axes: "Axes", traces: list[Trace]) -> None:
    """Scale to the settled interval, so that the wide one at the start does not flatten it."""
    edges = np.concatenate([[t.least("error_low"), t.greatest("error_high")] for t in traces], 1)
    if np.isfinite(edges).any():
        reach = max(1.0, 150 * float(np.nanpercentile(np.abs(edges), 95)))
        axes.set_ylim(-reach, reach)
    axes.axhline(0, color="black", linewidth=0.8)


def _legend(figure: "Figure", axes: "Axes") -> None:
    # Names are the user's text: set afterwards, so that "_" hides none and "$" starts no formula.
    lines = {str(line.get_label()): line for line in axes.get_lines()}
    legend = figure.legend(lines.values(), ["-"] * len(lines), loc="outside right upper")
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set(text=name if len(name) <= 30 else f"{name[:12]}…{name[-17:]}", parse_math=False)
