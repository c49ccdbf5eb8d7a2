"""How the batteries that were found relate: second views of one, and packs in parallel."""

from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from bms_service.inspection.diagnosis.diagnose import Floats
from bms_service.inspection.recognition.battery import Battery
from bms_service.inspection.recognition.layout import shared_levels
from bms_service.inspection.recognition.names import is_foreign

_SAME_VOLTAGE = 0.015
_SAME_CURRENT = 0.08
_MOST_COMPARED = 40
_MOST_TRIED = 200
_TOTALS = ("total", "sum", "bank", "system", "all", "group", "combined", "aggregate")


class Bank(NamedTuple):
    name: str
    packs: tuple[str, ...]
    reason: str
    proven: bool


class Relations(NamedTuple):
    batteries: list[Battery]
    banks: list[Bank]
    views: list[tuple[Battery, str]]
    """What only repeats other batteries, with the reason. These are not in `batteries`."""
    twins: list[tuple[Battery, Battery]]
    """Separate devices that seem to measure one battery."""


def relate(found: list[Battery]) -> Relations:
    result = Relations(list(found), [], [], [])
    compared = [b for b in found if b.in_turn == 1 and len(b.layout.currents) == 1]
    groups: list[list[Battery]] = []
    for battery in compared[:_MOST_COMPARED]:
        alike = (g for g in groups if abs(g[0].voltage_v / battery.voltage_v - 1) < _SAME_VOLTAGE)
        if group := next(alike, None):
            group.append(battery)
        else:
            groups.append([battery])
    for group in groups:
        _relate(group, result)
    return result


def _relate(group: list[Battery], result: Relations) -> None:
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
    named = any(word in _TOTALS or is_foreign(word) for word in words)
    return named or ours.identity < theirs.identity


def _current(battery: Battery, timing: Battery) -> Floats:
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
