"""From a survey to a whole configuration. What the traffic does not show is asked for."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from bms_service.cell.profile import CHEMISTRIES
from bms_service.errors import UserError
from bms_service.inspection.diagnosis.chemistry import Candidate, Voltages, plausible, profile_of
from bms_service.inspection.diagnosis.units import are_milliamp_hours
from bms_service.inspection.files.options import Flags
from bms_service.inspection.recognition.battery import Battery, Fact
from bms_service.inspection.recognition.relations import IN_SERIES, Bank
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import BankSettings, Config, PackSettings
from bms_service.runtime.setup.check_report import Review, review
from bms_service.runtime.setup.findings import counted
from bms_service.runtime.setup.survey import Survey
from bms_service.telemetry.sources.settings import Source

T = TypeVar("T")

_CONFIDENT_LOG_ODDS = 1.0  # Over the next best, to be taken with nobody to ask.


class Asker(Protocol):
    def ask(self, question: str, parse: Callable[[str], T], default: str | None = None) -> T:
        """Asks until `parse` raises no `ValueError`."""

    def confirm(self, question: str, default: bool | None) -> bool | None:
        """None for "I do not know", which is offered where the default is None."""


@dataclass
class Pack:
    name: str
    sensors: int
    voltages: Voltages
    battery: Battery | None
    """None for a table, or for messages in the service's own format."""
    separate: bool
    keys: dict[str, Any] = field(default_factory=dict)
    """Of its table in the configuration."""
    facts: list[Fact] = field(default_factory=list)


@dataclass
class Plan:
    config: Config
    packs: list[Pack]
    banks: list[Bank]
    """Those that are not proven are only suggested."""
    survey: Survey
    review: Review
    """Of the input under `config`."""


def ask_for_wiring(survey: Survey, asker: Asker) -> Survey:
    """What the readings only suggest: a string of separate sensors, or a shunt beside a BMS."""
    for battery in survey.found:
        question = f"{len(battery.layout.voltages)} cells carry equal currents. Are they in series?"
        if IN_SERIES in battery.facts and not asker.confirm(question, True):
            survey.joins_strings = False
    for shunt, cells in survey.site.twins:
        question = f"Count the cells of {cells.name} with the current of {shunt.name}?"
        if asker.confirm(question, None):
            survey.shunts[shunt.name] = cells.name
    return survey.under(survey.config)


def packs_in(survey: Survey) -> list[Pack]:
    by_pack = review(survey).packs
    readable = (b for b in survey.found if b.in_turn == 1 and not b.source.current_for)
    batteries = {battery.name: battery for battery in readable}
    packs = []
    for name in dict.fromkeys([*batteries, *by_pack]):
        battery, groups = batteries.get(name), by_pack.get(name, [])
        if groups:
            voltages = max(groups, key=lambda group: len(group.cells)).voltages
        else:
            voltages = Voltages(np.array([batteries[name].sensor_v]))
        if battery:
            sensors, separate = len(battery.layout.voltages), not battery.is_string
        else:
            sensors, separate = sum(len(each.cells) for each in groups), len(groups) > 1
        packs.append(Pack(name, sensors, voltages, battery, separate and sensors > 1))
    return packs


def make_plan(survey: Survey, packs: list[Pack], asker: Asker | None, reverse: bool) -> Plan:
    """`reverse` flips each sign that the traffic does not prove."""
    given = survey.config.cell
    missing = []
    for index, pack in enumerate(packs):
        missing += _choose_chemistry(pack, given, packs, asker)
        missing += _choose_capacity(pack, given, packs[:index], asker)
        pack.keys |= {"in_string": False} if pack.separate else {}
    if missing:
        raise UserError("; ".join(dict.fromkeys(missing)))

    tables = {pack.name: PackSettings(**pack.keys) for pack in packs}
    config = survey.config.model_copy(update={"packs": tables})
    survey = survey.under(config)  # The capacities may settle a current's unit.
    batteries = {battery.name: battery for battery in survey.found}
    for pack in packs:
        pack.battery = batteries.get(pack.name)
    readable = [battery for battery in batteries.values() if battery.in_turn == 1]
    for battery in readable:
        if not (battery.sign_proven or battery.unsigned):
            _settle_sign(battery, asker, reverse)
    sources = [source for battery in readable for source in battery.sources]
    entries = [entry for entry in review(survey).sources if entry.get("pack") not in batteries]
    corrections = [source for entry in entries if not (source := Source(**entry)).is_mapping]
    banks = _choose_banks(survey.site.banks, set(tables), asker)
    if asker:
        for pack in packs:
            _ask_for_reserve(pack, asker)
    config = config.model_copy(
        update={
            "packs": {pack.name: PackSettings(**pack.keys) for pack in packs},
            "sources": (*sources, *corrections),
            "banks": {bank.name: BankSettings(packs=bank.packs) for bank in banks if bank.proven},
        }
    )
    checked = review(survey.under(config))
    _refuse_milliamp_hours(checked)
    return Plan(config, packs, banks, survey, checked)


def _choose_chemistry(
    pack: Pack, given: CellSettings, packs: Sequence[Pack], asker: Asker | None
) -> list[str]:
    """Returns what is missing."""
    stated = given.model_fields_set
    profile = given.profile if "profile" in stated else None
    count = given.cells_in_series if "cells_in_series" in stated else None
    # One flag serves every pack, so it is for those that it can be true of.
    if not pack.voltages.ranked(profile) and any(p.voltages.ranked(profile) for p in packs):
        profile = None
    if pack.sensors > 1 and not pack.voltages.ranked(profile, count):
        count = None
    if count and not pack.voltages.ranked(profile, count):
        count = None if any(p.voltages.ranked(profile, count) for p in packs) else count
    shown = pack.battery.cells_in_series if pack.battery else None
    ranked = pack.voltages.ranked(profile, count or shown) or pack.voltages.ranked(profile, count)
    volts = f"{pack.voltages.median_v:.4g} V"
    if not ranked or (profile and not (count or shown) and _is_far_fetched(ranked, pack)):
        likely = _as_flags(plausible(pack.voltages.ranked()))
        fix = f"give {likely}" if likely else "check the sensor's wiring and unit"
        named = " ".join([profile or "any battery", *[f"with {count} in series"] * bool(count)])
        return [f"{pack.name} reads {volts}, which does not fit {named}: {fix}"]

    best, others = ranked[0], plausible(ranked)[1:]
    fact = Fact("chemistry", f"{best}, as given" if profile else f"{best}, by its {volts}")
    if asker and (others or not profile):
        best = _ask_chemistry(pack, ranked, profile, count or shown, asker)
        fact = Fact("chemistry", str(best))
    elif others and best.log_odds - others[0].log_odds < _CONFIDENT_LOG_ODDS:
        choices = _as_flags([best, *others])
        return [f"{pack.name} reads {volts}, which more than one battery fits: give {choices}"]
    elif others:
        fact = Fact("chemistry", f"{fact.text}; {' or '.join(map(str, others))} fits too", False)
    pack.keys |= {"profile": best.chemistry, "cells_in_series": best.cells_in_series}
    cell_v = pack.voltages.median_v / best.cells_in_series
    each = f" ({cell_v:.3f} V each)" if best.cells_in_series > 1 else ""
    pack.facts.append(fact._replace(text=fact.text.replace(str(best), f"{best}{each}", 1)))
    return []


def _as_flags(candidates: list[Candidate]) -> str:
    return " or ".join(str(Flags(each.keys().items())) for each in candidates)


def _is_far_fetched(ranked: list[Candidate], pack: Pack) -> bool:
    """Some count of cells fits nearly any voltage, as two of lfp do one li-ion cell's."""
    return ranked[0].log_odds < pack.voltages.ranked()[0].log_odds - 6


def _ask_chemistry(
    pack: Pack,
    ranked: list[Candidate],
    profile: str | None,
    count: int | None,
    asker: Asker,
) -> Candidate:
    volts = f"{pack.voltages.median_v:.4g} V"

    def fitting(name: str) -> list[Candidate]:
        if found := pack.voltages.ranked(name, count) or pack.voltages.ranked(name):
            return found
        raise ValueError(f"{name} cannot read {volts}")

    def in_series(text: str) -> Candidate:
        if found := [each for each in ranked if str(each.cells_in_series) == text]:
            return found[0]
        raise ValueError(f"{text} in series cannot read {volts}")

    if not profile:
        question = f"{pack.name}: chemistry ({', '.join(CHEMISTRIES)})"
        ranked = asker.ask(question, fitting, ranked[0].chemistry)
    if len(ranked) == 1 or ranked[0].cells_in_series == 1:
        return ranked[0]
    return asker.ask(f"{pack.name}: how many in series", in_series, str(ranked[0].cells_in_series))


def _choose_capacity(
    pack: Pack, given: CellSettings, earlier: Sequence[Pack], asker: Asker | None
) -> list[str]:
    """Returns what is missing."""
    fitted = profile_of(pack.keys.get("profile", given.profile)).capacity_ah
    reported = pack.battery.capacity_ah if pack.battery else None
    capacity_ah, why = given.capacity_ah or fitted, ", as given"
    if asker and not capacity_ah:
        default = reported or (earlier[-1].keys.get("capacity_ah") if earlier else None)
        question = f"{pack.name}: rated capacity in Ah"
        capacity_ah, why = asker.ask(question, _amp_hours, default and f"{default:g}"), ""
    elif not capacity_ah:
        capacity_ah, why = reported, ", as the bridge reports"
    if not capacity_ah:
        return ["the input does not show the rated capacity: give --capacity-ah"]
    pack.keys["capacity_ah"] = capacity_ah
    pack.facts.append(Fact("capacity", f"{capacity_ah:g} Ah{why}"))
    if reported and not math.isclose(reported, capacity_ah, rel_tol=0.05):
        pack.facts.append(Fact("capacity", f"the bridge reports {reported:g} Ah instead", False))
    return []


def _amp_hours(text: str) -> float:
    number = text.lower().replace(",", ".").replace(" ", "")
    try:
        capacity_ah = float(number.removesuffix("ah").removesuffix("m"))
    except ValueError:
        capacity_ah = math.nan
    capacity_ah /= 1000 if number.endswith("mah") else 1
    if not 1e-3 <= capacity_ah <= 1e5:
        raise ValueError("give a number, such as 280 or 3000 mAh")
    return capacity_ah


def _ask_for_reserve(pack: Pack, asker: Asker) -> None:
    """An inverter states it for the whole battery, and a board for one cell: either will do."""
    profile = profile_of(pack.keys["profile"])
    cells = pack.keys["cells_in_series"] * (1 if pack.separate else pack.sensors)
    least_v, most_v = 0.8 * profile.empty_v, profile.curves.ocv_v[-1]

    def of_one_cell(text: str) -> float | None:
        if text.lower() in ("none", "n", "no", "0"):
            return None
        with contextlib.suppress(ValueError):
            volts = float(text.lower().replace(",", ".").removesuffix("v"))
            for cell_v in (round(volts / cells, 4), volts):
                if least_v <= cell_v < most_v:
                    return cell_v
        raise ValueError(f"give {least_v * cells:.3g} to {most_v * cells:.3g} V, or none")

    question = f"{pack.name}: voltage at which your inverter or board stops"
    if cell_v := asker.ask(question, of_one_cell, "none"):
        pack.keys["reserve_v"] = cell_v
        pack.facts.append(Fact("reserve", f"energy left ends at {cell_v * cells:.4g} V"))


def _settle_sign(battery: Battery, asker: Asker | None, reverse: bool) -> None:
    recent_a = battery.samples["current_a"][-len(battery.layout.voltages) :]
    why, proven = "reversed by --invert-current", False
    if (
        asker
        and not reverse
        and len(recent_a)
        and (battery.is_string or not battery.layout.currents[1:])
    ):
        current_a = float(recent_a.mean())
        question = f"{battery.name}: {abs(current_a):.3g} A flowed at the end. Was it discharging?"
        if not current_a or (discharging := asker.confirm(question, None)) is None:
            return
        reverse, why, proven = discharging != (current_a > 0), "as you said", True
    elif not reverse:
        return
    if reverse:
        battery.samples["current_a"] *= -1
        battery.source, *battery.others = (
            Source(
                **source.given() | {"invert_current": not source.invert_current, "shunt_ohm": 0.0}
            )
            if source.is_mapping
            else source
            for source in battery.sources
        )
    positive = "discharge" if battery.source.current_gain > 0 else "charge"
    battery.sign_proven = proven
    battery.facts = [fact for fact in battery.facts if fact.topic != "sign"]
    battery.facts.append(Fact("sign", f"positive is {positive}: {why}", proven))


def _choose_banks(found: list[Bank], packs: set[str], asker: Asker | None) -> list[Bank]:
    banks: list[Bank] = []
    for bank in (bank for bank in found if packs.issuperset(bank.packs)):
        taken = packs | {each.name for each in banks}
        names = (bank.name, *(f"{bank.name}-{number}" for number in range(2, len(taken) + 3)))
        bank = bank._replace(name=next(name for name in names if name not in taken))
        if asker and not bank.proven:
            answer = asker.confirm(f"Are {', '.join(bank.packs)} wired in parallel?", None)
            if answer is False:
                continue
            bank = bank._replace(proven=True, reason="as you said") if answer else bank
        banks.append(bank)
    return banks


def _refuse_milliamp_hours(checked: Review) -> None:
    for group in (group for groups in checked.packs.values() for group in groups):
        capacity_ah, seen = group.capacity_ah or 0, group.response
        # Only the resistance proves it. A small current alone is left as a warning.
        if capacity_ah >= 500 and seen.ohm and seen.steps and are_milliamp_hours(capacity_ah, seen):
            raise UserError(
                f"{capacity_ah:g} Ah looks like mAh for {group.pack}, by how far its voltage "
                f"drops at {counted(seen.steps, 'change')} of load: give --capacity-ah "
                f"{capacity_ah / 1000:g}"
            )
