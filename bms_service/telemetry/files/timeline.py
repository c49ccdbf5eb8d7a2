"""Which of a table's columns is its time, in which unit, and how it goes on across midnight."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.telemetry.files import columns, dates, spelling
from bms_service.telemetry.files.account import UNIX_FROM_S, Account
from bms_service.telemetry.files.columns import UNITS, Column
from bms_service.telemetry.files.dates import DAY_S, Dates
from bms_service.telemetry.files.fields import Fields, mend
from bms_service.telemetry.files.grid import Grid, Mask, Numbers
from bms_service.telemetry.files.header import CLOCK_PARTS, Header
from bms_service.telemetry.times import MILLISECONDS_FROM

SPREADSHEET_DAYS = (30_000, 70_000)  # The years 1982 to 2091, as spreadsheets count them.
SPREADSHEET_EPOCH_DAYS = 25_569
FIRST_UNIX_S = 9e8  # 1998. A smaller number with no unit is more likely an uptime.
MAX_PERIOD_S = 900.0  # The service takes any longer interval as a gap.
_UNIT = UNITS["time"]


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
        self._format = time_format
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
        self._digits = 0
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
        steps_s = np.diff(self.times_s[order])[np.diff(self._group[order]) == 0]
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
        is_total = re.fullmatch(f"{columns.TOTAL_TIME}|{columns.STEP_TIME}", self.column.name)
        if is_total or not any(map(dates.clock_parts, clocks)):
            return []
        for position in self._header.positions(columns.DATE):
            if not any(re.search(":(?!00)|[1-9]\\d?:", t) for t in set(examples.texts(position))):
                return [position, self.column.position]
        return []

    def _texts(self, grid: Grid, rows: NDArray[np.intp]) -> list[str]:
        if not self._parts:
            return grid.texts(self.column.position, rows)
        parts = zip(*(grid.texts(position, rows) for position in self._parts), strict=True)
        if re.fullmatch(columns.DATE, columns.joined(self._header.names[self._parts[0]])):
            return [f"{dates.date_of(date)} {clock}".strip() for date, clock in parts]
        if len(self._parts) > 3:
            return [f"{'-'.join(part[:3])} {':'.join(part[3:])}" for part in parts]
        return [":".join(part) for part in parts]

    def _study(self, examples: Grid) -> None:
        known, column = self._header.format, self.column
        clocks = [dates.clock_parts(text.strip('="')) for text in self._written]
        self.is_clock = not self._format and sum(map(bool, clocks)) > len(examples) / 2
        step_time = f"{columns.STEP_TIME}|{known.step_time or columns.STEP_TIME}"
        self.times_s = self._parse(examples)[0]
        self.is_step_time = bool(re.fullmatch(step_time, column.name)) and not (
            self.start_s > UNIX_FROM_S
        )
        if self._format:
            self.how = f"as {self._format}"
        elif self.is_clock:
            self._study_clock(examples, max(clocks) == 2)
        elif not np.isfinite(self._numbers(examples)).sum() > np.isfinite(self.times_s).sum() / 2:
            self.how = "as dates and times"
        elif digits := _compact_digits(self._numbers(examples)):
            self._digits, self.how = digits, "as the digits of a date and time"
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
                raise UserError(
                    f"the times in {column.label} could be a spreadsheet's day numbers. "
                    f"Say which with {column.flag('time_days')} or time_s."
                )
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
        if self._digits:
            times_s = _from_digits(self._numbers(grid), self._digits)
            return times_s, np.isnan(times_s) & grid.filled(self.column.position)
        times_s = np.full(len(grid), np.nan)
        if not (self._format or self._parts):
            times_s = self._fields.plain(grid, self.column)
            if self._shift_s and not (self._wrap_s or self.is_step_time):
                times_s += self._shift_s
            grid.fill_times(self.column.position, times_s)
        odd = np.flatnonzero(np.isnan(times_s))
        times_s, bad = mend(times_s, odd, self._texts(grid, odd), self._seconds)
        if self.column.unit is None:
            unix_to_seconds(times_s)
        times_s[np.abs(times_s) > 1e15] = np.inf
        return times_s, bad

    def _seconds(self, text: str) -> float:
        if text.lower() in spelling.MISSING:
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


def choose_timeline(
    header: Header,
    examples: Grid,
    fields: Fields,
    names: list[int],
    time_format: str | None,
    other_dates: Sequence[str],
) -> Timeline:
    """The most trusted column that can be read and does not go back more than the others."""
    known = [column for group in header.candidates["time"] for column in group]
    named = header.named.get("time", [])[:1]
    lines, errors = [], []
    for column in [*named, *(c for c in known if c.position not in [n.position for n in named])][
        :8
    ]:
        try:
            line = Timeline(column, header, examples, fields, names, time_format, other_dates)
            if time_format and not np.isfinite(line.times_s).any() and not _has_dates(line):
                line = Timeline(column, header, examples, fields, names, None, other_dates)
        except UserError as error:
            errors.append(error)
        else:
            lines.append(line)
        if named and not lines:
            break
    if not lines:
        raise errors[0]
    readable = [np.isfinite(line.times_s).sum() for line in lines]
    good = [line for line, n in zip(lines, readable, strict=True) if n and n >= max(readable) / 2]
    if errors and not any(line.period_s and not line.is_step_time for line in good):
        raise errors[0]
    if not good or (named and lines[0] not in good):
        if len(examples) < 3:
            return lines[0]
        raise UserError(
            f"cannot read the times in {lines[0].label}, such as {lines[0].example[:60]!r}. "
            + (f"Correct --time-format {time_format!r}" if time_format else _FORMAT_ADVICE)
            + ", or choose another column with --column time=HEADER."
        )
    chosen = lines[0] if named else min(good, key=lambda line: _faults(line, good))
    chosen = chosen.settle_unit(examples, (line for line in good if line is not chosen))
    if header.positions("step(index|id|no|number)?") and _restarts(chosen):
        chosen.is_step_time = True
    fields.check(chosen.column)
    return chosen


_FORMAT_ADVICE = "Give their form, as in --time-format '%d/%m/%Y %H:%M:%S'"


def _has_dates(line: Timeline) -> bool:
    """`--time-format` is not meant for a column of plain numbers or durations beside the dates."""
    return not (dates.clock_parts(line.example) or re.fullmatch(r"[\d.,eE+]{1,9}", line.example))


def _faults(line: Timeline, lines: list[Timeline]) -> tuple[bool, ...]:
    # A bare `Time` beside a total time is that of the step, even if the first step is long.
    is_bare = re.fullmatch(columns.TIME_OF_DAY, line.column.name) and line.start_s < UNIX_FROM_S
    has_total = any(re.fullmatch(columns.TOTAL_TIME, other.column.name) for other in lines)
    has_dates = line.is_clock and any(other.start_s > UNIX_FROM_S for other in lines)
    is_coarse = [np.mean(np.append(each.steps_s, 1) == 0) > 0.4 for each in (line, *lines)]
    return (
        not line.period_s,
        line.is_step_time,
        line.setbacks > min(other.setbacks for other in lines if other.period_s or other is line),
        bool(is_coarse[0] and not all(is_coarse[1:])),
        bool(is_bare and line.column.header != "time_s" and (has_total or has_dates)),
    )


def _restarts(line: Timeline) -> bool:
    """Each time that it goes back, it goes back to zero."""
    times_s = line.times_s[np.isfinite(line.times_s)]
    after_s = times_s[1:][np.diff(times_s) < 0]
    return bool(len(after_s) and not line.is_descending and np.median(after_s) <= 2 * line.period_s)


def describe(line: Timeline, account: Account) -> None:
    account.say("Time", f"{line.label} {line.how}{', added up over the steps' * line.is_step_time}")
    account.warn(line.warning)
    account.headers["time"] = line.column.header


def unix_to_seconds(times: Numbers) -> None:
    """In place, for Unix times in milliseconds, microseconds or nanoseconds."""
    for _ in range(3):
        if not (large := times >= MILLISECONDS_FROM).any():
            break
        times[large] /= 1e3


def _are_within(values: Numbers, low: float, high: float) -> bool:
    return bool(np.mean((low < values) & (values < high)) > 0.9)


def _are_clock_digits(values: Numbers) -> bool:
    """Like 95959 and then 100000: the last digits never pass 59, and then jump by 40."""
    steps = np.diff(values)
    jumps = int(np.sum(steps == np.median(steps) + 40)) if len(steps) else 0
    return jumps > 1 and bool(np.all((values % 100 < 60) & (values // 100 % 100 < 60)))


def _compact_digits(values: Numbers) -> int:
    """14 for 20260314102030, 12 with no seconds, -12 with no century, and else 0.

    As Unix milliseconds these would be the years 2612, 1976 and 1978.
    """
    values = values[np.isfinite(values)]
    for digits, low, high in ((14, 1.99e13, 2.1e13), (12, 2.013e11, 2.1e11), (-12, 1e11, 6e11)):
        is_near = len(values) and _are_within(values, low, high)
        if is_near and np.mean(np.isfinite(_from_digits(values, digits))) > 0.98:
            return digits
    return 0


def _from_digits(values: Numbers, digits: int) -> Numbers:
    with np.errstate(over="ignore"):
        values = {14: values, 12: 100 * values, -12: values + 2e13}[digits]
    valid = (values > 1.97e13) & (values < 2.2e13)
    whole = np.where(valid, values, 0).astype(np.int64)
    month, day, hour, minute, second = (whole // 100**n % 100 for n in (4, 3, 2, 1, 0))
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (hour < 24) & (minute < 60) & (second < 60)
    months = (12 * (whole // 100**5 - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    times_s = DAY_S * days + 3600 * hour + 60 * minute + second + (values - whole)
    return np.where(valid, times_s, np.nan)
