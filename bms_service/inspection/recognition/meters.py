"""The voltages and the currents among some channels, and how alike their names are."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from bms_service.inspection.diagnosis.units import is_mains
from bms_service.inspection.recognition.layout import Layout, shared_levels
from bms_service.inspection.recognition.names import is_foreign
from bms_service.inspection.recognition.traffic import Channel


@dataclass(eq=False)
class Voltmeter:
    """One voltage, or the cells of one string."""

    channels: list[Channel]
    identity: Counter[str]
    is_cells: bool = False

    @property
    def first(self) -> Channel:
        return self.channels[0]


@dataclass(eq=False)
class Ammeter:
    channel: Channel
    charge: Channel | None = None
    whole: Voltmeter | None = None
    strings: tuple[Voltmeter, ...] = ()
    known: Layout | None = None
    doubtful: bool = False

    @property
    def role(self) -> str:
        return (self.charge or self.channel).meaning.role

    @property
    def in_watts(self) -> bool:
        return self.channel.meaning.kind == "power"


def is_reading(channel: Channel) -> bool:
    """A mean over time will do, but not the mean cell, an extreme or a setting."""
    meaning = channel.meaning
    mean = not (meaning.of_cell or meaning.own.isdisjoint(("avg", "average", "mean")))
    return bool(channel.numbers) and not meaning.setting and (mean or not meaning.statistic)


def without_mains(readings: list[Channel]) -> list[Channel]:
    """A home has far more plugs and meters than batteries."""

    def device(channel: Channel) -> tuple[str, frozenset[tuple[str, int]]]:
        return channel.levels[0], frozenset(channel.identity.items())

    voltages = list(filter(is_voltage, readings))
    mains = {device(c) for c in voltages if at_mains(c) and c.identity}
    mains -= {device(c) for c in voltages if not at_mains(c)}
    # 132 may also be a battery's voltage in tenths.
    mains -= {device(c) for c in readings if c.meaning.kind == "soc"}
    with_cells = {c.levels[0] for c in readings if c.meaning.of_cell}
    mains = {each for each in mains if each[0] not in with_cells}
    return [c for c in readings if c.meaning.role == "battery" or device(c) not in mains]


def at_mains(voltage: Channel) -> bool:
    return is_mains(voltage.typical * (voltage.meaning.scale or 1))


def is_voltage(channel: Channel) -> bool:
    meaning = channel.meaning
    drop = "shunt" in meaning.own and abs(channel.typical * (meaning.scale or 1)) < 1
    limit = meaning.direction in ("charge", "discharge") and meaning.own.isdisjoint(("in", "out"))
    return meaning.kind == "voltage" and channel.typical > 0 and not (drop or limit)


def meters_among(readings: list[Channel]) -> list[Ammeter]:
    """Each device's net current: a signed one, else two unsigned ones, else its power."""
    devices: dict[Any, list[Channel]] = defaultdict(list)
    for channel in readings:
        meaning = channel.meaning
        if meaning.kind in ("current", "power"):
            nouns = (t for t in meaning.tokens if t not in meaning.own and t.isalpha())
            nouns = (t for t in nouns if t not in ("charge", "discharge", "load", "in", "out"))
            devices[frozenset(channel.identity.items()), tuple(nouns)].append(channel)
    meters = []
    for own in devices.values():
        own = [channel for channel in own if channel.meaning.kind == "current"] or own
        own = [channel for channel in own if not channel.meaning.statistic] or own
        ways = {channel.meaning.direction: channel for channel in reversed(own)}
        plain = [channel for channel in own if not channel.meaning.direction]
        charge, out = ways.get("charge"), ways.get("discharge") or ways.get("load")
        if charge and out and _are_halves(charge, out, plain):
            meters.append(Ammeter(out, charge))
        else:
            liveliest = max(own, key=lambda channel: np.ptp(channel.values))
            meters += [Ammeter(channel) for channel in plain or [liveliest]]
    return meters


def _are_halves(charge: Channel, out: Channel, plain: list[Channel]) -> bool:
    if any(half.values.min() < 0 < half.values.max() for half in (charge, out)):
        return False
    if out.meaning.direction == "discharge" and charge.values.all() and out.values.all():
        return bool(np.ptp(charge.values) or np.ptp(out.values)) and not plain  # Else limits.
    if plain:  # It is the better reading, unless it only repeats the size of these.
        net = abs(abs(out.values.mean()) - abs(charge.values.mean()))
        return bool(plain[0].values.min() >= 0 and np.isclose(plain[0].values.mean(), net, 0.1))
    return True


def name_distance(voltmeter: Voltmeter, meter: Ammeter) -> tuple[int, ...] | None:
    """How unlike their names are, for sorting. None if the names are of two devices.

    It starts with whether each has a word that the other lacks, and with how many words differ.
    """
    theirs = meter.channel.identity
    if (
        voltmeter.first.roots.isdisjoint(meter.channel.roots)
        and theirs.keys() != voltmeter.identity.keys()
    ):
        return None
    extra, lacking = theirs - voltmeter.identity, voltmeter.identity - theirs
    shared = shared_levels(voltmeter.first, meter.channel)
    if not shared and (extra or lacking or not (theirs or len(voltmeter.first.levels) <= 2)):
        return None
    if all(any(token.isdecimal() for token in side) for side in (extra, lacking)):
        return None
    if any(map(is_foreign, extra)) and meter.role == "foreign":
        return None
    return (
        bool(extra and lacking),
        extra.total() + lacking.total(),
        meter.in_watts,
        -shared,
        meter.channel.meaning.statistic + voltmeter.first.meaning.statistic,
        meter.channel.meaning.direction != "" and not meter.charge,
        voltmeter.first.meaning.of_cell != voltmeter.is_cells,
        voltmeter.first.meaning.role != "battery",
        (meter.channel.meaning.scale or 1) != 1,
        (voltmeter.first.meaning.scale or 1) != 1,
    )
