"""Which gain table serves a profile, and that table as the H-infinity kernel reads it."""

import hashlib
import json
import tomllib
from pathlib import Path

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.cell.stored_gains import ROWS, GainTable
from bms_service.errors import UserError
from bms_service.jit import Record

_PACKAGE = Path(__file__).parents[1]
SHIPPED = (_PACKAGE if (_PACKAGE / "gain_tables").is_dir() else _PACKAGE.parent) / "gain_tables"
"""The built-in profiles' tables: inside the package in a wheel, and beside it in a checkout."""

FORMER_HASHES = ("57c06421f2dd61d9", "c6c201895d4e8d02")
"""Of built-in circuits that users' files may hold copies of. The shipped tables serve them too."""

GAINS = np.dtype([("soc", "f4", (ROWS,)), ("rc", "f4", (ROWS, 3))], align=True)


def profile_hash(profile: Profile) -> str:
    """A digest of what the gains depend on. A new name, capacity or ageing fit leaves it alone."""
    curves, resistance = profile.curves, profile.resistance
    solved_for = (
        (curves.soc, curves.ocv_v, curves.ocv_sigma_v, curves.residual_v),
        (resistance.soc, resistance.temperature_c, resistance.tables, resistance.tau_s),
        (resistance.activation_k, resistance.sigma),
    )
    return hashlib.sha256(json.dumps(solved_for).encode()).hexdigest()[:16]


def table_of(profile: Profile) -> GainTable:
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


def build_gains(profile: Profile, model: Record) -> Record:
    """The profile's gains, for the kernel. Call it only for a cell that uses `hinf`."""
    table = table_of(profile)
    gains = np.zeros(1, GAINS)[0]
    gains["soc"] = table.soc
    gains["rc"] = np.transpose([table.rc1, table.rc2, table.rc3])
    return gains
