"""A `[[sources]]` entry of the configuration."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

CORRECTION_KEYS = ("invert_current", "current_scale", "voltage_scale", "shunt_ohm")
Scale = Annotated[float, Field(ge=1e-9, le=1e9)]


class Source(BaseModel):
    """Corrections to the samples of a cell, a pack or all."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    pack: str | None = None
    cell: str | None = None
    invert_current: bool = False
    current_scale: Scale = 1.0
    voltage_scale: Scale = 1.0
    shunt_ohm: Annotated[float, Field(ge=0, le=100)] = 0.0

    @property
    def current_gain(self) -> float:
        return -self.current_scale if self.invert_current else self.current_scale
