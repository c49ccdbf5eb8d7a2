"""`bms report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_service.atomic import write_atomically
from bms_service.cli import file_options, options
from bms_service.errors import UserError

if TYPE_CHECKING:
    from bms_service.inspection.files.options import TableOptions
    from bms_service.runtime.config import Config


def command(
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="Where to write the report.")],
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Logs. Without any, the service's stored state."),
    ] = None,
    config: options.ConfigOption = None,
    state_dir: options.StateDirOption = None,
    profile: options.ProfileOption = None,
    capacity_ah: options.CapacityOption = None,
    empty_v: options.EmptyOption = None,
    full_v: options.FullOption = None,
    cells_in_series: options.SeriesOption = None,
    column: file_options.ColumnOption = None,
    invert_current: file_options.InvertOption = False,
    period_s: file_options.PeriodOption = None,
    time_format: file_options.TimeFormatOption = None,
) -> None:
    """Write a printable page on the batteries' health. The service may be running."""
    from bms_service.runtime.config import load_config

    cell = options.cell_flags(
        profile=profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
    )
    table = file_options.table_options(column, invert_current, period_s, time_format)
    settings = load_config(config, state_dir=state_dir, **cell)
    if files and state_dir:
        raise UserError("give a FILE or --state-dir, not both")
    for file in (file for file in files or () if not file.exists()):
        raise UserError(f"cannot read {file}: there is no such file. Check the path.")
    is_input = out.resolve() in [file.resolve() for file in files or ()]
    if out.suffix.lower() not in (".html", ".htm") or is_input or not out.parent.is_dir():
        raise UserError(f"--out {out}: give a name that ends in .html, in a folder that exists")
    page = _from_logs(files, settings, table) if files else _from_state(settings, config or cell)
    write_atomically(out, page.encode())
    print(f"Wrote {out}. Open it in a browser, to print it or save it as a PDF.")


def _from_logs(files: list[Path], config: "Config", table: "TableOptions") -> str:
    from bms_service.outputs.history.recorder import History
    from bms_service.outputs.report.page import render
    from bms_service.runtime.replay.offline import open_pipeline, read_input, replay

    with open_pipeline(config) as pipeline, file_options.progress_bar(*files) as progress:
        history = History(pipeline)
        batches = read_input(files, config, pipeline.roster, pipeline.rejections, table, progress)
        if not replay(batches, pipeline).accepted:
            raise UserError(f"{files[0]} holds no usable sample: `bms check {files[0]}` says why")
    source = ", ".join(file.name for file in files[:3]) + " and other files" * (len(files) > 3)
    return render(pipeline, history, pipeline.batteries.names(), source)


def _from_state(config: "Config", settings_given: object) -> str:
    from bms_service.outputs.history.recorder import History
    from bms_service.outputs.report.page import render
    from bms_service.runtime.config import default_state_dir
    from bms_service.runtime.pipelines import config_of, recipe_of
    from bms_service.runtime.replay.offline import open_pipeline
    from bms_service.storage import journal
    from bms_service.storage.recovery import Recovery
    from bms_service.storage.redelivery import Recent

    folder = config.state_dir or default_state_dir()
    newest = list(journal.segments(folder / journal.FOLDER).values())[-1:]
    if not settings_given and newest and (noted := journal.settings_of(newest[0])):
        config = config_of(noted)
    with open_pipeline(config) as pipeline, pipeline.restoring():
        history = History(pipeline, folder, read_only=True)
        recovery = Recovery(folder, pipeline, Recent(), recipe_of(config), read_only=True)
        recovery.replay()
    if recovery.settings_changed:
        raise UserError(
            f"{folder} was stored under other settings. Give the --config or the cell options "
            "that it was made with"
        )
    if not (names := pipeline.batteries.names()):
        raise UserError(
            f"{folder} holds no battery. Give a FILE, or the --state-dir or --config that the "
            "service uses, as a user who may read it"
        )
    return render(pipeline, history, names)
