"""What is believed of a cell before its first sample, given its profile."""

import math
from typing import Annotated

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.estimators.joint_ekf.hypothesis import KNOTS, Workspace
from bms_service.estimators.joint_ekf.tuning import Tuning, tuning_for
from bms_service.jit import Record
from bms_service.records import Floats, Rows, Struct

HYPOTHESES = 12
SENSORS = 3
"""The first guesses are of a new battery, and differ only in their sensor."""
MEASURED_SIGMA, MEASURED_ODDS = 0.012, 30.0
"""Of a new battery's capacity, where a profile was fitted to a cell of this very size."""

KNOT_SOC = ((np.sqrt(1 + 8 * np.linspace(0, 1, KNOTS)) - 1) / 2) ** 2
"""Closer together near empty, where curves differ most."""


class Guess(Struct):
    capacity: float
    capacity_sigma: float
    offset_sigma: float
    gain_sigma: float
    weight: float
    any_sensor: bool


class Prior(Struct):
    """Cells of one type share it."""

    tuning: Tuning
    guesses: Annotated[Rows[Guess], HYPOTHESES]
    curve_covariance: Annotated[Floats, KNOTS, KNOTS]
    learns: bool
    fitted: bool
    gasses: bool  # It is lead-acid.
    step_soc: float  # Where the profile has the graphite step; 0 unless it is LFP.
    capacity_sigma: float  # Until there is a full charge to count from.
    work: Workspace


def build_prior(profile: Profile, model: Record, *, learns: bool, **changes: float) -> Record:
    prior, fitted = np.zeros(1, Prior.dtype)[0], profile.origin == "fitted"
    tuning = prior["tuning"] = tuning_for(
        fitted=fitted, lead_acid=profile.chemistry == "lead-acid", **changes
    )
    same_size = math.isclose(profile.capacity_ah or 0.0, model["capacity_ah"], rel_tol=0.01)
    prior["guesses"] = _guesses(tuning, model["capacity_ah"], measured=fitted and same_size)
    prior["capacity_sigma"] = (
        2 * MEASURED_SIGMA if fitted and same_size else tuning["unanchored_sigma"]
    )
    prior["learns"], prior["fitted"] = learns, fitted
    prior["gasses"], prior["step_soc"] = profile.chemistry == "lead-acid", step_soc(profile)
    prior["work"]["outlier_sigmas"] = tuning["outlier_sigmas"]

    # Cells of a family differ smoothly (Matern 3/2). What a fit leaves is rough.
    distance = np.abs(KNOT_SOC[:, None] - KNOT_SOC) / profile.ocv_error_span
    smooth = (1 + 2 * distance) * np.exp(-2 * distance)
    prior["curve_covariance"] = np.exp(-distance) if fitted else smooth
    if prior["gasses"] and not fitted:  # The strength of the acid sets the level.
        sigma_v = np.interp(KNOT_SOC, profile.curves.soc, profile.curves.ocv_sigma_v)
        level = tuning["level_v"] / np.maximum(sigma_v, tuning["level_v"] / 2)
        prior["curve_covariance"] += np.outer(level, level)
    return prior


def _guesses(tuning: Record, rated_ah: float, *, measured: bool) -> list[Record]:
    """A new battery with each kind of sensor, larger ones, and ever more worn ones."""
    sensors = []
    for offset, gain, odds in (
        (tuning["good_offset"], tuning["good_gain"], 1.0),
        (tuning["cheap_offset"], tuning["cheap_gain"], tuning["cheap_odds"]),
        (tuning["broken_offset"], tuning["cheap_gain"], tuning["broken_odds"]),
    ):
        sensors.append(
            (offset, gain, odds / (1 + (offset * rated_ah / tuning["large_offset_a"]) ** 2))
        )
    offsets, gains, odds = np.transpose(sensors[:2])
    any_sensor = [(*np.sqrt(np.average([offsets**2, gains**2], 1, odds)), odds.sum())]

    new, step = tuning["new_capacity"], tuning["worn_step"]
    batteries = [
        (1.0, MEASURED_SIGMA, MEASURED_ODDS, sensors)
        if measured
        else (new, tuning["new_sigma"], 1.0, sensors),
        (new + 2 * step, step, tuning["larger_odds"], any_sensor),
        (2.0, 0.5, tuning["mislabelled_odds"], any_sensor),
    ]
    for steps in range(1, HYPOTHESES):
        odds = tuning["worn_odds"] * tuning["worn_falloff"] ** (steps - 1)
        batteries.append(
            (new - steps * step, step / 2, odds, sensors[:2] if steps == 1 else any_sensor)
        )
    return [
        (capacity, sigma, offset, gain, odds * sensor_odds, kinds is any_sensor)
        for capacity, sigma, odds, kinds in batteries
        for offset, gain, sensor_odds in kinds
    ][:HYPOTHESES]


def step_soc(profile: Profile) -> float:
    """The middle of the steepest tenth of an LFP curve between its two plateaus."""
    soc, curves = np.linspace(0.55, 0.85, 61), profile.curves
    high_v, low_v = (np.interp(soc + side, curves.soc, curves.ocv_v) for side in (0.05, -0.05))
    return float(soc[np.argmax(high_v - low_v)]) if profile.chemistry == "lfp" else 0.0
