"""A growing table of records."""

import mmap

import numpy as np
from numpy.typing import NDArray

COPIED_BYTES = 1 << 20


class Pool:
    """Hands out zeroed rows of one array. Growing moves the array, so keep numbers, not rows."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._memory = _anonymous(dtype.itemsize)
        self.rows: NDArray[np.void] = np.frombuffer(self._memory, dtype)
        self._used = 0
        self._free: list[int] = []

    def take(self) -> int:
        if self._free:
            return self._free.pop()
        if self._used == len(self.rows):
            self._grow()
        self._used += 1
        return self._used - 1

    def _grow(self) -> None:
        """Double the table. Spare rows take no memory until they are written, and the old rows'
        memory is given back as they are copied, so that the two tables never add up."""
        old, size = self._memory, len(self._memory)
        self._memory = _anonymous(2 * size)
        for first in range(0, size, COPIED_BYTES):
            last = min(first + COPIED_BYTES, size)
            self._memory[first:last] = old[first:last]
            if size > COPIED_BYTES:
                old.madvise(mmap.MADV_DONTNEED, first, last - first)
        self.rows = np.frombuffer(self._memory, self.rows.dtype)

    def clear(self, row: int) -> None:
        raw(self.rows)[row] = 0

    def release(self, row: int) -> None:
        self.clear(row)
        self._free.append(row)


def _anonymous(size: int) -> mmap.mmap:
    return mmap.mmap(-1, size, mmap.MAP_PRIVATE)


def raw(rows: NDArray[np.void]) -> NDArray[np.uint8]:
    """Each record as a row of bytes, which numpy copies far faster than field by field."""
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)
