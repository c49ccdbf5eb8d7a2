"""The picture that `bms replay --plot` draws: SoC, its error, voltage, current and health."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.pipeline.results import Estimates
from bms_service.telemetry.roster import Roster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bms_service.pipeline.core import Pipeline

MAX_CELLS = 16  # More lines than this cannot be told apart.
MAX_BUCKETS = 4096  # A few for each column of pixels.
FORMATS = (".png", ".svg", ".pdf")

_GAP_FACTOR = 30  # A line breaks where time jumps by this many usual intervals.
_TIME_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_ESTIMATED = ("time_s", "soc", "soc_low", "soc_high", "voltage_v", "current_a",
              "soh", "soh_low", "soh_high")  # fmt: skip
_COLUMNS = (*_ESTIMATED, "soc_ref", "error", "error_low", "error_high")


class Trace:
    """One cell's history as the least and greatest values of equal runs of samples.

    Runs double in length when there are too many, so memory is bounded and no spike is lost.
    """

    def __init__(self) -> None:
        self.samples = 0
        self._run = 1
        self._starts: NDArray[np.intp] = np.empty(0, np.intp)
        self._least = self._greatest = np.empty((len(_COLUMNS), 0))

    def add(self, columns: NDArray[np.float64]) -> None:
        count = columns.shape[1]
        starts = np.concatenate([self._starts, self.samples + np.arange(count)])
        self.samples += count
        while self.samples > self._run * MAX_BUCKETS:
            self._run *= 2
        first = np.flatnonzero(np.diff(starts // self._run, prepend=-1))
        self._starts = starts[first]
        self._least = np.fmin.reduceat(np.hstack([self._least, columns]), first, axis=1)
        self._greatest = np.fmax.reduceat(np.hstack([self._greatest, columns]), first, axis=1)

    def least(self, name: str) -> NDArray[np.float64]:
        return np.asarray(self._least[_COLUMNS.index(name)])

    def greatest(self, name: str) -> NDArray[np.float64]:
        return np.asarray(self._greatest[_COLUMNS.index(name)])

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self.least(name)).any())


class ReplayPlot:
    """Collects estimates batch by batch, and draws the first `MAX_CELLS` cells that it sees."""

    def __init__(self) -> None:
        self.traces: dict[int, Trace] = {}

    def watch(self, pipeline: "Pipeline") -> None:
        self._pipeline = pipeline

    def add(self, estimates: Estimates, soc_ref: NDArray[np.float64] | None = None) -> None:
        """Take a batch. `soc_ref` has one value for each estimate, NaN where there is none."""
        cells = estimates["cell"]
        if len(self.traces) < MAX_CELLS:
            for cell in np.unique(cells).tolist():
                if cell not in self.traces and len(self.traces) < MAX_CELLS:
                    self.traces[cell] = Trace()
        for cell, trace in self.traces.items():
            rows = np.flatnonzero(cells == cell)
            if len(rows):
                values = {name: estimates[name][rows] for name in _ESTIMATED}
                reference = np.full(len(rows), np.nan) if soc_ref is None else soc_ref[rows]
                errors = [values[name] - reference for name in ("soc", "soc_low", "soc_high")]
                trace.add(np.array([*values.values(), reference, *errors]))

    def save(self, path: Path, roster: Roster) -> None:
        """Write the picture whole or not at all, in the format that the file's name gives."""
        check_plot_path(path)
        picture = io.BytesIO()
        self.draw(roster).savefig(picture, format=path.suffix[1:].lower(), dpi=120)
        partial = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            partial.write_bytes(picture.getvalue())
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise UserError(f"cannot write {path}: {error.strerror}") from None

    def draw(self, roster: Roster) -> "Figure":
        from matplotlib import colormaps
        from matplotlib.figure import Figure

        traces = list(self.traces.values())
        if not traces:
            raise UserError("no sample was accepted, so there is nothing to plot: try `bms check`")
        labels = {"soc": "SoC (%)", "error": "SoC error (points)", "voltage_v": "Voltage (V)",
                  "current_a": "Discharge current (A)", "soh": "SoH (%)"}  # fmt: skip
        if not any(trace.has("error") for trace in traces):
            del labels["error"]
        figure = Figure(figsize=(11, 2 * len(labels) + 1.5), layout="constrained")
        heights = [1.8 if name == "soc" else 1 for name in labels]
        rows = figure.subplots(len(labels), sharex=True, height_ratios=heights)
        panels = dict(zip(labels, rows, strict=True))
        for name, axes in panels.items():
            axes.set_ylabel(labels[name])
            axes.grid(alpha=0.3)
            axes.ticklabel_format(useOffset=False)

        start_s = min(trace.least("time_s").min() for trace in traces)
        span_s = max(trace.greatest("time_s").max() for trace in traces) - start_s
        unit, unit_s = next((u for u in _TIME_UNITS if span_s >= 3 * u[1]), _TIME_UNITS[-1])
        panels["soh"].set_xlabel(f"Time from the first sample ({unit})")
        palette = colormaps["tab10" if len(traces) <= 10 else "tab20"]
        for number, (cell, trace) in enumerate(self.traces.items()):
            pen = _Pen(trace, start_s, unit_s, palette(number))
            for name, axes in panels.items():
                pen.draw(axes, name, label="/".join(roster.names[cell]))

        if "error" in panels:
            _frame_errors(panels["error"], traces)
        if not any(trace.has("soh") for trace in traces):
            health = panels["soh"]
            health.set_yticks([])
            health.text(0.5, 0.5, "No evidence of health in this log", ha="center", va="center",
                        color="grey", transform=health.transAxes)  # fmt: skip
        shown = f", first {len(traces)} of {len(roster)} cells" if len(roster) > MAX_CELLS else ""
        figure.suptitle(f"Estimates with their 95 % intervals{shown}")
        _legend(figure, panels["soc"])
        return figure


def check_plot_path(path: Path) -> None:
    """Refuse a path that cannot take a picture. Call it before a long replay, too."""
    if path.suffix.lower() not in FORMATS:
        raise UserError(f"cannot plot to {path}: end its name in {', '.join(FORMATS)}")
    if not path.parent.is_dir():
        raise UserError(f"cannot plot to {path}: make the folder {path.parent} first")


class _Pen:
    """Draws one trace, lifting across gaps and steps of the clock."""

    def __init__(self, trace: Trace, start_s: float, unit_s: float, colour: object) -> None:
        self.trace, self.colour = trace, colour
        first_s, last_s = trace.least("time_s"), trace.greatest("time_s")
        usual_s = np.median(np.abs(np.diff(first_s))) if len(first_s) > 1 else 0.0
        last_s = np.where(last_s - first_s > _GAP_FACTOR * usual_s, first_s, last_s)
        jumps_s = first_s[1:] - last_s[:-1]
        self.lifts = 2 * (np.flatnonzero((jumps_s < 0) | (jumps_s > _GAP_FACTOR * usual_s)) + 1)
        self.time = (self._stroke(first_s, last_s) - start_s) / unit_s

    def _stroke(self, first: NDArray[np.float64], last: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.insert(np.column_stack([first, last]).ravel(), self.lifts, np.nan)

    def _line(self, name: str) -> NDArray[np.float64]:
        return self._stroke(self.trace.greatest(name), self.trace.least(name))

    def draw(self, axes: "Axes", name: str, label: str) -> None:
        banded = f"{name}_low" in _COLUMNS
        marker = "." if self.trace.samples < 50 else ""
        axes.plot(self.time, self._line(name) * (100 if banded else 1), color=self.colour,
                  linewidth=1.2 if banded else 0.6, marker=marker, label=label)  # fmt: skip
        if banded:
            low, high = self.trace.least(f"{name}_low"), self.trace.greatest(f"{name}_high")
            band = 100 * self._stroke(low, low), 100 * self._stroke(high, high)
            axes.fill_between(self.time, *band, color=self.colour, alpha=0.2, linewidth=0)
        if name == "soc" and self.trace.has("soc_ref"):
            axes.plot(self.time, 100 * self._line("soc_ref"), "k--", linewidth=0.8,
                      label="reference")  # fmt: skip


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
