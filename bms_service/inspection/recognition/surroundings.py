"""What a battery's other channels add: its probe, clock, pace, direction, size and rating."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from bms_service.inspection.diagnosis.units import cell_scale
from bms_service.inspection.recognition.battery import Fact
from bms_service.inspection.recognition.layout import Layout, place, shared_levels
from bms_service.inspection.recognition.names import WORDS, is_foreign
from bms_service.inspection.recognition.scales import temperature_scale
from bms_service.inspection.recognition.traffic import Channel, Traffic
from bms_service.telemetry.sources.local_clock import SET_FROM_S
from bms_service.telemetry.times import parse_time
from bms_service.telemetry.vocabulary import direction_of

Keys = dict[str, Any]

_SILENT_S = 900.0


def nearby(layout: Layout, layouts: list[Layout], traffic: Traffic) -> list[Channel]:
    """The device's other channels, the closest first. None is closer to another battery."""
    current, taken = layout.currents[0], {c for each in layouts for c in each.channels}
    rivals = [each for each in layouts if shared_levels(each.currents[0], current)]
    names = {each: each.currents[0].identity & each.voltages[0].identity for each in rivals}
    ours = current.identity & layout.voltages[0].identity
    parent = current.meaning.tokens[: current.meaning.start]

    def distance(channel: Channel, owner: Layout) -> tuple[int, int, int]:
        name, theirs = names.get(owner, ours), channel.identity
        shared = shared_levels(channel, owner.currents[0])
        # As numbered probes are common, a number counts only in the same place.
        words = zip(channel.meaning.tokens, owner.currents[0].meaning.tokens, strict=False)
        alike = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], words))
        return (name - theirs).total(), -shared, -alike

    def belongs(channel: Channel) -> bool:
        elsewhere = (
            channel.roots.isdisjoint(current.roots) and channel.identity.keys() != ours.keys()
        )
        if elsewhere or channel in taken:
            return False
        theirs = channel.identity
        lacking, extra = ours - theirs, theirs - ours
        if not shared_levels(channel, current):
            return bool(ours) and not (lacking or extra)
        if channel.topic != current.topic:
            unnamed = channel.meaning.role != "battery" and not _is_probe_chip(channel)
            apart = channel.meaning.tokens[: len(parent)] != parent
            if (lacking and extra) or any(map(is_foreign, extra)):
                return False
            if unnamed and apart and not all(token.isdecimal() for token in extra):
                return False
        own = distance(channel, layout)
        return all(own <= distance(channel, rival) for rival in rivals)

    def closeness(channel: Channel) -> tuple[int, ...]:
        extra = channel.identity - ours
        return *distance(channel, layout)[:2], sum(not token.isdecimal() for token in extra)

    return sorted(filter(belongs, traffic.channels), key=closeness)


def _is_probe_chip(channel: Channel) -> bool:
    return bool(re.search(r"(?i)ds18|ntc|probe", channel.name))


def probe(layout: Layout, channels: list[Channel]) -> tuple[Keys, list[Fact]]:
    """The probe that best stands for the cells, or each cell's own."""
    elsewhere = WORDS["foreign"] | WORDS["other_probes"]
    probes = [
        channel
        for channel in channels
        if channel.meaning.kind == "temperature" and channel.numbers
        if not channel.meaning.setting
        if elsewhere.isdisjoint({*channel.meaning.tokens} - {*layout.currents[0].meaning.tokens})
        if temperature_scale(channel)
    ]
    if not probes:
        return {}, []
    best = min(probes, key=_unsuitability)
    keys: Keys = place("temperature", [best])
    parents = [cell.levels[:-1] for cell in layout.voltages]
    own = [p for p in probes if p.levels[:-1] in parents and p.levels[-1] == best.levels[-1]]
    if len(own) == len(parents) > 1:
        keys = place("temperature", own)
    degrees, scale, certain = temperature_scale(best) or ("C", 1.0, False)
    keys |= {"temperature_unit": degrees, "temperature_scale": scale}
    unit = f"{degrees}" if scale == 1 else f"steps of {scale:g} {degrees}"
    facts = [] if certain else [Fact("temperature", f"taken to be in {unit}, by its size", False)]
    outside = shared_levels(best, layout.currents[0]) < min(
        shared_levels(layout.voltages[0], layout.currents[0]), len(best.topic.split("/"))
    )
    if best.meaning.role != "battery" and (outside or re.search(r"(?i)ds18", best.name)):
        facts.append(Fact("temperature", f"that {best.name} is on the battery", False))
    return keys, facts


def _unsuitability(probe: Channel) -> tuple[bool, ...]:
    """An input with no probe often reads 0, and a BMS's own temperature is its board's."""
    own = probe.meaning.own
    of_cells = probe.meaning.of_cell or (probe.meaning.role == "battery" and "bms" not in own)
    return not probe.typical, "bms" in own, not of_cells, probe.meaning.statistic


def clock(layout: Layout, traffic: Traffic) -> Keys:
    """The message's own time, where one message holds the whole sample."""
    if len({channel.topic for channel in (*layout.voltages, *layout.currents)}) > 1:
        return {}
    for channel in traffic.topics[layout.currents[0].topic]:
        if channel.levels[-1].lower() in WORDS["clocks"] and not any(
            step.where for step in channel.steps
        ):
            try:
                times_s = np.array([parse_time(t) for t in channel.numbers or channel.texts])
            except ValueError:
                continue
            if len(times_s) and times_s.min() > SET_FROM_S and (np.diff(times_s) > 0).all():
                return {"time_path": channel.path}
    return {}


def pace(layout: Layout, traffic: Traffic) -> tuple[Keys, list[Fact]]:
    """A bridge that sends on change comes at uneven times, and seldom or never repeats a value."""
    channels = [*layout.voltages[:8], *layout.currents[:1], *filter(None, [layout.charge])]
    if not traffic.timed or len({channel.topic for channel in channels}) == 1:
        return {}, []
    live = [channel.live for channel in channels]
    intervals_s = [np.diff(times_s) for times_s, _ in live]
    repeats_s = np.concatenate(
        [own[np.diff(values) == 0] for own, (_, values) in zip(intervals_s, live, strict=True)]
    )
    changes_s = np.concatenate(intervals_s)
    counts = [len(times_s) for times_s, _ in live]
    uneven = any(
        len(own) > 2 and np.mean(np.abs(own - np.median(own)) > 0.35 * np.median(own)) > 0.3
        for own in intervals_s
    )
    # A slow topic beside a fast one has its own steady period. A silent one has none.
    silent = min(counts) <= 1 and max(counts) > 8 and np.ptp(live[np.argmax(counts)][0]) > 70
    parent = channels[0].topic.rpartition("/")[0]
    streamed = any(f"{parent}/last_{word}" in traffic.topics for word in ("changed", "updated"))
    if not len(repeats_s) and (streamed or silent or (uneven and np.median(changes_s) > 0.5)):
        text = f"no value was ever repeated, so each holds until {_SILENT_S:g} s of silence"
        return {"hold_s": _SILENT_S, "on_change_only": True}, [Fact("pace", text)]
    if uneven and len(repeats_s) and repeats_s.min() > max(3 * np.quantile(changes_s, 0.1), 2):
        hold_s = min(round(3 * float(repeats_s.max())), 3600)
        return {"hold_s": hold_s}, [Fact("pace", f"it sends on change, so values hold {hold_s} s")]
    return {}, []


def directions(channels: list[Channel]) -> Iterator[Channel]:
    """The channels that may say whether the battery charges."""
    for channel in channels:
        said = {direction_of(value, flags=True) for value in {*channel.texts, *channel.numbers}}
        if not said or None in said or any(map(is_foreign, channel.meaning.own)):
            continue
        # A switch that allows charging has the same name as a flag, and is nearly always on.
        named = re.fullmatch(r"(?i)(is_?)?charging|dir|direction", channel.levels[-1])
        if state_of(channel) or (named and said != {-1}):
            yield channel


def state_of(channel: Channel) -> set[int]:
    """The directions that a channel gives in words: 1 for discharge, and -1 for charge."""
    words = (word for word in set(channel.texts) if word.isalpha() and len(word) > 2)
    return {direction for word in words if (direction := direction_of(word))}


def charge_trend(channels: list[Channel]) -> tuple[Channel, float] | None:
    """The bridge's own count of charge, and its change, if that was steady and clear."""
    for channel in channels:
        meaning = channel.meaning
        left = meaning.kind == "capacity" and any(t.startswith("remain") for t in meaning.own)
        if (meaning.kind == "soc" or left) and not meaning.setting:
            steps = np.diff(channel.live[1])
            if np.count_nonzero(steps) >= 2 and (steps.min() >= 0 or steps.max() <= 0):
                return channel, float(steps.sum())
    return None


def series_count(channels: list[Channel], battery_v: float) -> tuple[int, str] | None:
    """How many cells a whole battery has, from its average cell or its count of them."""
    cells = [c for c in channels if c.meaning.of_cell and c.numbers and c.typical > 0]
    statistics = [
        channel.typical * scale
        for channel in cells
        if channel.meaning.statistic and not channel.meaning.setting
        if channel.meaning.kind == "voltage" and (scale := cell_scale(channel.typical))
    ]
    if statistics:
        count = battery_v / float(np.median(statistics))
        if abs(count - round(count)) < 0.3 and round(count) >= 1:
            return round(count), "its own figures for a cell"
    for channel in cells:
        counts = not channel.meaning.own.isdisjoint(("count", "number", "num", "cells"))
        fits = 2.9 < battery_v / channel.typical < 4.25 and not np.ptp(channel.values)
        if counts and fits and not channel.meaning.kind and channel.typical.is_integer():
            return round(channel.typical), channel.name
    return None


def rating(channels: list[Channel]) -> tuple[float, Channel] | None:
    for channel in channels:
        meaning = channel.meaning
        rated = not meaning.own.isdisjoint(WORDS["ratings"])
        if meaning.kind == "capacity" and rated and channel.numbers:
            capacity_ah = channel.typical * (meaning.scale or 1)
            # With no unit it may be in Wh, kWh or mAh.
            if (0.1 if meaning.scale else 30) <= capacity_ah <= (3000 if meaning.scale else 700):
                return capacity_ah, channel
    return None
