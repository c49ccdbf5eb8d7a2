"""The devices in some traffic whose topics have the shape of a preset's."""

import re
from collections.abc import Iterator
from typing import Any

from bms_service.inspection.recognition.layout import Layout, source_of
from bms_service.inspection.recognition.traffic import Channel, Traffic
from bms_service.telemetry.sources.presets import PRESETS, Preset
from bms_service.telemetry.sources.settings import QUANTITIES, Source

_PREFIX = "(?:(?P<topic_prefix>.+)/)?"


def known_layouts(traffic: Traffic) -> list[Layout]:
    """Where presets compete, one with cells wins, and then one whose hint is in the topics."""
    layouts: list[Layout] = []
    taken: set[Channel] = set()
    for name, preset in sorted(PRESETS.items(), key=lambda item: _rank(item[1])):
        for keys in _devices(preset, traffic):
            layout = _layout({"preset": name} | keys, traffic)
            if layout and taken.isdisjoint(layout.channels):
                layouts.append(layout)
                taken.update(layout.channels)
    return sorted(layouts, key=lambda layout: layout.currents[0].name)


def wake_up(topic: str) -> tuple[str, bytes] | None:
    """The request for every value, if this is how a sleeping device announces itself."""
    for preset in PRESETS.values():
        if keepalive := preset.keepalive:
            pattern = re.escape(keepalive.announce_topic).replace(r"\{root\}", "([^/+#]+)")
            if found := re.fullmatch(f"((?:.+/)?){pattern}", topic):
                request = found[1] + keepalive.topic.replace("{root}", found[2])
                return request, keepalive.full_payload.encode()
    return None


def preset_filters() -> list[str]:
    """Filters for each preset's topics, on devices with as many levels as its example."""
    filters = []
    for name, preset in PRESETS.items():
        source = Source(preset=name, device=preset.example_device)
        templates = [t for quantity in QUANTITIES for t in getattr(source, f"{quantity}_topic")]
        if preset.keepalive:
            templates += [preset.keepalive.announce_topic, preset.keepalive.alive_topic]
        any_device = "/".join("+" for _ in preset.example_device.split("/"))
        filters += [
            "/".join("+" if re.search(r"[{*]", level) else level for level in levels)
            for levels in (t.replace("{device}", any_device).split("/") for t in templates)
        ]
    return list(dict.fromkeys(filters))


def _templates(preset: Preset) -> list[str]:
    templates = preset.keys["voltage_topic"]
    return [templates] if isinstance(templates, str) else templates


def _rank(preset: Preset) -> tuple[bool, bool, bool]:
    has_cells = "{cell}" in str([preset.keys.get(key) for key in ("voltage_topic", "voltage_path")])
    return not has_cells, preset.hint is None, not preset.keys.get("on_change_only")


def _devices(preset: Preset, traffic: Traffic) -> Iterator[dict[str, Any]]:
    """The keys that would make the preset's voltage topic match one that was seen."""
    seen = set()
    for template in _templates(preset):
        pattern = re.escape(template).replace(r"\{device\}", "(?P<device>.+)")
        pattern = pattern.replace(r"\{entity\}", "(?P<entity_prefix>[^/]+)")
        pattern = pattern.replace(r"\{cell\}", r"\d+")
        regex = re.compile(pattern if template.startswith("{") else _PREFIX + pattern)
        for topic in traffic.topics:
            found = regex.fullmatch(topic)
            if found and re.search(preset.hint or "", topic.lower()):
                keys = {key: text for key, text in found.groupdict().items() if text}
                if keys.get("entity_prefix") == keys["device"].partition("/")[0]:
                    del keys["entity_prefix"]
                if (key := tuple(keys.items())) not in seen:
                    seen.add(key)
                    yield keys


def _layout(keys: dict[str, Any], traffic: Traffic) -> Layout | None:
    if (source := source_of(keys | {"pack": "any"})) is None:
        return None
    voltages, currents, charges = (
        {cell: channel for (_, cell), channel in traffic.read_by(source, name).items()}
        for name in ("voltage", "current", "charge_current")
    )
    voltages = {cell: channel for cell, channel in voltages.items() if channel.typical}
    used = [c for cell, c in currents.items() if c.numbers and (not cell or cell in voltages)]
    if not (voltages and used) or (source.topics("charge_current") and not charges):
        return None
    # Such as an inverter's bus_voltage.
    if "entity_prefix" in keys and any(
        c.meaning.statistic or c.meaning.role == "foreign" for c in voltages.values()
    ):
        return None
    return Layout(list(voltages.values()), used, keys, charges.get(""))
