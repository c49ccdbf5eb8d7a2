"""The voltage curve of the discharge in progress, and its referral to another load.

Charge is in rated capacities, and current in C.
"""

import math
from typing import Annotated

from bms_service.cell.circuit import ocv, ocv_slope, resistances
from bms_service.jit import Record, kernel
from bms_service.records import Float32, Rows, Struct

POINT_CHARGE, POINTS = 0.02, 56
SETTLING = 0.04  # The first charge of a discharge shows what came before it, and is left out.
SETTLED_TAUS = 4.0
TYPICAL_SOC = 0.5
SELF_HEATING_C = 3.0  # A difference this small comes from the cell itself, and is not corrected.
KNEE_V, KNEE_SHARE, KNEE_SPAN = 0.04, 0.2, 0.4
"""Cells differ widely in the voltage of their knee, but in each it falls as the logarithm of the
charge left: by about this share of the charge voltage for each factor of e. So the slope shows what
is left, once that is under this share of a discharge of at least this."""
REFERRAL_SIGMA = 0.25  # Of the correction for another load or temperature.


class Load(Struct):
    """Means, weighted by the charge discharged."""

    rate: float
    temperature_c: float
    weight: float


class Point(Struct):
    charge: Float32  # Since full if `from_full`, else since any moment before.
    voltage_v: Float32
    rate: Float32
    slow_rate: Float32
    referred_v: Float32  # These two are set by `refer`.
    referral_v: Float32  # The sigma that it adds, with the sign of the correction.


class Discharge(Struct):
    size: int
    from_full: bool
    began: float  # The depth at which it began, and the greatest since.
    deepest: float
    hours: float
    load: Load  # One temperature serves: the rise along the way belongs to the load.
    resistance_scale: float
    resistance_growth: float
    gathered: float  # The charge in the point that is being averaged.
    points: Annotated[Rows[Point], POINTS]


@kernel
def follow(load: Load, charge: float, rate: float, temperature_c: float) -> None:
    load.weight += charge
    load.rate += (rate - load.rate) * charge / load.weight
    load.temperature_c += (temperature_c - load.temperature_c) * charge / load.weight


@kernel
def add(
    curve: Discharge,
    model: Record,
    depth: float,
    charge: float,
    voltage_v: float,
    rate: float,
    slow_rate: float,
) -> None:
    """Take a bin that drew this charge, around this depth."""
    if curve.size == POINTS or depth - curve.began < SETTLING:
        return
    # The rise of the slow pair after switching on is part of every such curve.
    if curve.hours * 3600 < SETTLED_TAUS * model.tau_s[2]:
        slow_rate = rate
    point = curve.points[curve.size]
    curve.gathered += charge
    share = charge / curve.gathered
    point.charge += share * (depth - point.charge)
    point.voltage_v += share * (voltage_v - point.voltage_v)
    point.rate += share * (rate - point.rate)
    point.slow_rate += share * (slow_rate - point.slow_rate)
    if curve.gathered >= POINT_CHARGE:
        curve.gathered = 0.0
        curve.size += curve.size == 0 or point.charge > curve.points[curve.size - 1].charge


@kernel
def span(curve: Discharge) -> float:
    """The charge that the cell is known to have delivered."""
    return curve.deepest if curve.from_full else curve.deepest - curve.began


@kernel
def left_in_knee(curve: Discharge, model: Record) -> float:
    """What was left above the cut-off, if a steady discharge ended in the knee. Otherwise NaN."""
    if curve.size < 2 or span(curve) < KNEE_SPAN:
        return math.nan
    last, before = curve.points[curve.size - 1], curve.points[curve.size - 2]
    slope_v = (before.voltage_v - last.voltage_v) / (last.charge - before.charge)
    left = KNEE_V * model.full_v / slope_v - (curve.deepest - last.charge)
    steady = abs(last.rate - before.rate) < 0.02 * last.rate
    return (
        max(left, 0.0)
        if steady and slope_v > 2 * ocv_slope(model, 0.5, 0.2) and left < KNEE_SHARE * span(curve)
        else math.nan
    )


@kernel
def stranded(model: Record, scale: float, rate: float, temperature_c: float) -> float:
    """The SoC at which this load reaches the cut-off."""
    low, high = 0.0, 0.9
    for _ in range(12):
        soc = (low + high) / 2
        r0, r1, r2, r3 = resistances(model, soc, temperature_c)
        drop_v = scale * (r0 + r1 + r2 + r3) * rate * model.capacity_ah
        low, high = (soc, high) if ocv(model, soc) - drop_v < model.empty_v else (low, soc)
    return low


@kernel
def refer(curve: Discharge, load: Load, model: Record) -> None:
    """Work out what each point's voltage would have been under `load`."""
    # Films grow with age, while diffusion stays as it was.
    slow = 1 / curve.resistance_growth if curve.resistance_growth > 1 else 1.0
    warmer = curve.load.temperature_c - load.temperature_c
    warmer -= min(max(warmer, -SELF_HEATING_C), SELF_HEATING_C)
    r0, r1, r2, r3 = resistances(model, TYPICAL_SOC, load.temperature_c)
    wanted = (r0 + r1 + r2 + slow * r3) * load.rate
    r0, r1, r2, r3 = resistances(model, TYPICAL_SOC, load.temperature_c + warmer)
    for index in range(curve.size):
        point = curve.points[index]
        actual = (r0 + r1 + r2) * point.rate + slow * r3 * point.slow_rate
        change_v = curve.resistance_scale * model.capacity_ah * (actual - wanted)
        point.referred_v = point.voltage_v + change_v
        point.referral_v = REFERRAL_SIGMA * change_v
