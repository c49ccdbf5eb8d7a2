"""A table's column of times: its unit, and how it goes on across midnight and steps."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection import Mask, Numbers
from bms_service.inspection.files import columns, dates, spelling
from bms_service.inspection.files.columns import UNITS, Column
from bms_service.inspection.files.dates import DAY_S, Dates
from bms_service.inspection.files.fields import Fields, mend
from bms_service.inspection.files.grid import Grid
from bms_service.inspection.files.header import CLOCK_PARTS, Header
from bms_service.inspection.files.options import Unclear
from bms_service.telemetry.times import MILLISECONDS_FROM, UNIX_FROM_S
from bms_service.telemetry.vocabulary import MISSING

SPREADSHEET_DAYS = (30_000, 70_000)  # The years 1982 to 2091, as spreadsheets count them.
SPREADSHEET_EPOCH_DAYS = 25_569
FIRST_UNIX_S = 9e8  # 1998. A smaller number with no unit is more likely an uptime.
MAX_PERIOD_S = 900.0  # The service takes any longer interval as a gap.
_UNIT = UNITS["time"]
_COMPACT = (
    (1.99e13, 2.1e13, "%Y%m%d%H%M%S"),
    (2.013e11, 2.1e11, "%Y%m%d%H%M"),
    (1e11, 6e11, "%y%m%d%H%M%S"),
)


class Timeline:
    """One column, read as seconds. `examples` are the table's first rows and some later ones."""

    def __init__(
        self,
        column: Column,
        header: Header,
        examples: Grid,
        fields: Fields,
        names: list[int],
        time_format: str | None,
        other_dates: Sequence[str],
    ) -> None:
        self.column, self._header, self._fields = column, header, fields
        self._format, self._is_compact = time_format, False
        self._group = examples.groups(names)
        self._parts = self._find_parts(examples)
        self.label = " and ".join(repr(header.names[n]) for n in self._parts) or column.label
        texts = self._texts(examples, np.arange(len(examples)))
        self.example = next(filter(None, texts), "")
        self._written = [
            text for text in texts if ":" in text or "/" in text or text[5:].count("-")
        ]
        self.dates = Dates([*self._written, *other_dates], time_format, header.format.month_first)
        self.how, self.warning = "", self.dates.warning()
        """How the unit was settled, which is empty if it has not been."""
        self.is_clock = False
        self.is_step_time = False
        self.origin_s = math.nan
        """The Unix time of its zero, if another column shows that."""
        self._wrap_s = self._shift_s = 0.0
        self._last_s = math.nan
        self._study(examples)

    @property
    def positions(self) -> list[int]:
        return self._parts or [self.column.position]

    @property
    def steps_s(self) -> Numbers:
        """Between the examples of each cell."""
        order = np.argsort(self._group, kind="stable")
        times_s = np.where(np.isinf(self.times_s), np.nan, self.times_s)
        steps_s = np.diff(times_s[order])[np.diff(self._group[order]) == 0]
        return np.compress(np.isfinite(steps_s), steps_s)

    @property
    def period_s(self) -> float:
        moved = np.abs(self.steps_s[self.steps_s != 0])
        return float(np.median(moved)) if len(moved) else 0.0

    @property
    def start_s(self) -> float:
        return float(next(iter(self.times_s[np.isfinite(self.times_s)]), math.nan))

    @property
    def is_descending(self) -> bool:
        moved = self.steps_s[self.steps_s != 0]
        return len(moved) > 2 and bool(np.mean(moved < 0) > 0.9)

    @property
    def setbacks(self) -> int:
        """How often it goes the wrong way, other than at midnight."""
        steps_s = -self.steps_s if self.is_descending else self.steps_s
        wrapped = steps_s < -0.9 * self._wrap_s if self._wrap_s else False
        return int(np.count_nonzero((steps_s < 0) & ~np.asarray(wrapped)))

    def read(self, grid: Grid) -> tuple[Numbers, Mask]:
        """The next rows' times, NaN where they are missing, and where their text is no time."""
        times_s, bad = self._parse(grid)
        if (self._wrap_s or self.is_step_time) and (known := np.isfinite(times_s)).any():
            times_s[known] = self._continued(times_s[known])
        return times_s, bad

    def later_dates(self, grids: Iterable[Grid]) -> list[str]:
        """A time from further on with another date, which may settle the order of day and month."""
        for grid in grids:
            later = Dates(self._texts(grid, np.arange(len(grid))[-1:]), None).examples
            if later.keys() - self.dates.examples.keys():
                return list(later.values())
        return []

    def settle_unit(self, examples: Grid, others: Iterable["Timeline"]) -> "Timeline":
        """Itself, with a unit, or another column that has one if the two do not agree."""
        for other in others:
            both = np.flatnonzero(np.isfinite(self.times_s) & np.isfinite(other.times_s))
            if not other.how or other.is_step_time or len(both) < 2:
                continue
            ours, theirs = (np.diff(line.times_s[both]) for line in (self, other))
            ahead = (ours * theirs >= 0) & (np.abs(theirs) <= 10 * max(other.period_s, 60))
            if not self.how and abs(theirs[ahead].sum()) >= 5 and (moved := ours[ahead].sum()):
                ratio = theirs[ahead].sum() / moved
                units = [u for u in _UNIT.values() if 0.8 < ratio / u.convert(1.0) < 1.25]
                if not units:
                    return other
                self._set_unit(examples, units[0].name, f"as {other.label} shows")
            if other.start_s > UNIX_FROM_S > self.start_s:
                self.origin_s = other.times_s[both[0]] - self.times_s[both[0]]
        if not self.how:
            self._guess_unit(examples)
        return self

    def _find_parts(self, examples: Grid) -> list[int]:
        """The columns that together hold the time, if there are several."""
        split = [self._header.positions(f"{part}s?")[:1] for part in CLOCK_PARTS]
        found = [position for positions in split for position in positions]
        if self.column.position in [*split[3], *split[4], *split[5]] and split[3] and split[4]:
            return found if all(split[:3]) else [*split[3], *split[4], *split[5]]
        clocks = examples.texts(self.column.position, slice(20))
        is_total = columns.matcher("<total_time>|<step_time>")(self.column.name)
        if is_total or not any(map(dates.clock_parts, clocks)):
            return []
        for position in self._header.positions("<date>"):
            if not any(re.search(":(?!00)|[1-9]\\d?:", t) for t in set(examples.texts(position))):
                return [position, self.column.position]
        return []

    def _texts(self, grid: Grid, rows: NDArray[np.intp]) -> list[str]:
        if self._is_compact:  # By the number, which a spreadsheet may have written with separators.
            return [str(number).removesuffix(".0") for number in self._numbers(grid)[rows].tolist()]
        if not self._parts:
            return grid.texts(self.column.position, rows)
        parts = zip(*(grid.texts(position, rows) for position in self._parts), strict=True)
        if self._parts[0] in self._header.positions("<date>"):
            return [f"{dates.date_of(date)} {clock}".strip() for date, clock in parts]
        if len(self._parts) > 3:
            return [f"{'-'.join(part[:3])} {':'.join(part[3:])}" for part in parts]
        return [":".join(part) for part in parts]

    def _study(self, examples: Grid) -> None:
        known, column = self._header.format, self.column
        clocks = [dates.clock_parts(text.strip('="')) for text in self._written]
        self.is_clock = not self._format and sum(map(bool, clocks)) > len(examples) / 2
        step_time = columns.matcher(f"<step_time>|{known.step_time or '<step_time>'}")
        self.times_s = self._parse(examples)[0]
        self.is_step_time = bool(step_time(column.name)) and not self.start_s > UNIX_FROM_S
        if self._format:
            self.how = f"as {self._format}"
        elif self.is_clock:
            self._study_clock(examples, max(clocks) == 2)
        elif not np.isfinite(self._numbers(examples)).sum() > np.isfinite(self.times_s).sum() / 2:
            self.how = "as dates and times"
        elif digits := _compact_format(self._numbers(examples)):
            self._format, self.how = digits, "as the digits of a date and time"
            self.dates, self._is_compact = Dates([], digits), True
            self.times_s = self._parse(examples)[0]
        elif column.unit:
            self.how = f"in {column.unit.name}"
        elif unit := _UNIT.get(columns.joined(spelling.split_unit(self.example)[1])):
            self.how = f"in {unit.name}"
        elif self.start_s > FIRST_UNIX_S:
            self.how = "as Unix time"
        if "time" in known.units and not column.unit and self._is_formats_own():
            self._set_unit(examples, known.units["time"], "as this format has it")
        if known.wraps_daily:
            self._wrap_s = DAY_S
        if self.is_descending:
            self._wrap_s, self.is_step_time = 0.0, False

    def _is_formats_own(self) -> bool:
        """A format's unit is that of its first time column, where that holds plain numbers."""
        known = [group[0].position for group in self._header.candidates["time"]]
        return known[:1] == [self.column.position] and self.how in ("", "as Unix time")

    def _study_clock(self, examples: Grid, has_two_parts: bool) -> None:
        self.how, self._wrap_s = "as hours, minutes and seconds", DAY_S
        if has_two_parts:
            header, unit = self.column.header.lower(), self.column.unit
            has_fraction = any(re.search("[.,]", text) for text in self._written)
            if has_fraction or re.search(r"m\w*:s", header) or unit in (_UNIT["s"], _UNIT["min"]):
                self.dates.minutes_first = True
            elif not (re.search(r"h\w*:m", header) or unit or self._parts):
                too_slow = self.period_s > MAX_PERIOD_S or np.nanmax(self.times_s) > DAY_S
                self.dates.minutes_first = bool(too_slow)
                taken, flag = ("minutes", "time_h") if too_slow else ("hours", "time_min")
                self.warning = (
                    f"Times such as {self.example!r} were read with the {taken} first. "
                    f"Otherwise add {self.column.flag(flag)}."
                )
            self.how = "as hours and minutes"
            if self.dates.minutes_first:
                self.how, self._wrap_s = "as minutes and seconds", 3600.0
                self.times_s = self._parse(examples)[0]

    def _guess_unit(self, examples: Grid) -> None:
        period, column = self.period_s, self.column
        values = self.times_s[np.isfinite(self.times_s)]
        unit, other = "s", "ms" if period >= 10 else "min" if period > 0.005 else "h"
        if len(values) > 3 and _are_within(values, *SPREADSHEET_DAYS) and 0 < period < 0.05:
            if period > 0.005:
                cause = f"the times in {column.label} could be a spreadsheet's day numbers."
                raise Unclear(cause, [column.flag("time_days"), column.flag("time_s")])
            unit, other = "days", "s"
            self._shift_s = -SPREADSHEET_EPOCH_DAYS * DAY_S
        elif period > MAX_PERIOD_S and period not in (1200, 1800, 3600, 7200, DAY_S):
            unit, other = ("ms", "s") if period <= 1e3 * MAX_PERIOD_S / 3 else ("us", "ms")
        self._set_unit(examples, unit, "which is assumed")
        self.warning = (
            f"{column.label} states no unit, and was read in {unit}: a sample every "
            f"{self.period_s:.4g} s. Otherwise give its unit, as in {column.flag(f'time_{other}')}."
        )
        if _are_clock_digits(values):
            self.warning = (
                f"{column.label} was read in {unit}, but may be the digits of a time of day. "
                "If so, add --time-format '%H%M%S'."
            )

    def _set_unit(self, examples: Grid, unit: str, why: str) -> None:
        self.column = self.column._replace(unit=_UNIT[unit])
        self.how = f"in {unit}, {why}"
        self.times_s = self._parse(examples)[0]

    def _numbers(self, grid: Grid) -> Numbers:
        if self._parts:
            return np.full(len(grid), np.nan)
        return self._fields.numbers(grid, self.column._replace(unit=None))[0]

    def _parse(self, grid: Grid) -> tuple[Numbers, Mask]:
        times_s = np.full(len(grid), np.nan)
        if not (self._format or self._parts):
            times_s = self._fields.plain(grid, self.column)
            if self._shift_s and not (self._wrap_s or self.is_step_time):
                times_s += self._shift_s
            grid.fill_times(self.column.position, times_s)
        odd = np.flatnonzero(np.isnan(times_s))
        times_s, bad = mend(times_s, odd, self._texts(grid, odd), self._seconds)
        for _ in ("ms", "us", "ns") if self.column.unit is None else ():
            times_s[times_s >= MILLISECONDS_FROM] /= 1e3
        times_s[np.abs(times_s) > 1e15] = np.inf
        return times_s, bad

    def _seconds(self, text: str) -> float:
        if text.lower() in MISSING:
            return math.nan
        if ":" not in text and not self._format:
            try:
                return self._fields.parse(text, self.column)
            except ValueError:
                pass
        return self.dates.seconds(text)

    def _continued(self, times_s: Numbers) -> Numbers:
        """Times that go on rising where the column starts again."""
        before_s = np.append(self._last_s, times_s[:-1])
        drops_s = before_s - times_s
        if self.is_step_time:
            lost_s = np.where(drops_s > 0, before_s, 0.0)
        else:
            # A smaller drop is a clock that was set, or summer time. Some clocks have 12 hours.
            wrap_s = self._wrap_s
            lost_s = np.where((drops_s > wrap_s / 12) & (before_s < wrap_s), wrap_s, 0.0)
            lost_s[(drops_s > 0.49 * DAY_S) & (drops_s < DAY_S / 2)] = DAY_S / 2
        shifts_s = self._shift_s + np.cumsum(lost_s)
        self._last_s, self._shift_s = times_s[-1], shifts_s[-1]
        times_s += shifts_s
        return times_s


def _are_within(values: Numbers, low: float, high: float) -> bool:
    return bool(np.mean((low < values) & (values < high)) > 0.9)


def _are_clock_digits(values: Numbers) -> bool:
    """Like 95959 and then 100000: the last digits never pass 59, and then jump by 40."""
    steps = np.diff(values)
    jumps = int(np.sum(steps == np.median(steps) + 40)) if len(steps) else 0
    return jumps > 1 and bool(np.all((values % 100 < 60) & (values // 100 % 100 < 60)))


def _compact_format(values: Numbers) -> str | None:
    """For 20260314102030 and its like, which as Unix milliseconds would be in 2612 or the 1970s."""
    values = values[np.isfinite(values)]
    for low, high, digits in _COMPACT:
        if len(values) and _are_within(values, low, high) and np.mean(values % 100 < 60) > 0.98:
            with contextlib.suppress(ValueError):
                Dates([], digits).seconds(f"{values[0]:.0f}")
                return digits
    return None
