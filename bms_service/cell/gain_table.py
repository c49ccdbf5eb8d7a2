"""The H-infinity observer's gain table: as a profile stores it, and as the kernel reads it."""

import hashlib
import json
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from bms_service.errors import UserError
from bms_service.jit import Record

if TYPE_CHECKING:
    from bms_service.cell.profile import Profile

ROWS = 201
"""One at every 0.005 of SoC."""

_PACKAGE = Path(__file__).parents[1]
SHIPPED = (_PACKAGE if (_PACKAGE / "gain_tables").is_dir() else _PACKAGE.parent) / "gain_tables"
"""The built-in profiles' tables: inside the package in a wheel, and beside it in a checkout."""

FORMER_HASHES = ("57c06421f2dd61d9", "c6c201895d4e8d02")
"""Of built-in circuits that users' files may hold copies of. The shipped tables serve them too."""

# The observer is stable for any gains that are not negative, so no edit of a file can upset it.
_Column: TypeAlias = Annotated[
    tuple[Annotated[float, Field(ge=0, le=1e6)], ...], Field(min_length=ROWS, max_length=ROWS)
]


class GainTable(BaseModel):
    """Observer gains over SoC, solved for one profile.

    The voltage error over the cell's total resistance is a current. A gain is the share of that
    current by which one state is corrected, so it has no unit and suits any capacity.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    version: Literal[1] = 1
    profile_hash: str
    bound: float
    """The largest of `norm`."""
    norm: _Column
    """Each row's bound on the H-infinity norm from the disturbances to the error in SoC."""
    soc: _Column
    rc1: _Column
    rc2: _Column
    rc3: _Column


GAINS = np.dtype([("soc", "f4", (ROWS,)), ("rc", "f4", (ROWS, 3))], align=True)


def profile_hash(profile: "Profile") -> str:
    """A digest of what the gains depend on. A new name, capacity or ageing fit leaves it alone."""
    curves, resistance = profile.curves, profile.resistance
    solved_for = (
        (curves.soc, curves.ocv_v, curves.ocv_sigma_v, curves.residual_v),
        (resistance.soc, resistance.temperature_c, resistance.tables, resistance.tau_s),
        (resistance.activation_k, resistance.sigma),
    )
    return hashlib.sha256(json.dumps(solved_for).encode()).hexdigest()[:16]


def table_of(profile: "Profile") -> GainTable:
    """The profile's own table, or the shipped one if its circuit is a built-in profile's."""
    table, shipped = profile.gains, SHIPPED / f"{profile.chemistry}.toml"
    if table is None and shipped.is_file():
        table = GainTable.model_validate(tomllib.loads(shipped.read_text(encoding="utf-8")))
    former = profile.gains is None and profile_hash(profile) in FORMER_HASHES
    if table is None or (table.profile_hash != profile_hash(profile) and not former):
        cause = "was changed after its gain table was solved" if profile.gains else "has no gains"
        raise UserError(
            f"hinf cannot use the profile {profile.name!r}, which {cause}. "
            "Run `bms gains PROFILE --out NEW.toml`, and use NEW.toml as the profile"
        )
    return table


def build_gains(profile: "Profile", model: Record) -> Record:
    """The profile's gains, for the kernel. Call it only for a cell that uses `hinf`."""
    table = table_of(profile)
    gains = np.zeros(1, GAINS)[0]
    gains["soc"] = table.soc
    gains["rc"] = np.transpose([table.rc1, table.rc2, table.rc3])
    return gains
