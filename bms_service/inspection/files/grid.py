"""One block of a table, as columns of numbers and texts."""

import copy
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection import Mask, Numbers
from bms_service.inspection.files.scan import FIELD, NEWLINE, ROW, mix_in, scan
from bms_service.inspection.files.scan_times import scan_times
from bms_service.inspection.files.text import as_text


class Grid:
    """The fields at the given positions, for each row that is not empty."""

    def __init__(
        self, block: bytes, first_line: int, delimiter: str, mark: str, positions: list[int]
    ) -> None:
        self._block = block
        self._first_line = first_line
        self.mark = mark
        used = sorted(set(positions))
        self._slots = np.full(used[-1] + 1, -1)
        self._slots[used] = range(len(used))
        self._text = np.frombuffer(block, np.uint8)
        self.lines = int(np.count_nonzero(self._text == NEWLINE))
        rows = np.zeros(self.lines + 1, ROW)
        fields = np.zeros((len(used), self.lines + 1), FIELD)
        count = scan(self._text, ord(delimiter), ord(mark), self._slots, rows, fields)
        self.rows, self._fields = rows[:count], fields[:, :count]

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: Mask | NDArray[np.intp]) -> Self:
        part = copy.copy(self)
        part.rows, part._fields = self.rows[rows], np.ascontiguousarray(self._fields[:, rows])
        return part

    def first_bytes(self) -> NDArray[np.uint8]:
        return self._text.take(self.rows["start"])

    def filled(self, position: int) -> Mask:
        return self._column(position)["stop"] > 0

    def numbers(self, position: int) -> Numbers:
        """NaN where a field is not a plain number with this grid's decimal mark."""
        return np.array(self._column(position)["number"])

    def fill_times(self, position: int, times_s: Numbers) -> None:
        """Replace each NaN whose field is an ISO 8601 time of the usual form."""
        if np.isnan(times_s).any():
            scan_times(self._text, self._column(position), times_s)

    def texts(self, position: int, rows: NDArray[np.intp] | slice = slice(None)) -> list[str]:
        fields = self._column(position)[rows]
        spans = zip(fields["start"].tolist(), fields["stop"].tolist(), strict=True)
        block = self._block
        return [as_text(block[start:stop]).replace('""', '"').strip() for start, stop in spans]

    def groups(self, positions: list[int]) -> NDArray[np.intp]:
        """For each row, a number from 0 that it shares with those equal in these fields."""
        if not positions:
            return np.zeros(len(self), np.intp)
        key = np.zeros(len(self), np.uint64)
        for position in positions:
            mix_in(self._text, self._column(position), key)
        if not len(key) or key.min() == key.max():
            return np.zeros(len(key), np.intp)
        return np.unique(key, return_inverse=True)[1]

    def is_cut_short(self, width: int) -> bool:
        """The file stops in the middle of its last row."""
        last = self.rows[-1]
        return bool(last["stop"] == len(self._block) and last["width"] < width)

    def is_utf8(self) -> bool:
        return as_text(self._block).encode() == self._block

    def describe(self, row: int) -> str:
        start, stop, line = self.rows[["start", "stop", "line"]][row].tolist()
        return f"line {self._first_line + line}: {as_text(self._block[start:stop][:120])}"

    def _column(self, position: int) -> NDArray[np.void]:
        return cast("NDArray[np.void]", self._fields[self._slots[position]])
