"""A few minutes of readings, summed up for the slow checks, and the load that came before.

Voltages are those of one cell, currents are in C, and charge is in rated capacities.
"""

import math

from bms_service.cell.circuit import resistances
from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined, kernel
from bms_service.records import Struct

WINDOW_S = 300.0
WINDOW_CHARGE = 0.01
RELAXATION_S = 1800.0  # The voltage remembers a load for about this long.
UNKNOWN_LOAD_C = 0.2  # What may have flowed before the first sample, or in a gap.
VOLTMETER_ERROR = 0.007
OFFSET_C = 0.025  # Of a cheap sensor. One that reads less than this has less.
IDLE_C = 0.002


class Window(Struct):
    samples: int
    duration_s: float
    charge: float
    voltage_vs: float
    low_v: float
    high_v: float
    low_c: float
    high_c: float
    steps_cc: float  # Sums of products of the changes between samples.
    steps_cv: float
    steps_vv: float
    # As of the last window that closed:
    count: int
    mean_v: float
    mean_c: float
    change_v: float  # Of those two since the window before...
    change_c: float
    bend_v: float  # ...and of that change, in which the OCV's steady drift cancels.
    bend_c: float
    closed: int  # Windows in a row.
    out_c: float  # The strongest recent discharge and charge, fading.
    in_c: float
    charge_out: float  # In all.
    charge_in: float


@inlined
def add(window: Window, step: Step, current_c: float, step_c: float, step_v: float) -> bool:
    """True when the window is ready to close."""
    voltage_v, dt_s = step.voltage_v, step.dt_s
    if window.samples == 0:
        window.duration_s = window.charge = window.voltage_vs = 0.0
        window.steps_cc = window.steps_cv = window.steps_vv = 0.0
        window.low_v = window.high_v = voltage_v
        window.low_c = window.high_c = current_c
    window.samples += 1
    window.duration_s += dt_s
    window.charge += current_c * dt_s * (1 / 3600)
    window.voltage_vs += voltage_v * dt_s
    window.low_v, window.high_v = min(window.low_v, voltage_v), max(window.high_v, voltage_v)
    window.low_c, window.high_c = min(window.low_c, current_c), max(window.high_c, current_c)
    window.steps_cc += step_c * step_c
    window.steps_cv += step_c * step_v
    window.steps_vv += step_v * step_v
    long_enough = window.duration_s >= WINDOW_S or abs(window.charge) >= WINDOW_CHARGE
    return long_enough and window.samples >= 3  # One bad reading must not set both bounds.


@kernel
def close(window: Window, offset_c: float) -> None:
    """`offset_c` is the sensor's offset as learned, which may excuse but never accuses."""
    window.count, window.samples = window.samples, 0
    mean_v, mean_c = window.voltage_vs / window.duration_s, window.charge * 3600 / window.duration_s
    change_v, change_c = mean_v - window.mean_v, mean_c - window.mean_c
    window.bend_v, window.bend_c = change_v - window.change_v, change_c - window.change_c
    window.mean_v, window.mean_c = mean_v, mean_c
    window.change_v, window.change_c = change_v, change_c
    window.closed += 1
    keep = math.exp(-window.duration_s / RELAXATION_S)
    window.out_c = max(window.high_c - min(offset_c, 0.0), keep * window.out_c)
    window.in_c = max(max(offset_c, 0.0) - window.low_c, keep * window.in_c)
    window.charge_out += max(window.charge, 0.0)
    window.charge_in -= min(window.charge, 0.0)


@inlined
def discard(window: Window) -> None:
    window.samples = window.closed = 0
    window.out_c, window.in_c = max(window.out_c, UNKNOWN_LOAD_C), max(window.in_c, UNKNOWN_LOAD_C)


@kernel
def settled_v_per_c(model: Record, temperature_c: float) -> float:
    """The profile's whole drop at 1C and half charge."""
    r0, r1, r2, r3 = resistances(model, 0.5, temperature_c)
    return float((r0 + r1 + r2 + r3) * model.capacity_ah)
