"""`bms export-profile`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bms_service.cli.options import ConfigOption, StateDirOption
from bms_service.errors import UserError

MOST_LISTED = 8


def command(
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="Where to write the profile.")],
    cell: Annotated[
        str | None,
        typer.Argument(metavar="[PACK/CELL]", help="Needed if cells have learned different ones."),
    ] = None,
    config: ConfigOption = None,
    state_dir: StateDirOption = None,
) -> None:
    """Write the profile that a cell has learned. The service may be running."""
    from bms_service.calibration.hinf_table import with_gains
    from bms_service.cell.profile import save_profile
    from bms_service.pipeline.setups import unpack_profile
    from bms_service.runtime.config import default_state_dir, load_config

    settings = load_config(config, state_dir=state_dir)
    folder = settings.state_dir or default_state_dir()
    inputs = [config, *(Path(each.profile) for each in settings.every_setting())]
    if out.suffix != ".toml" or out.resolve() in [path.resolve() for path in inputs if path]:
        raise UserError(f"--out {out}: give a name that ends in .toml, and is not in use already")
    name, stored = _choose(_learned_profiles(folder), cell, folder)
    profile = unpack_profile(stored)
    save_profile(profile if profile.gains else with_gains(profile), out)
    print(f"Wrote the profile of {name} to {out}. Use it with --profile {out}")
    print(*profile.notes, sep="\n")


def _learned_profiles(folder: Path) -> dict[str, Any]:
    """Each cell of the newest good checkpoint, with its stored profile or None."""
    from bms_service.pipeline.state.archive import read_archive
    from bms_service.storage.checkpoint import checkpoints, read_packs, verify
    from bms_service.storage.journal import Damaged

    for path in checkpoints(folder).values():
        try:
            verify(path)
            packs = (read_archive(pack.state) for pack in read_packs(path))
            return {
                f"{header['pack']}/{entry['name']}": parts.get(entry["learned"])
                for header, parts in packs
                for entry in header["cells"]
            }
        except Damaged:
            continue  # The service sets it aside at its next start.
    raise UserError(
        f"{folder} holds no readable checkpoint. Give the --state-dir or --config that the "
        "service uses, as a user who may read it"
    )


def _choose(profiles: dict[str, Any], cell: str | None, folder: Path) -> tuple[str, bytes]:
    if cell is not None and cell not in profiles:
        raise UserError(f"{folder} holds no cell {cell!r}. It has {_listed(list(profiles))}")
    names = [name for name in profiles if profiles[name] and cell in (None, name)]
    if not names:
        raise UserError(
            f"{'no cell has' if cell is None else f'{cell} has not'} learned a profile yet. "
            "The estimate's `learning` field says what it waits for"
        )
    if len({profiles[name] for name in names}) > 1:
        raise UserError(f"cells have learned different profiles. Name one of {_listed(names)}")
    return names[0], profiles[names[0]]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more
