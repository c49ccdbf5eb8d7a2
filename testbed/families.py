"""The built-in profiles, derived as the mean and the spread of a family of real cells."""

import functools
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bms_service.calibration.fit import regression
from bms_service.calibration.fit.fit_profile import fit_profile
from bms_service.calibration.fit.observations import Array
from bms_service.cell.circuit import resistances
from bms_service.cell.model import build_model
from bms_service.cell.profile import (
    Chemistry,
    Curves,
    Profile,
    Resistance,
)
from testbed.scenarios import CELLS, load

CURVE_SOC: Array = np.asarray(regression.CURVE_SOC)
TABLE_SOC: Array = np.asarray(regression.TABLE_SOC)
PUBLISHED = Path(__file__).with_name("published_curves.toml")

MEASURED = {
    "Panasonic": "Panasonic 18650PF: fitted to data of P. Kollmeyer, Univ. of Wisconsin-Madison",
    "CALCE": "Samsung INR18650-20R: fitted to data of CALCE, University of Maryland",
    "LFP": "A123: fitted to data of G. Plett, University of Colorado Colorado Springs",
    "Lead-acid": "Sealed 12 V block: fitted to data of V. Sulzer et al., arXiv 1902.01771",
}


class Traits(NamedTuple):
    """What is set by hand, from what is generally true of a chemistry."""

    empty_v: float
    full_v: float
    rested_full_v: float
    """A charger stops while current still flows, so a full cell rests below the charge voltage."""
    sigma_floor_v: float
    """For what a small family misses: temperature, age, and the voltmeter's error."""
    error_span: float
    """Two SoC this far apart have departures from the mean that are correlated by 1 / e."""
    residual_v: float
    hysteresis_v: float
    hysteresis_span: float
    charging_v: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """At empty, at SoC 0.7 and at full."""
    ohm_ah: tuple[float, float, float, float] = (0.1, 0.03, 0.04, 0.05)
    """A middling cell's. It is averaged with the measured cells, which are few."""
    tau_s: tuple[float, float, float] = (8.0, 60.0, 600.0)


TRAITS: dict[Chemistry, Traits] = {
    "li-ion": Traits(
        empty_v=2.5, full_v=4.2, rested_full_v=4.18, sigma_floor_v=0.015, error_span=1.5,
        residual_v=0.015, hysteresis_v=0.01, hysteresis_span=0.05,
    ),
    "lfp": Traits(
        empty_v=2.5, full_v=3.6, rested_full_v=3.55, sigma_floor_v=0.004, error_span=0.25,
        residual_v=0.01, hysteresis_v=0.015, hysteresis_span=0.03,
    ),
    "lead-acid": Traits(
        empty_v=10.5, full_v=14.4, rested_full_v=13.2, sigma_floor_v=0.08, error_span=0.5,
        residual_v=0.05, hysteresis_v=0.05, hysteresis_span=0.05, charging_v=(0.2, 0.4, 1.6),
        ohm_ah=(0.8, 0.3, 0.4, 0.6), tau_s=(8.0, 60.0, 6000.0),
    ),
    # These two have met no log of a cell in service, so their floors are wide.
    "lto": Traits(
        empty_v=1.5, full_v=2.7, rested_full_v=2.68, sigma_floor_v=0.04, error_span=1.0,
        residual_v=0.01, hysteresis_v=0.005, hysteresis_span=0.05,
        ohm_ah=(0.04, 0.015, 0.02, 0.025),
    ),
    "sodium-ion": Traits(
        empty_v=1.5, full_v=3.95, rested_full_v=3.93, sigma_floor_v=0.1, error_span=0.5,
        residual_v=0.02, hysteresis_v=0.015, hysteresis_span=0.05,
    ),
}  # fmt: skip
UNTESTED = (
    "No measured log has tested this profile, so its spread is set wide.",
    "Its resistances and hysteresis are assumed, not fitted.",
)
GRAPHITE_STEPS = (
    (0.012, 0.127, 0.016), (0.0118, 0.155, 0.016), (0.0095, 0.19, 0.013), (0.0035, 0.22, 0.02),
    (0.0145, 0.49, 0.02),
)  # fmt: skip
"""Half the height of each in volts, its lithiation, and its width."""
STEP_SOC = 0.69
"""Where a new LFP cell has the last of them."""
LEVEL_V = 0.005
"""The plateaus of measured cells lie this far above the mean of the published fits."""
SMEARED_SHARE = 0.4
"""Of an LFP family's spread, this much comes only from where its members have the step."""
KNEE_SIGMA = 0.02
"""Cells differ by at least this in how far below full their curves bend."""
RESISTANCE_SIGMA = 0.7
"""Power cells and energy cells differ by a factor of five in resistance times capacity."""


def family_profile(chemistry: Chemistry, leave_out: str | None = None) -> Profile:
    """The built-in profile. Nothing of the cell named by `leave_out` reaches it."""
    names = [name for name in MEASURED if CELLS[name].chemistry == chemistry and name != leave_out]
    fits = [_measured(name) for name in names]
    shapes = _published(chemistry) | {
        MEASURED[name]: _curve(fit, "ocv_v") for name, fit in zip(names, fits, strict=True)
    }
    members, traits = np.array(list(shapes.values())), TRAITS[chemistry]
    mean_v, spread_v = _mean_and_spread(chemistry, members)
    # The spread of one more cell about a mean that is itself estimated from few.
    spread_v *= np.sqrt(1 + 1 / len(members))
    shifted_v = np.interp(CURVE_SOC + KNEE_SIGMA * (1 - CURVE_SOC), CURVE_SOC, mean_v) - mean_v

    sigma_v = np.sqrt(spread_v**2 + shifted_v**2 + traits.sigma_floor_v**2)
    if chemistry == "lfp":
        mean_v, share = _graphite_features(mean_v)
        sigma_v *= 1 - SMEARED_SHARE * share
        shapes["Between the knees, the electrodes of Afshar et al. 2017 and Mohtat et al. 2020"] = (
            mean_v
        )

    plain, limits = _plain(chemistry), () if fits else UNTESTED
    curves = {
        name: np.mean([_curve(profile, name) for profile in (plain, *fits)], axis=0)
        for name in ("residual_v", "hysteresis_v", "charging_v")
    }
    curves |= {
        "soc": CURVE_SOC,
        "ocv_v": mean_v,
        "ocv_sigma_v": sigma_v,
    }
    return plain.model_copy(
        update={
            "notes": ("The mean and spread of these cells' OCV curves:", *shapes, *limits),
            "curves": Curves(**{name: _rounded(curve) for name, curve in curves.items()}),
            "resistance": _typical_resistance([plain, *fits], traits),
        }
    )


def _mean_and_spread(chemistry: Chemistry, members: Array) -> tuple[Array, Array]:
    """The published curves come first, and one of a common type may count several times."""
    counts = [entry.get("count", 1) for entry in _entries(chemistry)]
    members = np.repeat(members, counts + [1] * (len(members) - len(counts)), axis=0)
    return members.mean(axis=0), members.std(axis=0, ddof=min(len(members) - 1, 1))


def _entries(chemistry: Chemistry) -> list[dict[str, Any]]:
    return list(tomllib.loads(PUBLISHED.read_text(encoding="utf-8"))[chemistry])


def _rounded(values: Array) -> tuple[float, ...]:
    return tuple(values.round(4).tolist())


def _curve(profile: Profile, name: str) -> Array:
    return np.asarray(np.interp(CURVE_SOC, profile.curves.soc, getattr(profile.curves, name)))


def _typical_resistance(profiles: list[Profile], traits: Traits) -> Resistance:
    """Each resistor takes its mean share of the geometric mean of the cells' totals."""
    models = [build_model(profile, 1.0) for profile in profiles]
    ohm_ah = np.array([[resistances(m, soc, 25.0) for soc in TABLE_SOC] for m in models])
    totals = ohm_ah.sum(axis=2, keepdims=True)
    typical = (ohm_ah / totals).mean(axis=0) * np.exp(np.log(totals).mean(axis=0))
    return Resistance(
        tau_s=traits.tau_s,
        sigma=RESISTANCE_SIGMA,
        soc=_rounded(TABLE_SOC),
        temperature_c=(25.0,),
        **{f"r{k}_ohm_ah": (_rounded(row),) for k, row in enumerate(typical.T)},
    )


@functools.cache
def _measured(name: str) -> Profile:
    cell = CELLS[name]
    logs = [load(cell, file) for file in cell.fit]
    return fit_profile(logs, _plain(cell.chemistry), cell.capacity_ah)


@functools.cache
def _plain(chemistry: Chemistry) -> Profile:
    """A prior that owes nothing to the measured cells."""
    traits, members = TRAITS[chemistry], np.array(list(_published(chemistry).values()))
    mean_v, spread_v = _mean_and_spread(chemistry, members)
    level = np.ones(len(CURVE_SOC))
    return Profile(
        name=chemistry,
        chemistry=chemistry,
        origin="generic",
        empty_v=traits.empty_v,
        full_v=traits.full_v,
        ocv_error_span=traits.error_span,
        hysteresis_span=traits.hysteresis_span,
        curves=Curves(
            soc=_rounded(CURVE_SOC),
            ocv_v=_rounded(mean_v),
            ocv_sigma_v=_rounded(np.hypot(spread_v, traits.sigma_floor_v)),
            residual_v=_rounded(traits.residual_v * level),
            hysteresis_v=_rounded(traits.hysteresis_v * level),
            charging_v=_rounded(np.interp(CURVE_SOC, (0, 0.7, 1), traits.charging_v)),
        ),
        resistance=Resistance(
            tau_s=traits.tau_s,
            sigma=RESISTANCE_SIGMA,
            soc=(0.0, 0.2, 1.0),
            temperature_c=(25.0,),
            **{f"r{k}_ohm_ah": ((2 * r, r, r),) for k, r in enumerate(traits.ohm_ah)},
        ),
    )


@functools.cache
def _published(chemistry: Chemistry) -> dict[str, Array]:
    """Each curve by its credit, cut off where a charged cell rests."""
    shapes = {}
    for entry in _entries(chemistry):
        soc, ocv_v = entry["soc"], np.maximum.accumulate(entry["ocv_v"])
        full_soc = np.interp(TRAITS[chemistry].rested_full_v, ocv_v, soc)
        shapes[entry["credit"]] = np.interp(CURVE_SOC * full_soc, soc, ocv_v)
    return shapes


def _graphite_features(mean_v: Array) -> tuple[Array, Array]:
    """An LFP curve with a real cell's plateaus and step, and the share of it that is new.

    Averaging cells smears the step into a slope that none has. So between the knees the curve is
    LFP's potential (Afshar et al. 2017) less graphite's (Mohtat et al. 2020), at the mean's level.
    """
    lithiation = CURVE_SOC * GRAPHITE_STEPS[-1][1] / STEP_SOC
    shape_v = 0.018 * CURVE_SOC
    for half_v, middle, width in GRAPHITE_STEPS:
        shape_v = shape_v + half_v * np.tanh((lithiation - middle) / width)
    share = np.interp(CURVE_SOC, (0.15, 0.3, 0.94, 0.98), (0, 1, 1, 0))
    shape_v += (mean_v - shape_v)[share == 1].mean() + LEVEL_V
    return np.maximum.accumulate(share * shape_v + (1 - share) * mean_v), share
