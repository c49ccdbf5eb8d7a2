"""Options for the commands that read tables and recordings, and their progress bar."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from bms_service.errors import UserError
from bms_service.telemetry.files.columns import parse_name
from bms_service.telemetry.files.options import TableOptions
from bms_service.telemetry.files.text import Progress


def _file(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="File options")


ColumnOption = Annotated[
    list[str] | None,
    _file(
        "--column", "NAME=HEADER", "Name a column, as in voltage=Vbat or current_ma=I. Repeat it."
    ),
]
InvertOption = Annotated[bool, _file("--invert-current", None, "Reverse the current's sign.")]
PeriodOption = Annotated[
    float | None, _file("--period-s", "X", "The time between samples, if the file has no times.")
]
TimeFormatOption = Annotated[
    str | None, _file("--time-format", "FORMAT", "For unclear dates: '%d/%m/%Y %H:%M:%S'.")
]


def table_options(
    column: list[str] | None, invert_current: bool, period_s: float | None, time_format: str | None
) -> TableOptions:
    """The file options, checked."""
    columns = []
    for pair in column or ():
        name, _, header = pair.partition("=")
        if not header.strip():
            raise UserError(f"--column {pair}: write NAME=HEADER, as in --column voltage=Vbat.")
        parse_name(name)
        columns.append((name, header.strip()))
    if period_s is not None and not 0 < period_s < math.inf:
        raise UserError(f"--period-s {period_s}: give a number of seconds above 0.")
    return TableOptions(tuple(columns), invert_current, period_s, time_format)


@contextlib.contextmanager
def progress_bar(path: Path) -> Iterator[Progress | None]:
    """A bar on standard error for the reading of a file, if that is a terminal."""
    if not (sys.stderr.isatty() and path.is_file()):
        yield None
        return
    from rich import console, progress

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(path.name, total=path.stat().st_size)
        yield lambda done: bar.update(task, completed=done)
