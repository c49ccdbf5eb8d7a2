"""A growing table of records."""

import numpy as np
from numpy.typing import NDArray


class Pool:
    """Hands out zeroed rows of one array. Growing moves the array, so keep numbers, not rows."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self.rows: NDArray[np.void] = np.zeros(1, dtype)
        self._used = 0
        self._free: list[int] = []

    def take(self) -> int:
        if self._free:
            return self._free.pop()
        if self._used == len(self.rows):
            # The spare half takes no memory until it is written.
            old, self.rows = self.rows, np.zeros(2 * self._used, self.rows.dtype)
            raw(self.rows)[: self._used] = raw(old)
        self._used += 1
        return self._used - 1

    def clear(self, row: int) -> None:
        raw(self.rows)[row] = 0

    def release(self, row: int) -> None:
        self.clear(row)
        self._free.append(row)


def raw(rows: NDArray[np.void]) -> NDArray[np.uint8]:
    """Each record as a row of bytes, which numpy copies far faster than field by field."""
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)
