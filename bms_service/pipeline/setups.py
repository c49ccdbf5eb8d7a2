"""Compiled profiles and limits, held once for all the cells that share them."""

import hashlib
import zlib
from dataclasses import dataclass

import numpy as np

from bms_service.cell.gain_table import GAINS, build_gains
from bms_service.cell.model import MODEL, build_model
from bms_service.cell.profile import Profile, load_profile
from bms_service.errors import UserError
from bms_service.estimators.joint_ekf.state import Priors, build_priors
from bms_service.jit import Record
from bms_service.pipeline.discharge_curve import DischargeCurve, build_discharge_curve
from bms_service.pipeline.limits import Limits, build_limits
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.soc_dispatch import VOLTAGE_ONLY
from bms_service.pipeline.state.pool import Pool

FULL_V_RANGE = (0.8, 1.1)  # Of the profile's: from a storage charge to a high-voltage cell.
EQUALISE_RANGE = 1.16  # Of the charge voltage: 16.7 V for a 12 V block.
SETUP = np.dtype(
    [
        ("limits", Limits.dtype),
        ("model", MODEL),
        ("curve", DischargeCurve.dtype),
        ("prior_row", "i8"),
    ],
    align=True,
)


@dataclass(slots=True)
class Setup:
    settings: CellSettings
    packed: bytes
    """The profile, as it is stored."""
    origin: str
    estimator: str
    learns: bool
    row: int
    gains_row: int
    identity: dict[str, object]
    """What stored state depends on, to see at a restart what has changed."""


def pack_profile(profile: Profile) -> bytes:
    return zlib.compress(profile.model_dump_json(exclude_none=True, exclude={"gains"}).encode())


def unpack_profile(data: bytes) -> Profile:
    return Profile.model_validate_json(zlib.decompress(data))


class Setups:
    def __init__(self, profiles: dict[str, Profile] | None = None, **tuning: float) -> None:
        """`profiles` are known by name already. Only a benchmark changes the `tuning`."""
        self._tuning = tuning
        self.table = Pool(SETUP)
        self.gains = Pool(GAINS)
        self.gains.take()  # Row 0 stands in for the estimators that need no gains.
        self.priors = Pool(Priors.dtype)  # Large, and the same for most cells.
        self._prior_rows: dict[bytes, int] = {}
        self._profiles = profiles or {}
        self._setups: dict[CellSettings, Setup] = {}

    def configured(self, settings: CellSettings) -> Profile:
        if settings.profile not in self._profiles:
            self._profiles[settings.profile] = load_profile(settings.profile)
        return self._profiles[settings.profile]

    def acquire(self, settings: CellSettings) -> Setup:
        if settings not in self._setups:
            self._setups[settings] = self._build(settings)
        return self._setups[settings]

    def _prior_row(self, prior: Record) -> int:
        key = prior.tobytes()
        if key not in self._prior_rows:
            row = self._prior_rows[key] = self.priors.take()
            self.priors.rows[row] = prior
        return self._prior_rows[key]

    def _build(self, settings: CellSettings) -> Setup:
        configured = self.configured(settings)
        capacity_ah = settings.capacity_ah or configured.capacity_ah
        empty_v, full_v = (
            configured.of_one_cell(volts, settings.cells_in_series) or default_v
            for volts, default_v in (
                (settings.empty_v, configured.empty_v),
                (settings.full_v, configured.full_v),
            )
        )
        if not FULL_V_RANGE[0] <= full_v / configured.full_v <= FULL_V_RANGE[1]:
            raise UserError(
                f"full_v = {settings.full_v:g} does not suit {settings.profile}, which charges to "
                f"{configured.full_v:g} V a cell. Check --full-v, --profile and --cells-in-series"
            )
        if settings.min_temperature_c >= settings.max_temperature_c:
            raise UserError("min_temperature_c must be below max_temperature_c")
        reserve_v, equalise_v = (
            configured.of_one_cell(volts, settings.cells_in_series) or 0.0
            for volts in (settings.reserve_v, settings.equalise_v)
        )
        if reserve_v >= configured.curves.ocv_v[-1]:
            raise UserError(
                f"reserve_v = {settings.reserve_v:g} is above the voltage of a full cell at rest. "
                "Give the voltage, for one cell or block, at which your inverter stops"
            )
        if equalise_v and not (
            configured.chemistry == "lead-acid" and full_v < equalise_v < EQUALISE_RANGE * full_v
        ):
            raise UserError(
                f"equalise_v = {settings.equalise_v:g} does not suit {settings.profile}: it is for "
                "lead-acid, and lies a little above full_v, such as 15.5 for a 12 V block"
            )
        model = build_model(configured, capacity_ah, empty_v, full_v)
        limits = build_limits(
            settings, model, configured.chemistry, equalise_v, has_capacity=capacity_ah is not None
        )
        learns = configured.origin == "generic" if settings.learn is None else settings.learn
        learns = learns and capacity_ah is not None
        prior_row = self._prior_row(
            build_priors(configured, model, learns=learns, reserve_v=reserve_v, **self._tuning)
        )
        estimator = settings.estimator if capacity_ah else VOLTAGE_ONLY
        gains_row = 0
        if estimator == "hinf":
            gains = build_gains(configured, model)
            gains_row = self.gains.take()
            self.gains.rows[gains_row] = gains
        row = self.table.take()
        self.table.rows[row] = (limits, model, build_discharge_curve(model), prior_row)
        identity: dict[str, object] = {
            "chemistry": configured.chemistry,
            "configured": configured.name if configured.origin == "generic" else _hash(configured),
            "profile": _hash(configured),
            "capacity_ah": capacity_ah,
            "empty_v": empty_v,
            "full_v": full_v,
            "cells_in_series": settings.cells_in_series,
            "estimator": estimator,
            "learns": learns,
        }
        return Setup(
            settings,
            pack_profile(configured),
            configured.origin,
            estimator,
            learns,
            row,
            gains_row,
            identity,
        )


def _hash(profile: Profile) -> str:
    # Without defaults, so that a field added by a later release changes no hash.
    text = profile.model_dump_json(exclude_defaults=True, exclude={"name", "gains"})
    return hashlib.sha256(text.encode()).hexdigest()[:16]
