"""A planned configuration as a file for its owner to read and edit."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import tomli_w

from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.setup.plan import Plan

_NO_BROKER = """\
# With no broker, the service starts its own on 127.0.0.1:1883. To use the bridge's:
#broker = "mqtt://localhost:1883"
"""


def config_text(plan: Plan, mqtt: Mapping[str, Any]) -> str:
    parts = [
        "# Written by `bms init`. Check it with `bms check --config`, and start the service with\n"
        "# `bms run --config`. Current is positive on discharge.\n",
        _table("mqtt", mqtt)
        + _NO_BROKER * ("broker" not in mqtt)
        + "#home_assistant = true  # Announce the batteries to Home Assistant.\n"
        * ("broker" in mqtt and "home_assistant" not in mqtt),
        *_cell_tables(plan),
    ]
    for bank in plan.banks:
        text = tomli_w.dumps({"banks": {bank.name: {"packs": list(bank.packs)}}})
        if not bank.proven:
            text = textwrap.indent(text, "#")
        advice = "In parallel" if bank.proven else "Remove the # if these are in parallel"
        parts.append(_comment([f"{advice}: {bank.reason}."]) + text)
    facts = {pack.battery.source: pack.battery.facts for pack in plan.packs if pack.battery}
    served = {shunt.name: cells.name for shunt, cells in plan.survey.site.twins}
    for source in plan.config.sources:
        comments = (f"{fact.topic.capitalize()}: {fact}." for fact in facts.get(source, ()))
        parts.append(f"{_comment(comments)}[[sources]]\n{tomli_w.dumps(source.given())}")
        if (pack := served.get(source.pack_name)) and not source.current_for:
            parts[-1] += _comment(
                [f"Remove the # to count {pack}'s cells with this shunt's current."]
            )
            parts[-1] += "#" + tomli_w.dumps({"current_for": pack})
    return "\n".join(parts)


def _cell_tables(plan: Plan) -> list[str]:
    """What every pack has in common goes into `[cell]`, where a flag can override it."""
    defaults = CellSettings().model_dump()
    first, *others = (pack.keys for pack in plan.packs)
    shared = plan.config.cell.model_dump(exclude_unset=True, exclude={*first})
    for key, value in first.items():
        general = key in ("profile", "capacity_ah") or not plan.survey.traffic.messages
        if general and all(keys.get(key) == value for keys in others):
            shared |= {key: value} if key == "profile" or value != defaults[key] else {}
    unsure = (
        f"{pack.name}: {fact}." for pack in plan.packs for fact in pack.facts if not fact.proven
    )
    tables = [_comment(unsure) + _table("cell", shared)]
    for pack in plan.packs:
        inherited = defaults | {"profile": None} | shared
        if own := {key: value for key, value in pack.keys.items() if value != inherited[key]}:
            tables.append(tomli_w.dumps({"packs": {pack.name: own}}))
    return tables


def _table(name: str, keys: Mapping[str, Any]) -> str:
    return f"[{name}]\n{tomli_w.dumps(keys)}"


def _comment(texts: Iterable[str]) -> str:
    printable = ("".join(c if c.isprintable() else "?" for c in text) for text in texts)
    wrapped = (textwrap.wrap(text, 98, break_on_hyphens=False) for text in printable)
    return "".join(f"# {line}\n" for lines in wrapped for line in lines)
