"""What a survey shows to be wrong, in words, and the configuration that puts it right."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bms_service.inspection.diagnosis.readings import resolution_v
from bms_service.inspection.diagnosis.sign import CELL_V
from bms_service.inspection.recognition.battery import Battery
from bms_service.runtime.setup.findings import Finding
from bms_service.runtime.setup.groups import CellGroup, cell_groups
from bms_service.runtime.setup.plausibility import UNSIGNED, implausible, in_turn
from bms_service.runtime.setup.survey import Survey
from bms_service.telemetry.rejections import REASONS
from bms_service.telemetry.samples import CLIPPED
from bms_service.telemetry.sources.presets import NO_PRESET
from bms_service.telemetry.sources.readings import Quantity
from bms_service.telemetry.sources.settings import Source

SLOW_S = 45.0
"""A sensor that sends one reading, not a mean, misses whole loads at a slower pace than this."""
_LOGGED_S = 90.0  # Many portals export no faster than once a minute.
_TOLERATED = 0.01  # The share of input that may be rejected without being a problem.

UNKNOWN_SIGN = Finding(
    "these samples do not show which way the current counts, so its sign is unproven",
    "switch a load on and off a few times while `bms check` listens; discharge must be positive",
    False,
)


@dataclass
class Review:
    packs: dict[str, list[CellGroup]] = field(default_factory=lambda: defaultdict(list))
    findings: dict[Finding, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Each with the names that it is about."""
    sources: list[dict[str, Any]] = field(default_factory=list)
    """The `[[sources]]` entries that are new or changed."""
    settings: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    """By pack, the keys of its table that are new or changed."""

    @property
    def has_problem(self) -> bool:
        return any(finding.problem for finding in self.findings)


def review(survey: Survey) -> Review:
    result, owners, config = Review(), _owners(survey), survey.complete_config
    batteries = {
        survey.pack_of(each) or each.name: each for each in (*survey.site.batteries, *survey.found)
    }
    corrections: dict[tuple[str, str, float], list[str]] = defaultdict(list)
    for group in cell_groups(survey.samples, survey.roster, config, owners):
        pack, battery = group.pack, batteries.get(group.pack)
        if battery and len(owners.get(pack, ())) == 1:
            _call_witness(group, battery, survey.decoder().corrections_of(pack, "").current_gain)
        result.packs[pack].append(group)
        for finding in (
            *implausible(group, config, survey.account),
            *_of_sensor(group, battery, survey),
        ):
            result.findings[finding] += group.names
            result.settings[pack] |= dict(finding.flags[0]) if len(finding.flags) == 1 else {}
            if finding.correction:
                corrections[pack, *finding.correction] += [cell.name for cell in group.cells]
    for finding, name in (*_of_batteries(survey), *_of_input(survey, set(result.packs))):
        if not (finding in result.findings and finding == UNSIGNED):
            result.findings[finding].append(name)
    if survey.account.headers:  # A table's fixes are flags.
        result.settings.clear()
    else:
        result.sources = _entries(survey, owners, corrections, result)
    for battery in survey.found:
        if len(battery.layout.currents) > 1 and not battery.is_string:
            result.settings[battery.name]["in_string"] = False
    return result


def _owners(survey: Survey) -> dict[str, list[Source]]:
    """The mappings that each pack's samples come from."""
    owners = defaultdict(list)
    for source in (source for source in survey.sources if source.is_mapping):
        for pack in _packs_of(source, survey):
            owners[pack].append(source)
    return dict(owners)


def _packs_of(source: Source, survey: Survey) -> set[str]:
    matches = filter(None, map(Quantity(source, "voltage").topic.match, survey.traffic.topics))
    return {names.pack or source.pack_name for names in matches}


def _call_witness(group: CellGroup, battery: Battery, correction: float) -> None:
    """The bridge's other readings may prove a sign that the cells' samples leave open."""
    source, seen = group.source, group.response
    if not source or seen.reversed is not None or seen.unsigned or not battery.sign_proven:
        return
    same = all(source.topics(q) == battery.source.topics(q) for q in ("current", "direction"))
    if same and len(battery.layout.currents) == 1:
        wrong = correction * source.current_gain * battery.source.current_gain < 0
        group.response = seen._replace(reversed=wrong, ohm=None)


def _entries(
    survey: Survey,
    owners: dict[str, list[Source]],
    corrections: dict[tuple[str, str, float], list[str]],
    result: Review,
) -> list[dict[str, Any]]:
    decoder = survey.decoder()
    entries = {source: source.given() for source in survey.sources}
    extra: dict[tuple[str, str | None], dict[str, Any]] = {}
    for (pack, key, factor), cells in corrections.items():
        # A shunt that serves the pack is where its current is put right.
        shunts = [s for s in survey.sources if s.current_for == pack and "current" in key]
        sources = [s for s in owners.get(pack, ()) if s.cell in (None, *cells)]
        is_whole = len(cells) == sum(len(group.cells) for group in result.packs[pack])
        if sources and all(
            (is_whole or s.cell) and not s.captures("voltage", "{pack}") for s in sources
        ):
            for source in shunts or sources:
                entries[source][key] = _corrected(source, key, factor)
            continue
        for cell in [None] if is_whole else cells:
            entry = extra.setdefault(
                (pack, cell), {"pack": pack} | ({"cell": cell} if cell else {})
            )
            entry[key] = _corrected(decoder.corrections_of(pack, cell or cells[0]), key, factor)
    configured = survey.config.sources
    changed = [e for s, e in entries.items() if s not in configured or e != s.given()]
    return [*changed, *extra.values()]


def _corrected(source: Source, key: str, factor: float) -> bool | float:
    if key == "invert_current":
        return not source.invert_current
    return float(f"{getattr(source, key) * factor:.9g}")


def _of_sensor(group: CellGroup, battery: Battery | None, survey: Survey) -> Iterator[Finding]:
    cell, response, source = group.typical, group.response, group.source
    traits, shunt_ohm = source.traits if source else NO_PRESET, cell.shunt_ohm
    step_v = resolution_v(cell.measured * group.volts_per_unit)
    finer, faster = traits.finer, traits.faster
    if survey.account.headers:
        finer, faster = "log it with three decimals", "log it every few seconds"
    if step_v == 1 and group.voltage_v < 100:
        tasmota = traits == NO_PRESET and not survey.account.headers
        yield Finding("the voltage comes in whole volts", finer + tasmota * " (Tasmota: VoltRes 3)")
    elif step_v and (cell_step_v := step_v * CELL_V / max(group.voltage_v, 1)) > 0.005:
        yield Finding(f"the voltage comes in steps of {step_v} V", finer, cell_step_v > 0.05)
    is_sound = response.reversed is False and group.fits and not group.has_too_much_current
    if is_sound and response.ohm and response.ohm * group.voltage_v / CELL_V < 0.9 * shunt_ohm:
        what = f"shunt_ohm = {shunt_ohm:g} adds back more than the voltage drops"
        yield Finding(what, "set shunt_ohm to the real shunt, or to 0 if the cell is on IN-")
    elif shunt_ohm * response.peak_a > 0.4 and not response.reversed:
        what = f"shunt_ohm = {shunt_ohm:g} adds back more than an INA219 can measure"
        yield Finding(
            what, "set shunt_ohm to the real shunt, or to 0", not group.has_too_much_current
        )
    if response.reversed and shunt_ohm and "shunt_ohm" in traits.keys:
        what = "so the cell is on IN-, where the voltage has no shunt drop to add back"
        yield Finding(what, "set shunt_ohm = 0", True, ("shunt_ohm", 0))
    if response.reversed is None and not (response.unsigned or survey.account.headers):
        yield UNKNOWN_SIGN
    if any((each.samples["flags"] & CLIPPED).any() for each in group.cells):
        yield Finding("the current goes past the sensor's range", "use a smaller shunt")

    if cell.period_s > SLOW_S:
        every = f"every {float(f'{cell.period_s:.2g}'):g} s"
        currents_s = np.diff(battery.layout.currents[0].live[0]) if battery else ()
        if len(currents_s) and np.median(currents_s) <= SLOW_S:
            yield Finding(f"the voltage comes {every}, with the mean of the currents", "", False)
        else:
            logged = survey.account.headers and cell.period_s <= _LOGGED_S
            problem = source is not None or not (cell.is_steady or logged)
            yield Finding(f"too slow a rate: a sample {every}", faster, problem)
    elif not cell.period_s and survey.listened_s:
        what = f"only one sample in {survey.listened_s:.0f} s, which may be too slow a rate"
        yield Finding(what, f"{faster}, or listen for longer with --duration", False)
    if np.count_nonzero(np.diff(cell.samples["time_s"]) <= 0) > _TOLERATED * len(cell.samples):
        what = "times repeat or go back, and the service drops such samples"
        yield Finding(what, "send finer times, and give each sensor a name of its own")
    if group.capacity_ah is None:
        fix = "give --capacity-ah (in a configuration: capacity_ah)"
        yield Finding("no capacity is set, so SoC would rest on voltage alone", fix, False)


def _of_batteries(survey: Survey) -> Iterator[tuple[Finding, str]]:
    """What the configuration makes of each battery in the traffic."""
    strings = Counter(survey.pack_of(each) for each in survey.site.batteries if each.is_string)
    for battery in (*filter(survey.pack_of, survey.site.batteries), *survey.found):
        pack, source = survey.pack_of(battery), battery.source
        if battery.in_turn > 1:
            yield in_turn(battery.in_turn), pack or battery.name
        elif pack is None:
            how = f"recognised as {source.preset}" if source.preset else "found by its names"
            what = f"the configuration does not read this source, {how}"
            yield Finding(what, "run `bms init`, or add the entry below"), battery.name
            for fact in battery.facts:
                if not fact.proven:
                    yield Finding(f"{fact.topic}: {fact}", "", False), battery.name
        elif strings.pop(pack, 0) > 1:
            fix = "give each a source of its own, as `bms init` does"
            yield Finding("this pack takes its cells from more than one battery", fix), pack
    for channel, pack in survey.packs_by_channel.items():
        if channel.topic.startswith(survey.traffic.echoes):
            yield (
                Finding("this is the service's own estimate, back from the GX", "drop its source"),
                pack,
            )
    for channel in survey.site.unpaired:
        if channel not in survey.packs_by_channel:
            what = f"the configuration does not read the cells at {channel.name}, and no current "
            fix = "make the bridge send its current, or map it with current_topic"
            yield Finding(f"{what}was found for them", fix), ""
    for battery, _ in survey.site.views:
        if (pack := survey.pack_of(battery)) and battery.is_string:
            what = "this is a group of other packs, with the sum of their currents"
            yield Finding(what, "drop its source, and list the packs under [banks]"), pack


def _of_input(survey: Survey, packs: set[str]) -> Iterator[tuple[Finding, str]]:
    config, topics = survey.config, survey.traffic.topics
    for source in survey.sources:
        if source.is_mapping and (topics or survey.listened_s) and _is_silent(source, survey):
            yield _why_silent(source, survey), source.pack_name or source.voltage_topic[0]
    if not (survey.total or survey.found or any(each.is_mapping for each in survey.sources)):
        some = ", ".join(f"{topic[:60]!r}" for topic in sorted(topics)[:5])
        what = "no battery telemetry was found" + (f" in topics such as {some}" if some else "")
        fix = f"publish to {config.mqtt.prefix}/<pack>/<cell>/telemetry, or add [[sources]]"
        if survey.listened_s:
            fix += ". A bridge may send only every 300 s: listen for longer with --duration"
            fix += ". If it sends all the same, let this login read its topics in the broker's ACL"
        yield Finding(what, fix if topics or survey.listened_s else "check the columns"), ""
    wired = set(survey.samples["cell"][survey.samples["voltage_v"] != 0].tolist())
    for number in sorted(set(survey.samples["cell"].tolist()) - wired):
        what = "reads 0 V throughout, and is taken for an unused input"
        yield Finding(what, "", not wired), "/".join(survey.roster.names[number])
    if survey.heard and survey.heard.partial:
        what = "the broker denied some subscriptions, so not every topic was heard"
        yield Finding(what, "name any others with --topic", False), ""
    if survey.total:
        served = filter(None, (source.current_for for source in config.sources))
        named = {
            *served,
            *config.packs,
            *(pack for bank in config.banks.values() for pack in bank.packs),
        }
        for pack in sorted(named - survey.roster.packs.keys()):
            fix = f"check its spelling: what came is named {', '.join(sorted(packs)[:4])}"
            yield Finding("is in the configuration, but sent nothing", fix, False), pack
    reasons = [reason for reason, count in survey.rejections.counts.items() if count]
    for reason, line in zip(reasons, survey.rejections.news(), strict=False):
        many = survey.rejections.counts[reason] > _TOLERATED * survey.total
        expected = reason == "retained" or (reason == "no_reading" and survey.total > 0)
        yield Finding(f"{line}. {REASONS[reason]}", "", many and not expected), ""


def _is_silent(source: Source, survey: Survey) -> bool:
    if source.current_for:
        return not any(c.live[1].size for c in survey.traffic.read_by(source, "current").values())
    packs = _packs_of(source, survey)
    return not any(
        pack in packs and source.cell in (None, cell) for pack, cell in survey.roster.names
    )


def _why_silent(source: Source, survey: Survey) -> Finding:
    for name in ("voltage", "current"):
        if not any(map(Quantity(source, name).topic.match, survey.traffic.topics)):
            topic = source.topics(name)[0]
            fix = f"check that the device is on, and its name; or set {name}_topic"
            ours = (b for b in survey.site.batteries if survey.pack_of(b) == source.pack_name)
            if name == "current" and (battery := next(ours, None)):
                fix = f"set current_topic, perhaps to {battery.layout.currents[0].topic!r}"
            elif survey.listened_s:
                fix += f". If it is only slow, {source.traits.faster}"
            return Finding(f"no {name} came on {topic}", fix)
    if survey.rejections.counts["retained"]:
        what = "only retained values came, so the device is off, or has too slow a rate"
        return Finding(what, f"{source.traits.faster}, or listen for longer with --duration")
    return Finding("its messages gave no sample", "check the sensor, and the source's paths")
