"""`bms gains`: solve the H-infinity gain table of a profile."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bms_service.cli.options import check_profile_out
from bms_service.errors import UserError


def command(
    profile: Annotated[str, typer.Argument(help="A profile's file, or a built-in chemistry.")],
    out: Annotated[Path, typer.Option(help="Where to write the profile with its new table.")],
) -> None:
    """Solve the H-infinity gain table, for a profile that you wrote or edited."""
    from bms_service.calibration.hinf_table import solve_table
    from bms_service.cell.profile import load_profile, save_profile
    from bms_service.cell.stored_gains import ROWS

    loaded = load_profile(profile)
    if out.exists() and Path(profile).exists() and out.samefile(profile):
        raise UserError(f"--out would overwrite the profile {profile}. Give it another name")
    check_profile_out(out)
    print(f"Solving {ROWS} rows...", file=sys.stderr)
    table = solve_table(loaded)
    save_profile(loaded.model_copy(update={"gains": table}), out)
    print(
        f"Wrote {out}: the profile with its gain table.\n"
        f"H-infinity bound {table.bound:.3g}, median row {sorted(table.norm)[ROWS // 2]:.3g}; "
        f"profile hash {table.profile_hash}.\n"
        f"Use it with: --profile {out} --estimator hinf"
    )
