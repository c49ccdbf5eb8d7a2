"""What a survey shows to be wrong, in words, and the configuration that puts it right."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bms_service.runtime.setup.findings import Finding
from bms_service.runtime.setup.plausibility import Cell, Circuit, circuits, implausible
from bms_service.runtime.setup.survey import Survey
from bms_service.telemetry.rejections import REASONS
from bms_service.telemetry.samples import CLIPPED
from bms_service.telemetry.sources.presets import NO_PRESET
from bms_service.telemetry.sources.readings import Quantity
from bms_service.telemetry.sources.recognise import current_topics
from bms_service.telemetry.sources.settings import Source

SLOW_S = 45.0
"""A sensor that sends one reading, not a mean, misses whole loads at a slower pace than this."""
_TOLERATED = 0.01  # The share of input that may be rejected without being a problem.


@dataclass
class Review:
    packs: dict[str, list[Cell]] = field(default_factory=lambda: defaultdict(list))
    findings: dict[Finding, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Each with the names that it is about."""
    sources: list[dict[str, Any]] = field(default_factory=list)
    """The `[[sources]]` entries that are new or changed."""
    separate: list[str] = field(default_factory=list)
    """New packs whose cells each have a current of their own."""


def review(survey: Survey) -> Review:
    result = Review()
    entries = {source: source.given() for source in survey.sources if source.is_mapping}
    decoder = survey.decoder(survey.sources)
    owners = _owners(survey)
    corrections: dict[tuple[str, str, float], list[str]] = defaultdict(list)

    def shunt_ohm(pack: str, cell: str) -> float:
        mapped = owners[pack].shunt_ohm if pack in owners else 0.0
        return decoder.corrections_of(pack, cell).shunt_ohm + mapped

    for circuit in circuits(survey.samples, survey.roster, survey.config, shunt_ohm):
        pack = circuit.pack
        result.packs[pack] += circuit.cells
        sensor = _of_sensor(circuit, owners.get(pack), survey.listened_s)
        for finding in (*implausible(circuit, {}), *sensor):
            result.findings[finding] += circuit.names
            if finding.correction:
                corrections[pack, *finding.correction] += [cell.name for cell in circuit.cells]

    extra: dict[tuple[str, str | None], dict[str, Any]] = {}
    for (pack, key, factor), cells in corrections.items():
        source = owners.get(pack)
        if len(cells) < len(result.packs[pack]) and not _is_shared(result.packs[pack], key):
            for cell in cells:
                entry = extra.setdefault((pack, cell), {"pack": pack, "cell": cell})
                entry[key] = _corrected(decoder.corrections_of(pack, cell), key, factor)
        elif source and not source.captures("voltage", "{pack}"):
            entries[source][key] = _corrected(source, key, factor)
        else:
            entry = extra.setdefault((pack, None), {"pack": pack})
            entry[key] = _corrected(decoder.corrections_of(pack, cells[0]), key, factor)
    changed = [e for source, e in entries.items() if source in survey.found or e != source.given()]
    result.sources = [*changed, *extra.values()]
    result.separate = [s.pack_name for s in survey.found if not s.traits.in_string]
    for finding, name in _of_input(survey, {owners.get(pack) for pack in result.packs}):
        result.findings[finding].append(name)
    return result


def _owners(survey: Survey) -> dict[str, Source]:
    """The mapping that each pack's samples come from."""
    owners = {}
    for source in (source for source in survey.sources if source.is_mapping):
        voltage = Quantity(source, "voltage").topic
        for names in filter(None, map(voltage.match, survey.traffic)):
            owners[names.pack or source.pack_name] = source
    return owners


def _is_shared(cells: list[Cell], key: str) -> bool:
    """Whether it is about a current that all the cells have in common."""
    peaks = {(cell.samples["current_a"].min(), cell.samples["current_a"].max()) for cell in cells}
    return key != "voltage_scale" and len(peaks) == 1


def _corrected(source: Source, key: str, factor: float) -> bool | float:
    if key == "invert_current":
        return not source.invert_current
    return float(f"{getattr(source, key) * factor:.9g}")


def _of_sensor(
    circuit: Circuit, source: Source | None, listened_s: float | None
) -> Iterator[Finding]:
    cell, expected, sign = circuit.typical, circuit.expected, circuit.response.reversed
    seen, traits = cell.diagnosis, source.traits if source else NO_PRESET
    if seen.step_v == 1:
        finer = traits.finer if traits != NO_PRESET else f"{traits.finer} (Tasmota: VoltRes 3)"
        yield Finding("the voltage comes in whole volts", finer)
    elif seen.step_v:
        too_coarse = seen.step_v * 4.2 / expected.full_v > 0.05
        yield Finding(f"the voltage comes in steps of {seen.step_v} V", traits.finer, too_coarse)

    if seen.too_much_shunt:
        what = f"shunt_ohm = {expected.shunt_ohm:g} adds back more than the voltage drops"
        yield Finding(what, "set shunt_ohm to the real shunt, or to 0 if the cell is on IN-")
    if sign:
        if expected.shunt_ohm and "shunt_ohm" in traits.keys:
            what = "so the cell is on IN-, where the voltage has no shunt drop to add back"
            yield Finding(what, "set shunt_ohm = 0", True, ("shunt_ohm", 0))
    elif sign is None and seen.step_v != 1:
        fix = "switch a load on and off a few times while checking; discharge must be positive"
        yield Finding("these samples do not show which way the current counts", fix, False)
    if (cell.samples["flags"] & CLIPPED).any():
        yield Finding("the current goes past the sensor's range", "use a smaller shunt")

    if seen.period_s and seen.period_s > SLOW_S:
        what = f"too slow a rate: a sample every {float(f'{seen.period_s:.2g}'):g} s"
        yield Finding(what, traits.faster, source is not None or not seen.steady)
    elif seen.period_s is None and listened_s:
        what = f"only one sample in {listened_s:.0f} s, which may be too slow a rate"
        yield Finding(what, f"{traits.faster}, or listen for longer with --duration", False)
    if np.count_nonzero(np.diff(cell.samples["time_s"]) <= 0) > _TOLERATED * len(cell.samples):
        what = "times repeat or go back, and the service drops such samples"
        yield Finding(what, "send finer times, and give each sensor a name of its own")
    if expected.capacity_ah is None:
        fix = "set capacity_ah in [cell], or give --capacity-ah"
        yield Finding("no capacity is set, so SoC would rest on voltage alone", fix, False)


def _of_input(survey: Survey, fruitful: set[Source | None]) -> Iterator[tuple[Finding, str]]:
    for source in survey.sources:
        if source in survey.found:
            how = f"recognised as {source.preset}" if source.preset else "guessed from its names"
            what = f"the configuration does not read this source, {how}"
            yield Finding(what, "add the entry below", False), source.pack_name
        if source.is_mapping and source not in fruitful and (survey.traffic or survey.listened_s):
            yield _why_silent(source, survey), source.pack_name or source.voltage_topic[0]
    if not survey.total and not any(source.is_mapping for source in survey.sources):
        topics = ", ".join(f"{topic[:60]!r}" for topic in sorted(survey.traffic)[:5])
        what = "no battery telemetry was found" + (f" in topics such as {topics}" if topics else "")
        fix = f"publish to {survey.config.mqtt.prefix}/<pack>/<cell>/telemetry, or add [[sources]]"
        yield Finding(what, fix if survey.traffic or survey.listened_s else "check the columns"), ""
    if survey.total:
        for pack in sorted(survey.config.packs.keys() - survey.roster.packs.keys()):
            yield Finding("has settings, but sent nothing", "check its spelling", False), pack
    reasons = [reason for reason, count in survey.rejections.counts.items() if count]
    for reason, line in zip(reasons, survey.rejections.news(), strict=True):
        many = survey.rejections.counts[reason] > _TOLERATED * survey.total
        expected = reason == "retained" or (reason == "no_reading" and survey.total > 0)
        yield Finding(f"{line}. {REASONS[reason]}", "", many and not expected), ""


def _why_silent(source: Source, survey: Survey) -> Finding:
    for name in ("voltage", "current"):
        if not any(map(Quantity(source, name).topic.match, survey.traffic)):
            topic = source.topics(name)[0]
            fix = f"check that the device is on, and its name; or set {name}_topic"
            if name == "current" and (others := current_topics(survey.traffic, topic)):
                fix = f"set current_topic, perhaps to {others[0]!r}"
            elif survey.listened_s:
                fix += f". If it is only slow, {source.traits.faster}"
            return Finding(f"no {name} came on {topic}", fix)
    if survey.rejections.counts["retained"]:
        what = "only retained values came, so the device is off, or has too slow a rate"
        return Finding(what, f"{source.traits.faster}, or listen for longer with --duration")
    return Finding("its messages gave no sample", "check the sensor, and the source's paths")
