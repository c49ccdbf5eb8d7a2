"""What is used only before the service runs: reading logs, and finding and judging batteries."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Numbers: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]


def rows_by_cell(cells: NDArray[np.int32]) -> dict[int, NDArray[np.intp]]:
    """Where each cell's samples are, in their order."""
    rows = np.argsort(cells, kind="stable")
    numbers, starts = np.unique(cells[rows], return_index=True)
    return dict(zip(numbers.tolist(), np.split(rows, starts[1:]), strict=False))


def are_finite(samples: NDArray[np.void]) -> Mask:
    """Also small enough for their sums and squares to be."""
    readings = [samples[name] for name in ("time_s", "voltage_v", "current_a")]
    return np.asarray(np.all(np.abs(readings) < 1e15, axis=0))
