"""Count charge, and average the samples into slices that the slow estimators can afford.

Charges are fractions of the rated capacity, and rates are those per hour (C).
"""

import math

import numpy as np

from bms_service.cell.circuit import relax_pair, soc_at
from bms_service.jit import Record, inlined, kernel

SLICE_CHARGE = 0.025
SLICE_HOURS = 0.5  # Three times the slowest RC pair, so a second idle slice is relaxed.
IDLE_CHARGE = 0.004  # A slice that moves less was a rest.
DEAD_BAND_C = 0.01  # One sigma of what may flow while a sensor reads exactly zero.
LOSSY = 0.05  # A chemistry that loses more of its charge is only measured on discharge...
GASSING = 0.92  # ...and above this share of the charge voltage it may store none.
# A gap is bridged if both of its ends show the same rest, or the same constant-voltage charge.
REST_C = 0.03
REST_SOC = 0.02
HELD_V = 0.004  # Of the charge voltage.
TAPER_HOURS = 1.0
TAPER_DOUBT = 0.1  # Of the bridged charge.

SUMS = np.dtype(
    [
        *((name, "f8") for name in ("hours", "voltage_v", "rate", "count", "temperature_c")),
        ("rc_rate", "f8", (3,)),
        ("discharged", "f8"),
        ("load", "f8"),  # The rate, summed over the charge discharged.
    ],
    align=True,
)
"""Integrals over the open slice."""

METER = np.dtype(
    [
        ("count", "f8"),  # Net charge out, less the sensor's offset.
        ("raw_count", "f8"),
        ("wasted", "f8"),  # The most charge that may have been lost, or drawn unseen.
        ("hours", "f8"),  # That were counted.
        ("doubt", "f8"),  # Only grows: the difference of two is the sigma of a charge.
        ("voltage_v", "f8"),  # At the last sample.
        ("rate", "f8"),
        ("rc_rate", "f8", (3,)),
        ("gassing", "?"),
        ("opened_at", "f8"),  # The count at which the slice began.
        ("sums", SUMS),
    ],
    align=True,
)


@inlined
def count(
    meter: Record, offset: Record, model: Record, step: Record, full: bool, loss: float
) -> None:
    """Take one sample that follows the last with no gap."""
    hours = step.dt_s / 3600
    raw_rate = step.mean_current_a / model.capacity_ah
    rate = raw_rate - offset.rate
    meter.count += rate * hours
    meter.raw_count += raw_rate * hours
    meter.hours += hours
    unseen = DEAD_BAND_C * hours if raw_rate == 0 and not full else 0.0
    meter.doubt += hours * offset.doubt + unseen
    meter.wasted += 3 * unseen
    meter.voltage_v = step.voltage_v
    meter.gassing = loss > LOSSY and step.voltage_v > GASSING * model.full_v
    meter.rate = step.current_a / model.capacity_ah - offset.rate

    sums = meter.sums
    sums.hours += hours
    sums.voltage_v += hours * step.voltage_v
    sums.rate += hours * meter.rate
    sums.count += hours * meter.count
    sums.temperature_c += hours * step.temperature_c
    for k in range(3):
        meter.rc_rate[k] = relax_pair(model, k, meter.rc_rate[k], rate, step.dt_s)
        sums.rc_rate[k] += hours * meter.rc_rate[k]
    if rate > 0:
        sums.discharged += hours * rate
        sums.load += hours * rate * rate
    else:
        meter.wasted -= hours * rate * (1.0 if meter.gassing else loss)


@kernel
def bridge(meter: Record, offset: Record, model: Record, step: Record) -> bool:
    """Count a gap whose current its two ends reveal. False if they do not."""
    rate = step.current_a / model.capacity_ah - offset.rate
    hours = step.dt_s / 3600
    lowest_v = min(step.voltage_v, meter.voltage_v)
    held = lowest_v > model.full_v * (1 - 2 * HELD_V)
    if held and meter.rate < rate < 0 and hours < TAPER_HOURS:
        charge = hours * (rate - meter.rate) / math.log(rate / meter.rate)  # An exponential taper.
        meter.count += charge
        meter.raw_count += charge + offset.rate * hours
        meter.hours += hours
        meter.doubt += hours * offset.doubt - TAPER_DOUBT * charge
        return True
    # A flat curve hides what a gap did, so the voltages are first pushed apart.
    highest_v = max(step.voltage_v, meter.voltage_v)
    moved = soc_at(model, highest_v * (1 + HELD_V / 4)) - soc_at(model, lowest_v * (1 - HELD_V / 4))
    if max(abs(rate), abs(meter.rate)) < REST_C and moved < REST_SOC:
        meter.doubt += moved / 4
        return True
    return False


@kernel
def resume(meter: Record, offset: Record, model: Record, step: Record) -> None:
    """Carry on from a sample with no past, as if its current had long been flowing."""
    meter.voltage_v = step.voltage_v
    meter.rate = step.current_a / model.capacity_ah - offset.rate
    for k in range(3):
        meter.rc_rate[k] = meter.rate
    open_slice(meter)


@kernel
def open_slice(meter: Record) -> None:
    meter.opened_at = meter.count
    sums = meter.sums
    sums.hours = sums.voltage_v = sums.rate = sums.count = sums.temperature_c = 0.0
    sums.discharged = sums.load = 0.0
    for k in range(3):
        sums.rc_rate[k] = 0.0
