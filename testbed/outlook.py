"""Errors of the time to empty and of the discharge power limit, on measured logs."""

from pathlib import Path

import numpy as np

from bms_service.runtime.replay.offline import replay_log
from bms_service.telemetry.log import Log
from testbed.scenarios import CELLS, load

PANASONIC = CELLS["Panasonic"]
COLD_CYCLES = ("cycle2_m10c", "la92_m10c", "us06_m10c")
AT_CUT_OFF_V = 2.52  # The tester holds 2.5 V, and these logs are means over a second.
PEAK_S = 10


def power_ratios(profile: Path, name: str) -> list[float]:
    """For each load peak that reaches the cut-off: the limit a second before, over its power."""
    log = load(PANASONIC, name)
    limit_w = replay_log(log, profile=str(profile)).estimates["max_discharge_w"]
    low = np.flatnonzero(log.voltage_v <= AT_CUT_OFF_V)
    firsts = low[np.diff(low, prepend=-PEAK_S) >= PEAK_S]
    return list(limit_w[firsts - 1] / (log.voltage_v * log.current_a)[firsts])


def time_errors(log: Log, empty_v: float, **settings: object) -> list[float]:
    """For each constant-current discharge to the cut-off: the relative error at its half."""
    replayed = replay_log(log, empty_v=empty_v, **settings)
    time_s, left_s = replayed.estimates["time_s"], replayed.estimates["time_to_empty_s"]
    loaded = np.concatenate(
        [[False], log.current_a > 0.2 * np.percentile(log.current_a, 95), [False]]
    )
    errors = []
    for first, last in np.flatnonzero(np.diff(loaded)).reshape(-1, 2):
        empty = np.flatnonzero(log.voltage_v[first:last] <= 1.004 * empty_v)
        if len(empty) and empty[0] > 20:
            end_s = log.time_s[first + empty[0]]
            half = np.searchsorted(time_s, (log.time_s[first] + end_s) / 2)
            errors.append(left_s[half] / (end_s - time_s[half]) - 1)
    return errors
