"""Choose among a table's candidate columns by what its first rows hold."""

import re
from typing import NamedTuple

import numpy as np

from bms_service.inspection import Numbers
from bms_service.inspection.diagnosis import units
from bms_service.inspection.files import columns, formats, spelling
from bms_service.inspection.files.account import Account, listed
from bms_service.inspection.files.columns import CURRENTS, UNITS, Column
from bms_service.inspection.files.fields import Fields
from bms_service.inspection.files.grid import Grid
from bms_service.inspection.files.header import Header
from bms_service.telemetry.vocabulary import Unit

BOILING_C = 100.0
FULLEST_SOC = 1.5  # A larger one is in percent.
UNUSED_V = 0.1  # A channel with no cell reads less, or the largest value of 16 bits.


class Selection(NamedTuple):
    voltages: list[Column]
    """One for each cell of a wide table."""
    currents: list[Column]
    """A current, a power, or a discharge current and the charge current to take from it."""
    temperature: Column | None
    soc_ref: Column | None
    mode: Column | None
    pack: Column | None
    cell: Column | None
    device_soc: Column | None

    @property
    def names(self) -> list[int]:
        return [column.position for column in (self.pack, self.cell) if column]


def select(header: Header, examples: Grid, fields: Fields, account: Account) -> Selection:
    chooser = _Chooser(header, examples, fields, account)
    voltages = chooser.voltages()
    pack, cell = chooser.one("pack"), chooser.one("cell")
    if not (pack or cell):
        pack = chooser.source()
    chosen = Selection(
        voltages,
        chooser.currents(),
        chooser.temperature(),
        chooser.one("soc_ref"),
        chooser.mode(),
        pack,
        cell,
        chooser.device_soc(),
    )
    for column in filter(None, (*voltages, *chosen.currents, chosen.temperature, chosen.soc_ref)):
        fields.check(column)
    _describe(chosen, examples, account)
    return chosen


class _Chooser:
    def __init__(self, header: Header, examples: Grid, fields: Fields, account: Account) -> None:
        self._header, self._examples = header, examples
        self._fields, self._account = fields, account

    def voltages(self) -> list[Column]:
        ranked = self._header.ranked("voltage")
        ranked = [self._by_number(group) for group in ranked]
        for group in ranked:
            used = [n for n, column in enumerate(group) if self._has_voltage(column)]
            if used:
                break
        else:
            group, used = ranked[0], list(range(len(ranked[0])))
        if not self._are_cells(group):
            return [self._in_volts(self._only([group[n] for n in used]))]
        # A dead channel between live ones is a fault, and stays.
        unused = [c for c in ranked[0] if group is not ranked[0]] or group[used[-1] + 1 :]
        if unused:
            names = listed(column.label for column in unused)
            self._account.say("Note", f"{names} hold no cell's voltage, and are left out")
        return [self._in_volts(column) for column in group[: used[-1] + 1]]

    def currents(self) -> list[Column]:
        named = [quantity for quantity in CURRENTS if quantity in self._header.named]
        found = {quantity: self._best(quantity) for quantity in named or CURRENTS}
        current, charge, discharge, power = (found.get(quantity, []) for quantity in CURRENTS)
        current = [c for c in current if c.position not in {o.position for o in charge + discharge}]
        if current and discharge and not named and self._is_charge_only(current[0], discharge[0]):
            return [discharge[0], self._only(current)._replace(quantity="charge_current")]
        if not current and charge and discharge:
            return [self._only(discharge), self._only(charge)]
        return [self._only(current or discharge or charge or power or self._header.columns(*found))]

    def temperature(self) -> Column | None:
        if not (found := self._best("temperature")):
            return None
        is_named = "temperature" in self._header.named
        column = self._only(found) if is_named else found[0]
        values, is_tester = self._values(column), self._header.format.positive == "charge"
        if is_tester and not is_named and len(values) > 10 and not values.any():
            self._account.say("Note", f"{column.label} is always 0, as with no probe: left out")
            return None
        if column.unit or not len(values) or (typical := float(np.median(values))) < BOILING_C:
            return column
        degrees, scale = units.temperature_unit(typical, bool(np.any(values % 1))) or ("C", 1.0)
        unit = UNITS["temperature"][degrees.lower()]
        name = units.spelled(scale, degrees)
        self._account.say("Note", f"the temperature states no unit, and {name} fits its size")
        return column._replace(
            unit=Unit(name, "", scale * unit.times, unit.per, unit.offset / scale)
        )

    def device_soc(self) -> Column | None:
        """It steers nothing, so among several none is taken, rather than the file refused."""
        if len(found := self._best("device_soc")) != 1:
            return None
        if found[0].unit or not np.any(self._values(found[0]) > FULLEST_SOC):
            return found[0]
        return found[0]._replace(unit=UNITS["device_soc"]["percent"])

    def mode(self) -> Column | None:
        if self._header.format is formats.OWN and "mode" not in self._header.named:
            return None
        for column in self._header.columns("mode"):
            if any(text[:1].isalpha() for text in set(self._examples.texts(column.position))):
                return column
        return None

    def source(self) -> Column | None:
        """A column that names a few batteries, whose rows take turns."""
        for position in self._header.positions("<device>"):
            group = self._examples.groups([position])
            texts = set(self._examples.texts(position))
            if not all(re.fullmatch(r"[\w :-]+", text) for text in texts):
                continue
            takes_turns = len(group) > 5 and np.mean(np.diff(group) != 0) > 0.4
            if takes_turns and 1 < len(texts) <= len(group) / 3:
                return columns.column_at(self._header.names, position, "pack")
        return None

    def one(self, quantity: str) -> Column | None:
        found = self._best(quantity)
        return self._only(found) if found else None

    def _best(self, quantity: str) -> list[Column]:
        """The most trusted candidates that are not empty."""
        for group in self._header.ranked(quantity):
            if filled := [column for column in group if self._is_filled(column)]:
                return filled
        # What is empty at the start may be filled later, but a name is needed from the first row.
        ranked = self._header.ranked(quantity)
        is_optional = quantity in ("temperature", "soc_ref", "device_soc", *self._header.named)
        return ranked[0] if ranked and is_optional else []

    def _only(self, found: list[Column]) -> Column:
        """A known format may give one reading in several units."""
        is_known = self._header.format not in (formats.PLAIN, formats.OWN)
        return found[0] if is_known and len({c.name for c in found}) == 1 else columns.only(found)

    def _is_filled(self, column: Column) -> bool:
        if not UNITS[column.quantity]:
            return bool(self._examples.filled(column.position).any())
        return bool(len(self._values(column)))

    def _values(self, column: Column) -> Numbers:
        values = self._fields.numbers(self._examples, column)[0]
        return values[np.isfinite(values)]

    def _has_voltage(self, column: Column) -> bool:
        values = np.abs(self._values(column))
        return bool(np.any((values > UNUSED_V) & ~np.isin(values, (65.535, 65535))))

    def _by_number(self, group: list[Column]) -> list[Column]:
        names = [columns.cell_name(column.header) for column in group]
        if not all(name.isdecimal() for name in names):
            return group
        return sorted(group, key=lambda column: int(columns.cell_name(column.header)))

    def _are_cells(self, group: list[Column]) -> bool:
        headers = [column.header for column in group]
        distinct = len(set(map(columns.cell_name, headers))) == len(headers)
        numbered = len(columns.numbered_cells(headers)) == len(headers)
        return distinct and (len(group) == 1 or numbered or "voltage" in self._header.named)

    def _in_volts(self, column: Column) -> Column:
        values = self._values(column)
        if column.unit or not len(values) or not units.are_millivolts(np.median(values)):
            return column
        self._account.say("Note", "the voltage states no unit, and only mV fits its size")
        return column._replace(unit=UNITS["voltage"]["mv"])

    def _is_charge_only(self, current: Column, load: Column) -> bool:
        """A solar controller's "battery current" stays at zero while its load draws."""
        battery_a, load_a = (self._fields.numbers(self._examples, c)[0] for c in (current, load))
        drawn = load_a > 0
        if not drawn.any() or np.any(battery_a < 0):
            return False
        if np.count_nonzero(battery_a[drawn] == 0) > 0.05 * drawn.sum() + 2:
            return True
        if np.median(np.abs(battery_a - load_a)[drawn] / load_a[drawn]) > 0.2:
            self._account.warn(
                f"{current.label} is never negative, and {load.label} was left out. If the first "
                f"is only the charge, add {current.flag('charge_current')} "
                f"{load.flag('discharge_current')}."
            )
        return False


def _describe(chosen: Selection, examples: Grid, account: Account) -> None:
    def shown(column: Column) -> str:
        known = UNITS[column.quantity]
        typed = {spelling.split_unit(text)[1] for text in set(examples.texts(column.position))}
        found = {known[word].name for word in map(columns.joined, typed) if word in known}
        unit = column.unit or next(iter(known.values()))
        return f"{column.label} in {listed(sorted(found) or [unit.name])}"

    first, *others = chosen.voltages
    if others:
        labels = listed(column.label for column in chosen.voltages)
        unit = shown(first).removeprefix(first.label)
        account.say("Voltage", f"{labels}{unit}: {len(chosen.voltages)} cells")
    else:
        account.say("Voltage", shown(first))
    over = ", divided by the voltage" * (chosen.currents[0].quantity == "power")
    account.say("Current", " minus ".join(map(shown, chosen.currents)) + over)
    account.say("Temperature", shown(chosen.temperature) if chosen.temperature else "none")
    if extra := [c for c in (chosen.pack, chosen.cell, chosen.soc_ref, chosen.device_soc) if c]:
        account.say("Others", ", ".join(f"{c.quantity} from {c.label}" for c in extra))
    account.headers |= {"voltage": first.header, "current": chosen.currents[0].header}
