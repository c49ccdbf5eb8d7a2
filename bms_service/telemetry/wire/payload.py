"""JSON from a device, within limits."""

import json
import re
from itertools import accumulate
from typing import Any

import orjson

from bms_service.telemetry.roster import Refused

MAX_PAYLOAD_BYTES = 65_536
"""Room for a string of 1,000 cells with a temperature each, at full precision."""
MAX_NESTING = 16

# The closing quote is optional so that a string with no end is scanned only once.
_STRING = rb'"(?:[^"\\]|\\.)*+"?'
_NOT_BRACKETS = re.compile(_STRING + rb'|[^][{}"]+', re.DOTALL)
# What printf, Arduino and Python write for a failed reading. JSON has no word for it.
_NOT_A_NUMBER = re.compile(b"(" + _STRING + rb")|[-+]?\b(?:nan|inf|infinity|ovf)\b", re.I | re.S)


def parse(payload: bytes) -> Any:
    """The JSON value. A bare `nan` becomes NaN, so that it spoils only its own field."""
    # 91 and 123 are [ and {. Counting a byte by its number is the quickest way.
    if len(payload) > MAX_PAYLOAD_BYTES or payload.count(91) + payload.count(123) > MAX_NESTING:
        check_limits(payload)
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        pass
    # Firmware in C often sends its string's terminator too.
    repaired = _NOT_A_NUMBER.sub(lambda match: match[1] or b"NaN", payload.rstrip(b"\0"))
    try:
        return json.loads(repaired.decode("utf-8-sig"), parse_int=float)
    except ValueError:
        raise Refused("malformed", "not JSON") from None


def check_limits(payload: bytes) -> None:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Refused("too_large", f"over {MAX_PAYLOAD_BYTES} bytes")
    if len(payload) > MAX_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", payload))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise Refused("too_large", f"nested more than {MAX_NESTING} deep")
