"""Times as messages and files spell them."""

import math
import re
from datetime import UTC, datetime

MILLISECONDS_FROM = 1e11
"""As seconds this is the year 5138, and as milliseconds 1973."""
UNIX_FROM_S = 1e8
"""A smaller time counts from the start of its log."""

# Mosquitto 2.0.0 to 2.0.12 writes local time, then a false Z, then the true offset.
_FALSE_Z = re.compile(r"Z(?=[+-]\d)")


def parse_time(value: object) -> float:
    """Unix seconds from seconds, milliseconds or ISO 8601, which is UTC if it names no zone.

    Raises `ValueError` for anything else.
    """
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{value!r:.40} is not a time")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    except ValueError:
        moment = parse_iso(str(value))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not abs(number) < 1000 * MILLISECONDS_FROM:
        raise ValueError(f"the time {value!r:.40} is neither Unix seconds nor milliseconds")
    return number / 1000 if abs(number) >= MILLISECONDS_FROM else number


def parse_iso(text: str) -> datetime:
    """An ISO 8601 time, with a zone only if the text has one. Raises `ValueError`."""
    try:
        return datetime.fromisoformat(_FALSE_Z.sub("", text.strip().upper()))
    except ValueError:
        raise ValueError(f"the time {text!r:.40} is neither Unix time nor ISO 8601") from None
