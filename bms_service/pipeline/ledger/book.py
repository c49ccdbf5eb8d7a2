"""One pack's page of the ledger: what is made of its meter at each period and each full charge."""

import math
import struct
from typing import NamedTuple

from bms_service.jit import Record
from bms_service.pipeline.ledger.meter import (
    EXTREMES,
    NOW,
    PERIOD_S,
    SIGNS,
    TEST,
    PackMeter,
    mark_top,
)
from bms_service.pipeline.ledger.nights import Night, Nights
from bms_service.pipeline.ledger.track_record import Point, Top, TrackRecord
from bms_service.pipeline.results import FAULT
from bms_service.pipeline.state.pool import Pool
from bms_service.telemetry.roster import Roster

STILL_FULL_SOC = 0.99  # A battery on float has one full charge, which lasts.
DRIFT_RATIO = 0.03  # A count this far from a battery that is still full is the sensor's error.
TOPPING_S = 6 * 3600.0  # By then a charge has ended, even if nothing has been drawn.
DEVICE_HOLDS_S = 3600.0
KEPT_TESTS = 200
"""The first half of them and the last."""
MOST_UNSEEN, MOST_CHARGED, MOST_DEEPER = 0.02, 0.1, 0.1
"""A test has lost little of its time, took little charge, and ended near its deepest point."""


class CapacityTest(NamedTuple):
    """A discharge from full to a cell's cut-off, as the sensor read it."""

    time_s: float
    charge_ah: float
    energy_wh: float
    current_a: float
    temperature_c: float
    cell: str
    voltage_v: float


class Extreme(NamedTuple):
    value: float
    time_s: float
    """To within a period."""
    cell: str


class Mark(NamedTuple):
    """How the pack stood at the start of the period under way."""

    count_ah: float = 0.0
    soc: float = math.nan
    capacity_ah: float = math.nan


class Closing(NamedTuple):
    """A count that has reached a full charge, and waits for the top of it."""

    start_s: float
    start_ah: float
    full_s: float


class Dials(NamedTuple):
    """The fields that the meter starts with, and its run. Every summary reads them."""

    time_s: float
    count_ah: float
    top_s: float
    device_soc: float
    device_time_s: float
    drawn_ah: float
    offset_ah: float

    @property
    def recent_device_soc(self) -> float:
        recent = abs(self.time_s - self.device_time_s) <= DEVICE_HOLDS_S
        return self.device_soc if recent else math.nan


_DIALS = struct.Struct(f"={len(Dials._fields)}d")  # Far quicker than a record's fields.


class Book:
    def __init__(self, meters: Pool, row: int, roster: Roster) -> None:
        self.row = row
        self.nights, self.record = Nights(), TrackRecord([], [])
        self.tests: list[CapacityTest] = []
        self.extremes: dict[str, Extreme] = {}
        self.mark = Mark()
        self.closing: Closing | None = None
        self.last_full_s = math.nan
        self.faulted = False
        """A sensor has been at fault in this period."""
        self.overdue = False
        self._meters, self._roster = meters, roster
        self._night: tuple[Night | None] | None = None

    @property
    def meter(self) -> Record:
        return self._meters.rows[self.row]

    def full_charge(self) -> None:
        meter = self.meter
        if not meter["at_top"]:
            self._close_count()
            self.tests = self.all_tests()
            run = meter["runs"][NOW]
            whole = run["gap_s"] <= max(PERIOD_S, 0.02 * (meter["time_s"] - meter["top_s"]))
            if whole and not run["faulted"]:
                values = meter["top_s"], meter["top_count_ah"], meter["time_s"]
                self.closing = Closing(*map(float, values))
        mark_top(meter)

    def fault(self, alarm: str = "") -> None:
        meter = self.meter
        self.faulted = meter["runs"][NOW]["faulted"] = True
        if alarm == "cell_tap" and meter["time_s"] - meter["runs"][TEST]["time_s"] < PERIOD_S:
            meter["runs"][TEST]["faulted"] = True  # Its cut-off was a loose wire.

    def end_period(self, summary: Record, offset_a: float) -> None:
        meter, soc = self.meter, float(summary["soc"])
        time_s, count_ah = float(meter["time_s"]), float(meter["count_ah"])
        if summary["status"] == FAULT:
            self.fault()
        missed = self.faulted or meter["gap_s"] > PERIOD_S / 2 or math.isnan(self.mark.soc)
        self.nights.add(time_s, math.nan if missed else count_ah - self.mark.count_ah)
        self.mark, self._night = Mark(count_ah, soc, float(summary["usable_ah"])), None
        self.extremes = self.all_extremes()

        if meter["at_top"] and soc >= STILL_FULL_SOC:
            self.last_full_s, meter["since_full_s"] = time_s, 0.0
            if meter["runs"][NOW]["drawn_ah"] > DRIFT_RATIO * meter["rated_ah"]:
                mark_top(meter)
        if not math.isnan(meter["top_s"]):
            self.record.note(Point(time_s, count_ah, soc, self.dials().recent_device_soc))
        if not (self.closing and meter["at_top"] and time_s < self.closing.full_s + TOPPING_S):
            self._close_count()

        self.faulted = bool(summary["status"] == FAULT)
        meter["extremes"], meter["gap_s"] = math.nan, 0.0
        meter["offset_a"] = offset_a
        meter["due_s"] = (time_s // PERIOD_S + 1) * PERIOD_S

    def night(self) -> Night | None:
        if self._night is None:
            self._night = (self.nights.forecast(self.mark.soc, self.mark.capacity_ah),)
        return self._night[0]

    def dials(self) -> Dials:
        rows: Record = self._meters.rows
        return Dials._make(_DIALS.unpack_from(rows, self.row * PackMeter.dtype.itemsize))

    def all_tests(self) -> list[CapacityTest]:
        """With the one that the run under way has made, if it has."""
        meter = self.meter
        run = meter["runs"][TEST]
        if meter["test_cell"] < 0 or run["faulted"] or not run["loaded_s"]:
            return self.tests
        drawn_ah, loaded_s = float(run["drawn_ah"]), float(run["loaded_s"])
        if (
            run["unseen_s"] > MOST_UNSEEN * loaded_s
            or run["charged_ah"] > MOST_CHARGED * drawn_ah
            or meter["deepest_ah"] > (1 + MOST_DEEPER) * drawn_ah
        ):
            return self.tests
        test = CapacityTest(
            float(run["time_s"]),
            drawn_ah,
            float(run["drawn_wh"]),
            3600 * (drawn_ah + float(run["charged_ah"])) / loaded_s,
            float(run["degree_s"] / run["probed_s"]) if run["probed_s"] else math.nan,
            self._roster.names[meter["test_cell"]][1],
            float(meter["test_v"]),
        )
        tests = [*self.tests, test]
        del tests[KEPT_TESTS // 2 : -KEPT_TESTS // 2]
        return tests

    def all_extremes(self) -> dict[str, Extreme]:
        """With those of the period under way. A sensor at fault sets none."""
        extremes, meter = dict(self.extremes), self.meter
        found = zip(meter["extremes"].tolist(), meter["extreme_cells"].tolist(), strict=True)
        for name, sign, (signed, cell) in zip(EXTREMES, SIGNS, found, strict=True):
            record = sign * extremes[name].value if name in extremes else -math.inf
            if signed > record and not self.faulted:
                time_s = float(meter["time_s"])
                extremes[name] = Extreme(sign * signed, time_s, self._roster.names[cell][1])
        return extremes

    def _close_count(self) -> None:
        closing, self.closing, meter = self.closing, None, self.meter
        top = Top(float(meter["top_s"]), float(meter["top_count_ah"]))
        if closing:
            start = Top(closing.start_s, closing.start_ah)
            self.record.close(start, top, self.mark.capacity_ah)
        if self.record.points and self.record.points[0].time_s <= top.time_s:
            self.record.drop_points(top.time_s)
