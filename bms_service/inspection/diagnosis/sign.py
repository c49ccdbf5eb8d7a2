"""Which way a current counts, judged by how the voltage answers it.

A rise in the load lowers the voltage at once, and a lasting discharge lowers it slowly. The
service's guard has a check of its own, which goes sample by sample and is slow to raise an alarm.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bms_service.inspection import Numbers
from bms_service.telemetry.samples import Samples

CELL_V = 3.65
"""Voltages are scaled to this median, so that one set of thresholds serves any battery."""
_CLEAR_V = 0.01  # A change this large is one vote...
_CLEAR_QUIET_V = 0.002  # ...or this large, if the sensor has no noise.
_PLAIN_V = 0.035
_LOST_V = 1.1  # The sensor lost the battery.
_VOTES = 3.0
_MAJORITY = 0.6  # Net votes over all votes: four to one.
_STRETCHES = 30
_LONGEST_STRETCH_S = 1200.0
_SETTLING_S = 300.0  # The voltage recovers from a heavier load for this long.


class LoadResponse(NamedTuple):
    reversed: bool | None
    """The voltage rises with positive current. None if the samples do not show it."""
    steps: int
    """The changes of load that show the sign. With none, the voltage's trend shows it."""
    ohm: float | None
    """Of a cell at `CELL_V`, in the current's own unit."""
    unsigned: bool
    """The current is never negative, yet the voltage shows both charge and discharge."""
    peak_a: float

    @property
    def sure_ohm(self) -> float | None:
        """Coarse readings hide the resistance and noise mimics one, but neither proves a sign."""
        return None if self.reversed is None else self.ohm


def response(samples: Samples | Mapping[str, Numbers]) -> LoadResponse:
    """From one cell's samples, in any unit."""
    current_a, cell_v = _scaled(samples["current_a"], samples["voltage_v"])
    seen = response_to_steps(current_a, cell_v)
    rises_v = _trends(samples["time_s"], current_a, cell_v, seen.peak_a)
    clear = rises_v[np.abs(rises_v) > _CLEAR_V] > 0
    fewer = min(clear.sum(), (~clear).sum())
    if seen.unsigned or (current_a.min() >= 0 and fewer >= max(2, 0.2 * len(clear))):
        return seen._replace(reversed=None, steps=0, unsigned=True)
    if seen.reversed is None:
        return seen._replace(reversed=_verdict(rises_v, _CLEAR_V))
    return seen


def response_to_steps(current: Numbers, voltage: Numbers) -> LoadResponse:
    """From the changes of load alone, which need no times."""
    current_a, cell_v = _scaled(current, voltage)
    peak_a = _peak_a(current_a)
    steps_a, steps_v, noise_v = _lone_steps(current_a, cell_v, peak_a)
    rises_v = np.sign(steps_a) * steps_v
    # The ratio of large steps, whose few millivolts of noise matter least.
    large = np.abs(steps_a) > 0.3 * peak_a
    unsigned = bool(current_a.min() >= 0) and _is_split(rises_v[large], noise_v)
    # A plain answer to switching the whole load counts twice, so that one is enough.
    plain = (np.abs(steps_a) > 0.8 * peak_a) & (np.abs(steps_v) > max(_PLAIN_V, 10 * noise_v))
    clear_v = float(np.clip(4 * noise_v, _CLEAR_QUIET_V, _CLEAR_V))
    sign = _verdict(np.append(rises_v, rises_v[plain]), clear_v)
    if sign is None and _move_together(np.diff(current_a), np.diff(cell_v), peak_a):
        steps_a, steps_v = np.diff(current_a), np.diff(cell_v)
        sign, large = bool(steps_a @ steps_v > 0), np.abs(steps_a) > 0.3 * peak_a
    count = 0 if sign is None else int(np.sum(np.abs(steps_a) > 0.1 * peak_a))
    ohm = float(np.median(np.abs(steps_v[large] / steps_a[large]))) if large.sum() >= 3 else None
    return LoadResponse(sign, count, ohm, unsigned, peak_a)


def agreed(responses: Sequence[LoadResponse]) -> LoadResponse:
    """The one answer of cells that share a current."""
    signs = [each.reversed for each in responses if each.reversed is not None]
    unsigned = sum(each.unsigned for each in responses) > len(responses) / 2
    sign = None
    if len(signs) >= len(responses) / 4 and not unsigned:
        sign = next((s for s in (True, False) if signs.count(s) >= 0.8 * len(signs) > 0), None)
    steps = max((each.steps for each in responses if each.reversed is sign), default=0)
    ohms = [each.ohm for each in responses if each.ohm is not None]
    ohm = float(np.median(ohms)) if ohms else None
    return LoadResponse(sign, steps, ohm, unsigned, max(each.peak_a for each in responses))


def signed(current: Numbers, voltage: Numbers) -> Numbers:
    """An unsigned current, made negative in each run that leaves the voltage higher."""
    current_a, cell_v = _scaled(np.abs(current), voltage)
    active = current_a > 0.005 * _peak_a(current_a)
    jumps_v, larger_a = np.abs(np.diff(cell_v)), np.maximum(current_a[1:], current_a[:-1])
    edges = active[1:] != active[:-1]
    # A run ends at a rest, or where it turns with none. A turn moves the voltage by more than
    # the current does when it starts or stops, and by far more than in the intervals beside it.
    onsets = edges & (larger_a > 0.2 * _peak_a(current_a))
    ohm = np.median(jumps_v[onsets] / larger_a[onsets]) if onsets.any() else 0.0
    explained_v = np.where(current_a[1:] > 3 * current_a[:-1], 0, ohm * larger_a)
    beside_v = np.maximum(np.pad(jumps_v, 1)[2:], np.pad(jumps_v, 1)[:-2])
    turns = jumps_v > np.maximum(np.maximum(explained_v, 3 * beside_v), _PLAIN_V)
    starts = np.append(0, np.flatnonzero(edges | turns) + 1)
    stops = np.append(starts[1:], len(active))
    charging = active[starts] & (cell_v[stops - 1] > cell_v[np.maximum(starts - 1, 0)])
    return np.where(np.repeat(charging, stops - starts), 0.0 - np.abs(current), np.abs(current))


def _scaled(current: Numbers, voltage: Numbers) -> tuple[Numbers, Numbers]:
    voltage = np.clip(voltage, -1e9, 1e9)
    return np.clip(current, -1e9, 1e9), voltage * CELL_V / max(abs(float(np.median(voltage))), 1e-3)


def _peak_a(current_a: Numbers) -> float:
    """But for a few spikes. A percentile would miss rare pulses."""
    spikes = min(20, int(np.count_nonzero(current_a)) // 10)
    return float(np.sort(np.abs(current_a))[-1 - spikes])


def _lone_steps(
    current_a: Numbers, cell_v: Numbers, peak_a: float
) -> tuple[Numbers, Numbers, float]:
    """Changes of load, the voltage's answers, and its noise while the load is steady.

    Either reading may be a sample older than the other, so an answer takes in the changes before
    and after it, unless those answer steps of their own.
    """
    steps_a, steps_v = np.diff(current_a), np.diff(cell_v)
    sizes_a, around_v = np.pad(np.abs(steps_a), 2), np.pad(steps_v, 1)
    size_a = sizes_a[2:-2]
    before = np.maximum(sizes_a[:-4], sizes_a[1:-3]) < 0.2 * size_a
    after = sizes_a[3:-1] < 0.2 * size_a
    answers_v = steps_v + before * around_v[:-2] + after * around_v[2:]
    lone = (size_a > 0.1 * peak_a) & (size_a > 2 * sizes_a[1:-3]) & (np.abs(answers_v) < _LOST_V)
    quiet_v = np.abs(steps_v[size_a <= 0.1 * peak_a])
    noise_v = float(np.quantile(quiet_v, 0.7)) if len(quiet_v) >= 5 else _CLEAR_V
    return steps_a[lone], answers_v[lone], noise_v


def _move_together(steps_a: Numbers, steps_v: Numbers, peak_a: float) -> bool:
    """For a load that never holds still, and so has no step that stands alone."""
    if np.sum(np.abs(steps_a) > 0.1 * peak_a) < 2 * _VOTES or np.std(steps_v) < _CLEAR_QUIET_V / 2:
        return False
    return bool(abs(steps_a @ steps_v) > 0.9 * np.linalg.norm(steps_a) * np.linalg.norm(steps_v))


def _trends(time_s: Numbers, current_a: Numbers, cell_v: Numbers, peak_a: float) -> Numbers:
    """How far the mean voltage moved with the current's sign, from one stretch to the next.

    A current that eases lets the voltage move back, so such stretches are left out.
    """
    count = min(max(_STRETCHES, int(np.ptp(time_s) / _LONGEST_STRETCH_S)), len(time_s) // 4)
    bounds = np.linspace(0, len(time_s), count + 1).astype(int)
    if count < 2:
        return np.zeros(0)
    mean_a, mean_v = (
        np.add.reduceat(x, bounds[:-1]) / np.diff(bounds) for x in (current_a, cell_v)
    )
    rises_v = np.sign(mean_a[1:]) * np.diff(mean_v)
    # The load before the first sample is unknown, and may have been heavier.
    width = int(np.clip(np.ceil(count * _SETTLING_S / max(np.ptp(time_s), 1e-9)), 2, count))
    flows_a = np.append(np.full(width - 1, np.inf), np.abs(mean_a[:-1]))
    earlier_a = np.lib.stride_tricks.sliding_window_view(flows_a, width).max(axis=1)
    holds = np.abs(mean_a[1:]) > np.maximum(0.95 * earlier_a, 0.1 * peak_a)
    return np.compress(holds & (np.abs(rises_v) < _LOST_V), rises_v)


def _verdict(rises_v: Numbers, clear_v: float) -> bool | None:
    """Whether the voltage rises with discharge, if the evidence is clear."""
    votes = np.clip(rises_v / clear_v, -2, 2)
    net = float(votes.sum())
    return net > 0 if abs(net) >= max(_VOTES, _MAJORITY * np.abs(votes).sum()) else None


def _is_split(rises_v: Numbers, noise_v: float) -> bool:
    """Whether clear answers go both ways, in spells and not at random."""
    rises = rises_v[np.abs(rises_v) > max(0.5 * _CLEAR_V, 4 * min(noise_v, _CLEAR_V))] > 0
    fewer = min(int(rises.sum()), int((~rises).sum()))
    return fewer >= max(2, 0.2 * len(rises)) and int(np.diff(rises).sum()) <= fewer
