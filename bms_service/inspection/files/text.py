"""Any text file as blocks of whole UTF-8 lines, whatever its compression and encoding."""

import codecs
import csv
import gzip
import io
import logging
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

from bms_service.errors import UserError
from bms_service.inspection.files.formats import by_first_bytes

log = logging.getLogger(__name__)

Progress: TypeAlias = Callable[[int], object]
"""Told how many of the file's bytes have been read so far."""

BLOCK_BYTES = 1 << 18
HEAD_BYTES = 1 << 21
MAX_LINE_BYTES = 1 << 22
MAX_BLANK_BYTES = 1 << 24
MAX_GZIP_RATIO = 250  # Rows with times shrink far less. Judged once this much is unpacked:
RATIO_FROM_BYTES = 1 << 24

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHINESE_VOLTAGE = "\u7535\u538b".encode("gb18030")  # In the header of a Chinese tester.


def read_blocks(
    path: Path, progress: Progress | None = None, may_repeat: bool = False
) -> Iterator[bytes]:
    """Blocks whose lines end in a line feed. Only the file's last line may lack one.

    `may_repeat` lifts the limit on compression, for rows that hold no times.
    """
    held, blank = b"", 0
    for chunk in _as_utf8(_chunks(path, progress, may_repeat)):
        blank = 0 if chunk.strip(b'\0\r\n\t ,;"') else blank + len(chunk)
        if blank > MAX_BLANK_BYTES:
            raise UserError(f"it has over {MAX_BLANK_BYTES >> 20} MB of empty lines in a row.")
        held += chunk
        # A final carriage return may be half of a pair.
        end = max(held.rfind(b"\n"), held.rfind(b"\r", 0, -1)) + 1
        if end:
            yield _tidy(held[:end])
            held = held[end:]
        elif len(held) > MAX_LINE_BYTES:
            raise UserError(
                f"it has a line of over {MAX_LINE_BYTES >> 20} MB. "
                "Give a table or a recording with one row on each line."
            )
    if held := _tidy(held):
        yield held


class Text(NamedTuple):
    """A file's blocks, with the first of them read ahead to judge it by."""

    head: bytes
    rest: Iterator[bytes]
    origin: str = ""
    """What it was, if it has been rewritten as a table."""
    first_line: int = 1
    is_joined: bool = False
    """It was made of sensors' own rows, so its first column and its lines are not the file's."""
    holds_forward: bool = False

    @classmethod
    def of(cls, blocks: Iterator[bytes], origin: str = "", first_line: int = 1) -> "Text":
        head = bytearray()
        while len(head) < HEAD_BYTES and (block := next(blocks, None)) is not None:
            head += block
        return cls(bytes(head), blocks, origin, first_line)

    @classmethod
    def of_rows(cls, rows: Iterable[Sequence[object]], origin: str, delimiter: str = ",") -> "Text":
        def blocks() -> Iterator[bytes]:
            block = io.StringIO()
            writer = csv.writer(block, delimiter=delimiter, lineterminator="\n")
            for row in rows:
                writer.writerow(row)
                if block.tell() > BLOCK_BYTES:
                    yield block.getvalue().encode(errors="replace")
                    block.truncate(block.seek(0))
            yield block.getvalue().encode(errors="replace")

        return cls.of(blocks(), origin, first_line=0)

    def blocks(self) -> Iterator[bytes]:
        return chain(split_block(self.head, BLOCK_BYTES), self.rest)


def read_text(path: Path, progress: Progress | None = None, may_repeat: bool = False) -> Text:
    if path.suffix.lower() == ".toml":
        raise UserError(
            "it is no log. Give a configuration as --config, or a profile as --profile."
        )
    text = Text.of(read_blocks(path, progress, may_repeat))
    if not text.head.strip():
        state = "starts with 2 MB of empty lines" if len(text.head) >= HEAD_BYTES else "is empty"
        raise UserError(f"it {state}. Give a table or a recording with samples in it.")
    return text


def split_block(block: bytes, size: int) -> Iterator[bytes]:
    """Pieces of about this many bytes, cut at line ends."""
    start = 0
    while start < len(block):
        stop = block.find(b"\n", start + size) + 1 or len(block)
        yield block[start:stop]
        start = stop


def numbered_lines(blocks: Iterable[bytes], first: int = 1) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, with its number."""
    lines = (line for block in blocks for line in block.splitlines())
    return ((number, line) for number, line in enumerate(lines, first) if line.strip())


def as_text(data: bytes) -> str:
    """Decode a header or a field. What is not UTF-8 is most often from Excel on Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("gb18030" if _CHINESE_VOLTAGE in data else "cp1252", "replace")


def _tidy(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joined files hold more than one mark, and a power cut leaves zeros in a logger's file.
    return block if block.isascii() and b"\0" not in block else _without_litter(block)


def _without_litter(block: bytes) -> bytes:
    lines = block.replace(codecs.BOM_UTF8, b"").split(b"\n")
    return b"\n".join(line.strip(b"\0") for line in lines)


def _chunks(path: Path, progress: Progress | None, may_repeat: bool) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            zipped, size = raw.peek(2).startswith(b"\x1f\x8b"), 0
            for chunk in _unzip(raw, path) if zipped else iter(lambda: raw.read(BLOCK_BYTES), b""):
                size += len(chunk)
                done = raw.tell() if raw.seekable() else size
                if size > max(RATIO_FROM_BYTES, MAX_GZIP_RATIO * done) and not may_repeat:
                    raise UserError(
                        f"it unpacks to over {MAX_GZIP_RATIO} times its size, the limit for gzip. "
                        "If it is a log, unpack it first."
                    )
                if progress:
                    progress(done)
                yield chunk
    except (gzip.BadGzipFile, zlib.error) as error:
        raise UserError(f"the gzip data is damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise UserError(f"cannot read it ({error.strerror}). Check the path.") from None


def _unzip(raw: io.BufferedReader, path: Path) -> Iterator[bytes]:
    held = b""
    with gzip.open(raw) as file:
        try:
            while chunk := file.read1(BLOCK_BYTES):
                if len(held) >= BLOCK_BYTES:
                    yield held
                    held = b""
                held += chunk
        except EOFError:
            log.warning("%s is cut short: reading it up to its last whole line", path)
            held = held[: held.rfind(b"\n") + 1]
    yield held


def _as_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    head = next(chunks, b"")
    if kind := by_first_bytes("packed", head):
        raise UserError(f"it is a {kind} in a pipe or in gzip: give the file itself.")
    if advice := by_first_bytes("refused", head):
        raise UserError(f"it is {advice}.")
    if encoding := _wide_encoding(head):
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        yield decoder.decode(head).encode()
        yield from (decoder.decode(chunk).encode() for chunk in chunks)
    else:
        yield head
        yield from chunks


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, every other byte of UTF-16 text in a Latin script is zero.
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if abs(even - odd) > len(head[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
