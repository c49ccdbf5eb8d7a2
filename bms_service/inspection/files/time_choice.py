"""Choose a table's time among the columns that could be it."""

import re
from collections.abc import Sequence

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files import columns, dates
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.fields import Fields
from bms_service.inspection.files.grid import Grid
from bms_service.inspection.files.header import Header
from bms_service.inspection.files.timeline import Timeline
from bms_service.telemetry.times import UNIX_FROM_S

MAX_CANDIDATES = 8
_FORMAT_ADVICE = "Give their form, as in --time-format '%d/%m/%Y %H:%M:%S'"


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
    others = [column for column in known if all(column.position != n.position for n in named)]
    for column in [*named, *others][:MAX_CANDIDATES]:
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
    if header.positions("<step>") and _restarts(chosen):
        chosen.is_step_time = True
    fields.check(chosen.column)
    return chosen


def _has_dates(line: Timeline) -> bool:
    """`--time-format` is not meant for a column of plain numbers or durations beside the dates."""
    return not (dates.clock_parts(line.example) or re.fullmatch(r"[\d.,eE+]{1,9}", line.example))


def _faults(line: Timeline, lines: list[Timeline]) -> tuple[bool, ...]:
    # A bare `Time` beside a total time is that of the step, even if the first step is long.
    is_bare = columns.matcher("<time_of_day>")(line.column.name) and line.start_s < UNIX_FROM_S
    has_total = any(columns.matcher("<total_time>")(other.column.name) for other in lines)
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
