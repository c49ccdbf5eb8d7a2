"""How the batteries that were found relate: second views of one, strings and banks."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from bms_service.inspection import Numbers
from bms_service.inspection.recognition.battery import Battery, Fact
from bms_service.inspection.recognition.layout import Layout, place, shared_levels
from bms_service.inspection.recognition.names import WORDS, is_foreign
from bms_service.inspection.recognition.traffic import Channel
from bms_service.telemetry.sources.settings import Source

_SAME_VOLTAGE = 0.015
_SAME_CURRENT = 0.08
_MOST_COMPARED = 40
_MOST_TRIED = 200

IN_SERIES = Fact("wiring", "that its cells are in series, as they carry equal currents", False)


class Bank(NamedTuple):
    name: str
    packs: tuple[str, ...]
    reason: str
    proven: bool


class Site(NamedTuple):
    batteries: list[Battery]
    unpaired: list[Channel]
    """The first cell of each string for which no current was found."""
    passed_over: list[tuple[str, str]]
    """What else is not read as a battery, and why."""
    banks: list[Bank]
    views: list[tuple[Battery, str]]
    """What only repeats other batteries, with the reason. These are not in `batteries`."""
    twins: list[tuple[Battery, Battery]]
    """A shunt and a BMS that seem to measure one battery."""


def relate(site: Site) -> Site:
    """Finds its banks, views and twins."""
    for group in _grouped(
        [b for b in site.batteries if len(b.layout.currents) == 1], _at_one_voltage
    ):
        _relate(group, site)
    return site


def as_strings(batteries: list[Battery]) -> list[Battery]:
    """With separate devices that carry equal currents joined, as they are likely to be in series.

    The channels of one device share a ground, so in series they would not read alike.
    """
    strings, lone = batteries, [b for b in batteries if len(b.layout.voltages) == 1]
    for group in _grouped(lone, _in_series):
        if group[1:]:
            names = {battery.name for battery in strings}
            name = next(n for n in ("string", f"{group[0].name}-string") if n not in names)
            strings = [*(b for b in strings if b not in group), _joined(group, name)]
    return strings


def _grouped(
    batteries: list[Battery], alike: Callable[[Battery, Battery], bool]
) -> list[list[Battery]]:
    groups: list[list[Battery]] = []
    for battery in [each for each in batteries if each.in_turn == 1][:_MOST_COMPARED]:
        if group := next((group for group in groups if alike(group[0], battery)), None):
            group.append(battery)
        else:
            groups.append([battery])
    return groups


def _at_one_voltage(one: Battery, other: Battery) -> bool:
    return abs(one.voltage_v / other.voltage_v - 1) < _SAME_VOLTAGE


def _in_series(one: Battery, other: Battery) -> bool:
    """Whole batteries at one voltage are more often in parallel, with equal currents too."""
    is_like = 0.75 < one.sensor_v / other.sensor_v < 1.33
    return (
        is_like and (one.sensor_v < 5 or not _at_one_voltage(one, other)) and _adds_up(one, [other])
    )


def _as_cell(battery: Battery, pack: str) -> Source:
    source, voltage = battery.source, battery.layout.voltages[0]
    keys = source.given() | {"pack": pack, "cell": battery.name}
    # A bridge that numbers its only chip would give every cell that number.
    if voltage.topic not in source.topics("voltage") or voltage.path not in (
        "",
        *source.voltage_path,
    ):
        keys |= place("voltage", [voltage]) | place("current", battery.layout.currents)
    return Source(**keys)


def _joined(cells: list[Battery], name: str) -> Battery:
    first, *others = (_as_cell(cell, name) for cell in cells)
    layout = Layout(
        [c.layout.voltages[0] for c in cells], [c.layout.currents[0] for c in cells], {}
    )
    proven = all(cell.sign_proven for cell in cells)
    facts = [*min(cells, key=lambda cell: cell.sign_proven).facts, IN_SERIES]
    return replace(
        cells[0],
        source=first,
        others=others,
        layout=layout,
        facts=facts,
        sign_proven=proven,
        in_series=True,
    )


def _relate(group: list[Battery], result: Site) -> None:
    """`group` is at one voltage."""

    def drop(battery: Battery, reason: str) -> None:
        group.remove(battery)
        result.batteries.remove(battery)
        result.views.append((battery, reason))

    banked: set[Battery] = set()
    for whole in sorted(group, key=lambda battery: -np.abs(_current(battery, battery)).mean()):
        if parts := _parts(whole, [b for b in group if b is not whole and b not in banked]):
            names = tuple(part.name for part in parts)
            reason = f"{whole.name} has the sum of their currents"
            result.banks.append(Bank(whole.name, names, reason, True))
            banked.update(parts)
            drop(whole, f"it is the bank of {', '.join(names)}")
    for view in sorted(group, key=_detail):
        better = (b for b in group if _detail(b) > _detail(view) and _is_view(view, b))
        if len(view.layout.voltages) == 1 and (original := next(better, None)):
            drop(view, f"it is a second view of {original.name}")
    free = [battery for battery in group if battery not in banked]
    for one, other in combinations(list(free), 2):
        if one.layout.is_string != other.layout.is_string and _adds_up(one, [other]):
            whole, cells = sorted((one, other), key=lambda battery: battery.layout.is_string)
            result.twins.append((whole, cells))
            free = [battery for battery in free if battery is not whole]
    joined = [battery for battery in free if _move_together(free[0], battery)]
    if len(joined) > 1:
        reason = "they are at one voltage, and their currents move together"
        result.banks.append(Bank("bank", tuple(each.name for each in joined), reason, False))


def _detail(battery: Battery) -> tuple[bool, bool, bool, int]:
    """Which of two views of a battery is the better."""
    layout, tokens = battery.layout, battery.layout.currents[0].meaning.tokens
    direct = not (any(map(is_foreign, tokens)) or battery.source.current_in_watts)
    return layout.is_string, bool(battery.source.preset), direct, -len(tokens)


def _is_view(view: Battery, original: Battery) -> bool:
    ours, theirs = view.layout.currents[0], original.layout.currents[0]
    if not shared_levels(ours, theirs) or view.source.preset:
        return False
    by_inverter = any(is_foreign(t) and t not in theirs.meaning.tokens for t in ours.meaning.tokens)
    numbered = [[t for t in c.meaning.tokens if t.isdecimal()] for c in (ours, theirs)]
    same_device = numbered[0] == numbered[1] and (
        original.layout.is_string or ours.meaning.scale != theirs.meaning.scale
    )
    return by_inverter or (same_device and _adds_up(view, [original]))


def _parts(whole: Battery, others: list[Battery]) -> list[Battery]:
    """The packs whose currents add up to this one's.

    A pack of twice the size also carries as much as two small ones, so it takes more than the
    sum: a group lists its members' cells, or has a name that covers theirs.
    """
    if (count := whole.layout.parallel_strings) > 1:
        alike = [b for b in others if b.layout.is_string and b.source.preset == whole.source.preset]
        choices = list(map(list, islice(combinations(alike, count), _MOST_TRIED)))
    else:
        covered = [other for other in others if _covers(whole, other)]
        choices = [[other for other in covered if other.layout.is_string], covered]
    return next((parts for parts in choices if parts[1:] and _adds_up(whole, parts)), [])


def _covers(whole: Battery, part: Battery) -> bool:
    ours, theirs = whole.layout.currents[0], part.layout.currents[0]
    if whole.layout.is_string or not shared_levels(ours, theirs):
        return False
    words = set(ours.meaning.tokens) - set(theirs.meaning.tokens)
    named = any(word in WORDS["totals"] or is_foreign(word) for word in words)
    return named or ours.identity < theirs.identity


def _current(battery: Battery, timing: Battery) -> Numbers:
    """A battery's current, at the times of another's samples."""
    ours, theirs = (b.samples[b.samples["cell"] == 0] for b in (battery, timing))
    if not (len(ours) and len(theirs)):
        return np.zeros(1)
    return np.asarray(np.interp(theirs["arrival_s"], ours["arrival_s"], ours["current_a"]))


def _adds_up(whole: Battery, parts: list[Battery]) -> bool:
    current_a = _current(whole, whole)
    error_a = np.abs(current_a - sum(_current(part, whole) for part in parts))
    return bool(np.median(error_a) < _SAME_CURRENT * np.abs(current_a).mean())


def _move_together(one: Battery, other: Battery) -> bool:
    ours, theirs = _current(one, one), _current(other, one)
    if min(np.ptp(each) - 0.2 * np.abs(each).max() for each in (ours, theirs)) <= 0:
        return False
    return bool(np.corrcoef(ours, theirs)[0, 1] > 0.8)
