"""What one cell's life log teaches about others of its type."""

from pydantic import BaseModel, ConfigDict, Field


class AgeingFit(BaseModel):
    """The `[ageing]` table of a profile, written by `bms fit-ageing`."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    fade: tuple[float, float, float, float]
    """a, b, c, d of SoH = a exp(b n) + c exp(d n), over n equivalent full cycles."""
    cycles: float = Field(gt=0)
    """The equivalent full cycles that the log spanned."""
