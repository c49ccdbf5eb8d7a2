"""What a cell's samples say about its sensor, judged all at once.

The service's guard watches for the same faults sample by sample, and is slow to accuse. This
has minutes of data at best, may have no capacity, and must see one fault through another.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.telemetry.samples import Samples

Floats = NDArray[np.float64]

# Voltages are those of a 4.2 V cell, and are scaled to the sensor's own span.
_CLEAR_V = 0.01  # A change this large is one vote on the sign.
_VOTES = 3.0
_MAJORITY = 0.6  # Net votes over all votes: four to one.
_STRETCHES = 30
_SPIKES = 20
_LEAST_V_PER_C = 0.002  # The stiffest power cells drop ten times this.
_MOST_V_PER_C = 5.0  # A frozen, worn cell drops a fifth of this.
_LEAST_OHM = 1e-4  # A 300 Ah prismatic cell has twice this or more.
_MOST_C = 30.0
_MOST_A = 600.0  # For a cell of unknown capacity.
_MOST_CAPACITIES = 10.0  # Counted in one direction, at over 1C.
_VOLTAGE_MARGIN = (0.75, 1.12)  # Of the cut-off and of the charge voltage.


class Expected(NamedTuple):
    """What the settings say of the cells that one sensor spans."""

    empty_v: float
    full_v: float
    capacity_ah: float | None
    shunt_ohm: float = 0.0

    def fits(self, voltage_v: float) -> bool:
        return _VOLTAGE_MARGIN[0] * self.empty_v <= voltage_v <= _VOLTAGE_MARGIN[1] * self.full_v


class Diagnosis(NamedTuple):
    voltage_v: float
    """The median, in volts."""
    millivolts: bool
    voltage_fits: bool
    step_v: float | None
    """The readings' resolution, if it is coarse: 1, 0.1 or 0.01."""
    reversed: bool | None
    """None if the samples do not show the sign."""
    milliamps: bool
    too_little_current: bool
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
    cell_v = voltage_v * 4.2 / (expected.full_v if fits else max(1.15 * typical_v, 1.0))

    intervals_s = np.diff(time_s)
    period_s = float(np.median(intervals_s[intervals_s > 0])) if (intervals_s > 0).any() else None
    # The peak, but for a few spikes. A percentile would miss rare pulses.
    load_a = float(np.sort(np.abs(current_a))[-1 - min(_SPIKES, len(current_a) // 10)])
    steps_a, steps_v = _steps(current_a, cell_v, load_a)
    sign = _verdict(np.sign(steps_a) * steps_v)
    if sign is None:
        sign = _verdict(_trends(current_a, cell_v, load_a))
    # The ratio of large steps, whose few millivolts of noise matter least.
    large = np.abs(steps_a) > 0.3 * load_a
    ohm = float(np.median(np.abs(steps_v / steps_a)[large])) if large.sum() >= _VOTES else None
    milliamps = _is_in_milliamps(samples, expected.capacity_ah, load_a, ohm, period_s)
    trusted = sign is False and ohm is not None and fits and not milliamps
    return Diagnosis(
        voltage_v=typical_v,
        millivolts=millivolts,
        voltage_fits=fits,
        step_v=_resolution(voltage_v),
        reversed=sign,
        milliamps=milliamps,
        too_little_current=trusted and (ohm or 0) * (expected.capacity_ah or 0) > _MOST_V_PER_C,
        too_much_shunt=trusted and (ohm or 0) * expected.full_v / 4.2 < 0.9 * expected.shunt_ohm,
        period_s=period_s,
        steady=len(time_s) > 10 and float(np.abs(np.diff(current_a)).mean()) < 0.02 * load_a,
    )


def _steps(current_a: Floats, cell_v: Floats, load_a: float) -> tuple[Floats, Floats]:
    """Changes of load and the voltage's answers, but not where it may still answer the last."""
    steps_a = np.diff(current_a)
    sizes_a = np.abs(steps_a)
    clean = (sizes_a > 0.1 * load_a) & (sizes_a > 2 * np.concatenate([[0], sizes_a])[:-1])
    return steps_a[clean], np.diff(cell_v)[clean]


def _trends(current_a: Floats, cell_v: Floats, load_a: float) -> Floats:
    """How far the voltage moved with the current's sign, in each stretch of steady current."""
    stretches = np.array_split(np.arange(len(cell_v)), max(min(_STRETCHES, len(cell_v) // 4), 1))
    return np.array(
        [
            np.sign(mean_a) * (cell_v[rows[-1]] - cell_v[rows[0]])
            for rows in stretches
            if abs(mean_a := current_a[rows].mean()) > 0.1 * load_a
            and np.ptp(current_a[rows]) < 0.3 * abs(mean_a)
        ]
    )


def _verdict(rises_v: Floats) -> bool | None:
    """Whether the voltage rises with discharge, if the evidence is clear."""
    votes = np.clip(rises_v / _CLEAR_V, -2, 2)
    net = float(votes.sum())
    return net > 0 if abs(net) >= max(_VOTES, _MAJORITY * np.abs(votes).sum()) else None


def _is_in_milliamps(
    samples: Samples,
    capacity_ah: float | None,
    load_a: float,
    ohm: float | None,
    period_s: float | None,
) -> bool:
    if capacity_ah is None:
        # A step that the voltage ignores counts only if it should have been plain to see.
        return load_a > _MOST_A or (ohm is not None and load_a > 100 and ohm < _LEAST_OHM)
    if load_a < capacity_ah:
        return False
    intervals_s = np.clip(np.diff(samples["time_s"]), 0, 5 * (period_s or 0))
    charge_ah = np.cumsum(np.concatenate([[0], samples["current_a"][1:] * intervals_s])) / 3600
    throughput_ah = np.abs(np.diff(charge_ah)).sum()
    return bool(
        load_a > _MOST_C * capacity_ah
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
