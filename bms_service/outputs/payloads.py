"""Estimates, pack summaries and events as MQTT messages. orjson writes NaN as null."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import orjson

from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import CHOICES, ESTIMATE, PACK, Estimates, Event
from bms_service.telemetry.roster import Roster

Messages: TypeAlias = list[tuple[str, bytes]]
"""Pairs of topic and payload."""

_ESTIMATE_FIELDS = ESTIMATE.names or ()
_PACK_FIELDS = PACK.names or ()


def cell_objects(estimates: Estimates, roster: Roster) -> list[dict[str, Any]]:
    """Each estimate with its numbers for names and choices spelt out."""
    objects = []
    for row in estimates.tolist():
        state = dict(zip(_ESTIMATE_FIELDS, row, strict=True))
        state["pack"], state["cell"] = roster.names[state["cell"]]
        state["alarms"] = alarm_names(state["alarms"])
        for name, choices in CHOICES.items():
            state[name] = choices[state[name]]
        objects.append(state)
    return objects


def pack_objects(pipeline: Pipeline, packs: Sequence[str]) -> list[dict[str, Any]]:
    """Each pack's summary, with its cells named."""
    names = pipeline.roster.names
    objects = []
    for pack, row in zip(packs, pipeline.packs(packs).tolist(), strict=True):
        state = dict(zip(_PACK_FIELDS, row, strict=True))
        state["pack"] = pack
        state["status"] = CHOICES["status"][state["status"]]
        state["alarms"] = alarm_names(state["alarms"])
        for role in ("limiting_cell", "weakest_cell"):
            state[role] = names[state[role]][1] if state[role] >= 0 else None
        objects.append(state)
    return objects


def pack_list(pipeline: Pipeline) -> Iterator[bytes]:
    """A JSON list of the summaries of all packs and banks, in pieces that each take little time."""
    yield orjson.dumps(pack_objects(pipeline, list(pipeline.roster.packs)))


def cell_states(estimates: Estimates, roster: Roster, prefix: str) -> Messages:
    """One message for each estimate."""
    return [
        (f"{prefix}/{state['pack']}/{state['cell']}/state", orjson.dumps(state))
        for state in cell_objects(estimates, roster)
    ]


def pack_states(pipeline: Pipeline, packs: Iterable[str], prefix: str) -> Messages:
    """One message for each pack: its summary, and the SoC of each of its cells."""
    roster, packs = pipeline.roster, list(packs)
    cells = [cell for pack in packs for cell in roster.packs[pack]]
    socs = iter(pipeline.estimates(np.array(cells, np.int32))["soc"].tolist())
    messages = []
    for pack, state in zip(packs, pack_objects(pipeline, packs), strict=True):
        state["cell_soc"] = {roster.names[cell][1]: next(socs) for cell in roster.packs[pack]}
        messages.append((f"{prefix}/{pack}/state", orjson.dumps(state)))
    return messages


def event_messages(events: Iterable[Event], roster: Roster, prefix: str) -> Messages:
    """One message for each event."""
    messages = []
    for event in events:
        pack, cell = roster.names[event.cell]
        body = {"time_s": float(event.time_s), "pack": pack, "cell": cell, "event": event.event}
        if event.alarm:
            alarm = BY_NAME[event.alarm]
            body |= {"alarm": alarm.name, "severity": alarm.severity, "advice": alarm.advice}
        if event.event == "capacity_updated" and event.value is not None:
            body["capacity_ah"] = float(event.value)
        messages.append((f"{prefix}/{pack}/events", orjson.dumps(body)))
    return messages
