"""Tell from a broker's traffic which sources would read it."""

import re
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import Any

from pydantic import ValidationError

from bms_service.telemetry.roster import Refused
from bms_service.telemetry.sources.presets import PRESETS, Preset
from bms_service.telemetry.sources.readings import Quantity
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.payload import parse

Traffic = Mapping[str, bytes]
"""A recent payload of each topic."""

_VOLTAGE = re.compile(r"volt|(?<![a-z])(v|mv|u|vbat|vbus|vcell)s?(?![a-z])", re.I)
_CURRENT = re.compile(r"curr|(?<![a-z])(i|ma|amps?|ibat)(?![a-z])|_a$", re.I)
_DERIVED = re.compile(
    r"shunt_?volt|(?<![a-z])(min|max|delta|avg|average|limit|balanc|setting|protect)", re.I
)
_LAST_NUMBER = re.compile(r"\d+(?=\D*$)")
_BATTERY_VOLTS, _CELL_MILLIVOLTS = (1.0, 70.0), (1000.0, 15000.0)
_MOST_GUESSES = 5


def recognise(traffic: Traffic) -> list[Source]:
    """A source for each device whose voltage is where some preset expects it."""
    found: dict[tuple[str, str], Source] = {}
    for name, preset in PRESETS.items():
        for topic, device in _devices(preset, traffic):
            source = _source(preset=name, device=device)
            if source and _has_voltage(source, topic, traffic[topic]):
                found.setdefault((name, device), source)
    # Cells say more than the whole battery's voltage does, where a device gives both.
    with_cells = {s.device for s in found.values() if s.captures("voltage", "{cell}")}
    sources = [
        s for s in found.values() if s.captures("voltage", "{cell}") or s.device not in with_cells
    ]
    # Two kinds of chip on one device number their cells alike, so each needs its own pack.
    devices = [source.device for source in sources]
    return [
        source.model_copy(update={"pack": f"{source.pack_name[:100]}-{source.preset}"})
        if devices.count(source.device) > 1
        else source
        for source in sources
    ]


def wake_up(topic: str) -> tuple[str, bytes] | None:
    """The request for every value, if this is how a sleeping device announces itself."""
    for preset in PRESETS.values():
        if keepalive := preset.keepalive:
            pattern = re.escape(keepalive.announce_topic).replace(r"\{root\}", "([^/+#]+)")
            if found := re.fullmatch(pattern, topic):
                return keepalive.topic.replace("{root}", found[1]), keepalive.full_payload.encode()
    return None


def current_topics(traffic: Traffic, near: str) -> list[str]:
    """Topics that seem to hold a current, under the same first level as `near`."""
    root = near.partition("/")[0]
    places = (place for place, _ in _numbers(traffic) if _is_named(place, _CURRENT))
    return sorted({topic for topic, _ in places if topic.partition("/")[0] == root})


def guess(traffic: Traffic) -> list[Source]:
    """Mappings from the words in topics and keys: each current with its nearest voltage."""
    numbers = dict(_numbers(traffic))
    voltages = [
        place
        for place, value in numbers.items()
        if _is_named(place, _VOLTAGE)
        and any(low <= value <= high for low, high in (_BATTERY_VOLTS, _CELL_MILLIVOLTS))
    ]
    currents = [place for place in numbers if _is_named(place, _CURRENT)]
    sources: dict[tuple[str, str], Source] = {}
    for current in currents[: 10 * _MOST_GUESSES]:
        root = current[0].partition("/")[0]
        nearby = [place for place in voltages if place[0].partition("/")[0] == root]
        if not nearby:
            continue
        voltage = max(nearby, key=lambda p: (_shared(p, current), "cell" in " ".join(p).lower()))
        if [_for_any_cell(place) for place in nearby].count(_for_any_cell(voltage)) > 1:
            voltage = _for_any_cell(voltage)
            if [_for_any_cell(place) for place in currents].count(_for_any_cell(current)) > 1:
                current = _for_any_cell(current)
        taken = sum(source.pack_name.startswith(root) for source in sources.values())
        source = _source(
            pack=f"{root}-{taken + 1}" if taken else root or "pack",
            voltage_topic=voltage[0],
            voltage_path=voltage[1] or (),
            current_topic=current[0] if current[0] != voltage[0] else (),
            current_path=current[1] or (),
        )
        if source:
            sources.setdefault(voltage, source)
    return list(sources.values())[:_MOST_GUESSES]


def _source(**keys: Any) -> Source | None:
    try:
        return Source(**keys)
    except ValidationError:
        return None


def _devices(preset: Preset, traffic: Traffic) -> Iterator[tuple[str, str]]:
    """Each (topic, device) that has the shape of the preset's voltage topic."""
    templates = preset.keys["voltage_topic"]
    for template in [templates] if isinstance(templates, str) else templates:
        pattern = re.escape(template).replace(r"\{device\}", "(.+)")
        regex = re.compile(re.sub(r"\\\{\w+\\\}", "[^/]+", pattern))
        yield from ((topic, found[1]) for topic in traffic if (found := regex.fullmatch(topic)))


def _has_voltage(source: Source, topic: str, payload: bytes) -> bool:
    voltage = Quantity(source, "voltage")
    if not voltage.topic.match(topic):
        return False
    readings = voltage.find(payload, _document(payload), "").values()
    return any(not isinstance(r, Refused) or r.reason == "no_reading" for r in readings)


def _document(payload: bytes) -> Any:
    try:
        return parse(payload)
    except Refused:
        return None


def _numbers(traffic: Traffic) -> Iterator[tuple[tuple[str, str], float]]:
    """Every number, by its topic and path."""

    def walk(node: Any, path: str) -> Iterator[tuple[str, float]]:
        if isinstance(node, dict):
            for key, child in node.items():
                yield from walk(child, f"{path}.{key}" if path else key)
        elif isinstance(node, list):
            for index, child in enumerate(node):
                yield from walk(child, f"{path}[{index}]")
        elif type(node) in (int, float):
            yield path, node

    for topic, payload in traffic.items():
        yield from (((topic, path), value) for path, value in walk(_document(payload), ""))


def _is_named(place: tuple[str, str], words: re.Pattern[str]) -> bool:
    name = " ".join([*place[0].split("/")[-2:], place[1]]).strip()
    if words.search(place[1]):
        name = place[1]
    elif _VOLTAGE.search(place[1]) or _CURRENT.search(place[1]):
        return False
    return bool(words.search(name)) and not _DERIVED.search(name)


def _shared(one: tuple[str, str], other: tuple[str, str]) -> int:
    """How many levels two topics start with in common."""
    pairs = zip(one[0].split("/"), other[0].split("/"), strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))


def _for_any_cell(place: tuple[str, str]) -> tuple[str, str]:
    topic, path = place
    if _LAST_NUMBER.search(path):
        return topic, _LAST_NUMBER.sub("{cell}", path)
    root, slash, rest = topic.partition("/")
    return root + slash + _LAST_NUMBER.sub("{cell}", rest), path
