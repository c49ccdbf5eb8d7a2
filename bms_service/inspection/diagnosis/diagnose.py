"""What a cell's samples say about its sensor, judged all at once.

The service's guard watches for the same faults sample by sample, and is slow to raise an alarm.
This has minutes of data at best, may have no capacity, and must see one fault through another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.telemetry.samples import Samples

Floats = NDArray[np.float64]

# Voltages are those of a 4.2 V cell, and are scaled to the sensor's own span.
_CLEAR_V = 0.01  # A change this large is one vote on the sign...
_CLEAR_QUIET_V = 0.002  # ...or this large, if the sensor has no noise.
_VOTES = 3.0
_MAJORITY = 0.6  # Net votes over all votes: four to one.
_STRETCHES = 30
_SPIKES = 20
_LEAST_V_PER_C = 0.002  # The stiffest power cells drop ten times this.
_LEAST_OHM = 1e-4  # A 300 Ah prismatic cell has twice this or more.
_MOST_C = 30.0
_MOST_A = 2000.0  # For a cell of unknown capacity.
_MOST_CAPACITIES = 10.0  # Counted in one direction, at over 1C.
_VOLTAGE_MARGIN = (0.75, 1.12)  # Of the cut-off and of the charge voltage.
_MOST_IN_TURN = 4
_LONGEST_ROUND_S = 130.0


class Expected(NamedTuple):
    """What the settings say of the cells that one sensor spans."""

    empty_v: float
    full_v: float
    capacity_ah: float | None
    shunt_ohm: float = 0.0

    def fits(self, voltage_v: float) -> bool:
        return _VOLTAGE_MARGIN[0] * self.empty_v <= voltage_v <= _VOLTAGE_MARGIN[1] * self.full_v


class LoadResponse(NamedTuple):
    """How the voltage answers the current."""

    reversed: bool | None
    """The voltage rises with positive current. None if the samples do not show it."""
    steps: int
    """The changes of load that show the sign. With none, the voltage's trend shows it."""
    ohm: float | None
    """Of one cell, as scaled to 4.2 V, in the current's own unit."""
    unsigned: bool
    """The current is never negative, yet the voltage shows both charge and discharge."""
    peak_a: float


class Diagnosis(NamedTuple):
    voltage_v: float
    """The median, in volts."""
    millivolts: bool
    voltage_fits: bool
    step_v: float | None
    """The readings' resolution, if it is coarse: 1, 0.1 or 0.01."""
    response: LoadResponse
    too_much_current: bool
    too_much_shunt: bool
    period_s: float | None
    steady: bool
    """The current barely moves between samples, so a slow pace loses nothing."""


def diagnose(samples: Samples, expected: Expected) -> Diagnosis:
    """`samples` are one cell's, finite, and at least one."""
    time_s, current_a = samples["time_s"], samples["current_a"]
    # As measured: a wrong sign or unit spoils the shunt's correction too.
    measured = samples["voltage_v"] - expected.shunt_ohm * current_a
    typical = float(np.median(measured))
    millivolts = typical > 1000 * min(expected.empty_v, 1.0) and not expected.fits(typical)
    voltage_v = measured / 1000 if millivolts else measured
    typical_v = float(np.median(voltage_v))
    fits = expected.fits(typical_v)
    seen = response(voltage_v, current_a, expected.full_v if fits else None)
    intervals_s = np.diff(time_s)
    period_s = float(np.median(intervals_s[intervals_s > 0])) if (intervals_s > 0).any() else None
    too_much = _too_much_current(samples, expected.capacity_ah, seen, period_s)
    trusted = seen.reversed is False and seen.ohm is not None and fits and not too_much
    ohm = (seen.ohm or 0) * expected.full_v / 4.2
    return Diagnosis(
        voltage_v=typical_v,
        millivolts=millivolts,
        voltage_fits=fits,
        step_v=_resolution(voltage_v),
        response=seen,
        too_much_current=too_much,
        too_much_shunt=trusted and ohm < 0.9 * expected.shunt_ohm,
        period_s=period_s,
        steady=len(time_s) > 10 and float(np.abs(np.diff(current_a)).mean()) < 0.02 * seen.peak_a,
    )


def response(voltage: Floats, current: Floats, full: float | None = None) -> LoadResponse:
    """From readings in any unit. `full` is the charge voltage, if it is known."""
    cell_v = voltage * 4.2 / (full or max(1.15 * float(np.median(voltage)), 1.0))
    # The peak, but for a few spikes. A percentile would miss rare pulses.
    peak = float(np.sort(np.abs(current))[-1 - min(_SPIKES, len(current) // 10)])
    steps_a, steps_v, noise_v = _steps(current, cell_v, peak)
    rises_v = np.sign(steps_a) * steps_v
    clear_v = float(np.clip(4 * noise_v, _CLEAR_QUIET_V, _CLEAR_V))
    sign = _verdict(rises_v, clear_v)
    count = 0 if sign is None else int(np.count_nonzero(rises_v > 0 if sign else rises_v < 0))
    if sign is None and _move_together(np.diff(current), np.diff(cell_v), peak):
        steps_a, steps_v = np.diff(current), np.diff(cell_v)
        rises_v = np.sign(steps_a) * steps_v
        sign, count = bool(steps_a @ steps_v > 0), int(np.sum(np.abs(steps_a) > 0.1 * peak))
    if sign is None:
        sign = _verdict(_trends(current, cell_v, peak, 0.3), _CLEAR_V)
    # The ratio of large steps, whose few millivolts of noise matter least.
    large = np.abs(steps_a) > 0.3 * peak
    ohm = float(np.median(np.abs(steps_v / steps_a)[large])) if large.sum() >= _VOTES else None
    unsigned = bool(current.min() >= 0 < peak) and (
        _is_split(rises_v[large], noise_v)
        or (sign is None and _is_split(_trends(current, cell_v, peak, 0.02), noise_v))
    )
    return LoadResponse(None if unsigned else sign, count, ohm, unsigned, peak)


def agreed(responses: Sequence[LoadResponse]) -> LoadResponse:
    """The one answer of cells that share a current."""
    signs = [each.reversed for each in responses if each.reversed is not None]
    unsigned = sum(each.unsigned for each in responses) > len(responses) / 2
    sign = None
    if len(signs) >= len(responses) / 4 and not unsigned:
        sign = next((s for s in (True, False) if signs.count(s) >= 0.8 * len(signs) > 0), None)
    ohms = [each.ohm for each in responses if each.ohm is not None]
    return LoadResponse(
        sign,
        max((each.steps for each in responses if each.reversed is sign), default=0),
        float(np.median(ohms)) if ohms else None,
        unsigned,
        max(each.peak_a for each in responses),
    )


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


def _repeats(values: Floats, count: int, least: float) -> bool:
    """Whether the values differ from their neighbours, but not from those `count` before."""
    near = np.abs(np.diff(values))[: (len(values) - 1) // count * count].reshape(-1, count)
    jump = float(np.median(np.sort(near)[:, -2]))  # A round leaves a level, and comes back.
    return jump > least and bool(np.median(np.abs(values[count:] - values[:-count])) < 0.2 * jump)


def _is_ohmic(voltage_v: Floats, current_a: Floats, count: int) -> bool:
    """Whether one resistance explains the changes both within a round and between rounds."""
    steps_a, steps_v = (np.r_[np.diff(x), x[count:] - x[:-count]] for x in (current_a, voltage_v))
    ohm = steps_a @ steps_v / max(float(steps_a @ steps_a), 1e-30)
    return bool(np.std(steps_v - ohm * steps_a) < 0.4 * np.std(steps_v))


def _steps(current_a: Floats, cell_v: Floats, peak_a: float) -> tuple[Floats, Floats, float]:
    """Changes of load, the voltage's answers, and its noise while the load is steady.

    Either reading may be a sample older than the other, so an answer takes in the changes before
    and after it, unless those answer steps of their own.
    """
    steps_a, steps_v = np.diff(current_a), np.diff(cell_v)
    sizes_a, around_v = np.pad(np.abs(steps_a), 2), np.pad(steps_v, 1)
    size_a = sizes_a[2:-2]
    clean = (size_a > 0.1 * peak_a) & (size_a > 2 * sizes_a[1:-3])
    before = np.maximum(sizes_a[:-4], sizes_a[1:-3]) < 0.2 * size_a
    after = sizes_a[3:-1] < 0.2 * size_a
    answers_v = steps_v + before * around_v[:-2] + after * around_v[2:]
    quiet_v = np.abs(steps_v[size_a <= 0.1 * peak_a])
    noise_v = float(np.quantile(quiet_v, 0.7)) if len(quiet_v) >= 5 else _CLEAR_V
    return steps_a[clean], answers_v[clean], noise_v


def _move_together(steps_a: Floats, steps_v: Floats, peak_a: float) -> bool:
    """For a load that never holds still, and so has no step that stands alone."""
    if np.sum(np.abs(steps_a) > 0.1 * peak_a) < 2 * _VOTES or np.std(steps_v) < _CLEAR_QUIET_V / 2:
        return False
    return bool(abs(steps_a @ steps_v) > 0.9 * np.linalg.norm(steps_a) * np.linalg.norm(steps_v))


def _trends(current_a: Floats, cell_v: Floats, peak_a: float, steady: float) -> Floats:
    """How far the voltage moved with the current's sign, in each stretch of steady current."""
    stretches = np.array_split(np.arange(len(cell_v)), max(min(_STRETCHES, len(cell_v) // 4), 1))
    return np.array(
        [
            np.sign(mean_a) * (cell_v[rows[-1]] - cell_v[rows[0]])
            for rows in stretches
            if abs(mean_a := current_a[rows].mean()) > 0.1 * peak_a
            and np.ptp(current_a[rows]) < steady * abs(mean_a)
        ]
    )


def _verdict(rises_v: Floats, clear_v: float) -> bool | None:
    """Whether the voltage rises with discharge, if the evidence is clear."""
    votes = np.clip(rises_v / clear_v, -2, 2)
    net = float(votes.sum())
    return net > 0 if abs(net) >= max(_VOTES, _MAJORITY * np.abs(votes).sum()) else None


def _is_split(rises_v: Floats, noise_v: float) -> bool:
    """Whether clear answers go both ways, in spells and not at random."""
    rises = rises_v[np.abs(rises_v) > max(0.5 * _CLEAR_V, 4 * min(noise_v, _CLEAR_V))] > 0
    fewer = min(int(rises.sum()), int((~rises).sum()))
    return fewer >= max(2, 0.2 * len(rises)) and int(np.diff(rises).sum()) <= fewer


def _too_much_current(
    samples: Samples, capacity_ah: float | None, seen: LoadResponse, period_s: float | None
) -> bool:
    peak_a, ohm = seen.peak_a, seen.ohm
    if capacity_ah is None:
        # A step that the voltage ignores counts only if it should have been plain to see.
        return peak_a > _MOST_A or (ohm is not None and peak_a > 600 and ohm < _LEAST_OHM)
    if peak_a < capacity_ah or (ohm and seen.steps and ohm * capacity_ah > 10 * _LEAST_V_PER_C):
        return False
    intervals_s = np.clip(np.diff(samples["time_s"]), 0, 5 * (period_s or 0))
    charge_ah = np.cumsum(np.concatenate([[0], samples["current_a"][1:] * intervals_s])) / 3600
    throughput_ah = np.abs(np.diff(charge_ah)).sum()
    return bool(
        peak_a > _MOST_C * capacity_ah
        or (ohm is not None and ohm * capacity_ah < _LEAST_V_PER_C)
        # Over many cycles, a small offset adds up to capacities too.
        or np.ptp(charge_ah) > max(_MOST_CAPACITIES * capacity_ah, 0.2 * throughput_ah)
    )


def _resolution(voltage_v: Floats) -> float | None:
    distinct = np.unique(voltage_v.round(6))
    # One steady value may be round by chance, though hardly a whole volt.
    for step_v, needed in ((1.0, 1), (0.1, 3), (0.01, 5)):
        counts = distinct / step_v
        if len(distinct) >= needed and np.allclose(counts, counts.round(), rtol=0, atol=1e-3):
            return step_v
    return None
