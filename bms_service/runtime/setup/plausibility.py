"""Whether samples can come from the battery that the settings describe.

`bms check`, `bms init` and `bms replay` all take their advice on this from here.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection import are_finite
from bms_service.inspection.diagnosis import JUDGED_SAMPLES, units
from bms_service.inspection.diagnosis.chemistry import Candidate, plausible, resting_soc
from bms_service.inspection.diagnosis.readings import batteries_in_turn
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.options import Flags
from bms_service.runtime.config import Config
from bms_service.runtime.setup.findings import Finding, lines
from bms_service.runtime.setup.groups import CellGroup, cell_groups
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples

_MOST_WHILE_EMPTY = 0.15  # Twice what the curve leaves there. Measured cells moved up to 0.12.
_MOST_JUDGED = 64  # Cells, in a replay.
_AS_KEYS = " (in a configuration: profile and cells_in_series)"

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


def account_for(config: Config) -> Account:
    """One whose advice on a file that cannot be read suits the configured battery."""

    def fits(samples: Samples, roster: Roster) -> bool:
        return not any(_faults(group, Account()) for group in _judged(samples, roster, config))

    return Account(fits)


def advice(samples: Samples, roster: Roster, config: Config, account: Account) -> list[str]:
    """Lines to print on a wrong chemistry, series count, capacity, unit or sign; often none."""
    found: dict[Finding, list[str]] = defaultdict(list)
    for group in _judged(samples, roster, config):
        for finding in implausible(group, config, account):
            found[finding] += group.names
    return list(lines(found))


def implausible(group: CellGroup, config: Config, account: Account) -> Iterator[Finding]:
    """A fix names only flags that were tried: they end this fault, and bring no other."""
    faults = _faults(group, account)
    for subject, finding in faults.items():
        others = faults.keys() - {subject}
        cures = tuple(f for f in finding.flags if _faults_with(f, group, config, account) <= others)
        fix = finding.fix.replace("{}", ", or ".join(map(str, cures)))
        yield finding._replace(
            fix=fix if cures or not finding.flags else finding.otherwise, flags=cures
        )


def _judged(samples: Samples, roster: Roster, config: Config) -> list[CellGroup]:
    first = samples[:JUDGED_SAMPLES]
    usable = first[are_finite(first) & (first["cell"] < _MOST_JUDGED)]
    owners = {source.pack_name: [source] for source in config.sources if source.is_mapping}
    return cell_groups(usable, roster, config, owners)


def _faults_with(flags: Flags, group: CellGroup, config: Config, account: Account) -> set[str]:
    if flags[0][0] != "column":
        settings = group.settings.model_copy(update=dict(flags))
        return set(_faults(group.under(settings), account))
    try:
        groups = _judged(*account.reread(flags), config) if account.reread else []
    except UserError:
        return {"unreadable"}
    return {fault for each in groups if each.pack == group.pack for fault in _faults(each, account)}


def _faults(group: CellGroup, account: Account) -> Mapping[str, Finding]:
    """By subject. A table's fixes are flags, and a bridge's are keys of its source."""
    is_table, seen = bool(account.headers), group.response
    if (count := batteries_in_turn(group.typical.samples)) > 1:
        fix = "add a column that names each row's battery, and give it as --column cell=HEADER"
        rows = Finding(f"the rows of {count} batteries alternate", fix)
        return {"turns": rows if is_table else in_turn(count)}
    found = {"chemistry": _of_chemistry(group), "current": _of_current(group, account)}
    if group.in_millivolts:
        found["voltage"] = _in_milli("wrong unit: the voltage is in mV", "voltage_mv", account)
    if seen.unsigned:
        found["sign"] = (
            UNSIGNED._replace(fix="log the current with its sign") if is_table else UNSIGNED
        )
    elif seen.reversed:
        fix = "set invert_current = true on the source, or drop it if it is set"
        what = "wrong sign: the voltage rises with discharge current"
        found["sign"] = Finding(
            what, account.reverse_fix if is_table else fix, True, ("invert_current", -1)
        )
    return {subject: finding for subject, finding in found.items() if finding}


def _in_milli(what: str, column: str, account: Account, more: str = "") -> Finding:
    key = f"{column.partition('_')[0]}_scale"
    if not account.headers:
        return Finding(what, f"set {key} = 0.001 on the source{more}", True, (key, 0.001))
    return Finding(
        what, f"give {{}}{more}", flags=(account.flag(column),), otherwise=f"check its unit{more}"
    )


def _as_flags(candidates: Sequence[Candidate], spanned: int) -> tuple[Flags, ...]:
    return tuple(Flags(candidate.keys(spanned).items()) for candidate in candidates)


def _of_chemistry(group: CellGroup) -> Finding | None:
    profile, count, voltages = group.profile, group.settings.cells_in_series, group.voltages
    cell_v = voltages.median_v / count
    if not group.fits:
        span = f"{count * group.empty_v:g} to {count * group.full_v:g} V"
        what = f"a voltage near {voltages.median_v:.3g} V does not fit {profile.name}'s {span}"
        wiring = "check the wiring, or set voltage_scale on the source"
        flags = _as_flags(plausible(voltages.ranked()), count)
        return Finding(
            what, f"give {{}}{_AS_KEYS}" if flags else wiring, flags=flags, otherwise=wiring
        )
    if better := voltages.better_than(profile, count):
        soc, is_over = resting_soc(profile, cell_v), cell_v > profile.full_v
        state = "over its charge voltage" if is_over else f"at about {100 * soc:.0f} %"
        what = f"wrong chemistry or series count: {cell_v:.2f} V a cell points to {better[0]}. "
        fix = f"give {{}}{_AS_KEYS}"
        if not (is_over or 0.15 < soc < 0.9):
            fix += f", unless the battery really is nearly {'empty' if soc < 0.5 else 'full'}"
        flags, otherwise = (
            _as_flags(better, count),
            "check the profile, the series count and the capacity",
        )
        return Finding(
            f"{what}As {profile.name} it is {state}", fix, flags=flags, otherwise=otherwise
        )
    likely = voltages.ranked(count=count)
    others = [each for each in likely if each.chemistry != profile.chemistry]
    if (share := _moved_while_empty(group)) > _MOST_WHILE_EMPTY:
        what = (
            f"wrong chemistry or capacity: {100 * share:.0f} % of the capacity moved at voltages "
        )
        what += f"where {profile.name} is nearly empty"
        fix = "give {}, or " * bool(others) + "correct the capacity"
        return Finding(
            what, fix, flags=_as_flags(others[:2], count), otherwise="correct the capacity"
        )
    if others and others[0] == likely[0] and "profile" not in group.settings.model_fields_set:
        what = f"no profile is set, so {profile.name} is assumed, but {cell_v:.2f} V a cell "
        what += f"fits {others[0].chemistry} as well"
        return Finding(what, "say which it is with --profile (in a configuration: profile)")
    return None


def _moved_while_empty(group: CellGroup) -> float:
    """The most charge, in capacities, that a light load moved in one stay near the cut-off."""
    samples, curves = group.typical.samples, group.profile.curves
    if not group.capacity_ah or group.profile.chemistry == "lead-acid":  # It sags far.
        return 0.0
    low_v = group.settings.cells_in_series * np.interp(0.07, curves.soc, curves.ocv_v)
    low, rate = samples["voltage_v"] < low_v, samples["current_a"] / group.capacity_ah
    hours = np.diff(samples["time_s"], prepend=samples["time_s"][0]).clip(0, 900) / 3600
    # A heavy load or a cold cell sags to there from any SoC, and a sensor's offset adds up at rest.
    counted = low & (np.abs(rate) > 0.01) & (np.abs(rate) < 0.2)
    counted &= ~(samples["temperature_c"] < 10)
    charge = np.cumsum(np.where(counted, rate * hours, 0.0))
    at_entry = charge[np.maximum.accumulate(np.where(low, 0, np.arange(len(low))))]
    return float(np.abs(charge - at_entry).max())


def _of_current(group: CellGroup, account: Account) -> Finding | None:
    capacity_ah, seen = group.capacity_ah, group.response
    if group.has_too_much_current:
        what = f"a current of {seen.peak_a:.3g} A is far too large for the cell"
        if units.fits_milliamps(seen, capacity_ah):
            more = ", or correct the capacity"
            return _in_milli(f"wrong unit: {what}, as if in mA", "current_ma", account, more)
        return Finding(what, f"correct the capacity of {capacity_ah:g} Ah, or the current's unit")
    check = "check the capacity, the current's unit, and the bridge's shunt"
    if capacity_ah and units.are_milliamp_hours(capacity_ah, seen):
        what = f"a capacity of {capacity_ah:g} Ah looks like mAh, as the current "
        what += f"peaks at {seen.peak_a:.3g} A"
        flags = (Flags([("capacity_ah", capacity_ah / 1000)]),)
        return Finding(
            what, "give {} (in a configuration: capacity_ah)", flags=flags, otherwise=check
        )
    if capacity_ah and (seen.sure_ohm or 0) * capacity_ah > units.MOST_V_PER_C:
        return Finding(
            f"the voltage drops far too much for so small a current in {capacity_ah:g} Ah", check
        )
    return None
