"""`bms export-profile`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_service.cli.options import ConfigOption, StateDirOption
from bms_service.errors import UserError

if TYPE_CHECKING:
    from bms_service.cell.profile import Profile

MOST_LISTED = 8
_Stored = tuple[dict[str, Any], dict[str, Any]]


def command(
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="Where to write the profile.")],
    cell: Annotated[
        str | None,
        typer.Argument(metavar="[PACK/CELL]", help="Needed if several packs have learned."),
    ] = None,
    config: ConfigOption = None,
    state_dir: StateDirOption = None,
) -> None:
    """Write the profile that a cell has learned. The service may be running."""
    from bms_service.calibration.hinf_table import with_gains
    from bms_service.cell.profile import save_profile
    from bms_service.runtime.config import default_state_dir, load_config

    settings = load_config(config, state_dir=state_dir)
    folder = settings.state_dir or default_state_dir()
    inputs = [config, *(Path(each.profile) for each in settings.every_setting())]
    if out.suffix != ".toml" or out.resolve() in [path.resolve() for path in inputs if path]:
        raise UserError(f"--out {out}: give a name that ends in .toml, and is not in use already")
    name, profile = _choose(_stored_cells(folder), cell, folder)
    save_profile(profile if profile.gains else with_gains(profile), out)
    print(f"Wrote the profile of {name} to {out}. Use it with --profile {out}")
    print(*profile.notes, sep="\n")


def _stored_cells(folder: Path) -> dict[str, _Stored]:
    """Each cell of the newest good checkpoint: its entry, and its pack's parts."""
    from bms_service.pipeline.state.archive import read_archive
    from bms_service.storage.checkpoint import checkpoints, read_packs, verify
    from bms_service.storage.journal import Damaged

    for path in checkpoints(folder).values():
        try:
            verify(path)
            packs = (read_archive(pack.state) for pack in read_packs(path))
            return {
                f"{header['pack']}/{entry['name']}": (entry, parts)
                for header, parts in packs
                for entry in header["cells"]
            }
        except Damaged:
            continue  # The service sets it aside at its next start.
    raise UserError(
        f"{folder} holds no readable checkpoint. Give the --state-dir or --config that the "
        "service uses, as a user who may read it"
    )


def _choose(cells: dict[str, _Stored], cell: str | None, folder: Path) -> tuple[str, "Profile"]:
    """The named cell's profile. Of the cells of one pack, that of median capacity will do."""
    from bms_service.calibration.learned_profile import learned_profile
    from bms_service.pipeline.setups import unpack_profile
    from bms_service.pipeline.state import version_1
    from bms_service.pipeline.state.snapshot import stored_learned

    if cell is not None and cell not in cells:
        raise UserError(f"{folder} holds no cell {cell!r}. It has {_listed(list(cells))}")
    records = {
        name: stored_learned(entry, parts)
        for name, (entry, parts) in cells.items()
        if cell in (None, name) and (entry.get("base") or entry.get("learned"))
    }
    names = [name for name, record in records.items() if record["curve_learned"]]
    if not names:
        raise UserError(
            f"{'no cell has' if cell is None else f'{cell} has not'} learned a profile yet. "
            "The estimate's `learning` field says what it waits for"
        )
    if len({(name.partition("/")[0], cells[name][0]["setup"]["configured"]) for name in names}) > 1:
        raise UserError(f"cells have learned different profiles. Name one of {_listed(names)}")
    name = sorted(names, key=lambda each: records[each]["capacity_ah"])[len(names) // 2]
    entry, parts = cells[name]
    return name, version_1.learned_profile(entry, parts) or learned_profile(
        unpack_profile(bytes(parts[entry["base"]])), records[name], name
    )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more
