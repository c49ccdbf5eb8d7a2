"""Batteries on a bridge that no preset knows: which voltages go with which current.

Names say what each channel is and whose it is. Where they leave the pairing open, the sum of the
cells, or a voltage that answers the current, decides it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bms_service.telemetry.recognition.layout import (
    Layout,
    aligned,
    identity,
    place,
    same_digits,
    shared_levels,
)
from bms_service.telemetry.recognition.names import is_cell_word, is_foreign
from bms_service.telemetry.recognition.traffic import Channel
from bms_service.telemetry.recognition.units import cell_scale, is_battery_sized, is_block
from bms_service.telemetry.sources.diagnose import response

_MOST_PAIRED = 400  # Of each kind, as every voltage is tried with every current.
_MOST_NAMELESS = 12  # Channels on a device.
_MOST_UNNAMED_V = 70.0  # A higher voltage is a battery's only if its name says so.


@dataclass(eq=False)
class _Gauge:
    """One voltage, or the cells of one string."""

    channels: list[Channel]
    identity: Counter[str]
    is_cells: bool = False

    @property
    def first(self) -> Channel:
        return self.channels[0]


@dataclass(eq=False)
class _Meter:
    channel: Channel
    charge: Channel | None = None
    whole: _Gauge | None = None
    strings: tuple[_Gauge, ...] = ()
    known: Layout | None = None
    doubtful: bool = False

    @property
    def role(self) -> str:
        return (self.charge or self.channel).meaning.role

    @property
    def in_watts(self) -> bool:
        return self.channel.meaning.kind == "power"


def named_layouts(
    channels: list[Channel], known: list[Layout]
) -> tuple[list[Layout], list[Channel], list[Channel]]:
    """The layouts among `channels`, the cells with no current, and other devices' voltages.

    A known layout gains its total voltage.
    """
    readings = list(filter(_is_reading, channels))
    meters = [_Meter(layout.currents[0], known=layout) for layout in known]
    meters += _meters(readings)[:_MOST_PAIRED]
    strings, layouts = _strings(readings, meters)
    in_use = {channel for string in strings for channel in string.channels}
    in_use |= {channel for layout in layouts for channel in layout.channels}
    wholes = [_Gauge([c], identity(c)) for c in readings if c not in in_use and _is_voltage(c)]
    meters = [meter for meter in meters if meter.channel not in in_use]
    _pair_wholes(wholes[:_MOST_PAIRED], meters)
    unpaired = [
        string.first
        for string in strings[:_MOST_PAIRED]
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


def _is_reading(channel: Channel) -> bool:
    """A mean over time will do, but not the mean cell, an extreme or a setting."""
    meaning = channel.meaning
    mean = not (meaning.of_cell or meaning.own.isdisjoint(("avg", "average", "mean")))
    return bool(channel.numbers) and not meaning.setting and (mean or not meaning.statistic)


def _is_voltage(channel: Channel) -> bool:
    meaning = channel.meaning
    drop = "shunt" in meaning.own and abs(channel.typical * (meaning.scale or 1)) < 1
    limit = meaning.direction in ("charge", "discharge") and meaning.own.isdisjoint(("in", "out"))
    return meaning.kind == "voltage" and channel.typical > 0 and not (drop or limit)


def _meters(readings: list[Channel]) -> list[_Meter]:
    """Each device's net current: a signed one, else two unsigned ones, else its power."""
    devices: dict[Any, list[Channel]] = defaultdict(list)
    for channel in readings:
        meaning = channel.meaning
        if meaning.kind in ("current", "power"):
            nouns = (t for t in meaning.tokens if t not in meaning.own and t.isalpha())
            nouns = (t for t in nouns if t not in ("charge", "discharge", "load", "in", "out"))
            devices[frozenset(identity(channel).items()), tuple(nouns)].append(channel)
    meters = []
    for own in devices.values():
        own = [channel for channel in own if channel.meaning.kind == "current"] or own
        own = [channel for channel in own if not channel.meaning.statistic] or own
        ways = {channel.meaning.direction: channel for channel in reversed(own)}
        plain = [channel for channel in own if not channel.meaning.direction]
        charge, out = ways.get("charge"), ways.get("discharge") or ways.get("load")
        if charge and out and _are_halves(charge, out, plain):
            meters.append(_Meter(out, charge))
        else:
            liveliest = max(own, key=lambda channel: np.ptp(channel.values))
            meters += [_Meter(channel) for channel in plain or [liveliest]]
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


def _strings(readings: list[Channel], meters: list[_Meter]) -> tuple[list[_Gauge], list[Layout]]:
    """Numbered voltages of a like size. Those with a current each are layouts already."""
    shapes: dict[tuple[str, ...], list[Channel]] = defaultdict(list)
    for channel in readings:
        if channel.meaning.kind in ("voltage", "") and channel.typical > 0:
            masked = _masked(channel)
            if "#" in masked:
                shapes[masked].append(channel)
    numbered: dict[tuple[str, ...], list[_Meter]] = defaultdict(list)
    for meter in (meter for meter in meters if not meter.in_watts):
        numbered[_numbers(meter.channel)].append(meter)

    def own_meter(channel: Channel) -> _Meter | None:
        gauge = _Gauge([channel], identity(channel))
        near = [(d, m) for m in numbered[_numbers(channel)] if (d := _distance(gauge, m))]
        return min(near, key=lambda pair: pair[0])[1] if near else None

    strings, layouts = [], []
    for shape, channels in shapes.items():
        at = _cell_position(shape, channels)
        families: dict[tuple[str, ...], list[Channel]] = defaultdict(list)
        for channel in channels:
            families[channel.meaning.tokens[:at] + channel.meaning.tokens[at + 1 :]].append(channel)
        for family in families.values():
            own = [own_meter(channel) for channel in family]
            if all(own) and len(set(own)) == len(family) > 1:
                currents = [m.channel for m in own if m and not (m.charge or m.known)]
                if not family[0].meaning.of_cell or len(currents) < len(family):
                    continue
                if not all(np.array_equal(c.values, currents[0].values) for c in currents):
                    keys = place("voltage", family) | place("current", currents)
                    layouts.append(Layout(family, currents, keys))
                    continue
                meters[:] = [meter for meter in meters if meter not in own[1:]]  # They are one.
            elif any(own) and is_block(family[0].typical) and not family[0].meaning.of_cell:
                continue  # Such as a house battery with a shunt, and a starter with none.
            if _are_cells(family):
                strings.append(_Gauge(family, identity(family[0], [at]), True))
    return strings, layouts


def _numbers(channel: Channel) -> tuple[str, ...]:
    return tuple(token for token in channel.meaning.tokens if token.isdecimal())


def _masked(channel: Channel) -> tuple[str, ...]:
    """Its tokens, with # for each that could number a cell."""
    tokens = channel.meaning.tokens
    return tuple(
        "#" if t.isdecimal() or (len(t) == 1 and t < "t" and is_cell_word(before)) else t
        for before, t in zip(("", *tokens), tokens, strict=False)
    )


def _cell_position(shape: tuple[str, ...], channels: list[Channel]) -> int:
    """The number that counts cells: the last of those right after the word, or else of all."""
    numbers = [at for at, token in enumerate(shape) if token == "#"]
    varying = [at for at in numbers if len({c.meaning.tokens[at] for c in channels}) > 1]
    word = max((at for at, token in enumerate(shape) if is_cell_word(token)), default=len(shape))
    after = [at for at in varying if at > word]
    if not after:
        return (varying or numbers)[-1]
    if shape[after[0] - 1] in ("pack", "bms", "battery", "bank", "string", "module") and after[1:]:
        return after[-1]
    return after[1] if after[1:] and after[1] == after[0] + 1 else after[0]


def _are_cells(family: list[Channel]) -> bool:
    meaning, typical = family[0].meaning, np.array([channel.typical for channel in family])
    middle = float(np.median(typical))
    alike = np.abs(typical / middle - 1) < (0.25 if meaning.of_cell else 0.08)
    if (meaning.role == "foreign" and any(map(is_foreign, meaning.own))) or alike.mean() < (
        0.6 if meaning.of_cell else 1
    ):
        return False
    if meaning.of_cell and meaning.kind:
        return cell_scale(middle, True) is not None or is_block(middle)
    if not meaning.kind:  # Counters and temperatures can have a cell's digits too.
        if meaning.of_cell:
            return len(family) > 1 and cell_scale(middle, True) is not None
        sized = cell_scale(middle) in (1, 1e-3) and (middle > 1000 or family[0].has_decimals)
        return sized and len(family) > 2
    mains = 95 < middle < 255
    return len(family) > 1 and not mains and (cell_scale(middle) is not None or is_block(middle))


def _distance(gauge: _Gauge, meter: _Meter) -> tuple[int, ...] | None:
    """How unlike their names are. None if the names are of two devices."""
    theirs = identity(meter.channel)
    extra, lacking = theirs - gauge.identity, gauge.identity - theirs
    shared = shared_levels(gauge.first, meter.channel)
    if not shared and (extra or lacking or not (theirs or len(gauge.first.levels) <= 2)):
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
        meter.channel.meaning.statistic + gauge.first.meaning.statistic,
        meter.channel.meaning.direction != "" and not meter.charge,
        gauge.first.meaning.of_cell != gauge.is_cells,
        gauge.first.meaning.role != "battery",
        (meter.channel.meaning.scale or 1) != 1,
        (gauge.first.meaning.scale or 1) != 1,
    )


def _is_evident(gauge: _Gauge, meter: _Meter) -> bool:
    """Whether the two belong together by their names, or else by their readings."""
    theirs = identity(meter.channel)
    extra, lacking = theirs - gauge.identity, gauge.identity - theirs
    if not (extra and lacking) and (
        all(token.isdecimal() for token in extra) or meter.role == "battery"
    ):
        return True
    return gauge.first.topic == meter.channel.topic or _answers(gauge.first, meter.channel)


def _answers(voltage: Channel, current: Channel) -> bool:
    return response(*aligned(voltage, current)).steps > 0


def _alone(gauge: _Gauge, meter: _Meter, meters: list[_Meter]) -> bool:
    near = (m for m in meters if not m.in_watts and shared_levels(gauge.first, m.channel))
    return all(other is meter or other.role == "foreign" for other in near)


def _pair_wholes(wholes: list[_Gauge], meters: list[_Meter]) -> None:
    """The closest names first, so that a charger's voltage takes the charger's current."""
    pairs = [(d, g, m) for g in wholes for m in meters if (d := _distance(g, m)) is not None]
    paired = set()
    for distance, gauge, meter in sorted(pairs, key=lambda pair: pair[0]):
        if meter.whole or gauge in paired or (meter.in_watts and distance[1]):
            continue
        evident = _is_evident(gauge, meter)
        if evident or (gauge.first.meaning.role != "foreign" and _alone(gauge, meter, meters)):
            meter.whole, meter.doubtful = gauge, not evident
            paired.add(gauge)


def _pair_string(string: _Gauge, meters: list[_Meter]) -> bool:
    def choices() -> Iterator[tuple[tuple[int, ...], _Meter, bool]]:
        for meter in meters:
            distance = _distance(string, meter)
            adds_up = meter.whole and same_digits(total, meter.whole.first.typical, 0.02)
            foreign = any(map(is_foreign, identity(meter.channel) - string.identity))
            if meter.in_watts or (foreign and meter.role == "foreign"):
                continue
            if distance is not None and (adds_up or _is_evident(string, meter)):
                yield (0, *distance), meter, False
            elif adds_up and not (meter.strings or meter.known):  # A shunt on another node.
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


def _pair_unnamed(string: _Gauge, readings: list[Channel], meters: list[_Meter]) -> bool:
    """A channel with no telling name is the current if the cells answer it."""
    depth = max(len(string.first.levels) - 3, 1)
    unnamed = [
        channel
        for channel in readings
        if not channel.meaning.kind and shared_levels(string.first, channel) >= depth
        if not any(token.isdecimal() for token in string.identity - identity(channel))
        if not _is_steady(channel)
    ]
    if not (found := [c for c in unnamed[:_MOST_PAIRED] if _answers(string.first, c)]):
        return False
    # Of those that are as close, the larger is the power.
    best = min(found, key=lambda c: (-shared_levels(string.first, c), abs(c.typical)))
    meters.append(_Meter(best, strings=(string,), doubtful=True))
    return True


def _pair_nameless(readings: list[Channel], meters: list[_Meter]) -> None:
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
                _Meter(current, whole=_Gauge([voltage], identity(voltage)), doubtful=True)
            )


def _is_steady(channel: Channel) -> bool:
    return bool(np.ptp(channel.values) <= 0.15 * np.abs(channel.values).max())


def _is_battery(meter: _Meter, signs: list[Channel]) -> bool:
    """Whether a voltage and a current with no cells are a battery's.

    `signs` are channels that only a battery has.
    """
    assert meter.whole
    voltage = meter.whole.first
    roles = {voltage.meaning.role, meter.role}
    if any(map(is_foreign, voltage.meaning.own)) and voltage.meaning.role == "foreign":
        return False
    beside = any(identity(c) == meter.whole.identity and shared_levels(c, voltage) for c in signs)
    if "foreign" in roles and not beside and voltage.meaning.role != "battery":
        return False
    if "battery" in roles or beside:
        return voltage.typical > 1
    high = voltage.typical * (voltage.meaning.scale or 1) > _MOST_UNNAMED_V
    mains = 95 < voltage.typical < 255 or voltage.has_decimals
    return voltage.typical > 1 and not (high and mains) and not meter.in_watts


def _layout(meter: _Meter) -> Layout:
    whole = meter.whole.first if meter.whole else None
    # Modules of one string have names of one shape. Any other string is a second view of it.
    nearest = min(meter.strings, key=lambda s: not s.first.meaning.of_cell, default=None)
    modules = [s for s in meter.strings if nearest and _masked(s.first) == _masked(nearest.first)]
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
