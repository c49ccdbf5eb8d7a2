"""`bms fit-ageing`: add what one cell's life shows to a profile."""

from pathlib import Path
from typing import Annotated

import typer

from bms_service.cli.file_options import (
    ColumnOption,
    InvertOption,
    PeriodOption,
    TimeFormatOption,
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
from bms_service.pipeline.settings import CellSettings


def command(
    log: Annotated[
        Path,
        typer.Argument(
            metavar="LOG", help="One cell's life, with full discharges: a file or a folder."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The profile to write.")],
    profile: ProfileOption = None,
    capacity_ah: CapacityOption = None,
    empty_v: EmptyOption = None,
    full_v: FullOption = None,
    cells_in_series: SeriesOption = None,
    column: ColumnOption = None,
    invert_current: InvertOption = False,
    period_s: PeriodOption = None,
    time_format: TimeFormatOption = None,
) -> None:
    """Add a health-indicator map and a fade prior to a profile, from one cell's life log."""
    from bms_service.calibration.ageing.fit_life import fit_ageing
    from bms_service.cell.profile import load_profile, save_profile
    from bms_service.inspection.files.reader import read_logs

    cell = CellSettings(
        **cell_flags(
            profile=profile,
            capacity_ah=capacity_ah,
            empty_v=empty_v,
            full_v=full_v,
            cells_in_series=cells_in_series,
        )
    )
    base = load_profile(cell.profile)
    rated_ah = cell.capacity_ah or base.capacity_ah
    if rated_ah is None:
        raise UserError("SoH is a share of the rated capacity: give it with --capacity-ah")
    if out.exists() and any(Path(p).exists() and out.samefile(p) for p in (log, cell.profile)):
        raise UserError(f"--out {out} is one of the inputs. Choose another path")
    check_profile_out(out)

    options, account = table_options(column, invert_current, period_s, time_format), Account()
    with progress_bar(log) as progress:
        logs = read_logs(log, options, progress, account=account)
    print(*account.lines(), sep="\n", end="\n\n", flush=True)
    if len(logs) != 1:
        raise UserError(f"{log} holds {len(logs)} cells. Give the log of one cell")
    life = logs[0]._replace(name=str(log), voltage_v=logs[0].voltage_v / cell.cells_in_series)
    limits_v = (base.of_one_cell(v, cell.cells_in_series) for v in (cell.empty_v, cell.full_v))
    result = fit_ageing(life, base, rated_ah, *limits_v)
    save_profile(result.profile, out)

    print(
        f"{len(result.soh)} full discharges over {result.cycles[-1]:.0f} equivalent cycles, "
        f"from SoH {result.soh[0]:.3f} to {result.soh[-1]:.3f}."
    )
    if result.soh.min() > 0.8:
        print("The log ends above SoH 0.8, so the rest of the fade is extrapolated.")
    print(f"Wrote {out}. Use it as --profile for other cells of this type.")
