"""Estimates, pack summaries and events as MQTT messages. orjson writes NaN as null."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import orjson

from bms_service.pipeline.alarms.table import BY_NAME, alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import (
    CHOICES,
    ESTIMATE,
    PACK_NUMBERS,
    Estimates,
    Event,
    Summaries,
)
from bms_service.telemetry.roster import Roster

Messages: TypeAlias = list[tuple[str, bytes]]
"""Pairs of topic and payload."""

_ESTIMATE_FIELDS = ESTIMATE.names or ()
_PACK_FIELDS = [*PACK_NUMBERS, "limiting_cell", "weakest_cell", "alarms", "status"]
_PACKS_A_PIECE = 32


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
    """The summary of each pack or bank, with its cells named."""
    return summary_objects(pipeline, packs, pipeline.packs(packs))


def summary_objects(
    pipeline: Pipeline, packs: Sequence[str], summaries: Summaries
) -> list[dict[str, Any]]:
    objects = []
    for pack, row in zip(packs, summaries[_PACK_FIELDS].tolist(), strict=True):
        state = dict(zip(_PACK_FIELDS, row, strict=True))
        state["pack"] = pack
        state["status"] = CHOICES["status"][state["status"]]
        state["alarms"] = alarm_names(state["alarms"])
        for role in ("limiting_cell", "weakest_cell"):
            state[role] = cell_name(pipeline, pack, state[role]) if state[role] >= 0 else None
        objects.append(state)
    return objects


def cell_name(pipeline: Pipeline, pack: str, number: int) -> str:
    """What a pack calls its cell. A bank says `pack/cell`."""
    name = pipeline.roster.names[number]
    return "/".join(name) if pack in pipeline.batteries.banks else name[1]


def pack_list(pipeline: Pipeline) -> Iterator[bytes]:
    """A JSON list of the summaries of all banks and packs, in pieces that each take little time."""
    names = pipeline.batteries.names()
    yield b"["
    for start in range(0, len(names), _PACKS_A_PIECE):
        objects = _with_cells(pipeline, names[start : start + _PACKS_A_PIECE])
        yield (b"," if start else b"") + orjson.dumps(objects)[1:-1]
    yield b"]"


def cell_states(
    estimates: Estimates, roster: Roster, prefix: str, level: str = "state"
) -> Messages:
    """One message for each estimate. `level` ends the topic."""
    return [
        (f"{prefix}/{state['pack']}/{state['cell']}/{level}", orjson.dumps(state))
        for state in cell_objects(estimates, roster)
    ]


def pack_states(
    pipeline: Pipeline, packs: Iterable[str], prefix: str, level: str = "state"
) -> Messages:
    """One message for each pack or bank."""
    return [
        (f"{prefix}/{state['pack']}/{level}", orjson.dumps(state))
        for state in _with_cells(pipeline, list(packs))
    ]


def _with_cells(pipeline: Pipeline, packs: list[str]) -> list[dict[str, Any]]:
    """Each summary, with the SoC of each of its cells."""
    members = [pipeline.batteries.cells_of(pack) for pack in packs]
    cells = np.array([cell for its in members for cell in its], np.int32)
    socs = iter(pipeline.estimates(cells)["soc"].tolist())
    objects = pack_objects(pipeline, packs)
    for pack, state, its in zip(packs, objects, members, strict=True):
        state["cell_soc"] = {cell_name(pipeline, pack, cell): next(socs) for cell in its}
    return objects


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
