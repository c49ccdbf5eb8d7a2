"""What a broker refuses. Most close the connection for it, and would again at each reconnection."""

import re

MAX_TOPIC_CHARACTERS = 4096
"""Far above any topic that is made of names, and below MQTT's 65,535 bytes in any script."""
MAX_LEVELS = 200  # Mosquitto's.
MAX_PAYLOAD_BYTES = 1_000_000  # With its topic, it fits the 1 MiB of the embedded broker and EMQX.

# Control characters, surrogates and noncharacters (1.5.3 in the standard).
_NONCHARACTERS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef{_NONCHARACTERS}]")
_FILTER = re.compile(r"((\+|[^+#/]*)/)*(\+|#|[^+#/]*)")


def message_fault(topic: str, payload: bytes, embedded: bool) -> str | None:
    """Why this cannot be published, if it cannot."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        return f"its payload is over {MAX_PAYLOAD_BYTES:,} bytes"
    if "+" in topic or "#" in topic:
        return "a topic cannot hold + or #"
    return _fault(topic, embedded)


def filter_fault(text: str, embedded: bool) -> str | None:
    """Why this cannot be subscribed to, if it cannot."""
    if fault := _fault(text, embedded):
        return fault
    return None if _FILTER.fullmatch(text) else "+ must be a whole level, and # the last"


def _fault(text: str, embedded: bool) -> str | None:
    if not 0 < len(text) <= MAX_TOPIC_CHARACTERS or text.count("/") >= MAX_LEVELS:
        return f"a topic has 1 to {MAX_TOPIC_CHARACTERS:,} characters, in up to {MAX_LEVELS} levels"
    if not text.isprintable() and (found := _FORBIDDEN.search(text)):  # The first is the quicker.
        return f"MQTT does not allow U+{ord(found[0]):04X} in a topic"
    if embedded and " " in text:
        return "the embedded broker allows no space in a topic: rename it, or use --broker"
    return None
