"""Recorded MQTT traffic: `mosquitto_sub -F %j`, `%J` and `-v`, and mqtt-recorder's CSV."""

import base64
import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeAlias

import orjson

from bms_service.errors import UserError
from bms_service.inspection.files.batch import FileBatch, Recorded
from bms_service.inspection.files.spelling import parse_number
from bms_service.inspection.files.text import Text, as_text, numbered_lines, split_block
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.samples import RETAINED, UNTIMED, Samples
from bms_service.telemetry.times import parse_time
from bms_service.telemetry.wire.decoder import Decoder

LineFormat: TypeAlias = Callable[[bytes], Recorded]
"""Raises ValueError for a line that is not in the format."""

BATCH_MESSAGES = 2048
EXAMPLE_LINES = 200
MAX_UNREADABLE_LINES = 1_000_000

_STAMPED = re.compile(rb"(\d{9,10}(?:\.\d+)?|\d{4}-\d\d-\d\dT\S+) (.+)", re.S)
_TOPIC = re.compile(r"(?!\[?\d+/\d+/\d+ )(?=.*[^\W\d])(?=.*/)[^,;\t\"{]+")
_PAYLOAD = re.compile(
    rb' (?:[\[{"]|\w+=|[-+]?\d[\d.]*, |[-+]?\d[\d.,]* (?:m?[VAW]|(?:\xc2\xb0)?[CF]|K|%)$)'
)
_QOS_AND_RETAIN = re.compile(
    r'([,;\t]) ?"?[012](\.0)?"?\1 ?"?([01](\.0)?|false|true)"?\1 ?"?1\D?\d{3}', re.I
)


def _recognise(head: bytes) -> LineFormat | None:
    """The format that fits most of the first lines, if they are a recording."""
    lines = [line for _, line in islice(numbered_lines(split_block(head, 4096)), EXAMPLE_LINES)]
    for line_format in (_json_line, _recorder_row, _verbose_line):
        messages = [message for line in lines if (message := _parse(line_format, line))]
        if len(messages) > (0 if line_format is _json_line else len(lines) / 2):
            if line_format is _recorder_row and all(_is_base64(m.payload) for m in messages):
                return _base64_recorder_row
            return line_format
    return None


def messages_in(
    text: Text, rejections: Rejections, period_s: float | None
) -> Iterator[Recorded] | None:
    """None if the text is no recording."""
    line_format = _recognise(text.head)
    return _messages(text.blocks(), line_format, rejections, period_s) if line_format else None


def decode(messages: Iterator[Recorded], get_decoder: Callable[[], Decoder]) -> Iterator[FileBatch]:
    decoder, has_clock = get_decoder(), False
    while True:
        block = list(islice(messages, BATCH_MESSAGES))
        for topic, payload, arrival_s, flags in block:
            has_clock |= not math.isnan(arrival_s)
            decoder.feed(topic, payload, 0.0 if math.isnan(arrival_s) else arrival_s, flags)
        if not block:
            decoder.finish()
        samples = decoder.take()
        yield FileBatch(samples if has_clock else _self_timed(samples, decoder.rejections), None)
        if not block:
            return


def _self_timed(samples: Samples, rejections: Rejections) -> Samples:
    untimed = samples["flags"] & UNTIMED != 0
    if untimed.sum() > len(samples) / 2:
        raise UserError(
            "neither the recording nor its messages have times. Give the time between "
            "samples with --period-s, or record with `bms record`."
        )
    if untimed.any():
        rejections.add("malformed", "a message with no time", int(untimed.sum()))
    samples["arrival_s"] = samples["time_s"]
    return samples.compress(~untimed)


def _messages(
    blocks: Iterable[bytes], line_format: LineFormat, rejections: Rejections, period_s: float | None
) -> Iterator[Recorded]:
    rounds, seen, unreadable = 0, set[str](), 0
    for number, line in numbered_lines(blocks):
        message = _parse(line_format, line)
        unreadable = 0 if message else unreadable + 1
        if unreadable > MAX_UNREADABLE_LINES:
            raise UserError(f"over {MAX_UNREADABLE_LINES:,} lines in a row are no messages.")
        if message is None:
            if line.strip(b",;\t "):
                example = f"line {number}: {as_text(line[:120])}"
                rejections.add("malformed", f"no topic, payload or readable time in {example}")
        elif period_s and math.isnan(message.arrival_s):
            # A topic that comes again starts the next period.
            if message.topic in seen or len(seen) > 100_000:
                rounds += 1
                seen.clear()
            seen.add(message.topic)
            yield message._replace(arrival_s=rounds * period_s)
        else:
            yield message


def _parse(line_format: LineFormat, line: bytes) -> Recorded | None:
    try:
        return line_format(line)
    except (ValueError, TypeError, OverflowError, csv.Error):
        return None


def _json_line(line: bytes) -> Recorded:
    record = orjson.loads(line)
    if not (isinstance(record, dict) and isinstance(record.get("topic"), str)):
        raise ValueError
    payload, stamp = record.get("payload"), record.get("tst")
    if isinstance(payload, str):
        payload = payload.encode()
    else:
        payload = b"" if payload is None else orjson.dumps(payload)
    arrival_s = math.nan if stamp is None else parse_time(stamp)
    return Recorded(record["topic"], payload, arrival_s, _flags(record.get("retain") or 0))


def _flags(retain: object) -> int:
    return 0 if str(retain).strip().lower() in ("0", "0.0", "false", "no") else RETAINED


def _recorder_row(line: bytes) -> Recorded:
    text = as_text(line)
    if not (middle := _QOS_AND_RETAIN.search(text)):
        raise ValueError
    fields = next(csv.reader([text], delimiter=middle[1], skipinitialspace=True))
    topic, payload, qos, retain, stamp, _ = (field.strip() for field in fields[:6])
    if any(fields[6:]) or not _TOPIC.fullmatch(topic) or float(qos) not in (0, 1, 2):
        raise ValueError
    return Recorded(topic, payload.encode(), parse_time(parse_number(stamp, ".")), _flags(retain))


def _is_base64(payload: bytes) -> bool:
    try:
        return base64.b64decode(payload, validate=True).decode().isprintable()
    except ValueError:
        return False


def _base64_recorder_row(line: bytes) -> Recorded:
    message = _recorder_row(line)
    return message._replace(payload=base64.b64decode(message.payload, validate=True))


def _verbose_line(line: bytes) -> Recorded:
    """Also with a time in front, as from `-F '%U %t %p'` or `'%I %t %p'`."""
    line, arrival_s = line.strip(), math.nan
    if stamped := _STAMPED.fullmatch(line):
        line, arrival_s = stamped[2], parse_time(stamped[1].decode())
    # A topic may hold spaces, and so may a payload.
    found = _PAYLOAD.search(line[:2000])
    split = found.start() if found else line.rindex(b" ")
    topic, payload = line[:split].decode(), line[split + 1 :]
    is_one_level = payload.startswith(b'{"') and re.fullmatch(r"[^\W\d][\w-]*", topic)
    if not (is_one_level or _TOPIC.fullmatch(topic)):
        raise ValueError
    return Recorded(topic, b"" if payload == b"(null)" else payload, arrival_s)
