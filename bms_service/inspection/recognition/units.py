"""The units of a battery's readings: from their names, from each other, or from their size."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bms_service.inspection.diagnosis.diagnose import LoadResponse
from bms_service.inspection.recognition.layout import Layout, aligned, same_digits
from bms_service.inspection.recognition.traffic import Channel

_CELL_V = (1.6, 4.8)
_BLOCK_V = (10.0, 16.0)
# Where batteries of the usual sizes work. A reading with no unit is put into the first that fits.
_BATTERY_V = ((11.5, 14.8), (46, 58.5), (23, 29.5), (2.9, 4.3), (5, 70), (1, 5), (70, 1000))
# How often bridges send each unit of current, with decimals and without.
_CURRENT_PRIOR = {1.0: (0.85, 0.3), 0.1: (0.0, 0.15), 0.01: (0.0, 0.15), 1e-3: (0.15, 0.4)}
_MOST_A = 1500.0
_USUAL_V_PER_C = 0.09  # A cell's resistance times its capacity.


class UnitGuess(NamedTuple):
    scale: float
    reason: str
    proven: bool = True


def spelled(scale: float, symbol: str) -> str:
    names = {1: symbol, 1e-3: f"m{symbol}", 1e3: f"k{symbol}"}
    return names.get(scale, f"steps of {scale:g} {symbol}")


def cell_scale(typical: float, named: bool = False) -> float | None:
    """Finer units are only for what is `named` a cell: a battery's mV would pass for them."""
    scales = (1, 1e-3, 0.01, *((1e-4, 1e-6) if named else ()))
    return next((s for s in scales if _CELL_V[0] < typical * s < _CELL_V[1]), None)


def is_block(typical: float) -> bool:
    return any(_BLOCK_V[0] < typical * scale < _BLOCK_V[1] for scale in (1, 1e-3))


def is_battery_sized(typical: float) -> bool:
    return any(low < typical * scale < high for low, high in _BATTERY_V[:4] for scale in (1, 1e-3))


def _stated(channel: Channel) -> UnitGuess | None:
    if channel.meaning.scale is None:
        return None
    announced = channel.entity and channel.entity.unit
    where = "Home Assistant's discovery" if announced else "its name"
    return UnitGuess(channel.meaning.scale, f"{'the bridge' if channel.unit else where} says so")


def voltage_unit(channels: Sequence[Channel]) -> UnitGuess:
    first, typical = channels[0], float(np.median([channel.typical for channel in channels]))
    stated = _stated(first)
    if stated and 1 < typical * stated.scale < (16 if channels[1:] else 1500):
        return stated
    if first.has_decimals and typical < 1000:
        return UnitGuess(1.0, "its size")
    if channels[1:] and is_block(typical):
        return UnitGuess(1e-3 if typical > 1000 else 1.0, "its size")
    if (channels[1:] or first.meaning.of_cell) and (scale := cell_scale(typical, True)):
        return UnitGuess(scale, "its size")
    if typical < 70:
        return UnitGuess(1.0, "its size")
    scales = (1e-3, 0.01, 0.1, 1.0)
    fitting = (s for low, high in _BATTERY_V for s in scales if low < typical * s < high)
    scale = next(fitting, 1e-6)
    return UnitGuess(scale, "its size", scale == 1e-3)


def current_unit(
    layout: Layout,
    nearby: Sequence[Channel],
    battery_v: float,
    seen: LoadResponse | None,
    capacity_ah: float | None,
) -> UnitGuess:
    """`seen` is for the current as it is sent."""
    current = layout.currents[0]
    peak = max(float(np.abs(c.values).max()) for c in filter(None, (current, layout.charge)))
    stated = _stated(current)
    # A register may be named amps, and count hundredths.
    most_a = min(_MOST_A, 10 * capacity_ah) if capacity_ah and not current.has_decimals else _MOST_A
    if stated and (peak * stated.scale < most_a or current.meaning.kind == "power"):
        return stated
    if current.meaning.kind == "power":
        return UnitGuess(1.0, "watts are usual", False)
    if witnessed := _witnessed(current, nearby, battery_v):
        return witnessed
    ohm = seen.ohm if seen and seen.reversed is not None else None
    whole = not current.has_decimals
    # Whole amps go with volts, and a raw register with other raw registers.
    raw = not layout.voltages[0].has_decimals

    def log_odds(scale: float) -> float:
        prior = _CURRENT_PRIOR[scale][whole] * (3 if (scale == 1) != raw else 1)
        odds = math.log(prior or 1e-30)
        if peak and capacity_ah:
            odds += _log_normal(peak * scale, 0.15 * capacity_ah, 0.8)
            odds -= 10 * (peak * scale > 5 * capacity_ah)
        elif peak:
            odds += _log_normal(peak * scale, 1.0 if battery_v < 5 else 15.0, 0.8)
        if ohm and capacity_ah:
            odds += _log_normal(ohm / scale * capacity_ah, _USUAL_V_PER_C, 0.45)
        elif ohm:  # From a large prismatic cell to a small cylindrical one.
            odds += _log_normal(ohm / scale, 0.05 if battery_v < 5 else 0.002, 0.9)
        return odds

    best, second = sorted(_CURRENT_PRIOR, key=log_odds, reverse=True)[:2]
    if ohm and capacity_ah and log_odds(best) - log_odds(second) > 5:
        return UnitGuess(best, f"the voltage drops as it should in {capacity_ah:g} Ah")
    return UnitGuess(best, "its size", False)


def _log_normal(value: float, usual: float, sigma_decades: float) -> float:
    return -0.5 * (math.log10(value / usual) / sigma_decades) ** 2


def _witnessed(current: Channel, nearby: Sequence[Channel], battery_v: float) -> UnitGuess | None:
    """From the power, or from the same current under a name with a unit."""
    for other in nearby:
        kind, scale = other.meaning.kind, other.meaning.scale
        if other.numbers and (kind == "power" or (kind == "current" and scale)):
            ours, theirs = np.abs(aligned(current, other))
            if ours.any() and theirs.any():
                amps = theirs.mean() * (scale or 1) / (battery_v if kind == "power" else 1)
                found = 10.0 ** round(math.log10(amps / ours.mean()))
                # A power with no unit may be in mW beside mA, or in kW.
                sure = scale or found == 1 or (found >= 0.01 and not current.has_decimals)
                sure = sure or (found == 1e-3 and ours.max() > 100)
                if same_digits(amps, ours.mean(), 0.06) and found in _CURRENT_PRIOR and sure:
                    return UnitGuess(
                        found,
                        f"it agrees with {other.name}",
                        bool(scale) or ours.max() < 100 or found < 1,
                    )
    return None


def temperature_unit(channel: Channel) -> tuple[str, float, bool] | None:
    """Its degrees, its scale, and whether they are certain. None if it fits no battery."""
    meaning, typical = channel.meaning, float(np.median(channel.values))
    spans = {"C": (-35, 60), "K": (240, 335), "F": (-30, 140)}
    choices = [("C", 1.0), ("K", 1.0), ("F", 1.0), ("C", 0.1), ("K", 0.1), ("C", 0.01), ("C", 1e-3)]
    if not channel.has_decimals:  # 285 is sooner 28.5 C than a whole number of kelvin.
        choices.insert(1, ("C", 0.1) if typical > 100 else ("F", 1.0))
    if meaning.degrees == "C" and abs(typical * (meaning.scale or 1)) < 100:
        return "C", meaning.scale or 1.0, True
    if meaning.scale:
        choices = [(degrees, meaning.scale) for degrees in spans]
    for degrees, scale in choices:
        low, high = spans[degrees]
        if meaning.degrees in (None, degrees) and low < typical * scale < high:
            return degrees, scale, scale == 1 and (degrees != "F" or meaning.degrees == "F")
    return None
