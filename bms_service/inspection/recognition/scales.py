"""The units of a bridge's readings: as it states them, by each other, or as diagnosed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_service.inspection.diagnosis import units
from bms_service.inspection.diagnosis.sign import LoadResponse
from bms_service.inspection.recognition.layout import Layout, aligned, same_digits
from bms_service.inspection.recognition.traffic import Channel

# How often bridges send each unit of current, with decimals and without.
_CURRENT_PRIOR = {1.0: (0.85, 0.3), 0.1: (0.0, 0.15), 0.01: (0.0, 0.15), 1e-3: (0.15, 0.4)}


class Scale(NamedTuple):
    factor: float
    reason: str = "its size"
    proven: bool = True


def _stated(channel: Channel) -> Scale | None:
    announced = channel.entity and channel.entity.unit
    where = (
        "the bridge" if channel.unit else "Home Assistant's discovery" if announced else "its name"
    )
    return Scale(channel.meaning.scale, f"{where} says so") if channel.meaning.scale else None


def voltage_scale(channels: Sequence[Channel]) -> Scale:
    first, typical = channels[0], float(np.median([channel.typical for channel in channels]))
    stated = _stated(first)
    if stated and 1 < typical * stated.factor < (16 if channels[1:] else 1500):
        return stated
    if first.has_decimals and typical < 1000:
        return Scale(1.0)
    if channels[1:] and units.is_block(typical):
        return Scale(1e-3 if units.are_millivolts(typical) else 1.0)
    if (channels[1:] or first.meaning.of_cell) and (factor := units.cell_scale(typical, True)):
        return Scale(factor)
    factor = units.battery_scale(typical)
    return Scale(factor, proven=factor == 1e-3 or typical < 70)


def current_scale(
    layout: Layout,
    nearby: Sequence[Channel],
    battery_v: float,
    seen: LoadResponse | None,
    capacity_ah: float | None,
) -> Scale:
    """`seen` is for the current as it is sent."""
    current, ohm = layout.currents[0], seen.sure_ohm if seen else None
    peak = max(float(np.abs(c.values).max()) for c in filter(None, (current, layout.charge)))
    stated, whole = _stated(current), not current.has_decimals
    if current.meaning.kind == "power":
        return stated or Scale(1.0, "watts are usual", False)
    # A register may be named amps, and count hundredths.
    most_a = min(units.MOST_A, 10 * capacity_ah) if capacity_ah and whole else units.MOST_A
    if stated and peak * stated.factor < most_a:
        return stated
    if witnessed := _witnessed(current, nearby, battery_v):
        return witnessed

    def log_odds(factor: float) -> float:
        # Whole amps go with volts, and a raw register with other raw registers.
        alike = (factor == 1) == layout.voltages[0].has_decimals
        prior = math.log(_CURRENT_PRIOR[factor][whole] * (3 if alike else 1) or 1e-30)
        return prior + units.current_log_odds(
            peak * factor, ohm and ohm / factor, capacity_ah, battery_v
        )

    best, second = sorted(_CURRENT_PRIOR, key=log_odds, reverse=True)[:2]
    if ohm and capacity_ah and log_odds(best) - log_odds(second) > 5:
        return Scale(best, f"the voltage drops as it should in {capacity_ah:g} Ah")
    return Scale(best, proven=False)


def _witnessed(current: Channel, nearby: Sequence[Channel], battery_v: float) -> Scale | None:
    """From the power, or from the same current under a name with a unit."""
    for other in nearby:
        kind, scale = other.meaning.kind, other.meaning.scale
        if not (other.numbers and (kind == "power" or (kind == "current" and scale))):
            continue
        ours, theirs = np.abs(aligned(current, other))
        amps = theirs.mean() * (scale or 1) / (battery_v if kind == "power" else 1)
        if not same_digits(amps, ours.mean(), 0.06):
            continue
        found, is_large = 10.0 ** round(math.log10(amps / ours.mean())), ours.max() > 100
        # A power with no unit may be in mW beside mA, or in kW.
        sure = scale or found == 1 or (not current.has_decimals if found >= 0.01 else is_large)
        if found in _CURRENT_PRIOR and sure:
            return Scale(
                found, f"it agrees with {other.name}", bool(scale) or not is_large or found < 1
            )
    return None


def temperature_scale(channel: Channel) -> tuple[str, float, bool] | None:
    """Its degrees, its scale, and whether they are certain. None if it fits no battery."""
    degrees, scale = channel.meaning.degrees or "", channel.meaning.scale or 1.0
    typical = scale * float(np.median(channel.values))
    if degrees == "C" and abs(typical) < 100:
        return "C", scale, True
    if not (found := units.temperature_unit(typical, channel.has_decimals or scale != 1, degrees)):
        return None
    return found[0], scale * found[1], scale * found[1] == 1 and (found[0] != "F" or degrees == "F")
