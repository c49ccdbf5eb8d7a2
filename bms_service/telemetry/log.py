"""One cell's whole log, as fitting needs it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Log(NamedTuple):
    """Columns of one length, in the file's order. Times, voltages and currents are finite."""

    name: str
    time_s: NDArray[np.float64]
    voltage_v: NDArray[np.float64]
    current_a: NDArray[np.float64]
    """Positive on discharge."""
    temperature_c: NDArray[np.float64]
    """NaN without a sensor."""
    soc_ref: NDArray[np.float64] | None = None
    """NaN in a row that has none."""
