"""The cells among some channels: numbered voltages of a like size."""

from collections import Counter, defaultdict

import numpy as np

from bms_service.inspection.diagnosis.units import cell_scale, is_block
from bms_service.inspection.recognition.layout import Layout, place
from bms_service.inspection.recognition.meters import Ammeter, Voltmeter, at_mains, name_distance
from bms_service.inspection.recognition.names import WORDS, is_foreign
from bms_service.inspection.recognition.traffic import Channel


def strings_among(
    readings: list[Channel], meters: list[Ammeter]
) -> tuple[list[Voltmeter], list[Layout]]:
    """Cells with a current each are layouts already. Copies of one current leave `meters`."""
    shapes: dict[tuple[str, ...], list[Channel]] = defaultdict(list)
    for channel in readings:
        if channel.meaning.kind in ("voltage", "") and channel.typical > 0:
            masked = shape_of(channel)
            if "#" in masked:
                shapes[masked].append(channel)
    numbered: dict[tuple[str, ...], list[Ammeter]] = defaultdict(list)
    for meter in (meter for meter in meters if not meter.in_watts):
        numbered[_numbers(meter.channel)].append(meter)

    def own_meter(channel: Channel) -> Ammeter | None:
        voltmeter = Voltmeter([channel], channel.identity)
        near = [(d, m) for m in numbered[_numbers(channel)] if (d := name_distance(voltmeter, m))]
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
                number = Counter([family[0].meaning.tokens[at]])
                strings.append(Voltmeter(family, family[0].identity - number, True))
    return strings, layouts


def _numbers(channel: Channel) -> tuple[str, ...]:
    return tuple(token for token in channel.meaning.tokens if token.isdecimal())


def shape_of(channel: Channel) -> tuple[str, ...]:
    """Its tokens, with # for each that could number a cell."""
    tokens = channel.meaning.tokens
    return tuple(
        "#" if t.isdecimal() or (len(t) == 1 and t < "t" and before in WORDS["cell"]) else t
        for before, t in zip(("", *tokens), tokens, strict=False)
    )


def _cell_position(shape: tuple[str, ...], channels: list[Channel]) -> int:
    """Which number counts the cells: the one after the word for a cell, or else the last."""
    numbers = [at for at, token in enumerate(shape) if token == "#"]
    varying = [at for at in numbers if len({c.meaning.tokens[at] for c in channels}) > 1]
    word = max((at for at, token in enumerate(shape) if token in WORDS["cell"]), default=len(shape))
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
    foreign = meaning.role == "foreign" and any(map(is_foreign, meaning.own))
    if foreign or alike.mean() < (0.6 if meaning.of_cell else 1):
        return False
    if meaning.of_cell and meaning.kind:
        return cell_scale(middle, True) is not None or is_block(middle)
    if not meaning.kind:  # Counters and temperatures can have a cell's digits too.
        if meaning.of_cell:
            return len(family) > 1 and cell_scale(middle, True) is not None
        sized = cell_scale(middle) in (1, 1e-3) and (middle > 1000 or family[0].has_decimals)
        return sized and len(family) > 2
    sized = cell_scale(middle) is not None or is_block(middle)
    return len(family) > 1 and sized and not at_mains(family[0])
