"""The demo's table: redrawn in place on a terminal, and printed now and then otherwise."""

import functools
import logging
import math
import sys
import time

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from bms_service.pipeline.alarms.table import alarm_names
from bms_service.runtime.daemon.demo import HEAD_START_DAYS, PACK, SPEED, Moment
from bms_service.simulation import demo_pack

REDRAW_S = 0.2
REPRINT_S = 10.0
PLUS_MINUS = "±" if sys.stdout.encoding.lower().startswith("utf") else "+/-"


class DemoView:
    def __init__(self, duration_s: float) -> None:
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False)
        self._duration_s = duration_s
        self._due_s = 0.0
        self._started = False
        self._unshown: Moment | None = None

    def show(self, moment: Moment) -> None:
        if not self._started:
            self._start(moment)
        self._unshown = moment
        if time.monotonic() >= self._due_s:
            self._draw()

    def close(self) -> None:
        self._draw()
        self._live.stop()

    def _start(self, moment: Moment) -> None:
        self._started = True
        ending = f"It stops after {self._duration_s:g} s."
        self._console.print(
            f"{len(demo_pack.HEALTH)} simulated {demo_pack.CHEMISTRY} cells in series, rated "
            f"{demo_pack.RATED_AH:g} Ah, in a solar home. After {HEAD_START_DAYS} quick days it "
            f"runs at {SPEED // 60} minutes a second. One cell is weak, and the current sensor is "
            "biased. The service is told only the chemistry and the rating. "
            f"{ending if math.isfinite(self._duration_s) else 'Ctrl-C stops it.'}\n"
        )
        if self._console.is_interactive:
            # The report shows the alarms, and log lines would tear it.
            logging.getLogger("bms_service").setLevel(logging.ERROR)
            self._live.start()

    def _draw(self) -> None:
        moment, self._unshown = self._unshown, None
        if moment and self._live.is_started:
            self._live.update(_report(moment), refresh=True)
            self._due_s = time.monotonic() + REDRAW_S
        elif moment:
            self._console.print(_report(moment), "")
            self._due_s = time.monotonic() + REPRINT_S


_true_soh = functools.cache(demo_pack.true_soh)


def _report(moment: Moment) -> Group:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("\nCell")
    for quantity in ("SoC, %", "Capacity, Ah", "SoH, %"):
        table.add_column(f"{quantity}\nestimate", justify="right", no_wrap=True)
        table.add_column("\ntrue", justify="right", style="cyan", no_wrap=True)
    for k, (cell, truth) in enumerate(zip(moment.estimates, moment.truth, strict=True)):
        table.add_row(
            str(k + 1),
            _percent(cell["soc"], cell["soc_low"], cell["soc_high"]),
            f"{100 * truth['soc'].clip(0, 1):5.1f}",
            _number(cell["capacity_ah"], ".2f"),
            f"{demo_pack.RATED_AH * demo_pack.HEALTH[k]:.2f}",
            _percent(cell["soh"], cell["soh_low"], cell["soh_high"]),
            f"{100 * _true_soh()[k]:5.1f}",
        )
    current_a = moment.truth["current_a"][0]
    flow = f"{'charging' if current_a < 0 else 'discharging'} at {abs(current_a):.1f} A"
    offset_ma = _number(1000 * moment.estimates["current_offset_a"].mean(), ".0f")
    alarms = [
        f"cell {k + 1} has {', '.join(alarm_names(mask))}"
        for k, mask in enumerate(moment.estimates["alarms"].tolist())
        if mask
    ]
    pack, day = moment.summary, int(moment.simulated_s // demo_pack.DAY_S) + 1
    lowest, low, high, ours, theirs = (
        _number(100 * pack[field], ".1f" if "error" in field else ".0f")
        for field in (
            "lowest_soc",
            "lowest_soc_low",
            "lowest_soc_high",
            "soc_error",
            "device_soc_error",
        )
    )
    return Group(
        Text(f"Day {day}, {_clock(pack['time_s'])}, {flow if current_a else 'at rest'}", "bold"),
        table,
        Text(f"Alarms: {'; '.join(alarms) or 'none'}", "yellow" if alarms else ""),
        Text(
            f"Lowest SoC in 16 hours, %: {lowest} ({low} to {high}) "
            f"at {_clock(pack['lowest_soc_time_s'])}\n"
            f"Track record, points off: the service {ours}, the BMS's own gauge {theirs}\n"
            f"Sensor offset, mA: estimate {offset_ma}, "
            f"true {1000 * demo_pack.SENSOR.current_offset_a:.0f}\n"
            f"{PLUS_MINUS} spans the 95 % interval. A dash is not known yet."
        ),
        Text(f"Status page: http://{moment.http}/", "bold"),
        Text(f"Health report: http://{moment.http}/page/report?name={PACK}", "bold"),
    )


def _clock(time_s: float) -> str:
    return time.strftime("%H:%M", time.localtime(time_s)) if math.isfinite(time_s) else "-"


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def _percent(value: float, low: float, high: float) -> str:
    if not math.isfinite(value):
        return "-".rjust(11)
    return f"{100 * value:5.1f} {PLUS_MINUS}{100 * max(high - value, value - low):4.1f}"
