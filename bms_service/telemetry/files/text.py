"""Any text file as blocks of whole UTF-8 lines, whatever its compression and encoding."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from bms_service.errors import UserError

log = logging.getLogger(__name__)

Progress: TypeAlias = Callable[[int], object]
"""Told how many of the file's bytes have been read so far."""

BLOCK_BYTES = 1 << 18
MAX_LINE_BYTES = 1 << 22

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive: save or unpack it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save it as CSV",
    b"PAR1": "a Parquet file: export it as CSV",
    b"MATLAB ": "a MATLAB file: export it as CSV",
    b"SQLite format": "an SQLite database: export the table as CSV",
    b"\x1f\x8b": "gzipped twice: unpack it once",
    b"BZh9": "compressed with bzip2: unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it, or use gzip",
}


def read_blocks(path: Path, progress: Progress | None = None) -> Iterator[bytes]:
    """Blocks whose lines end in a line feed. Only the file's last line may lack one."""
    held = b""
    for chunk in _as_utf8(_chunks(path, progress), path):
        held += chunk
        # A final carriage return may be half of a pair.
        end = max(held.rfind(b"\n"), held.rfind(b"\r", 0, -1)) + 1
        if end:
            yield _tidy(held[:end])
            held = held[end:]
        elif len(held) > MAX_LINE_BYTES:
            raise UserError(
                f"{path}: it has a line of over {MAX_LINE_BYTES >> 20} MB. "
                "Give a table or a recording with one row on each line."
            )
    if held := _tidy(held):
        yield held


def numbered_lines(blocks: Iterable[bytes], first: int = 1) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, with its number."""
    lines = (line for block in blocks for line in block.splitlines())
    return ((number, line) for number, line in enumerate(lines, first) if line.strip())


def as_text(data: bytes) -> str:
    """Decode a header or a field. What is not UTF-8 is most often from Excel on Windows."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _tidy(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joined files hold more than one mark, and a power cut leaves zeros in a logger's file.
    return block if block.isascii() and b"\0" not in block else _without_litter(block)


def _without_litter(block: bytes) -> bytes:
    lines = block.replace(codecs.BOM_UTF8, b"").split(b"\n")
    return b"\n".join(line.strip(b"\0") for line in lines)


def _chunks(path: Path, progress: Progress | None) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            zipped = raw.peek(2).startswith(b"\x1f\x8b")
            for chunk in _unzip(raw, path) if zipped else iter(lambda: raw.read(BLOCK_BYTES), b""):
                if progress and raw.seekable():
                    progress(raw.tell())
                yield chunk
    except (gzip.BadGzipFile, zlib.error) as error:
        raise UserError(f"{path}: the gzip data is damaged ({error}). Copy it again.") from None
    except OSError as error:
        raise UserError(f"{path}: cannot read it ({error.strerror}). Check the path.") from None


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


def _as_utf8(chunks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    head = next(chunks, b"")
    for magic, advice in _NOT_TEXT.items():
        if head.startswith(magic):
            raise UserError(f"{path} is {advice}.")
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
