"""A profile: what is known about a type of cell, as a versioned TOML file."""

import os
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias, get_args

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from bms_service.atomic import write_atomically
from bms_service.cell.ageing_fit import AgeingFit
from bms_service.cell.stored_gains import GainTable
from bms_service.errors import UserError
from bms_service.toml_file import read_toml

VERSION = 1
MAX_TEMPERATURES = 6

Chemistry: TypeAlias = Literal["li-ion", "lfp", "lead-acid", "lto", "sodium-ion"]
CHEMISTRIES: tuple[Chemistry, ...] = get_args(Chemistry)
ALIASES: dict[str, Chemistry] = {"lifepo4": "lfp", "nmc": "li-ion", "agm": "lead-acid"}

_BUILT_IN = Path(__file__).parent / "profiles"
_Size = Annotated[float, Field(ge=0, le=1e3)]
_Positive = Annotated[float, Field(gt=0, le=1e6)]
_Curve: TypeAlias = tuple[_Size, ...]
_Table: TypeAlias = tuple[_Curve, ...]


class _Frozen(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Curves(_Frozen):
    """Voltages over SoC, joined by straight lines. A curve that is left out is zero."""

    soc: _Curve
    ocv_v: _Curve
    """At rest, midway between the charge and the discharge branch."""
    ocv_sigma_v: _Curve
    """How far a real cell's OCV may lie from it: one standard deviation."""
    residual_v: _Curve
    """The size of the short-lived error that the circuit leaves."""
    hysteresis_v: _Curve = ()
    """Half the gap between the branches."""
    charging_v: _Curve = ()
    """The further rise under a strong charge, which is large in lead-acid near full."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_knots(self.soc)
        for name, curve in self:
            optional = not type(self).model_fields[name].is_required()
            if len(curve) != len(self.soc) and (curve or not optional):
                raise ValueError(f"{name} needs one value for each soc")
        if any(b < a for a, b in pairwise(self.ocv_v)) or self.ocv_v[0] == self.ocv_v[-1]:
            raise ValueError("ocv_v must rise with soc")
        return self


class Resistance(_Frozen):
    """Resistance times capacity, so that it suits any size of cell.

    Each table has a row for each temperature and a column for each SoC.
    """

    tau_s: tuple[_Positive, _Positive, _Positive] = (8.0, 60.0, 600.0)
    activation_k: float = Field(default=2500.0, ge=0, le=12000)
    """Arrhenius' Ea / R, which carries the tables between and beyond their temperatures."""
    sigma: float = Field(default=0.5, gt=0, le=3)
    """How far a real cell's resistances may lie from the tables, as a fraction of them."""
    soc: _Curve
    temperature_c: tuple[Annotated[float, Field(ge=-60, le=120)], ...] = Field(
        min_length=1, max_length=MAX_TEMPERATURES
    )
    r0_ohm_ah: _Table
    r1_ohm_ah: _Table
    r2_ohm_ah: _Table
    r3_ohm_ah: _Table

    @property
    def tables(self) -> tuple[_Table, _Table, _Table, _Table]:
        return self.r0_ohm_ah, self.r1_ohm_ah, self.r2_ohm_ah, self.r3_ohm_ah

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_knots(self.soc)
        if any(b <= a for a, b in pairwise(self.temperature_c)):
            raise ValueError("temperature_c must rise")
        for table in self.tables:
            if [len(row) for row in table] != [len(self.soc)] * len(self.temperature_c):
                raise ValueError("each table needs a row per temperature and a column per soc")
        if min(map(min, self.r0_ohm_ah)) <= 0:
            raise ValueError("r0_ohm_ah must be above zero")
        return self


class Profile(_Frozen):
    """One type of cell. docs/model.md gives the equations."""

    version: Literal[1] = 1
    name: str
    chemistry: Chemistry
    origin: Literal["generic", "fitted", "learned"]
    notes: tuple[str, ...] = ()
    """Where the figures come from, and what they do not cover."""
    capacity_ah: float | None = Field(default=None, ge=1e-3, le=1e5)
    empty_v: _Positive
    full_v: _Positive
    ocv_error_span: _Positive = 0.2
    """The change of SoC over which the OCV's error loses its correlation."""
    hysteresis_span: _Positive = 0.05
    """The change of SoC that takes the cell from midway to either branch."""
    curves: Curves
    resistance: Resistance
    gains: GainTable | None = None
    ageing: AgeingFit | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.empty_v >= self.full_v:
            raise ValueError("empty_v must be below full_v")
        return self

    def of_one_cell(self, limit_v: float | None, cells: int) -> float | None:
        """People state a 12 V battery's limits for the whole of it as often as for one cell."""
        return limit_v / cells if limit_v and limit_v > 1.1 * self.full_v else limit_v


def _check_knots(soc: _Curve) -> None:
    if len(soc) < 2 or soc[0] != 0 or soc[-1] != 1 or any(b <= a for a, b in pairwise(soc)):
        raise ValueError("soc must rise from 0 to 1")


def chemistry_named(name: str) -> Chemistry | None:
    """The built-in chemistry with this name or alias, in any letter case."""
    return ({each: each for each in CHEMISTRIES} | ALIASES).get(name.lower())


def load_profile(name_or_path: str | os.PathLike[str]) -> Profile:
    """Read a built-in chemistry by its name, or a profile from its file."""
    path = Path(name_or_path)
    chemistry = chemistry_named(name_or_path) if isinstance(name_or_path, str) else None
    # A user's own file called "LFP" or "agm" comes before the alias.
    if chemistry and (chemistry == name_or_path or not path.is_file()):
        path = _BUILT_IN / f"{chemistry}.toml"
    try:
        content = read_toml(path)
    except OSError as error:
        raise UserError(
            f"cannot read the profile {path}: {error.strerror}. "
            f"Give a file from `bms fit`, or one of {', '.join(CHEMISTRIES)}"
        ) from None
    except UserError as error:
        raise UserError(f"{error}. `bms fit` makes a profile") from None
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise UserError(
            f"{path} is a version {version} profile, and this release reads version {VERSION}. "
            "Upgrade bms-service, or fit the profile again"
        )
    try:
        return Profile.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "profile"
        cause = first["msg"].removeprefix("Value error, ")
        raise UserError(
            f"{path} is not a valid profile: {where}: {cause}. Correct it, or run `bms fit` again"
        ) from None


def save_profile(profile: Profile, path: str | os.PathLike[str]) -> None:
    write_atomically(Path(path), tomli_w.dumps(profile.model_dump(exclude_none=True)).encode())
