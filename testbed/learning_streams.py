"""Streams of drive cycles of one cell, end to end."""

from collections.abc import Sequence

import numpy as np

from bms_service.telemetry.log import Log

UNLOGGED_S = 6 * 3600.0

STREAMS = {
    "Panasonic": ("cycle1_25c", "la92_25c", "cycle2_25c", "us06_25c"),
    "LFP": ("dyn_25c", "dyn_15c", "dyn_35c", "dyn_45c"),
}


def one_stream(logs: Sequence[Log]) -> tuple[Log, list[slice]]:
    """The logs end to end, with an unlogged charge between them, and the rows of each."""
    times, parts, start_s, first = [], [], 0.0, 0
    for log in logs:
        times.append(log.time_s - log.time_s[0] + start_s)
        parts.append(slice(first, first + len(log.time_s)))
        start_s, first = times[-1][-1] + UNLOGGED_S, parts[-1].stop
    columns = (np.concatenate(column) for column in zip(*(log[2:] for log in logs), strict=True))
    return Log("stream", np.concatenate(times), *columns), parts
