"""What a user can say about a cell."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

EstimatorName = Literal["joint-ekf", "hinf", "ekf", "joint-mhe", "mhe", "coulomb"]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]


class CellSettings(BaseModel):
    """One cell's settings. None leaves a value to the profile or to the data."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    profile: str = "li-ion"
    capacity_ah: Annotated[float, Field(ge=1e-3, le=1e5)] | None = None
    empty_v: Positive | None = None
    full_v: Positive | None = None
    cells_in_series: Annotated[int, Field(ge=1, le=1000)] = 1
    estimator: EstimatorName = "joint-ekf"
    initial_soc: Fraction | None = None
    max_discharge_a: Positive | None = None
    max_charge_a: Positive | None = None
    learn: bool | None = None
    """Learn the cell's own curve in service. By default only a built-in chemistry does."""
    in_string: bool = True
    """The cell is in series with the others of its pack."""
    reserve_soc: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Energy left and time to empty stop here."""
    reserve_v: Positive | None = None
    """They stop too where the load will pull a cell down to this. `low_soc` counts from there."""
    equalise_v: Positive | None = None
    """Lead-acid may be held at up to this for some hours."""
    low_soc: Fraction = 0.1
    low_soh: Fraction = 0.8
    full_charge_days: Annotated[float, Field(ge=0)] | None = None
    min_temperature_c: float = -20.0
    max_temperature_c: float = 60.0
