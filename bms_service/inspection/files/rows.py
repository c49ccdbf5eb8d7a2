"""Turn a table's rows into samples, and say why a row gives none."""

import logging
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection import Mask, Numbers
from bms_service.inspection.files import columns, sparse
from bms_service.inspection.files.batch import (
    CHARGING,
    DEFAULT_CELL,
    DEFAULT_PACK,
    DISCHARGING,
    FileBatch,
)
from bms_service.inspection.files.columns import Column
from bms_service.inspection.files.fields import Fields
from bms_service.inspection.files.grid import Grid
from bms_service.inspection.files.selection import Selection
from bms_service.inspection.files.timeline import Timeline
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Refused, Roster
from bms_service.telemetry.samples import SAMPLE, device_soc_flags
from bms_service.telemetry.vocabulary import direction_of

log = logging.getLogger(__name__)

REMARKS = list(b"#*~")


class Shape(NamedTuple):
    headers: int
    width: int
    """The most fields that a row may have."""
    is_descending: bool
    is_sparse: bool
    """Other sensors have rows of their own."""
    lead: str | None
    """If voltage and current have too, the one whose rows become the samples."""


class RowReader:
    def __init__(
        self,
        chosen: Selection,
        fields: Fields,
        clock: Timeline | float,
        shape: Shape,
        roster: Roster,
        rejections: Rejections,
    ) -> None:
        """`clock` is the period of a table that has no times."""
        self._chosen, self._fields, self._shape = chosen, fields, shape
        self._roster, self._rejections = roster, rejections
        self._timeline = clock if isinstance(clock, Timeline) else None
        self._period_s = 0.0 if isinstance(clock, Timeline) else clock
        self._periods = np.zeros(0)
        self._holders: dict[int, sparse.Holder] = {}
        self._warned: set[str] = set()

    def batch(self, grid: Grid) -> FileBatch:
        """The grid's samples. A wide table has one for each voltage column in each row."""
        chosen, line = self._chosen, self._timeline
        time_s, bad_time = (
            line.read(grid) if line else (np.zeros(len(grid)), np.zeros(len(grid), bool))
        )
        read = {c: self._fields.numbers(grid, c) for c in (*chosen.currents, *chosen.voltages)}
        temperature_c = self._optional(grid, chosen.temperature)
        wanted = self._wanted_rows(grid, read, bad_time)
        if self._shape.is_sparse and chosen.temperature:
            temperature_c = self._held(chosen.temperature, time_s, temperature_c)
        if self._shape.lead:
            read = {c: (self._held(c, time_s, values), bad) for c, (values, bad) in read.items()}

        self._drop_misshapen(grid, wanted)
        if line:
            self._drop_unread(grid, wanted, line.column, time_s, bad_time)
        for column in chosen.currents:
            self._drop_unread(grid, wanted, column, *read[column])
        current_a = self._current_a(read)

        samples = np.zeros((len(grid), len(chosen.voltages)), SAMPLE)
        samples["time_s"], samples["current_a"] = time_s[:, None], current_a[:, None]
        samples["temperature_c"] = temperature_c[:, None]
        if chosen.mode:
            samples["flags"] = _mode_flags(grid, chosen.mode)[:, None]
        if chosen.device_soc:
            samples["flags"] |= self._gauge_flags(grid, chosen.device_soc, time_s)[:, None]
        if chosen.currents[0].quantity == "power" or len(chosen.currents) > 1:
            self._drop_unread(
                grid, wanted, chosen.voltages[0], current_a, read[chosen.voltages[0]][1]
            )
        group, keep = grid.groups(chosen.names), np.empty(samples.shape, bool)
        for n, column in enumerate(chosen.voltages):
            usable = wanted.copy()
            self._drop_unread(grid, usable, column, *read[column], each=1)
            name = columns.cell_name(column.header) if len(chosen.voltages) > 1 else DEFAULT_CELL
            samples["voltage_v"][:, n] = read[column][0]
            samples["cell"][:, n] = cells = self._enrol(grid, group, usable, name)
            keep[:, n] = cells >= 0
        soc_ref = self._optional(grid, chosen.soc_ref) if chosen.soc_ref else None
        if self._shape.is_descending:
            samples, keep = samples[::-1], keep[::-1]
            soc_ref = None if soc_ref is None else soc_ref[::-1]
        kept = samples.ravel() if keep.all() else samples[keep]
        if not line:
            kept["time_s"] = self._count_periods(kept["cell"])
        kept["arrival_s"] = kept["time_s"]
        return FileBatch(kept, None if soc_ref is None else soc_ref[keep.nonzero()[0]])

    def _wanted_rows(
        self, grid: Grid, read: dict[Column, tuple[Numbers, Mask]], bad_time: Mask
    ) -> Mask:
        """All but remarks, repeats of the header, and the rows of other sensors."""
        voltage, current = self._chosen.voltages[0], self._chosen.currents[0]
        (voltage_v, bad_voltage), (current_a, bad_current) = read[voltage], read[current]
        blank_v, blank_a = np.isnan(voltage_v), np.isnan(current_a)
        wanted = np.ones(len(grid), bool)
        if (empty := blank_v & blank_a).any() or bad_time.any():
            wanted &= ~((empty | bad_time) & np.isin(grid.first_bytes(), REMARKS))
            rows = np.flatnonzero(bad_voltage & bad_current)
            texts = grid.texts(voltage.position, rows)
            wanted[rows] &= np.array([text != voltage.header for text in texts], bool)
        if self._shape.is_sparse:
            blank = {"voltage": blank_v, "current": blank_a, None: empty}[self._shape.lead]
            wanted &= ~blank | bad_voltage | bad_current | bad_time
        return wanted

    def _gauge_flags(self, grid: Grid, column: Column, time_s: Numbers) -> NDArray[np.uint32]:
        soc = self._fields.numbers(grid, column)[0]
        if self._shape.is_sparse:
            soc = self._held(column, time_s, soc)
        distinct, places = np.unique(soc, return_inverse=True)
        return np.array([*map(device_soc_flags, distinct.tolist())], np.uint32).take(places)

    def _held(self, column: Column, time_s: Numbers, values: Numbers) -> Numbers:
        return self._holders.setdefault(column.position, sparse.Holder(column)).fill(time_s, values)

    def _current_a(self, read: dict[Column, tuple[Numbers, Mask]]) -> Numbers:
        first, *others = (read[column][0] for column in self._chosen.currents)
        with np.errstate(all="ignore"):
            if others:
                return np.abs(first) - np.abs(others[0])
            if self._chosen.currents[0].quantity == "power":
                first = first / sum(read[column][0] for column in self._chosen.voltages)
        return first + 0.0  # Never a negative zero.

    def _drop_misshapen(self, grid: Grid, wanted: Mask) -> None:
        if (wide := wanted & (grid.rows["filled"] > self._shape.width)).any():
            cause = f"{grid.rows['filled'][wide.argmax()]} fields for {self._shape.width} headers"
            self._skip("malformed", grid, wide, cause)
            wanted &= ~wide
        if wanted[-1] and grid.is_cut_short(self._shape.headers):
            self._skip("malformed", grid, np.arange(len(grid)) == len(grid) - 1, "the file ends")
            wanted[-1] = False

    def _drop_unread(
        self, grid: Grid, wanted: Mask, column: Column, values: Numbers, bad: Mask, each: int = 0
    ) -> None:
        """Count the rows that this column spoils, and take them out of `wanted`."""
        if not (lost := wanted & (bad | ~np.isfinite(values))).any():
            return
        kind = "time" if column.quantity == "time" else "number"
        for reason, rows, cause in (
            ("malformed", lost & bad, f"{column.label} is no {kind}"),
            ("non_finite", lost & ~bad, f"{column.label} is missing or infinite"),
        ):
            self._skip(reason, grid, rows, cause, each)
        wanted &= ~lost

    def _optional(self, grid: Grid, column: Column | None) -> Numbers:
        if not column:
            return np.full(len(grid), np.nan)
        values, bad = self._fields.numbers(grid, column)
        if bad.any():
            row = int(bad.argmax())
            if grid.texts(column.position, slice(row, row + 1)) != [column.header]:
                warning = f"{column.label} is unknown in rows such as {grid.describe(row)!r}"
                self._warn_once(column.quantity, warning)
        values[np.isinf(values)] = np.nan
        return values

    def _enrol(
        self, grid: Grid, group: NDArray[np.intp], usable: Mask, default_cell: str
    ) -> NDArray[np.int32]:
        """Each usable row's cell number, and -1 for the others."""
        chosen, rows = self._chosen, np.flatnonzero(usable)
        first = rows[:1]
        if chosen.names:
            first = np.full(len(grid), len(grid))
            first[group[rows[::-1]]] = rows[::-1]
            first = np.sort(first[first < len(grid)])
        packs, cells = [DEFAULT_PACK] * len(first), [default_cell] * len(first)
        if chosen.pack:
            packs = grid.texts(chosen.pack.position, first)
        if chosen.cell and len(chosen.voltages) == 1:
            cells = grid.texts(chosen.cell.position, first)
        if not "".join(packs + cells).isascii() and not grid.is_utf8():
            self._warn_once("names", "the file is not UTF-8, so names are read as Windows-1252")
        numbers = np.full(len(grid) if chosen.names else 1, -1, np.int32)
        counts = None
        for row, pack, cell in zip(first.tolist(), packs, cells, strict=True):
            try:
                numbers[group[row]] = self._roster.enrol(_name(pack), _name(cell))
            except Refused as refused:
                counts = np.bincount(group[rows]) if counts is None else counts
                example = f"{str(refused).partition(':')[0]}, in {grid.describe(row)}"
                self._rejections.add(refused.reason, example, int(counts[group[row]]))
        return np.where(usable, numbers[group] if chosen.names else numbers[0], -1)

    def _count_periods(self, cells: NDArray[np.int32]) -> Numbers:
        """Times for a table that has none: each cell's rows are one period apart."""
        self._periods = np.pad(self._periods, (0, len(self._roster) - len(self._periods)))
        by_cell = np.argsort(cells, kind="stable")
        earlier = np.empty(len(cells))
        earlier[by_cell] = np.arange(len(cells)) - np.searchsorted(cells[by_cell], cells[by_cell])
        times_s: Numbers = (self._periods[cells] + earlier) * self._period_s
        self._periods += np.bincount(cells, minlength=len(self._periods))
        return times_s

    def _warn_once(self, subject: str, warning: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("%s", warning)

    def _skip(self, reason: str, grid: Grid, rows: Mask, cause: str, each: int = 0) -> None:
        """A row counts once for each of its cells, unless `each` is given."""
        if rows.any():
            count = int(rows.sum()) * (each or len(self._chosen.voltages))
            self._rejections.add(reason, f"{cause} in {grid.describe(int(rows.argmax()))}", count)


def _mode_flags(grid: Grid, column: Column) -> NDArray[np.uint32]:
    group = grid.groups([column.position])
    examples = np.zeros(group.max() + 1, np.intp)
    examples[group] = np.arange(len(group))
    directions = np.array(
        [direction_of(text) or 0 for text in grid.texts(column.position, examples)]
    )
    return np.array([0, DISCHARGING, CHARGING], np.uint32).take(directions[group])


def _name(text: str) -> str:
    return unicodedata.normalize("NFC", text)
