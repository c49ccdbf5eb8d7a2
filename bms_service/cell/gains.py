"""The H-infinity observer's gain table: as a profile stores it, and as the kernel reads it."""

from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from bms_service.errors import UserError
from bms_service.jit import Record

if TYPE_CHECKING:
    from bms_service.cell.profile import Profile

ROWS = 201
"""One at every 0.005 of SoC."""


class GainTable(BaseModel):
    """Observer gains over SoC, solved for one profile."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    version: Literal[1] = 1
    profile_hash: str
    bound: float
    """The largest H-infinity norm of any row."""
    rows: tuple[tuple[float, ...], ...]


GAINS = np.dtype([("rows", "f8", (ROWS, 4))], align=True)


def build_gains(profile: "Profile", model: Record) -> Record:
    """The profile's gains, for the kernel. Call it only for a cell that uses `hinf`."""
    if profile.gains is None:
        raise UserError(f"profile {profile.name} has no gain table: run `bms gains` on it")
    gains = np.zeros(1, GAINS)[0]
    gains["rows"] = profile.gains.rows
    return gains
