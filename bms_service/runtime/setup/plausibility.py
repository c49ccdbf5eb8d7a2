"""Whether samples can come from the battery that the settings describe.

`bms check`, `bms init` and `bms replay` all take their advice on this from here.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from bms_service.inspection.diagnosis.chemistry import Voltages, plausible, profile_of, resting_soc
from bms_service.inspection.diagnosis.diagnose import (
    Diagnosis,
    Expected,
    LoadResponse,
    agreed,
    batteries_in_turn,
    diagnose,
)
from bms_service.inspection.files.account import Account
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import Config
from bms_service.runtime.setup.findings import Finding, lines
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sources.settings import Source

_MOST_V_PER_C = 8.0  # Resistance times capacity. A frozen, worn cell has a tenth of this.
_USUAL_V_PER_C = (0.008, 1.5)
_LONGEST_PAIRED_S = 45.0
_MOST_WHILE_EMPTY = 0.15  # Twice what the curve leaves there. Measured cells moved up to 0.12.
_MOST_JUDGED = 64  # Cells, in a replay.

UNSIGNED = Finding(
    "the current has no sign: it reads positive on charge as well as on discharge, so a charge "
    "would count as a discharge",
    "use a meter that measures both ways, or map the direction with direction_topic or a second "
    "meter with charge_current_topic",
)


def in_turn(count: int) -> Finding:
    return Finding(
        f"{count} batteries share the same topics, and their readings alternate",
        "give each battery topics of its own. In ESPHome, start each sensor's name with its "
        "battery's (`name: bms0 current`), as a sub-device's name is not part of the topic",
    )


class Cell(NamedTuple):
    name: str
    samples: Samples
    diagnosis: Diagnosis


class CellGroup(NamedTuple):
    """The cells of a pack that have one current and the same settings."""

    pack: str
    cells: list[Cell]
    settings: CellSettings
    expected: Expected
    response: LoadResponse

    @property
    def typical(self) -> Cell:
        """One failed cell says nothing of its string's chemistry."""
        return sorted(self.cells, key=lambda cell: cell.diagnosis.voltage_v)[len(self.cells) // 2]

    @property
    def names(self) -> list[str]:
        """A string is named once."""
        return [self.pack] if self.cells[1:] else [f"{self.pack}/{self.cells[0].name}"]

    def voltages(self) -> Voltages:
        """The typical cell's, less the drop across its resistance where that is known."""
        _, samples, seen = self.typical
        load_a = {None: 0, False: 1, True: -1}[self.response.reversed] * samples["current_a"]
        voltage_v = samples["voltage_v"] / (1000 if seen.millivolts else 1)
        if self.response.ohm and not self.expected.shunt_ohm:
            drop = self.response.ohm * load_a.clip(0, self.response.peak_a) / 4.2
            voltage_v = voltage_v + seen.voltage_v * drop.clip(0, 0.25)
        return Voltages(voltage_v, load_a > 0.2 * self.response.peak_a)


def advice(
    samples: Samples, roster: Roster, config: Config, account: Account | None = None
) -> list[str]:
    """Lines to print on a wrong chemistry, series count, capacity, unit or sign; often none."""
    readings = [samples[name] for name in ("time_s", "voltage_v", "current_a")]
    usable = samples[np.all(np.abs(readings) < 1e15, axis=0) & (samples["cell"] < _MOST_JUDGED)]
    found: dict[Finding, list[str]] = defaultdict(list)
    owners = {source.pack_name: source for source in config.sources if source.is_mapping}

    def shunt_ohm(pack: str, cell: str) -> float:
        return owners[pack].shunt_ohm if pack in owners else 0.0

    for group in cell_groups(usable, roster, config, owners, shunt_ohm):
        for finding in implausible(group, account or Account()):
            found[finding] += group.names
    return list(lines(found))


def cell_groups(
    samples: Samples,
    roster: Roster,
    config: Config,
    owners: Mapping[str, Source],
    shunt_ohm: Callable[[str, str], float],
) -> list[CellGroup]:
    """`owners` has the mapping that each pack's samples come from, if any."""
    groups: dict[tuple[str, CellSettings, Expected], list[list[Cell]]] = defaultdict(list)
    ordered = samples[np.argsort(samples["cell"], kind="stable")]
    numbers, starts = np.unique(ordered["cell"], return_index=True)
    for number, own in zip(numbers.tolist(), np.split(ordered, starts[1:]), strict=False):
        if not own["voltage_v"].any():  # An input with nothing on it.
            continue
        pack, name = roster.names[number]
        settings = config.settings_for(pack, name)
        expected = _expected(settings, shunt_ohm(pack, name))
        strings = groups[pack, settings, expected]
        cell = Cell(name, own, diagnose(own, expected))
        string = next((s for s in islice(strings, 8) if _in_series(s[0], cell)), None)
        if string and settings.in_string:
            string.append(cell)
        else:
            strings.append([cell])
    return [
        CellGroup(pack, cells, settings, expected, _response(cells, owners.get(pack)))
        for (pack, settings, expected), strings in groups.items()
        for cells in strings
    ]


def _response(cells: list[Cell], source: Source | None) -> LoadResponse:
    seen = agreed([cell.diagnosis.response for cell in cells])
    if source is None:
        return seen
    never_negative = all((c.samples["current_a"] * source.current_gain >= 0).all() for c in cells)
    upright = seen.reversed is not None and seen.reversed == (source.current_gain < 0)
    if source.traits.unsigned or (source.traits.unsigned_twin and never_negative and upright):
        return seen._replace(reversed=None, unsigned=True)
    # A slow voltage comes with the mean of the currents, which is not what it answers.
    apart = source.topics("voltage") != source.topics("current")
    if apart and (cells[0].diagnosis.period_s or 0) > _LONGEST_PAIRED_S:
        return seen._replace(reversed=None, steps=0, ohm=None, unsigned=False)
    return seen


def _expected(settings: CellSettings, shunt_ohm: float) -> Expected:
    profile, count = profile_of(settings.profile), settings.cells_in_series
    return Expected(
        (profile.of_one_cell(settings.empty_v, count) or profile.empty_v) * count,
        (profile.of_one_cell(settings.full_v, count) or profile.full_v) * count,
        settings.capacity_ah or profile.capacity_ah,
        shunt_ohm,
    )


def _in_series(one: Cell, other: Cell) -> bool:
    """Whether the two have the same current, give or take the samples that either lacks."""
    ours, theirs = one.samples["current_a"], other.samples["current_a"]
    alike = abs(ours.mean() - theirs.mean()) <= 0.1 * np.abs(ours).mean()
    return bool(alike) and one.diagnosis.millivolts == other.diagnosis.millivolts


def implausible(group: CellGroup, account: Account) -> Iterator[Finding]:
    """A table's fixes are flags, and a bridge's are keys of its source."""
    headers = account.headers

    def unit_fix(quantity: str, unit: str) -> str:
        if quantity in headers:
            return f"give {account.flag(f'{quantity}_{unit}')}"
        return f"set {quantity}_scale = 0.001 on the source"

    cell, seen = group.typical, group.response
    if (count := batteries_in_turn(cell.samples)) > 1:
        fix = "add a column that names each row's battery, and give it as --column cell=HEADER"
        what = f"the rows of {count} batteries alternate"
        yield Finding(what, fix) if account.headers else in_turn(count)
        return
    if cell.diagnosis.millivolts:
        what = "wrong unit: the voltage is in mV"
        yield Finding(what, unit_fix("voltage", "mv"), True, ("voltage_scale", 0.001))
    yield from _of_chemistry(group)
    yield from _of_capacity(group, unit_fix("current", "ma"))
    if seen.unsigned:
        yield UNSIGNED._replace(fix="log the current with its sign") if headers else UNSIGNED
    elif seen.reversed:
        fix = "set invert_current = true on the source, or drop it if it is set"
        fix = account.reverse_fix if headers else fix
        what = "wrong sign: the voltage rises with discharge current"
        yield Finding(what, fix, True, ("invert_current", -1))


def _of_chemistry(group: CellGroup) -> Iterator[Finding]:
    settings, expected, voltages = group.settings, group.expected, group.voltages()
    profile, count = profile_of(settings.profile), settings.cells_in_series
    fits = group.typical.diagnosis.voltage_fits
    better = voltages.better_than(profile, count) if fits else plausible(voltages.ranked())
    cell_v = voltages.median_v / count
    soc = resting_soc(profile, cell_v)
    if fits and not better and (share := _moved_while_empty(group)) > _MOST_WHILE_EMPTY:
        others = [b for b in voltages.ranked(count=count) if b.chemistry != profile.chemistry]
        what = (
            f"wrong chemistry or capacity: {100 * share:.0f} % of the capacity moved at voltages "
        )
        what += f"where {profile.name} is nearly empty"
        fix = "".join(f"give {battery.flags(count)}, or " for battery in others[:2])
        yield Finding(what, f"{fix}correct the capacity")
        return
    if fits and not better:
        likely = [] if "profile" in settings.model_fields_set else voltages.ranked(count=count)
        if likely and likely[0].chemistry != profile.chemistry:
            what = f"no profile is set, so {profile.name} is assumed, but {cell_v:.2f} V a cell "
            what += f"fits {likely[0].chemistry} as well"
            yield Finding(what, "say which it is with --profile (in a configuration: profile)")
        return
    if not fits:
        span = f"{expected.empty_v:g} to {expected.full_v:g} V"
        what = f"a voltage near {voltages.median_v:.3g} V does not fit {profile.name}'s {span}"
    else:
        state = "over its charge voltage" if cell_v > profile.full_v else f"at about {soc:.0%}"
        what = f"wrong chemistry or series count: {cell_v:.2f} V a cell points to {better[0]}. "
        what += f"As {profile.name} it is {state.replace('%', ' %')}"
    if not better:
        yield Finding(what, "check the wiring, or set voltage_scale on the source")
        return
    fix = "give " + ", or ".join(battery.flags(count) for battery in better)
    fix += " (in a configuration: profile and cells_in_series)"
    if fits and cell_v < profile.full_v and not 0.15 < soc < 0.9:
        fix += f", unless the battery really is nearly {'empty' if soc < 0.5 else 'full'}"
    keys = [("profile", better[0].chemistry), ("cells_in_series", better[0].cells_in_series)]
    changed = tuple((key, value) for key, value in keys if value != getattr(settings, key))
    yield Finding(what, fix, True, None, changed if len(better) == 1 else ())


def _moved_while_empty(group: CellGroup) -> float:
    """The most charge, in capacities, that a light load moved in one stay near the cut-off."""
    capacity_ah, (_, samples, seen) = group.expected.capacity_ah, group.typical
    profile = profile_of(group.settings.profile)
    if not capacity_ah or seen.millivolts or profile.chemistry == "lead-acid":  # It sags far.
        return 0.0
    curves = profile.curves
    low_v = group.settings.cells_in_series * np.interp(0.07, curves.soc, curves.ocv_v)
    low, rate = samples["voltage_v"] < low_v, samples["current_a"] / capacity_ah
    hours = np.diff(samples["time_s"], prepend=samples["time_s"][0]).clip(0, 900) / 3600
    # A heavy load or a cold cell sags to there from any SoC, and a sensor's offset adds up at rest.
    counted = low & (np.abs(rate) > 0.01) & (np.abs(rate) < 0.2)
    counted &= ~(samples["temperature_c"] < 10)
    charge = np.cumsum(np.where(counted, rate * hours, 0.0))
    at_entry = charge[np.maximum.accumulate(np.where(low, 0, np.arange(len(low))))]
    return float(np.abs(charge - at_entry).max())


def _of_capacity(group: CellGroup, in_milliamps: str) -> Iterator[Finding]:
    capacity_ah, seen = group.expected.capacity_ah, group.response
    # Coarse readings hide the resistance, and noise alone mimics one.
    ohm = seen.ohm if seen.reversed is not None else None
    if group.typical.diagnosis.too_much_current:
        what = f"a current of {seen.peak_a:.3g} A is far too large for the cell"
        low, high = _USUAL_V_PER_C
        # In mA it must be a believable load, with a believable resistance.
        if capacity_ah and (
            seen.peak_a < 50 * capacity_ah or (ohm and not low < 1000 * ohm * capacity_ah < high)
        ):
            fix = f"correct the capacity of {capacity_ah:g} Ah, or the current's unit"
            yield Finding(what, fix)
        else:
            fix = f"{in_milliamps}, or correct the capacity"
            yield Finding(f"wrong unit: {what}, as if in mA", fix, True, ("current_scale", 0.001))
    elif capacity_ah and in_milliamp_hours(capacity_ah, seen):
        meant = capacity_ah / 1000
        what = f"a capacity of {capacity_ah:g} Ah looks like mAh, as the current "
        what += f"peaks at {seen.peak_a:.3g} A"
        fix = f"give --capacity-ah {meant:g} (in a configuration: capacity_ah)"
        yield Finding(what, fix, True, None, (("capacity_ah", meant),))
    elif capacity_ah and ohm and ohm * capacity_ah > _MOST_V_PER_C:
        what = f"the voltage drops far too much for so small a current in {capacity_ah:g} Ah"
        yield Finding(what, "check the capacity, the current's unit, and the bridge's shunt")


def in_milliamp_hours(capacity_ah: float, seen: LoadResponse) -> bool:
    """Banks of thousands of Ah exist, so it takes the resistance or the current to tell."""
    if seen.ohm and seen.reversed is not None:
        drop_v = seen.ohm * capacity_ah
        return drop_v > _MOST_V_PER_C and capacity_ah > 100 and seen.peak_a < 0.02 * capacity_ah
    if capacity_ah >= 10_000:
        return seen.peak_a < 0.01 * capacity_ah
    return (
        capacity_ah >= 500 and seen.peak_a < (0.002 if capacity_ah > 1500 else 0.001) * capacity_ah
    )
