"""The `set` command: `{"soc": 0.8}`, `{"reset": true}` or `{"remove": true}`."""

import orjson

from bms_service.runtime.mqtt.message import Message
from bms_service.storage.journal import Command
from bms_service.telemetry.roster import Roster

_MAX_BYTES = 256


def command_filter(prefix: str) -> str:
    return f"{prefix}/+/+/set"


def addressee(topic: str, prefix: str) -> tuple[str, str] | None:
    """The pack and cell that a topic commands, if it is a command's topic."""
    if topic.startswith(f"{prefix}/"):
        match topic[len(prefix) + 1 :].split("/", 3):
            case [pack, cell, "set"]:
                return pack, cell
    return None


def parse_command(message: Message, name: tuple[str, str], roster: Roster) -> Command:
    """Raises ValueError with the reason for ignoring the message."""
    if message.retain:
        raise ValueError("it is retained, and would be obeyed again at every start")
    cell = roster.find(*name)
    if cell is None:
        raise ValueError("no sample has come from that cell")
    try:
        fields = orjson.loads(message.payload) if len(message.payload) <= _MAX_BYTES else None
    except ValueError:
        fields = None
    match fields:
        case {"reset": True, **rest} if not rest:
            return Command(cell, None, message.packet_id)
        case {"remove": True, **rest} if not rest:
            return Command(cell, None, message.packet_id, remove=True)
        case {"soc": soc, **rest} if not rest and type(soc) in (int, float) and 0 <= soc <= 1:
            return Command(cell, float(soc), message.packet_id)
    raise ValueError('write {"soc": X} with X from 0 to 1, {"reset": true} or {"remove": true}')
