"""A growing table of records."""

import contextlib
import mmap

import numpy as np
from numpy.typing import NDArray


class Pool:
    """Hands out zeroed rows of one array. Growing moves the array, so keep numbers, not rows."""

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._memory = _pages(dtype.itemsize)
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
        """Remap the pages, since a copy would hold the table twice. The spare half is free."""
        dtype, size = self.rows.dtype, len(self._memory)
        del self.rows
        try:
            self._memory.resize(2 * size)
        except (BufferError, SystemError):  # A caller still holds a row, or there is no mremap.
            old, self._memory = self._memory, _pages(2 * size)
            self._memory[:size] = old
        finally:
            self.rows = np.frombuffer(self._memory, dtype)

    def clear(self, row: int) -> None:
        raw(self.rows)[row] = 0

    def release(self, row: int) -> None:
        self.clear(row)
        self._free.append(row)


def _pages(size: int) -> mmap.mmap:
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):  # Not every kernel has huge pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory


def raw(rows: NDArray[np.void]) -> NDArray[np.uint8]:
    """Each record as a row of bytes, which numpy copies far faster than field by field."""
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)
