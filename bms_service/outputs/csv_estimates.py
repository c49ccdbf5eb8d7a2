"""Estimates as CSV, one row each, safe to open in a spreadsheet."""

import contextlib
import functools
import gzip
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import orjson

from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.results import CHOICES, NUMBERS, Estimates
from bms_service.telemetry.roster import Roster

_AFTER_NAMES = tuple(name for name in NUMBERS if name != "time_s")
COLUMNS = ("time_s", "pack", "cell", *_AFTER_NAMES, *CHOICES, "alarms")


def text_field(text: str) -> str:
    """Quote a name, and keep a spreadsheet from running it as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    # Some spreadsheets split at semicolons, which would start a new field inside the name.
    for lead in "=+-@":
        text = text.replace(f";{lead}", f";'{lead}")
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',;"') else text


def format_rows(estimates: Estimates, roster: Roster) -> bytes:
    if not len(estimates):
        return b""
    times = _format_numbers(estimates, ("time_s",))
    names = [_names(roster.names[cell]) for cell in estimates["cell"].tolist()]
    numbers = _format_numbers(estimates, _AFTER_NAMES)
    words = map(_words, estimates[[*CHOICES, "alarms"]].tolist())
    return b"".join(map(b",".join, zip(times, names, numbers, words, strict=True)))


@contextlib.contextmanager
def estimates_file(path: Path, roster: Roster) -> Iterator[Callable[[Estimates], object]]:
    """Gives a function that writes rows. The file appears whole or not at all."""
    is_stream = path == Path("/dev/stdout") or (path.exists() and not path.is_file())
    target = path.resolve()
    partial = path if is_stream else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        opener = functools.partial(gzip.open, compresslevel=1) if path.suffix == ".gz" else open
        with opener(partial, "wb") as file:
            file.write(",".join(COLUMNS).encode() + b"\n")
            yield lambda estimates: file.write(format_rows(estimates, roster))
        if not is_stream:
            partial.replace(target)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None
    finally:
        if not is_stream:
            with contextlib.suppress(OSError):
                partial.unlink()


def _format_numbers(estimates: Estimates, names: tuple[str, ...]) -> list[bytes]:
    # orjson writes the shortest exact decimal ten times faster than repr, and null for NaN.
    table = np.column_stack([estimates[name] for name in names])
    text = orjson.dumps(table, option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].translate(None, b"nul").split(b"],[")


@functools.lru_cache(maxsize=1 << 15)
def _names(names: tuple[str, str]) -> bytes:
    return ",".join(map(text_field, names)).encode()


@functools.lru_cache(maxsize=1024)
def _words(codes: tuple[int, ...]) -> bytes:
    chosen = [choices[code] for choices, code in zip(CHOICES.values(), codes, strict=False)]
    return f"{','.join(chosen)},{' '.join(alarm_names(codes[-1]))}\n".encode()
