"""The H-infinity observer's gain table, as a profile stores it."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field

ROWS = 201
"""One at every 0.005 of SoC."""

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
