"""`bms fit`: fit a profile to a cell's logs."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bms_service.cell.profile import Profile, load_profile, save_profile
from bms_service.cli.file_options import (
    ColumnOption,
    InvertOption,
    PeriodOption,
    TimeFormatOption,
    every_file,
    progress_bar,
    table_options,
)
from bms_service.cli.options import (
    CapacityOption,
    EmptyOption,
    FullOption,
    ProfileOption,
    SeriesOption,
    cell_flags,
    check_profile_out,
)
from bms_service.errors import UserError
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.options import TableOptions
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.log import Log


def command(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Logs of one type of cell. A folder is one log."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The profile to write.")],
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Plot the residual.")
    ] = None,
    profile: ProfileOption = None,
    chemistry: Annotated[
        str | None, typer.Option(metavar="NAME", help="Another name for --profile.")
    ] = None,
    capacity_ah: CapacityOption = None,
    empty_v: EmptyOption = None,
    full_v: FullOption = None,
    cells_in_series: SeriesOption = None,
    column: ColumnOption = None,
    invert_current: InvertOption = False,
    period_s: PeriodOption = None,
    time_format: TimeFormatOption = None,
) -> None:
    """Fit a profile to laboratory tests or ordinary logs. --profile fills their gaps."""
    from bms_service.calibration.fit.checks import check_curve, check_errors, coverage_notes
    from bms_service.calibration.fit.fit_profile import fit_observations
    from bms_service.calibration.fit.observations import join, observe, predict
    from bms_service.calibration.hinf_table import with_gains

    if profile and chemistry and profile != chemistry:
        raise UserError("--chemistry is another name for --profile. Give one of them")
    cell = CellSettings(
        **cell_flags(
            profile=profile or chemistry,
            capacity_ah=capacity_ah,
            empty_v=empty_v,
            full_v=full_v,
            cells_in_series=cells_in_series,
        )
    )
    options = table_options(column, invert_current, period_s, time_format)
    _check_outputs(every_file(logs), out, plot)
    prior = _prior(cell)
    if not (capacity_ah := capacity_ah or prior.capacity_ah):
        raise UserError("SoC is counted against the cell's capacity: give it with --capacity-ah")

    read, notes = _read(logs, options, prior, capacity_ah, cell.cells_in_series)
    parts = [(log.name, observe(log, prior, capacity_ah)) for log in read]
    parts = [(name, rows) for name, rows in parts if len(rows.soc)]
    if not parts:
        raise UserError(
            f"no log has a soc_ref column or a full charge to count from. Log a discharge that "
            f"starts full and at rest, check --capacity-ah, or give --full-v if the charger stops "
            f"below {prior.full_v:g} V"
        )
    rows = join(rows for _, rows in parts)
    notes += coverage_notes(rows, prior, capacity_ah)

    print(f"Fitting {len(rows.soc):,} rows...", file=sys.stderr)
    fitted = fit_observations(rows, prior, capacity_ah)
    errors_v = [rows.voltage_v - predict(fitted, rows, capacity_ah) for _, rows in parts]
    notes += check_errors([name for name, _ in parts], errors_v, prior)
    check_curve(fitted, rows, prior)
    print("Solving the H-infinity gains...", file=sys.stderr)
    source = f"Fitted to {', '.join(name for name, _ in parts)}."
    # A file's name may hold bytes that are not text.
    name, *kept = (text.encode(errors="replace").decode() for text in (out.stem, source, *notes))
    fitted = with_gains(fitted.model_copy(update={"name": name, "notes": tuple(kept)}))
    save_profile(fitted, out)

    width = max(len(name) for name, _ in parts)
    print(f"{'Log':{width}}  {'SoC':12}  {'Temperature':12}  Median error  RMS error")
    for (name, rows), error_v in zip(parts, errors_v, strict=True):
        print(
            f"{name:{width}}  {max(rows.soc.min(), 0):.2f} to {rows.soc.max():.2f}  "
            f"{rows.temperature_c.min():3.0f} to {rows.temperature_c.max():3.0f} C  "
            f"{1e3 * np.median(np.abs(error_v)):9.1f} mV  "
            f"{1e3 * np.sqrt(np.mean(error_v**2)):6.1f} mV"
        )
    series = f" --cells-in-series {cell.cells_in_series}" * (cell.cells_in_series > 1)
    print("", *kept[1:], "", f"Wrote {out}. Use it with --profile {out}{series}", sep="\n")
    if plot:
        from bms_service.cli.fit_plot import plot_fit

        plot_fit(plot, fitted, parts, errors_v)


def _check_outputs(logs: list[Path], out: Path, plot: Path | None) -> None:
    for flag, path in ("--out", out), ("--plot", plot):
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise UserError(f"cannot write {path}. Give {flag} a file in a folder that exists")
        if path.exists() and any(log.exists() and path.samefile(log) for log in logs):
            raise UserError(f"{flag} {path} is one of the logs. Choose another path")
    check_profile_out(out)
    if plot and (plot.suffix.lower() != ".png" or plot.resolve() == out.resolve()):
        raise UserError(f"--plot {plot}: give a name of its own that ends in .png")


def _prior(cell: CellSettings) -> Profile:
    from bms_service.cell.model import build_model

    prior = load_profile(cell.profile)
    empty_v, full_v = (
        prior.of_one_cell(v, cell.cells_in_series) for v in (cell.empty_v, cell.full_v)
    )
    model = build_model(prior, cell.capacity_ah or prior.capacity_ah or 1.0, empty_v, full_v)
    return prior.model_copy(update={name: float(model[name]) for name in ("empty_v", "full_v")})


def _read(
    paths: list[Path], options: TableOptions, prior: Profile, capacity_ah: float, in_series: int
) -> tuple[list[Log], list[str]]:
    """Every cell's log in the files, checked and with a `soc_ref`, and the notes on them."""
    from bms_service.calibration.fit.checks import check_log
    from bms_service.calibration.fit.counting import count_soc
    from bms_service.inspection.files.logs import MAX_HELD_SAMPLES
    from bms_service.inspection.files.reader import read_logs

    logs: list[Log] = []
    notes = []
    for path in paths:
        account, left = Account(), MAX_HELD_SAMPLES - sum(len(log.time_s) for log in logs)
        with progress_bar(path) as progress:
            found = read_logs(path, options, progress, account=account, most=left)
        print(*account.lines(), sep="\n", end="\n\n", flush=True)
        for log in found:
            log = log._replace(voltage_v=log.voltage_v / in_series)
            log, checked = check_log(log, prior, capacity_ah, account)
            log, counted = count_soc(log, prior, capacity_ah) if log.soc_ref is None else (log, [])
            logs.append(log)
            notes += checked + counted
    return logs, notes
