"""How far a replay's SoC is from a table's `soc_ref`, summed up as it goes."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.results import Estimates

SETTLING_S = 600.0  # Each cell's first ten minutes are not scored.


class Score:
    """Over all cells. Errors are fractions of SoC."""

    def __init__(self) -> None:
        self.samples = 0
        self.worst = 0.0
        self.largest_reference = 0.0
        self._known = 0
        self._covered = 0
        self._squares = 0.0
        self._first_s = np.empty(0)

    @property
    def rmse(self) -> float:
        return math.sqrt(self._squares / self._known) if self._known else math.nan

    @property
    def coverage(self) -> float:
        """The share of samples whose interval holds the reference. An unknown is a miss."""
        return self._covered / self.samples if self.samples else math.nan

    def add(self, estimates: Estimates, soc_ref: NDArray[np.float64]) -> None:
        cells, time_s = estimates["cell"], estimates["time_s"]
        missing = max(0, cells.max(initial=0) + 1 - len(self._first_s))
        self._first_s = np.append(self._first_s, np.full(missing, np.nan))
        new = np.flatnonzero(np.isnan(self._first_s[cells]))[::-1]
        self._first_s[cells[new]] = time_s[new]
        scored = (np.abs(time_s - self._first_s[cells]) >= SETTLING_S) & np.isfinite(soc_ref)
        inside = (estimates["soc_low"] <= soc_ref) & (soc_ref <= estimates["soc_high"])
        errors = np.abs(estimates["soc"] - soc_ref)[scored]
        errors = errors[np.isfinite(errors)]
        self.samples += int(scored.sum())
        self.worst = max(self.worst, errors.max(initial=0))
        self.largest_reference = max(self.largest_reference, soc_ref[scored].max(initial=0))
        self._known += len(errors)
        self._covered += int((inside & scored).sum())
        with np.errstate(over="ignore"):
            self._squares += float(np.square(errors).sum())
