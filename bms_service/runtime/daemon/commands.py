"""The `set` command: `{"soc": 0.8}`, `{"reset": true}` or `{"remove": true}`."""

import orjson

from bms_service.runtime.mqtt.message import Message
from bms_service.storage.journal import Command
from bms_service.telemetry.roster import Roster

_MAX_BYTES = 256


def command_filters(prefix: str) -> list[str]:
    return [f"{prefix}/+/+/set", f"{prefix}/+/set"]


def addressee(topic: str, prefix: str) -> list[str] | None:
    """The pack, or the pack and cell, that a topic commands, if it is a command's topic."""
    if topic.startswith(f"{prefix}/"):
        match topic[len(prefix) + 1 :].split("/", 3):
            case [*name, "set"] if len(name) in (1, 2):
                return name
    return None


def parse_commands(message: Message, name: list[str], roster: Roster) -> list[Command]:
    """One for each cell that is meant. Raises ValueError with the reason for ignoring it."""
    if message.retain:
        raise ValueError("it is retained, and would be obeyed again at every start")
    cells = [n for n in roster.packs.get(name[0], ()) if name[1:] in ([], [roster.names[n][1]])]
    if not cells:
        raise ValueError(f"no sample has come from that {'cell' if name[1:] else 'pack'}")
    try:
        fields = orjson.loads(message.payload) if len(message.payload) <= _MAX_BYTES else None
    except ValueError:
        fields = None
    match fields:
        case {"reset": True, **rest} if not rest:
            return [Command(cell, None, message.packet_id) for cell in cells]
        case {"remove": True, **rest} if not rest:
            return [Command(cell, None, message.packet_id, remove=True) for cell in cells]
        case {"soc": soc, **rest} if not rest and type(soc) in (int, float) and 0 <= soc <= 1:
            return [Command(cell, float(soc), message.packet_id) for cell in cells]
    raise ValueError('write {"soc": X} with X from 0 to 1, {"reset": true} or {"remove": true}')
