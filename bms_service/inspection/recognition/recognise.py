"""Every battery in some traffic: by a preset where one fits, and by evidence for the rest."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import takewhile

from bms_service.inspection.files.batch import Recorded
from bms_service.inspection.recognition.known import known_layouts
from bms_service.inspection.recognition.layout import Layout, source_of
from bms_service.inspection.recognition.names import is_filler, tokens_of
from bms_service.inspection.recognition.pairing import named_layouts
from bms_service.inspection.recognition.relations import Site, as_strings, relate
from bms_service.inspection.recognition.settle import settle
from bms_service.inspection.recognition.surroundings import nearby
from bms_service.inspection.recognition.traffic import Traffic
from bms_service.telemetry.sources.presets import PRESETS
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import Decoder

log = logging.getLogger(__name__)

MOST_BATTERIES = 100
_LONGEST_NAME = 100


def recognise(
    traffic: Traffic, capacity_of: Callable[[str], float | None] = lambda pack: None
) -> Site:
    """A pack's capacity, where it is known, helps to tell its current's unit."""
    known = known_layouts(traffic)
    taken = {channel for layout in known for channel in layout.channels}
    free = [channel for channel in traffic.channels if channel not in taken]
    named, unpaired, foreign = named_layouts(free, known)
    sources = [Source(**layout.keys | {"pack": "any"}) for layout in known]
    owned = tuple(source.fill(source.traits.owns) for source in sources if source.traits.owns)
    layouts = known + [each for each in named if not each.voltages[0].topic.startswith(owned)]
    passed_over = [
        (channel.name, "its name or its voltage is not a battery's") for channel in foreign
    ]
    layouts = [each for each in layouts if not each.currents[0].topic.startswith(traffic.echoes)]
    passed_over += [(topic, "the GX has it from this service") for topic in traffic.echoes]
    for layout in layouts[MOST_BATTERIES:][:1]:
        passed_over.append((layout.voltages[0].name, f"it is past the first {MOST_BATTERIES}"))
    layouts = layouts[:MOST_BATTERIES]
    batteries = []
    for layout, name in zip(layouts, _names(layouts), strict=True):
        if not ((unnamed := source_of(layout.keys)) and name == unnamed.pack_name):
            layout.keys["pack"] = name
        if battery := settle(layout, nearby(layout, layouts, traffic), traffic, capacity_of(name)):
            batteries.append(battery)
        else:
            passed_over.append((layout.voltages[0].name, "no mapping can address its cells"))
    return relate(Site(batteries, unpaired, passed_over, banks=[], views=[], twins=[]))


def sources_for(messages: Iterable[Recorded], prefix: str = "bms") -> list[Source]:
    """For a recording that is replayed with no configuration. Logs how it is read."""
    sources = []
    for battery in as_strings(recognise(Traffic(messages, prefix)).batteries):
        if battery.in_turn > 1:
            log.warning("%s: %d batteries share its topics", battery.name, battery.in_turn)
            continue
        sources += battery.sources
        how = battery.source.preset or "its names suggest"
        log.info("reading %s as %s; `bms init` writes that configuration", battery.name, how)
        for fact in battery.facts:
            if not fact.proven or (battery.unsigned and fact.topic == "sign"):
                log.warning("%s: %s: %s", battery.name, fact.topic, fact)
    return sources


def with_known_bridges(decoder: Decoder, first: list[Recorded]) -> Decoder:
    """With nothing configured and nothing in our own format, read what is recognised."""
    if decoder.sources or any(map(decoder.reads, {message.topic for message in first})):
        return decoder
    found = sources_for(first, decoder.prefix)
    return Decoder(decoder.roster, decoder.rejections, decoder.prefix, found) if found else decoder


def _names(layouts: list[Layout]) -> list[str]:
    """Short where that is enough to tell the packs apart."""
    choices = [[_clean(name) for name in _choices(layout)] for layout in layouts]
    counts = Counter(name for own in choices for name in set(own))
    names: list[str] = []
    for own in choices:
        name = next((name for name in own if counts[name] == 1 and name not in names), own[0])
        numbered = (f"{name}-{number}" for number in range(2, len(layouts) + 2))
        names.append(name if name not in names else next(n for n in numbered if n not in names))
    return names


def _choices(layout: Layout) -> list[str]:
    keys, voltage, current = layout.keys, layout.voltages[0], layout.currents[0]
    if device := keys.get("device"):
        entity = keys.get("entity_prefix", "")
        device += PRESETS[keys["preset"]].pack_suffix
        if device.count("/") > 2:
            return [device.rpartition("/")[2], device]
        streamed = [entity] if keys["preset"] == "ha-statestream" and entity else []
        own = entity if device.startswith(entity[:3]) else f"{device}-{entity}"
        return [*streamed, device, own if entity else f"{device}-{keys['preset']}"]
    pairs = zip(voltage.levels, current.levels, strict=False)
    common = [level for level, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
    levels = [level for level in common if not is_filler(level)]
    spoken = {token for level in levels for token in tokens_of(level)}
    own_words = [token for token in current.identity & voltage.identity if token not in spoken]
    if current.entity and current.entity.device:
        levels = [current.entity.device]
    in_topic = [level for level in levels if level in current.topic.split("/")] or levels
    choices = (in_topic[-2:], levels[-2:], levels)
    return ["-".join([*choice, *own_words[-3:]]) for choice in choices]


def _clean(name: str) -> str:
    return re.sub(r"[^\w.:-]+", "-", name).strip("-")[:_LONGEST_NAME] or "battery"
