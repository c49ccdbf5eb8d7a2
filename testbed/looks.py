"""Look at a release's estimates through its public interface alone, so that any can be scored.

As a script, it reads pickled arguments of `look` from standard input, and writes the results.
"""

import pickle
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_service import Monitor

NUMBERS = (
    *("soc", "soc_low", "soc_high", "soh", "soh_low", "soh_high", "capacity_ah"),
    *("fade_ratio", "fade_ratio_low", "fade_ratio_high"),
    *("cycles_left", "cycles_left_low", "cycles_left_high"),
)
Looks = dict[str, NDArray[Any]]
"""A column for each of NUMBERS, for `ok`, and for each alarm that was ever raised."""


def look(settings: dict[str, Any], columns: NDArray[np.float64], rows: NDArray[np.int64]) -> Looks:
    """The estimate after each of these rows. The columns are the arguments of `Monitor.feed`."""
    monitor, seen = Monitor(**settings), []
    for first, last in zip([0, *(rows + 1)], rows, strict=False):
        monitor.feed(*columns[:, first : last + 1])
        seen.append(monitor.estimate())
    looks = {name: np.array([each.get(name) for each in seen], float) for name in NUMBERS}
    for alarm in {alarm for each in seen for alarm in each["alarms"]}:
        looks[alarm] = np.array([alarm in each["alarms"] for each in seen])
    return looks | {"ok": np.array([each["status"] == "ok" for each in seen])}


if __name__ == "__main__":
    pickle.dump([look(*each) for each in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
