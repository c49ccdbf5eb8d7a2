"""The sample: what every wire format and file becomes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

SAMPLE = np.dtype(
    [
        ("cell", "i4"),  # The cell's number in the roster.
        ("flags", "u4"),
        ("time_s", "f8"),  # On the source's clock, or the arrival time if UNTIMED.
        ("arrival_s", "f8"),  # On the driver's clock; judges staleness only.
        ("voltage_v", "f8"),  # As measured, across all the cells that the sensor spans.
        ("current_a", "f8"),  # Positive on discharge.
        ("temperature_c", "f8"),  # NaN without a sensor.
    ]
)
Samples: TypeAlias = NDArray[np.void]

UNTIMED = 1
"""The message had no time of its own."""
RETAINED = 2
"""The broker replayed a retained message, of unknown age."""
BACKLOG = 4
"""The message waited in the broker's queue, so its arrival says nothing of when it was sent."""
HOLDS_FORWARD = 8
"""The source sends on change: the previous current held until this sample."""
CLIPPED = 16
"""The sensor said that the current was out of its range."""
DEVICE_SOC_SHIFT, DEVICE_SOC_STEPS = 16, 10_000
"""The upper half of the flags is the device's own SoC in so many steps, plus 1; or 0 for none."""


def device_soc_flags(soc: object) -> int:
    """Anything but a fraction is no reading, and costs the sample nothing."""
    if isinstance(soc, float | int) and not isinstance(soc, bool) and 0 <= soc <= 1:
        return round(soc * DEVICE_SOC_STEPS) + 1 << DEVICE_SOC_SHIFT
    return 0
