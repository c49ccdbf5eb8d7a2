"""Batteries on a bridge that no preset knows: which voltages go with which current.

Names say what each channel is and whose it is. Where they leave the pairing open, the sum of the
cells, or a voltage that answers the current, decides it.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from bms_service.inspection.diagnosis.sign import response_to_steps
from bms_service.inspection.diagnosis.units import is_battery_sized, is_block
from bms_service.inspection.recognition.layout import (
    Layout,
    aligned,
    place,
    same_digits,
    shared_levels,
)
from bms_service.inspection.recognition.meters import (
    Ammeter,
    Voltmeter,
    at_mains,
    is_reading,
    is_voltage,
    meters_among,
    name_distance,
    without_mains,
)
from bms_service.inspection.recognition.names import is_foreign
from bms_service.inspection.recognition.strings import shape_of, strings_among
from bms_service.inspection.recognition.traffic import Channel

_MOST_PAIRED = 400  # Of each kind, as every voltage is tried with every current.
_MOST_NAMELESS = 12  # Channels on a device.
_MOST_UNNAMED_V = 70.0  # A higher voltage is a battery's only if its name says so.


def named_layouts(
    channels: list[Channel], known: list[Layout]
) -> tuple[list[Layout], list[Channel], list[Channel]]:
    """The layouts among `channels`, the cells with no current, and other devices' voltages.

    A known layout gains its total voltage.
    """
    readings = without_mains(list(filter(is_reading, channels)))
    meters = [Ammeter(layout.currents[0], known=layout) for layout in known]
    readings.sort(key=lambda channel: channel.meaning.role != "battery")  # Before any cut.
    meters += meters_among(readings)[:_MOST_PAIRED]
    strings, layouts = strings_among(readings, meters)
    in_use = {channel for string in strings for channel in string.channels}
    in_use |= {channel for layout in layouts for channel in layout.channels}
    wholes = [Voltmeter([c], c.identity) for c in readings if c not in in_use and is_voltage(c)]
    meters = [meter for meter in meters if meter.channel not in in_use]
    _pair_wholes(wholes[:_MOST_PAIRED], meters)
    del strings[_MOST_PAIRED:]
    strings.sort(
        key=lambda s: min(filter(None, (name_distance(s, m) for m in meters)), default=(2,))
    )
    unpaired = [
        string.first
        for string in strings
        if not _pair_string(string, meters) and not _pair_unnamed(string, readings, meters)
    ]
    _pair_nameless(readings, meters)
    foreign = []
    signs = [c for c in channels if c.meaning.kind == "soc" or c.meaning.of_cell][:_MOST_PAIRED]
    for meter in meters:
        if meter.known:
            meter.known.total = meter.whole.first if meter.whole and meter.known.is_string else None
        elif meter.strings or (meter.whole and _is_battery(meter, signs)):
            layouts.append(_layout(meter))
        elif meter.whole:
            foreign.append(meter.whole.first)
    return layouts, [channel for channel in unpaired if channel.meaning.of_cell], foreign


def _is_evident(voltmeter: Voltmeter, meter: Ammeter) -> bool:
    """Whether the two belong together by their names, or else by their readings."""
    theirs = meter.channel.identity
    extra, lacking = theirs - voltmeter.identity, voltmeter.identity - theirs
    if not (extra and lacking) and (
        all(token.isdecimal() for token in extra) or meter.role == "battery"
    ):
        return True
    return voltmeter.first.topic == meter.channel.topic or _answers(voltmeter.first, meter.channel)


def _answers(voltage: Channel, current: Channel) -> bool:
    volts, amps = aligned(voltage, current)
    return response_to_steps(amps, volts).steps > 0


def _alone(voltmeter: Voltmeter, meter: Ammeter, meters: list[Ammeter]) -> bool:
    near = (m for m in meters if not m.in_watts and shared_levels(voltmeter.first, m.channel))
    return all(other is meter or other.role == "foreign" for other in near)


def _pair_wholes(wholes: list[Voltmeter], meters: list[Ammeter]) -> None:
    """The closest names first, so that a charger's voltage takes the charger's current."""
    pairs = [(d, g, m) for g in wholes for m in meters if (d := name_distance(g, m)) is not None]
    paired = set()
    for distance, voltmeter, meter in sorted(pairs, key=lambda pair: pair[0]):
        if meter.whole or voltmeter in paired or (meter.in_watts and distance[1]):
            continue
        evident = _is_evident(voltmeter, meter)
        if evident or (
            voltmeter.first.meaning.role != "foreign" and _alone(voltmeter, meter, meters)
        ):
            meter.whole, meter.doubtful = voltmeter, not evident
            paired.add(voltmeter)


def _pair_string(string: Voltmeter, meters: list[Ammeter]) -> bool:
    def choices() -> Iterator[tuple[tuple[int, ...], Ammeter, bool]]:
        for meter in meters:
            distance = name_distance(string, meter)
            adds_up = meter.whole and same_digits(total, meter.whole.first.typical, 0.02)
            foreign = any(map(is_foreign, meter.channel.identity - string.identity))
            if meter.in_watts or (foreign and meter.role == "foreign"):
                continue
            # A current that has its cells takes only further modules, or a second view of them.
            if (meter.strings or meter.known) and (distance is None or distance[0]):
                continue
            if distance is not None and (adds_up or _is_evident(string, meter)):
                yield (0, *distance), meter, False
            elif adds_up:  # A shunt on another node.
                yield (1,), meter, not _answers(string.first, meter.channel)
            elif distance is not None and _alone(string, meter, meters):
                yield (2,), meter, True

    total = sum(channel.typical for channel in string.channels)
    if not (best := min(choices(), key=lambda choice: choice[0], default=None)):
        return False
    _, meter, doubtful = best
    meter.doubtful = doubtful
    meter.strings += (string,)
    return True


def _pair_unnamed(string: Voltmeter, readings: list[Channel], meters: list[Ammeter]) -> bool:
    """A channel with no telling name is the current if the cells answer it."""
    depth = max(len(string.first.levels) - 3, 1)
    unnamed = [
        channel
        for channel in readings
        if not channel.meaning.kind and shared_levels(string.first, channel) >= depth
        if not any(token.isdecimal() for token in string.identity - channel.identity)
        if not _is_steady(channel)
    ]
    if not (found := [c for c in unnamed[:_MOST_PAIRED] if _answers(string.first, c)]):
        return False
    # Of those that are as close, the larger is the power.
    best = min(found, key=lambda c: (-shared_levels(string.first, c), abs(c.typical)))
    meters.append(Ammeter(best, strings=(string,), doubtful=True))
    return True


def _pair_nameless(readings: list[Channel], meters: list[Ammeter]) -> None:
    """On a device with no telling name at all: a battery's voltage that answers a neighbour."""
    devices: dict[tuple[str, ...], list[Channel]] = defaultdict(list)
    for channel in readings:
        devices[tuple(channel.levels[:-1])].append(channel)
    paired = [m.channel for m in meters if m.whole or m.strings or m.known]
    for own in (own for own in devices.values() if 1 < len(own) <= _MOST_NAMELESS):
        voltages = [c for c in own if c.meaning.kind in ("", "voltage") and _is_steady(c)]
        currents = [c for c in own if c.meaning.kind in ("", "current") and not _is_steady(c)]
        pairs = [(v, c) for v in voltages if is_battery_sized(v.typical) for c in currents]
        if not pairs or any(shared_levels(own[0], channel) for channel in paired):
            continue
        if found := [pair for pair in pairs if _answers(*pair)]:
            voltage, current = min(found, key=lambda pair: abs(pair[1].typical))
            meters.append(
                Ammeter(current, whole=Voltmeter([voltage], voltage.identity), doubtful=True)
            )


def _is_steady(channel: Channel) -> bool:
    return bool(np.ptp(channel.values) <= 0.15 * np.abs(channel.values).max())


def _is_battery(meter: Ammeter, signs: list[Channel]) -> bool:
    """Whether a voltage and a current with no cells are a battery's.

    `signs` are channels that only a battery has.
    """
    assert meter.whole
    voltage = meter.whole.first
    roles = {voltage.meaning.role, meter.role}
    if any(map(is_foreign, voltage.meaning.own)) and voltage.meaning.role == "foreign":
        return False
    beside = any(c.identity == meter.whole.identity and shared_levels(c, voltage) for c in signs)
    if "foreign" in roles and not beside and voltage.meaning.role != "battery":
        return False
    if "battery" in roles or beside:
        return voltage.typical > 1
    high = voltage.typical * (voltage.meaning.scale or 1) > _MOST_UNNAMED_V
    mains = at_mains(voltage) or voltage.has_decimals
    return voltage.typical > 1 and not (high and mains) and not meter.in_watts


def _layout(meter: Ammeter) -> Layout:
    whole = meter.whole.first if meter.whole else None
    # Modules of one string have names of one shape. Any other string is a second view of it.
    nearest = min(meter.strings, key=lambda s: not s.first.meaning.of_cell, default=None)
    modules = [s for s in meter.strings if nearest and shape_of(s.first) == shape_of(nearest.first)]
    voltages = [channel for module in modules for channel in module.channels]
    doubts = [f"that {meter.channel.name} is its current"] if meter.doubtful else []
    if (
        whole
        and modules[1:]
        and same_digits(sum(c.typical for c in modules[0].channels), whole.typical, 0.02)
    ):
        doubts.append(f"how its {len(modules)} strings share the current, so it is read as a whole")
        voltages = []
    if voltages and not (whole or voltages[0].meaning.of_cell) and is_block(voltages[0].typical):
        doubts.append(f"that its {len(voltages)} blocks are in series")
    total, voltages = (whole, voltages) if voltages else (None, [whole] if whole else [])
    keys: dict[str, Any] = place("voltage", voltages) | place("current", [meter.channel])
    if meter.charge:
        keys |= place("charge_current", [meter.charge])
    if meter.in_watts:
        keys["current_in_watts"] = True
    return Layout(voltages, [meter.channel], keys, meter.charge, total, doubts)
