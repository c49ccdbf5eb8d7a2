"""Rewrite as a table the logs that are not quite one: JSON, serial output and quoted rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import orjson

from bms_service.errors import UserError
from bms_service.inspection.files import columns
from bms_service.inspection.files.formats import FORMATS, Format
from bms_service.inspection.files.header import MAX_COLUMNS, guess_delimiter
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.text import BLOCK_BYTES, Text, as_text

MAX_JSON_BYTES = 1 << 24  # Of one document. JSON Lines have no limit.
MAX_JSON_DEPTH = 5
EXAMPLE_LINES = 200

_QUOTED_ROW = re.compile(rb'^"((?:[^"\n]|"")*+)"[,;\t ]*$', re.M)
_MONITOR_STAMP = re.compile(rb"^(\d\d:\d\d:\d\d[.:]\d+) (?:->|>) ?", re.M)
_STAMP = re.compile(
    r"\W?((?:\d+[-/.]\d+[-/.]\d+[ T])?\d+:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?)"
)
_TABBED_PAIR = re.compile(r"([A-Z][\w#]*)\t([^\t]*)")
_LAST_STAMP = re.compile(r" (\d{10,19})$")
_PAIR = re.compile(
    r"(?<![\w.])([^\W\d][\w.]{0,40}(?: [^\W\d]\w{0,20}){0,3}(?: \d\d?)?"
    r"(?: ?[(\[][^)\]]{1,8}[)\]])?)"
    r"\s{0,20}[:=]\s{0,20}([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?::\d\d){0,2}|nan)i?"
    r"( ?(?:[mu\u00b5k]?[VAW]|m?Ah|\u00b0?[CF]|m?s|%)(?!\w| ?[:=]))?"
)


def as_table(text: Text, options: TableOptions) -> Text:
    """The text itself, if it is none of these."""
    # The last of the first lines, which are below any title.
    lines = [line for line in text.head[:BLOCK_BYTES].split(b"\n") if line.strip()]
    lines = lines[-EXAMPLE_LINES - 1 : -1 if len(lines) > 2 else None]

    def fits(test: Callable[[bytes], object]) -> bool:
        return sum(bool(test(line)) for line in lines) > len(lines) / 2

    if fits(_json_record):
        records = (_json_record(line) or line for line in _lines(text.blocks()))
        return _from_records(records, map(_json_record, _lines([text.head])), "JSON Lines")
    if re.match(rb'\s*\[?\s*\{\s*"', text.head):
        document = _json_document(text)
        return _from_records(map(_flat, document), map(_flat, document), "JSON")
    if fits(lambda line: (row := _QUOTED_ROW.match(line)) and re.search(b"[,;\t].*[,;\t]", row[1])):
        return _replaced(text, _QUOTED_ROW, lambda row: row[1].replace(b'""', b'"'))
    if fits(re.compile(rb"[:=]|^[A-Z][\w#]*\t[^\t]*$").search) and _has_labels(lines, options):
        return _from_records(_labelled(text.blocks()), _labelled([text.head]), "labelled values")
    if fits(_MONITOR_STAMP.match):
        mark = guess_delimiter([_MONITOR_STAMP.sub(b"", line) for line in lines]).encode()
        stamped = _replaced(text, _MONITOR_STAMP, lambda stamp: stamp[1] + mark)
        return stamped._replace(origin="a serial monitor's output")
    for known in FORMATS:
        if known.header and fits(is_row := re.compile(known.rows.encode()).fullmatch):
            *names, numbered = known.header.split(";")
            width = max(line.count(b";") + 1 for line in filter(is_row, lines))
            names += [numbered.format(n + 1) for n in range(min(width, 100) - len(names) - 1)]
            header = ";".join([*names, "Checksum\n"]).encode()
            return Text.of(chain([header], only_rows(text.blocks(), known)), first_line=0)
    return text


def only_rows(blocks: Iterable[bytes], known: Format) -> Iterator[bytes]:
    """With the lines emptied that are no readings in this format."""
    others = re.compile(rb"^(?!%s$).*" % known.rows.encode(), re.M)
    return (others.sub(b"", block) if known.rows else block for block in blocks)


def _replaced(text: Text, pattern: re.Pattern[bytes], new: Callable[[Any], bytes]) -> Text:
    return Text.of(pattern.sub(new, block) for block in text.blocks())


def _lines(blocks: Iterable[bytes]) -> Iterator[bytes]:
    return (line for block in blocks for line in block.splitlines())


def _from_records(
    records: Iterable[dict[str, Any] | bytes], examples: Iterable[dict[str, Any]], origin: str
) -> Text:
    """A row for each record, under the keys of the first ones. Bytes are a line that is none."""
    keys: dict[str, None] = {}
    for _, record in zip(range(5000), examples, strict=False):
        keys |= dict.fromkeys(record)
        if len(keys) > MAX_COLUMNS:
            raise UserError(f"its records have over {MAX_COLUMNS:,} different keys.")

    def row(record: dict[str, Any] | bytes) -> list[Any]:
        if isinstance(record, bytes):
            return [as_text(record[:120]).replace("\0", "")] if record.strip() else []
        return list(map(record.get, keys)) if record else []

    return Text.of_rows(chain([list(keys)], map(row, records)), origin)


def _json_record(line: bytes) -> dict[str, Any]:
    if not (line := line.strip(b" \t,")).startswith(b"{"):
        return {}
    try:
        return _flat(orjson.loads(line))
    except ValueError:
        return {}


def _flat(value: Any, prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """`{"a": {"b": [7]}}` is `{"a.b.1": 7}`."""
    flat = {}
    for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
        if not isinstance(item, dict | list):
            flat[f"{prefix}{key}"] = " ".join(item.split()) if isinstance(item, str) else item
        elif depth < MAX_JSON_DEPTH and len(item) <= MAX_COLUMNS:
            flat |= _flat(item, f"{prefix}{str(key)[:100]}.", depth + 1)
    return flat


def _json_document(text: Text) -> list[dict[str, Any]]:
    """The records of a JSON array, or of the longest array in an object."""
    data = bytearray()
    for block in text.blocks():
        data += block
        if len(data) > MAX_JSON_BYTES:
            raise UserError(f"it is JSON of over {MAX_JSON_BYTES >> 20} MB. Save it as JSON Lines.")
    try:
        document = orjson.loads(data)
    except ValueError as error:
        raise UserError(
            f"it is JSON, but damaged ({error}). Give one record on each line."
        ) from None
    arrays = document.values() if isinstance(document, dict) else [document]
    found = [
        [r for r in array if isinstance(r, dict)] for array in arrays if isinstance(array, list)
    ]
    if not (records := max(found, key=len, default=[])):
        raise UserError("it is JSON, but holds no list of records. Give one record on each line.")
    return records


def _pairs(line: bytes) -> tuple[str, list[tuple[str, str]]]:
    """A line's time, if it has one, and its values by label."""
    text, stamp = as_text(line[:4096]).rstrip(" "), ""
    if found := _TABBED_PAIR.fullmatch(text):
        return "", [(found[1], found[2] if found[2].lstrip("-").isdecimal() else "")]
    if found := _STAMP.match(text):
        stamp, text = found[1], text[found.end() :]
    elif "=" in text and (found := _LAST_STAMP.search(text)):  # InfluxDB's line protocol.
        stamp, text = found[1], text[: found.start()]
    return stamp, [(label, number + unit) for label, number, unit in _PAIR.findall(text)]


def _has_labels(lines: list[bytes], options: TableOptions) -> bool:
    pairs = [_pairs(line)[1] for line in lines]
    counts = Counter(label for found in pairs for label, _ in found)
    labels = [label for label, count in counts.most_common(100) if count > 1 or len(lines) < 3]
    if sum(map(bool, pairs)) <= len(lines) / 2 or len(labels) < 2:
        return False
    known = columns.find_columns(labels, {})
    starts_with_label = sum(line.lstrip()[:1].isalpha() for line in lines) > len(lines) / 2
    named = columns.named_columns(labels, options).get("voltage")
    return bool(known["voltage"] or named or (starts_with_label and len(counts) < 30))


def _labelled(blocks: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    """A record ends when a label comes again. Empty records keep each at its first line."""
    record: dict[str, str] = {}
    lines = 0
    for line in _lines(blocks):
        stamp, pairs = _pairs(line)
        if not record or lines > 1000 or any(value and label in record for label, value in pairs):
            yield from [record, *[{}] * (lines - 1)][:lines]
            record, lines = {"Timestamp": stamp} if stamp and pairs else {}, 0
        record.update(pairs)
        lines += 1
    yield record
