"""What one cell's life log teaches about others of its type."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_Rate = Annotated[float, Field(gt=0, le=100)]
_Soh = Annotated[float, Field(gt=0, le=3)]
_Volts = Annotated[float, Field(gt=0, le=1e4)]


class _Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Fade(_Frozen):
    """SoH = a exp(b n) + c exp(d n) after n equivalent full cycles. The signs keep it falling."""

    a: _Soh
    b: float = Field(ge=-1, le=0)
    c: float = Field(ge=-3, le=0)
    d: float = Field(ge=0, le=1)


class AgeingFit(_Frozen):
    """The `[ageing]` table of a profile, written by `bms fit-ageing`."""

    fade: Fade
    rate_c: _Rate
    """The load of the discharges in the map, over the rated capacity."""
    temperature_c: float = Field(ge=-60, le=125)
    soh: tuple[_Soh, ...] = Field(min_length=1)
    voltage_v: tuple[tuple[_Volts, ...], ...]
    """The health-indicator map: for each `soh`, a discharge from full to empty in even steps."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(b <= a for a, b in pairwise(self.soh)):
            raise ValueError("soh must rise")
        lengths = {len(row) for row in self.voltage_v}
        if len(self.voltage_v) != len(self.soh) or len(lengths) != 1 or min(lengths) < 2:
            raise ValueError("voltage_v needs one row for each soh, all of one length")
        return self
