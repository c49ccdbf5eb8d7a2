"""What one cell's samples say about its sensor: its pace, its resolution, and whose it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bms_service.inspection import Numbers
from bms_service.inspection.diagnosis import sign
from bms_service.telemetry.samples import Samples

_MOST_IN_TURN = 4
_LONGEST_ROUND_S = 130.0


@dataclass(eq=False)
class CellReadings:
    name: str
    samples: Samples
    """Finite, and at least one."""
    shunt_ohm: float = 0.0

    @cached_property
    def measured(self) -> Numbers:
        """The voltage without the shunt's correction, which a wrong sign or unit would spoil."""
        return np.asarray(self.samples["voltage_v"] - self.shunt_ohm * self.samples["current_a"])

    @cached_property
    def typical(self) -> float:
        """The median voltage, in the unit that it came in."""
        return float(np.median(self.measured))

    @cached_property
    def response(self) -> sign.LoadResponse:
        readings = {name: self.samples[name] for name in ("time_s", "current_a")}
        return sign.response(readings | {"voltage_v": self.measured})

    @cached_property
    def period_s(self) -> float:
        """0 for a single moment."""
        intervals_s = np.diff(self.samples["time_s"])
        return float(np.median(intervals_s[intervals_s > 0])) if (intervals_s > 0).any() else 0.0

    @property
    def is_steady(self) -> bool:
        """The current barely moves between samples, so a slow pace loses nothing."""
        steps_a = np.abs(np.diff(self.samples["current_a"]))
        return len(steps_a) >= 10 and bool(steps_a.mean() < 0.02 * self.response.peak_a)


def resolution_v(voltage_v: Numbers) -> float | None:
    """1, 0.1 or 0.01, if the readings are that coarse."""
    distinct = np.unique(voltage_v.round(6))
    # One steady value may be round by chance, though hardly a whole volt.
    for step_v, needed in ((1.0, 1), (0.1, 3), (0.01, 5)):
        counts = distinct / step_v
        if len(distinct) >= needed and np.allclose(counts, counts.round(), rtol=0, atol=1e-3):
            return step_v
    return None


def batteries_in_turn(samples: Samples, on_change: bool = False) -> int:
    """How many batteries take turns under this one cell's name.

    A load that switches at every sample also makes the readings alternate. Then one resistance
    explains every change, and the pace is even unless the source sends `on_change`.
    """
    time_s, voltage_v, current_a = (samples[n][:2000] for n in ("time_s", "voltage_v", "current_a"))
    for count in range(2, min(_MOST_IN_TURN, len(time_s) // 4) + 1):
        volts = _repeats(voltage_v, count, 0.0008 * abs(float(np.median(voltage_v))))
        amps = _repeats(current_a, count, 0.02 * float(np.abs(current_a).max()))
        intervals_s, rounds_s = np.diff(time_s), time_s[count:] - time_s[:-count]
        round_s = float(np.median(rounds_s))
        polled = (
            round_s < _LONGEST_ROUND_S and np.mean(abs(rounds_s - round_s) < round_s / 10) > 0.8
        )
        uneven = polled and _repeats(intervals_s, count, 0.05 * round_s) and not on_change
        # Some meters give a zero at every other poll.
        idles = any(not np.median(np.abs(current_a[turn::count])) for turn in range(count))
        if (volts or amps) and uneven and not idles:
            return count
        if volts and not _is_ohmic(voltage_v, current_a, count):
            return count
    return 1


def _repeats(values: Numbers, count: int, least: float) -> bool:
    """Whether the values differ from their neighbours, but not from those `count` before."""
    near = np.abs(np.diff(values))[: (len(values) - 1) // count * count].reshape(-1, count)
    jump = float(np.median(np.sort(near)[:, -2]))  # A round leaves a level, and comes back.
    return jump > least and bool(np.median(np.abs(values[count:] - values[:-count])) < 0.2 * jump)


def _is_ohmic(voltage_v: Numbers, current_a: Numbers, count: int) -> bool:
    """Whether one resistance explains the changes both within a round and between rounds."""
    steps_a, steps_v = (np.r_[np.diff(x), x[count:] - x[:-count]] for x in (current_a, voltage_v))
    ohm = steps_a @ steps_v / max(float(steps_a @ steps_a), 1e-30)
    return bool(np.std(steps_v - ohm * steps_a) < 0.4 * np.std(steps_v))
