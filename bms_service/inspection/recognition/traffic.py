"""A stretch of messages, taken apart into channels: one for each value on each topic."""

import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from bms_service.inspection import Numbers
from bms_service.inspection.files.batch import Recorded
from bms_service.inspection.recognition.discovery import Entity, entities
from bms_service.inspection.recognition.names import WORDS, Meaning, meaning_of, tokens_of
from bms_service.telemetry.roster import Refused
from bms_service.telemetry.samples import RETAINED, Samples
from bms_service.telemetry.sources.patterns import as_label, items_of
from bms_service.telemetry.sources.presets import OWN_BATTERY_KEY, OWN_BATTERY_MARK
from bms_service.telemetry.sources.readings import Quantity, document_of, written_number
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.vocabulary import UNITS
from bms_service.telemetry.wire.decoder import MAX_TOPIC_LENGTH, Decoder
from bms_service.telemetry.wire.payload import MAX_PAYLOAD_BYTES

# Enough to judge by, in bounded time and memory.
MOST_MESSAGES = 200_000
MOST_BYTES = 64 << 20
_MOST_PER_TOPIC = 400
_MOST_CHANNELS = 50_000
_MOST_VALUES = 2_000_000

_LABEL_KEYS = re.compile(
    r"(?i)(cell|pack|bat|batt|battery|bms|module|device|sensor|channel|ch|node|slave)?_?"
    r"(id|name|index|idx|n|no|nr|num|number|addr|address|path|key|label|type|sn|serial|mac)?"
)
_UNIT_KEYS = WORDS["unit_keys"]
_UNIT = re.compile(r"(\d*\.?\d+)? ?(?:°|deg(?:rees?)? ?)?(\w*)")


class PathStep(NamedTuple):
    """One step into a payload."""

    key: str | int | None
    """None for the payload itself."""
    where: tuple[str, str] | None = None
    """The key and value that tell this object from its like."""


@dataclass(eq=False)
class Channel:
    topic: str
    steps: tuple[PathStep, ...]
    times_s: list[float] = field(default_factory=list)
    """NaN for a retained value."""
    numbers: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    """The values that are no numbers."""
    has_decimals: bool = False
    unit: str = ""
    entity: Entity | None = None

    @functools.cached_property
    def values(self) -> Numbers:
        return np.array(self.numbers)

    @functools.cached_property
    def typical(self) -> float:
        """The median, with a failed sensor's zeros left out."""
        values = self.values[self.values != 0]
        return float(np.median(values)) if len(values) else 0.0

    @functools.cached_property
    def live(self) -> tuple[Numbers, Numbers]:
        """The times and values that were not retained."""
        fresh = np.isfinite(self.times_s)
        return np.array(self.times_s)[fresh], self.values[fresh]

    @functools.cached_property
    def levels(self) -> list[str]:
        levels = self.topic.split("/")
        for key, where in self.steps:
            if where:
                named = where[0] if where[1].isdecimal() and len(where[0]) > 3 else ""
                levels += f"{named} {where[1]}".strip().split(".")
            elif key is not None:
                levels += [str(key + 1)] if isinstance(key, int) else key.split(".")
        return levels

    @functools.cached_property
    def path(self) -> str:
        """As a source spells it. `*` stands in for a character that a path cannot hold."""
        text = ""
        for key, where in self.steps:
            if where:
                text += f"[{where[0]}={re.sub(r'[][{}]', '*', where[1])}]"
            elif isinstance(key, int):
                text += f"[{key}]"
            elif key is not None:
                text += "." * bool(text) + re.sub(r"[][{}.$\x00-\x1f]", "*", key)
        return text

    @functools.cached_property
    def meaning(self) -> Meaning:
        """From its own name, unless discovery or a stated unit knows better."""
        meaning, entity = meaning_of(self.levels), self.entity
        kind, scale, degrees = _unit(entity.unit if entity and entity.unit else self.unit)
        if entity:
            named = meaning_of([entity.device, entity.name])
            if kind and not named.kind:
                named = meaning_of([entity.device, f"{entity.name} {kind}"])
            if named.kind and (not meaning.kind or named.of_cell > meaning.of_cell):
                meaning = named
            meaning = meaning._replace(
                setting=meaning.setting or named.setting or entity.is_setting,
                statistic=meaning.statistic or named.statistic,
                role=meaning.role or named.role,
            )
        if scale is None:
            return meaning
        if not (meaning.kind or meaning.of_cell):  # Its last name is a register's, not a device's.
            meaning = meaning._replace(
                identity=tuple(n for n in meaning.identity if n < meaning.start)
            )
        scale *= entity.factor if entity else 1
        return meaning._replace(kind=kind, scale=scale, degrees=degrees)

    @functools.cached_property
    def identity(self) -> Counter[str]:
        """The words and numbers that tell its device from others."""
        return Counter(self.meaning.tokens[at] for at in self.meaning.identity)

    @functools.cached_property
    def roots(self) -> set[str]:
        """Channels with nothing in common here share no level and no device."""
        device = self.entity.device if self.entity else ""
        return {next(filter(None, self.levels), ""), *filter(None, [device])}

    @property
    def name(self) -> str:
        return f"{self.topic} {self.path}".strip()

    def skeleton(self) -> Any:
        """A payload that holds this channel itself, in its place."""
        node: Any = self
        for key, where in reversed(self.steps):
            node = node | dict([where]) if where else node
            if key is not None:
                node = [None] * key + [node] if isinstance(key, int) else {key: node}
        return node


class Traffic:
    def __init__(self, messages: Iterable[Recorded], prefix: str = "bms") -> None:
        """Messages that the service itself sends or takes under `prefix` get no channels."""
        self.messages: list[Recorded] = []
        self.timed = True
        """The messages came with their times of arrival."""
        self.topics: dict[str, list[Channel]] = {}
        self.entities: list[Entity] = []
        self._places: dict[str, list[int]] = defaultdict(list)
        size = 0
        for message in islice(messages, MOST_MESSAGES):
            topic, payload = message.topic, message.payload
            if len(topic) > MAX_TOPIC_LENGTH or len(payload) > MAX_PAYLOAD_BYTES:
                continue
            if math.isnan(message.arrival_s):
                self.timed, message = False, message._replace(arrival_s=len(self._places[topic]))
            self._places[topic].append(len(self.messages))
            self.messages.append(message)
            if (size := size + len(topic) + len(payload)) > MOST_BYTES:
                break
        channels = values = 0
        for topic, places in self._places.items():
            self.topics[topic] = []
            if channels < _MOST_CHANNELS and values < _MOST_VALUES:
                self._take_apart(
                    topic, [self.messages[n] for n in places[:_MOST_PER_TOPIC]], prefix
                )
                channels += len(self.topics[topic])
                values += sum(len(channel.numbers) for channel in self.topics[topic])
        self.channels = [channel for own in self.topics.values() for channel in own]
        self._annotate()

    @functools.cached_property
    def echoes(self) -> tuple[str, ...]:
        """How the topics start of each battery that a Victron GX has from this service."""
        marked = (c.topic for c in self.channels if c.texts[:1] == [OWN_BATTERY_MARK])
        return tuple(topic.removesuffix(OWN_BATTERY_KEY) for topic in marked)

    def decode(self, decoder: Decoder) -> Iterator[Samples]:
        places = (n for topic, own in self._places.items() if decoder.reads(topic) for n in own)
        for count, place in enumerate(sorted(places), 1):
            decoder.feed(*self.messages[place])
            if count % 64 == 0:
                yield decoder.take()
        decoder.finish()
        yield decoder.take()

    def read_by(self, source: Source, name: str) -> dict[tuple[str, str], Channel]:
        """The channels from which a source takes one quantity, by pack and cell."""
        quantity, found = Quantity(source, name), {}
        for topic in [topic for topic in self.topics if topic.startswith(quantity.topic.starts)]:
            if not (names := quantity.topic.match(topic)):
                continue
            for channel in self.topics[topic]:
                path = quantity.path
                for own, value in path.find(channel.skeleton()) if path else [("", channel)]:
                    cell = "-".join(filter(None, (names.cell, own)))
                    chosen = source.pack in (None, names.pack) or not names.pack
                    chosen = chosen and (source.cell in (None, cell) or not cell)
                    if value is channel and chosen and bool(path) == bool(channel.steps):
                        found[names.pack or source.pack_name, cell] = channel
        return found

    def _take_apart(self, topic: str, messages: list[Recorded], prefix: str) -> None:
        documents = [_document(message.payload) for message in messages]
        if announced := entities(topic, documents[-1]):
            self.entities += announced
            return
        if topic.startswith(f"{prefix}/") and _is_ours(topic[len(prefix) :], documents[-1]):
            return
        key = _taking_turns(documents)
        channels: dict[tuple[PathStep, ...], Channel] = {}
        for message, document in zip(messages, documents, strict=True):
            labelled = key and isinstance(document, dict) and key in document
            start = (PathStep(None, (key, as_label(document[key]))),) if key and labelled else ()
            for steps, value, unit in _leaves(document, start):
                channel = channels.get(steps) or channels.setdefault(steps, Channel(topic, steps))
                _add(channel, value, math.nan if message.flags & RETAINED else message.arrival_s)
                channel.unit = unit or channel.unit
        self.topics[topic] = list(channels.values())

    def _annotate(self) -> None:
        """Attach discovery, and the units that come on a topic of their own."""
        announced = {(entity.topic, entity.keys): entity for entity in self.entities}
        units = {
            topic.rpartition("/")[0]: channels[0].texts[0]
            for topic, channels in self.topics.items()
            if topic.rpartition("/")[2] in _UNIT_KEYS and channels and channels[0].texts
        }
        for channel in self.channels:
            keys = tuple(step.key for step in channel.steps if step.key is not None)
            channel.entity = announced.get((channel.topic, keys))
            parent, _, last = channel.topic.rpartition("/")
            beside = units.get(parent, "") if last in ("value", "state") else ""
            channel.unit = channel.unit or units.get(channel.topic, beside)


def _unit(text: str) -> tuple[str, float | None, str | None]:
    """Its kind, its scale, and a temperature's degrees."""
    found = _UNIT.fullmatch(text[:20].strip().lower().replace("µ", "u"))
    factor, word = found.groups() if found else ("", "")
    for kind in ("voltage", "current", "power", "capacity", "temperature"):
        if unit := UNITS[kind].get(word):
            degrees = unit.name[-1] if kind == "temperature" else None
            return kind, (float(factor or 1) or 1) * unit.scale, degrees
    return ("other", 1.0, None) if word in WORDS["other_units"] else ("", None, None)


def _document(payload: bytes) -> Any:
    try:
        return (
            document_of(payload) if not re.fullmatch(rb"-?\d+,\d+", payload) else payload.decode()
        )
    except Refused:
        return payload.decode(errors="replace").strip()


def _is_ours(topic: str, document: Any) -> bool:
    if topic.endswith("/telemetry") and topic.count("/") in (2, 3):
        return isinstance(document, dict) and "current_a" in document
    keys = document.keys() if isinstance(document, dict) else set()
    return keys >= {"pack", "time_s"} or OWN_BATTERY_KEY in keys


def _label_keys(table: Any) -> list[str]:
    keys = table if isinstance(table, dict) else ()
    return [k for k in keys if k and _LABEL_KEYS.fullmatch(k) and type(table[k]) in (str, int)]


def _taking_turns(documents: list[Any]) -> str | None:
    """The key that says whose message it is, where several sensors share a topic."""
    for key in _label_keys(documents[-1]):
        labels = [as_label(each.get(key)) for each in documents if isinstance(each, dict)]
        changes = sum(a != b for a, b in pairwise(labels))
        if 1 < len(set(labels)) <= len(labels) / 2 and changes > 0.8 * (len(labels) - 1):
            return key
    return None


def _leaves(
    node: Any, steps: tuple[PathStep, ...], unit: str = ""
) -> Iterator[tuple[tuple[PathStep, ...], Any, str]]:
    if isinstance(node, str) and len(items := items_of(node)) > 2:
        node = items if all(map(written_number, items)) else node
    if isinstance(node, dict):
        named = [k for k in node if k.lower() in _UNIT_KEYS and isinstance(node[k], str)]
        named = [k for k in named if not written_number(node[k])]
        stated = node[named[0]] if named else ""
        for key, child in node.items():
            if key and key not in named:
                own = stated if key.lower() in ("value", "values", "val", "v") else ""
                heat = unit if unit.startswith("°") and "temperature" in tokens_of(key) else ""
                # Tasmota states one unit for all its probes.
                degrees = f"°{node['TempUnit']}" if "TempUnit" in node else ""
                yield from _leaves(
                    child,
                    (*steps, PathStep(key)),
                    degrees if isinstance(child, dict) else own or heat,
                )
    elif isinstance(node, list):
        label = next((k for k in _label_keys(node[0]) if _tells(node, k)), None) if node else None
        for index, child in enumerate(node):
            where = (label, as_label(child[label])) if label else None
            yield from _leaves(child, (*steps, PathStep(index, where)), unit)
    else:
        yield tuple(PathStep(0, s.where) if s.where and s.key else s for s in steps), node, unit


def _tells(items: list[Any], key: str) -> bool:
    """Whether every item has its own value of the key."""
    labels = {as_label(item.get(key, "")) if isinstance(item, dict) else "" for item in items}
    return len(labels) == len(items) and "" not in labels


def _add(channel: Channel, value: Any, time_s: float) -> None:
    if isinstance(value, str) and (written := written_number(value)):
        channel.has_decimals |= not value.strip("+- ").isdecimal()
        value, channel.unit = written[0], written[1] or channel.unit
    elif type(value) is float:
        channel.has_decimals |= math.isfinite(value)
    if type(value) in (int, float) and abs(value) < 1e15:
        channel.numbers.append(float(value))
        channel.times_s.append(time_s)
    elif value is not None:
        channel.texts.append(str(value)[:64])
