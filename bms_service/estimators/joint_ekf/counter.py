"""Count charge, and average the samples into charge bins for the slow estimators.

Charge is in rated capacities and current in C, as the sensor reads it.
"""

import math
from typing import Annotated

from bms_service.cell.circuit import CHARGING_KNEE_C, decay
from bms_service.cell.model import PAIRS
from bms_service.estimators import snapshots
from bms_service.estimators.joint_ekf import rest
from bms_service.estimators.joint_ekf.tuning import Tuning
from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.records import Floats, Struct

SPARSE_S = 2.0
"""Samples further apart than this may miss some of the load."""
GASSING_V, GASSING_C = 0.55, 16.0
"""A 12 V block gasses e times as much for this rise of voltage or temperature (Schiffer 2007)."""


class Bin(Struct):
    """Integrals over time, until `average` turns those marked into means."""

    hours: float
    read_hours: float  # In which the current was not exactly 0, which hides any offset.
    charge: float  # Net, out of the cell.
    read_charge: float  # The same, with each snapshot taken at its word.
    moved: float  # Either way.
    voltage_v: float  # Mean.
    rate: float  # Mean.
    rc_rate: Annotated[Floats, PAIRS]  # Mean.
    charging: float  # Mean share of the profile's charging rise that shows.
    scatter: float  # Mean variance of the current between its snapshots.
    gassing: float  # Grows with the charging current, and lead-acid's voltage. Set by `average`.
    count_variance: float
    fault_charge: float  # What a sensor fault may have hidden.
    step_voltage: float  # Sums of voltage, fast and slow drop, each times the whole drop's step.
    step_fast: float
    step_slow: float
    step_square: float  # Of the voltage's own steps.
    steps: float
    idle: bool  # Next to no charge has moved. Set by `average`.
    suspect: bool
    voltage_suspect: bool
    vetoed: bool  # Some of the voltage was a charger's, across a BMS that had opened.


class Counter(Struct):
    bin: Bin
    per_ah: float
    offset: float  # As the slow estimator last had it.
    rate: float  # The latest sample.
    voltage_v: float
    rc_rate: Annotated[Floats, PAIRS]  # Through the resistor of each RC pair.
    drop_v: Annotated[Floats, 1 + PAIRS]  # Each resistor's drop at 1C, as the bin opened.
    due_hours: float
    unbroken_hours: float  # Since the start or the last gap.
    seen_hours: float
    usual_square: float  # The mean square of the load, over the last days.
    usual_discharge: float  # The sustained load under which charge is drawn.
    drawn: float
    rest: rest.Rest
    snapshots: snapshots.Snapshots


@kernel
def start(counter: Counter, tuning: Tuning, model: Record, step: Step) -> None:
    """Begin at this sample, with nothing known of the load before it."""
    counter.per_ah = 1 / model.capacity_ah
    counter.rate, counter.voltage_v = step.current_a * counter.per_ah, step.voltage_v
    counter.unbroken_hours = 0.0
    snapshots.forget(counter.snapshots, step)
    open_bin(counter, tuning, False)


@kernel
def open_bin(counter: Counter, tuning: Tuning, steady: bool) -> None:
    new = counter.bin
    new.hours = new.charge = new.moved = new.voltage_v = new.rate = new.scatter = 0.0
    new.read_hours = new.read_charge = new.count_variance = new.charging = new.fault_charge = 0.0
    new.step_square = new.step_voltage = new.step_fast = new.step_slow = new.steps = 0.0
    new.vetoed = new.suspect = new.voltage_suspect = False
    for k in range(PAIRS):
        new.rc_rate[k] = 0.0
    longest = 1.0 if steady else tuning.bin_hours
    counter.due_hours = min(tuning.first_bin_hours + counter.unbroken_hours / 4, longest)


@inlined
def count(counter: Counter, tuning: Tuning, model: Record, step: Step) -> bool:
    """Add a sample. True if it completes the bin."""
    sums, hours = counter.bin, step.dt_s * (1 / 3600)
    rate, held_rate = step.current_a * counter.per_ah, step.mean_current_a * counter.per_ah
    change = rate - counter.rate
    rest.watch(counter.rest, step, rate, change, step.voltage_v > model.float_v)
    sums.read_charge += held_rate * hours
    sparse = step.dt_s > SPARSE_S
    if sparse:
        snapshots.watch(counter.snapshots, step)
        held_a, variance = snapshots.counted(counter.snapshots, step)
        held_rate = held_a * counter.per_ah
        sums.scatter += variance * counter.per_ah**2 * hours
        sums.count_variance += variance * (counter.per_ah * hours) ** 2
    fast_v, slow_v = counter.drop_v[0] * change, 0.0
    for k in range(PAIRS):
        settling, lately = 1 - decay(model, k, step.dt_s), held_rate
        if sparse:
            window_s = model.tau_s[k] * settling
            lately = snapshots.over(counter.snapshots, step, window_s)[0] * counter.per_ah
        relaxed = settling * (lately - counter.rc_rate[k])
        counter.rc_rate[k] += relaxed
        sums.rc_rate[k] += counter.rc_rate[k] * hours
        if k == 0:
            fast_v += counter.drop_v[1] * relaxed
        else:
            slow_v += counter.drop_v[1 + k] * relaxed
    if abs(change) > tuning.step_c:
        sums.step_voltage += (counter.voltage_v - step.voltage_v) * (fast_v + slow_v)
        sums.step_fast += fast_v * (fast_v + slow_v)
        sums.step_slow += slow_v * (fast_v + slow_v)
        sums.step_square += (counter.voltage_v - step.voltage_v) ** 2
        sums.steps += 1
    charging = counter.offset - counter.rc_rate[1]
    if charging > 0:
        sums.charging += charging / (charging + CHARGING_KNEE_C) * hours
    sums.hours += hours
    sums.read_hours += hours * (rate != 0)
    sums.charge += held_rate * hours
    sums.moved += abs(charging) * hours
    sums.voltage_v += step.voltage_v * hours
    sums.rate += rate * hours
    sums.fault_charge += step.current_sigma_a * counter.per_ah * hours
    sums.suspect |= step.suspect
    sums.voltage_suspect |= step.voltage_suspect
    counter.rate, counter.voltage_v = rate, step.voltage_v
    return sums.moved >= tuning.bin_charge or sums.hours >= counter.due_hours


@kernel
def average(counter: Counter, tuning: Tuning, model: Record, temperature_c: float) -> None:
    """Close the bin, which must hold a sample, and add it to the battery's habits."""
    done = counter.bin
    done.voltage_v /= done.hours
    done.rate /= done.hours
    done.charging /= done.hours
    done.scatter /= done.hours
    for k in range(PAIRS):
        done.rc_rate[k] /= done.hours
    done.idle = done.moved < tuning.resting_c * done.hours
    done.gassing = tuning.gassing_charge * max(counter.offset - done.rate, 0.0)
    if math.isfinite(model.float_v):
        rise = (done.voltage_v - model.full_v) / GASSING_V + (temperature_c - 25) / GASSING_C
        done.gassing += math.exp(min(rise, 2.0))
    counter.unbroken_hours += done.hours
    counter.seen_hours = min(counter.seen_hours, tuning.habit_hours) + done.hours
    counter.usual_square += (done.rate**2 - counter.usual_square) * done.hours / counter.seen_hours
    if done.charge > 0:
        counter.drawn = min(counter.drawn, tuning.habit_charge) + done.charge
        sustained = max(done.rc_rate[2], 0.0)
        counter.usual_discharge += (
            (sustained - counter.usual_discharge) * done.charge / counter.drawn
        )
