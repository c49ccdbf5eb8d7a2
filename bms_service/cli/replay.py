"""`bms replay`."""

import contextlib
import gc
import math
import os
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bms_service.cli import options as shared
from bms_service.cli.file_options import (
    ColumnOption,
    InvertOption,
    PeriodOption,
    TimeFormatOption,
    every_file,
    progress_bar,
    table_options,
)
from bms_service.errors import UserError
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.options import TableOptions
from bms_service.runtime.config import Config, load_config
from bms_service.storage.journal import is_journal
from bms_service.telemetry.rejections import Rejections

_LATEST = ["time_s", "voltage_v", "current_a"]


def command(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Tables, recordings or a folder of them, or the service's journal.",
        ),
    ],
    config: shared.ConfigOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write each sample's estimate.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the estimates.")
    ] = None,
    state_dir: shared.StateDirOption = None,
    broker: shared.BrokerOption = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="N", help="With --broker: N times real time (1), or 0 for unpaced."),
    ] = None,
    profile: shared.ProfileOption = None,
    capacity_ah: shared.CapacityOption = None,
    empty_v: shared.EmptyOption = None,
    full_v: shared.FullOption = None,
    cells_in_series: shared.SeriesOption = None,
    estimator: shared.EstimatorOption = None,
    initial_soc: shared.InitialSocOption = None,
    column: ColumnOption = None,
    invert_current: InvertOption = False,
    period_s: PeriodOption = None,
    time_format: TimeFormatOption = None,
) -> None:
    """Run files through the service's pipeline as one log, or with --broker publish them."""
    files = [files] if isinstance(files, Path) else files
    cell = shared.cell_flags(
        profile=profile,
        capacity_ah=capacity_ah,
        empty_v=empty_v,
        full_v=full_v,
        cells_in_series=cells_in_series,
        estimator=estimator,
        initial_soc=initial_soc,
    )
    options = table_options(column, invert_current, period_s, time_format)
    settings = load_config(config, broker=broker, **cell)
    for file in files:
        if not file.exists():
            raise UserError(f"cannot read {file}: there is no such file. Check the path.")
    if not broker:
        if speed is not None:
            raise UserError("--speed paces publishing. Add --broker URL, or leave it out.")
        profiles = (Path(each.profile) for each in settings.every_setting())
        _check_outputs([*every_file(files), config, *profiles], out, plot)
        journals = (file.resolve() for file in files if is_journal(file))
        if state_dir and any(journal.is_relative_to(state_dir.resolve()) for journal in journals):
            raise UserError(f"{state_dir} already holds this journal. Give another --state-dir.")
        _estimate(files, settings, options, out, plot, state_dir)
        return
    offline = {"out": out, "plot": plot, "state_dir": state_dir, **cell}
    if given := [name.replace("_", "-") for name, value in offline.items() if value is not None]:
        raise UserError(
            f"--{given[0]} does nothing with --broker, which only publishes the file. "
            "Leave one of them out."
        )
    _publish(files, settings, options, 1.0 if speed is None else speed)


def _check_outputs(inputs: list[Path | None], *outputs: Path | None) -> None:
    taken = [path for path in inputs if path]
    for output in filter(None, outputs):
        if os.path.realpath(output) in map(os.path.realpath, taken):
            raise UserError(f"{output} is in use as another file of this run. Choose another name.")
        taken.append(output)


def _estimate(
    files: list[Path],
    config: Config,
    options: TableOptions,
    out: Path | None,
    plot: Path | None,
    state_dir: Path | None,
) -> None:
    # Collecting among the modules and kernels, as they load and at the exit, costs half a second.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    from bms_service.cli.plot import ReplayPlot, check_plot_path
    from bms_service.cli.replay_summary import summary
    from bms_service.outputs.csv_estimates import estimates_file
    from bms_service.outputs.history.recorder import History
    from bms_service.runtime.pipelines import recipe_of
    from bms_service.runtime.replay.offline import (
        Watcher,
        after_stored,
        open_pipeline,
        read_input,
        replay,
    )
    from bms_service.runtime.setup.plausibility import account_for, advice
    from bms_service.storage.store import Store

    watchers: list[Watcher] = []
    picture, account = ReplayPlot(), account_for(config)
    if plot:
        check_plot_path(plot)
        watchers.append(picture.add)
    with contextlib.ExitStack() as stack:
        pipeline = stack.enter_context(open_pipeline(config))
        gc.freeze()
        gc.set_threshold(*thresholds)
        roster, rejections, recipe = pipeline.roster, pipeline.rejections, recipe_of(config)
        store = (
            stack.enter_context(Store(state_dir, pipeline, recipe=recipe)) if state_dir else None
        )
        history = History(pipeline, state_dir) if state_dir else None
        if plot:
            picture.watch(pipeline)
        if out:
            write = stack.enter_context(estimates_file(out, roster))
            watchers.append(lambda estimates, _: write(estimates))
        stored = pipeline.estimates()[_LATEST].tolist()
        with progress_bar(*files) as progress:
            batches = read_input(files, config, roster, rejections, options, progress, account)
            tally = replay(
                after_stored(batches, pipeline) if stored else batches, pipeline, watchers
            )
        findings = (
            advice(np.concatenate(tally.first), roster, config, account) if tally.first else []
        )
        usable = tally.accepted or rejections.counts["duplicate"]
        if stored and usable and pipeline.estimates()[_LATEST].tolist() == stored:
            raise UserError(
                f"{state_dir} already holds {files[-1]} or a later log, so nothing was stored. "
                "Give a later file, or another --state-dir."
            )
        if not tally.accepted:
            raise _nothing_usable(files[0], rejections, account, findings)
        if plot:
            picture.save(plot, roster)
        if store and history:
            store.checkpoint()
            history.save()
    stream = sys.stderr if out == Path("/dev/stdout") else sys.stdout
    parts = account.lines(), summary(pipeline, tally), findings
    print("\n\n".join(filter(None, ("\n".join(part).rstrip() for part in parts))), file=stream)


def _publish(files: list[Path], config: Config, options: TableOptions, speed: float) -> None:
    import asyncio

    from bms_service.runtime.replay.publish import publish

    if not 0 <= speed < math.inf:
        raise UserError(
            f"--speed {speed}: give 1 for real time, more for faster, or 0 for unpaced."
        )
    rejections, account = Rejections(), Account()
    with progress_bar(*files) as progress:
        sent = asyncio.run(publish(files, config, options, speed, rejections, progress, account))
    if not sent:
        raise _nothing_usable(files[0], rejections, account, [])
    print(*account.lines(), f"{sent:,} messages published to {config.mqtt.address}", sep="\n")
    for line in rejections.news():
        print(f"  {line}")


def _nothing_usable(
    file: Path, rejections: Rejections, account: Account, findings: list[str]
) -> UserError:
    causes = "".join(f"; {line}" for line in rejections.news())
    # A recording with no rejected message has topics that nothing reads.
    is_unread = not causes and not account.headers
    fix = is_unread * f" `bms init {file}` writes the configuration that its topics need."
    return UserError(
        "\n".join([f"{file} holds no usable sample{causes}.{fix}", *account.lines(), *findings])
    )
