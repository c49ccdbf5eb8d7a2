"""Options for the commands that read tables and recordings, and their progress bar."""

import contextlib
import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from bms_service.errors import UserError
from bms_service.inspection.files.columns import parse_name
from bms_service.inspection.files.options import TableOptions
from bms_service.inspection.files.text import Progress


def _file(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="File options")


ColumnOption = Annotated[
    list[str] | None,
    _file("--column", "NAME=HEADER", "Name a column, as in voltage=Vbat, current_ma=I or time=1."),
]
InvertOption = Annotated[
    bool, _file("--invert-current", None, "The file counts charge as positive.")
]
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


def every_file(paths: Iterable[Path]) -> list[Path]:
    """The paths, and the files in those that are folders."""
    from bms_service.inspection.files.inputs import files_in

    return [file for path in paths for file in (path, *(files_in(path) if path.is_dir() else ()))]


@contextlib.contextmanager
def progress_bar(*paths: Path) -> Iterator[Progress | None]:
    """A bar on standard error for the reading of files, if that is a terminal."""
    files = every_file(paths) if sys.stderr.isatty() else []
    if not (total := sum(file.stat().st_size for file in files if file.is_file())):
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
        task = bar.add_task(paths[0].name, total=total)
        yield lambda done: bar.update(task, completed=done)
