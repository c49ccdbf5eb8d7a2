"""Where the report's chart of health over time puts its line and its dots."""

import math
from collections.abc import Sequence
from typing import Any

from bms_service.pipeline.ledger.book import CapacityTest

LEFT, RIGHT, TOP, BOTTOM = 44, 690, 8, 112
"""Within the template's view box."""
FEWEST_DAYS = 7


def health_chart(
    days: dict[str, list[float]], tests: Sequence[CapacityTest], rated_ah: float
) -> dict[str, Any] | None:
    """None while there is too little to show a trend."""
    line = [point for point in zip(days["time_s"], days["soh"], strict=True) if point[1] > 0]
    dots = [(test.time_s, test.charge_ah / rated_ah) for test in tests]
    if len(line) < FEWEST_DAYS:
        return None
    times_s, values = zip(*line, *dots, strict=True)
    start_s, end_s = min(times_s), max(times_s)
    low, high = math.floor(10 * min(values) - 0.2), math.ceil(10 * max(values) + 0.2)

    def place(time_s: float, soh: float) -> tuple[float, float]:
        x = LEFT + (RIGHT - LEFT) * (time_s - start_s) / (end_s - start_s)
        return round(x, 1), round(BOTTOM - (BOTTOM - TOP) * (10 * soh - low) / (high - low), 1)

    tenths = range(low, high + 1, math.ceil((high - low) / 5))
    return {
        "start_s": start_s,
        "end_s": end_s,
        "ticks": [(place(start_s, tenth / 10)[1], tenth / 10) for tenth in tenths],
        "line": " ".join("{},{}".format(*place(*point)) for point in line),
        "dots": [place(*point) for point in dots],
    }
