"""The text files behind what the user gave: a folder's files, or a workbook's sheets."""

import contextlib
import re
import tempfile
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from bms_service.errors import UserError
from bms_service.inspection.files.header import find_header
from bms_service.inspection.files.history import find_history
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.text import read_blocks
from bms_service.inspection.files.unpack import packed_kind, unpack

MAX_FILES = 10_000


class Input(NamedTuple):
    name: str
    path: Path
    is_optional: bool = False
    """It was found in a folder, where not every file need be a log."""
    size: int = 0
    """For a progress bar. 0 if the bytes that are read are not the file's own."""


def files_in(folder: Path) -> list[Path]:
    """In the order of their names, with 2 before 10. Hidden files and lock files are left out."""
    paths = list(islice(folder.iterdir(), MAX_FILES + 1))
    if len(paths) > MAX_FILES:
        raise UserError(f"{folder} holds over {MAX_FILES:,} files. Give fewer.")
    found = [path for path in paths if path.is_file() and not path.name.startswith((".", "~$"))]
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.name))


@contextlib.contextmanager
def named_errors(name: object) -> Iterator[None]:
    """Put a file's name before what is wrong with it."""
    try:
        yield
    except UserError as error:
        error.args = (f"{name}: {error}",)
        raise


def find_inputs(
    paths: Sequence[Path],
    options: TableOptions,
    stack: contextlib.ExitStack,
    skipped: list[UserError],
) -> list[Input]:
    """What is unpacked lasts as long as `stack`. `skipped` gets the reasons for files left out."""
    inputs = []
    for given in paths:
        files = files_in(given) if given.is_dir() else [given]
        if not files:
            raise UserError(f"{given} is a folder with no log and no journal in it.")
        for path in files:
            if not (kind := packed_kind(path)):
                size = path.stat().st_size if path.is_file() else 0
                inputs.append(Input(str(path), path, given.is_dir(), size))
                continue
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            try:
                with named_errors(path):
                    sheets = _readings(unpack(path, kind, folder), options)
            except UserError as error:
                if not given.is_dir():
                    raise
                skipped.append(error)
            else:
                inputs += [Input(f"{path} [{n}]" if n else str(path), p) for n, p in sheets.items()]
    return inputs


def _readings(sheets: dict[str, Path], options: TableOptions) -> dict[str, Path]:
    """The largest sheet that is a log, and those with the same header, which go on from it."""
    headers, errors = {}, []
    for name, path in sorted(sheets.items(), key=lambda sheet: -sheet[1].stat().st_size):
        head = next(read_blocks(path), b"")
        try:
            with named_errors(f"the sheet {name!r}") if name else contextlib.nullcontext():
                headers[name] = [] if find_history(head) else find_header(head, options).names
        except UserError as error:
            errors.append(error)
    if not headers:
        raise errors[0] if errors else UserError("it has no sheet.")
    best = next(iter(headers.values()))
    return {name: path for name, path in sheets.items() if headers.get(name) == best}
