"""Estimates as CSV, one row each, safe to open in a spreadsheet."""

import contextlib
import functools
import gzip
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.outputs.csv_rows import join_rows
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.results import CHOICES, ESTIMATE, NUMBERS, Estimates
from bms_service.telemetry.roster import Roster

ROWS_AT_ONCE = 2048  # So few that their text stays in the processor's cache.

# Columns that a release adds go after `alarms`, so that no older one moves.
_SPLIT = NUMBERS.index("max_charge_w") + 1
_FIRST, _ADDED = NUMBERS[1:_SPLIT], NUMBERS[_SPLIT:]
COLUMNS = ("time_s", "pack", "cell", *_FIRST, *CHOICES, "alarms", *_ADDED)

_SLOTS = {name: field[1] // 8 for name, field in (ESTIMATE.fields or {}).items()}
_LAYOUT = (
    _SLOTS["time_s"],
    ~0,
    *map(_SLOTS.__getitem__, _FIRST),
    ~1,
    *map(_SLOTS.__getitem__, _ADDED),
)


def text_field(text: str) -> str:
    """Quote a name, and keep a spreadsheet from running it as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")):
        text = f"'{text}"
    # Some spreadsheets split at semicolons, which would start a new field inside the name.
    for lead in "=+-@":
        text = text.replace(f";{lead}", f";'{lead}")
    return '"{}"'.format(text.replace('"', '""')) if set(text) & set(',;"') else text


def format_rows(estimates: Estimates, roster: Roster) -> bytes | memoryview:
    if not len(estimates):
        return b""
    codes = estimates["alarms"].astype(np.int64)
    for name, choices in CHOICES.items():
        codes = codes * len(choices) + estimates[name]
    (cells, of_cell), (kinds, of_kind) = _distinct(estimates["cell"]), _distinct(codes)
    texts = [_names(roster.names[cell]) for cell in estimates["cell"][cells].tolist()]
    texts += map(_words, estimates[kinds][[*CHOICES, "alarms"]].tolist())
    numbers = np.ascontiguousarray(estimates).view(np.uint64).reshape(len(estimates), -1)
    return join_rows(numbers, _LAYOUT, texts, np.array([of_cell, len(cells) + of_kind], np.int64))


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

            def write(estimates: Estimates) -> None:
                for start in range(0, len(estimates), ROWS_AT_ONCE):
                    file.write(format_rows(estimates[start : start + ROWS_AT_ONCE], roster))

            yield write
        if not is_stream:
            partial.replace(target)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another --out.") from None
    finally:
        if not is_stream:
            with contextlib.suppress(OSError):
                partial.unlink()


def _distinct(values: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """A row for each distinct value, and for each row which of those it equals."""
    if values.min() == values.max():
        return np.zeros(1, np.intp), np.zeros(len(values), np.intp)
    return np.unique(values, return_index=True, return_inverse=True)[1:]


@functools.lru_cache(maxsize=1 << 15)
def _names(names: tuple[str, str]) -> bytes:
    return ",".join(map(text_field, names)).encode()


@functools.lru_cache(maxsize=1024)
def _words(codes: tuple[int, ...]) -> bytes:
    chosen = [choices[code] for choices, code in zip(CHOICES.values(), codes, strict=False)]
    return f"{','.join(chosen)},{' '.join(alarm_names(codes[-1]))}".encode()
