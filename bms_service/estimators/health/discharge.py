"""The voltage curve of the discharge in progress, and its referral to another load."""

import numpy as np

from bms_service.cell.circuit import resistances
from bms_service.jit import Record, kernel

POINTS = 56  # Slices in 1.4 times the rated capacity.
SETTLING = 0.04  # The first charge of a discharge shows what came before it, and is left out.
SETTLED_TAUS = 4.0
TYPICAL_SOC = 0.5
SELF_HEATING_C = 3.0  # A difference this small comes from the cell itself, and is not corrected.
REFERRAL_DOUBT = 0.25  # Of the correction for another load or temperature.

LOAD = np.dtype([("rate", "f8"), ("temperature_c", "f8"), ("weight", "f8")], align=True)
"""Means, weighted by the charge discharged."""

POINT = np.dtype(
    [
        ("charge", "f4"),  # Since full if `from_full`, else since the discharge began.
        ("voltage_v", "f4"),
        ("rate", "f4"),
        ("slow_rate", "f4"),
        ("referred_v", "f4"),  # These two are set by `refer`.
        ("referral_v", "f4"),  # The doubt that it adds, with the sign of the correction.
    ],
    align=True,
)

DISCHARGE = np.dtype(
    [
        ("size", "i8"),
        ("from_full", "?"),
        ("origin", "f8"),  # The count from which `charge` is measured.
        ("doubt", "f8"),  # The meter's, at that count.
        ("began_at", "f8"),  # The count, and the meter's hours, when it began.
        ("began_hours", "f8"),
        ("load", LOAD),  # One temperature serves: the rise along the way belongs to the load.
        ("resistance_scale", "f8"),  # As measured by its last slice.
        ("resistance_growth", "f8"),
        ("points", POINT, (POINTS,)),
    ],
    align=True,
)


@kernel
def follow(load: Record, sums: Record) -> None:
    """Take a slice that discharged the cell."""
    load.weight += sums.discharged
    share = sums.discharged / load.weight
    load.rate += share * (sums.load / sums.discharged - load.rate)
    load.temperature_c += share * (sums.temperature_c / sums.hours - load.temperature_c)


@kernel
def add(discharge: Record, piece: Record, model: Record, hours: float) -> None:
    if discharge.size == POINTS or piece.count - discharge.began_at < SETTLING:
        return
    point = discharge.points[discharge.size]
    point.charge = piece.count - discharge.origin
    point.voltage_v, point.rate = piece.voltage_v, piece.rate
    # The rise of the slow pair after switching on is part of every such curve.
    settled = (hours - discharge.began_hours) * 3600 > SETTLED_TAUS * model.tau_s[2]
    point.slow_rate = piece.slow_rate if settled else piece.rate
    if discharge.size == 0 or point.charge > discharge.points[discharge.size - 1].charge:
        discharge.size += 1


@kernel
def span(discharge: Record) -> float:
    if discharge.size < 2:
        return 0.0
    first = 0.0 if discharge.from_full else discharge.points[0].charge
    return float(discharge.points[discharge.size - 1].charge - first)


@kernel
def refer(discharge: Record, load: Record, model: Record) -> None:
    """Work out what each point's voltage would have been under `load`."""
    # Films grow with age, while diffusion stays as it was.
    slow = 1 / discharge.resistance_growth if discharge.resistance_growth > 1 else 1.0
    warmer = discharge.load.temperature_c - load.temperature_c
    warmer -= min(max(warmer, -SELF_HEATING_C), SELF_HEATING_C)
    r0, r1, r2, r3 = resistances(model, TYPICAL_SOC, load.temperature_c)
    wanted = (r0 + r1 + r2 + slow * r3) * load.rate
    r0, r1, r2, r3 = resistances(model, TYPICAL_SOC, load.temperature_c + warmer)
    for index in range(discharge.size):
        point = discharge.points[index]
        actual = (r0 + r1 + r2) * point.rate + slow * r3 * point.slow_rate
        change_v = discharge.resistance_scale * model.capacity_ah * (actual - wanted)
        point.referred_v = point.voltage_v + change_v
        point.referral_v = REFERRAL_DOUBT * change_v
