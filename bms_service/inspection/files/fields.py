"""A table's columns as numbers, each with its own decimal mark and unit."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.inspection import Mask, Numbers
from bms_service.inspection.files import columns, spelling
from bms_service.inspection.files.columns import UNITS, Column
from bms_service.inspection.files.grid import Grid


class Fields:
    """Each column's decimal mark is the one that it proves, else the one that the rest do."""

    def __init__(self, examples: Grid, numeric: Sequence[Column], delimiter: str) -> None:
        texts = {
            position: {spelling.split_unit(text)[0] for text in set(examples.texts(position))}
            for position in {column.position for column in numeric}
        }
        proved = {position: spelling.decimal_marks(found) for position, found in texts.items()}
        unclear = {position: spelling.unclear_marks(found) for position, found in texts.items()}
        for quantity, position, _, unit in numeric:
            if quantity == "voltage" and unclear[position] and not proved[position]:
                # No battery has thousands of volts, nor just a few millivolts.
                in_volts = unit is None or unit.per == 1
                marks = set(unclear[position])
                proved[position] = marks if in_volts else {*".,"} - marks
        anywhere = set().union(*proved.values())
        self.marks: dict[int, str] = {}
        self._unclear: dict[int, str] = {}
        for position, found in texts.items():
            choices = proved[position] or anywhere or {"."}
            if unclear[position] and not proved[position] and len(anywhere) != 1:
                mark, example = next(iter(unclear[position].items()))
                if mark + delimiter not in (".,", ",;"):
                    self._unclear[position] = example
                choices = {mark}
            self.marks[position] = max(sorted(choices, reverse=True), key="".join(found).count)

    def check(self, column: Column) -> None:
        if example := self._unclear.get(column.position):
            raise UserError(
                f"{example!r} in {column.label} could hold decimals or thousands. "
                "Save the file with one decimal mark and no thousands separators."
            )

    def plain(self, grid: Grid, column: Column) -> Numbers:
        """The numbers that compiled code has read, in our unit. NaN for the other fields."""
        if self.marks[column.position] == grid.mark:
            return column.convert(grid.numbers(column.position))
        return np.full(len(grid), np.nan)

    def parse(self, text: str, column: Column) -> float:
        """A unit after the number overrides the column's, as dashboards change it by the row."""
        number, word = spelling.split_unit(text)
        mark = self.marks[column.position]
        if unit := UNITS[column.quantity].get(columns.joined(word)):
            return unit.convert(spelling.parse_number(number, mark))
        return column.convert(spelling.parse_number(text, mark))

    def numbers(self, grid: Grid, column: Column) -> tuple[Numbers, Mask]:
        """The column in our unit, NaN where it is missing, and where its text is no number."""
        values = self.plain(grid, column)
        if not (unread := np.isnan(values)).any():
            return values, unread
        odd = np.flatnonzero(unread & grid.filled(column.position))
        texts = grid.texts(column.position, odd)
        return mend(values, odd, texts, lambda text: self.parse(text, column))


def mend(
    values: Numbers, rows: NDArray[np.intp], texts: list[str], parse: Callable[[str], float]
) -> tuple[Numbers, Mask]:
    """Read the given rows the slow way, and mark those that cannot be read."""
    bad = np.zeros(len(values), bool)
    known: dict[str, float | None] = {}
    for text in dict.fromkeys(texts):
        try:
            known[text] = parse(text)
        except UserError:
            raise
        except (ValueError, OverflowError):
            known[text] = None
    found = [known[text] for text in texts]
    bad[rows] = [value is None for value in found]
    values[rows] = [math.nan if value is None else value for value in found]
    return values, bad
