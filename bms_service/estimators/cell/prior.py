"""What is believed of a cell before its first sample, given its profile."""

import math
from typing import Annotated

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.estimators.cell.hypothesis import KNOTS
from bms_service.estimators.cell.tuning import Tuning, tuning_for
from bms_service.jit import Record
from bms_service.records import Floats, Rows, Struct

HYPOTHESES = 12

OFFSETS = ((0.002, 0.55), (0.02, 0.3), (0.08, 0.15))
"""Sensors are good, cheap or broken: the sigma of each kind's offset in C, and its weight."""
ANY_OFFSET = ((0.01, 1.0),)
LARGE_OFFSET_A = 6.0
"""Few shunts are off by more than this, however large the battery."""
CAPACITIES = (
    # Over the rating: the mean, its sigma, its weight, and the offsets that it is tried with.
    (1.0, 0.025, 0.48, OFFSETS),
    (0.94, 0.03, 0.27, OFFSETS[:2]),
    (0.85, 0.035, 0.13, OFFSETS[:2]),
    (1.1, 0.06, 0.05, ANY_OFFSET),
    (0.76, 0.035, 0.06, ANY_OFFSET),
    (0.66, 0.04, 0.045, ANY_OFFSET),
    (0.55, 0.05, 0.035, ANY_OFFSET),
    (0.4, 0.07, 0.01, ANY_OFFSET),
)
"""Most batteries hold about what their label says, and some are used or mislabelled."""
MEASURED_CAPACITY = (1.0, 0.012, 15.0, OFFSETS)
"""Takes the first row's place when a profile was fitted to a cell of this very capacity."""
CHARGE_LOSS = {"lead-acid": 0.15}
"""The sigma of the share of a charge that is not stored. Other cells store it all."""

KNOT_SOC = ((np.sqrt(1 + 8 * np.linspace(0, 1, KNOTS)) - 1) / 2) ** 2
"""Closer together near empty, where curves differ most."""


class Guess(Struct):
    capacity: float
    capacity_sigma: float
    offset_sigma: float
    weight: float


class Prior(Struct):
    tuning: Tuning
    guesses: Annotated[Rows[Guess], HYPOTHESES]
    curve_covariance: Annotated[Floats, KNOTS, KNOTS]
    learns: bool
    fitted: bool
    step_soc: float  # Where the profile has the graphite step; 0 unless it is LFP.
    charge_loss: float
    capacity_sigma: float  # Until there is a full charge to count from.


def build_prior(profile: Profile, model: Record, *, learns: bool, **tuning: float) -> Record:
    prior = np.zeros(1, Prior.dtype)[0]
    prior["learns"], prior["fitted"] = learns, profile.origin == "fitted"
    prior["tuning"] = tuning_for(fitted=prior["fitted"], **tuning)
    same_size = math.isclose(profile.capacity_ah or 0.0, model["capacity_ah"], rel_tol=0.01)
    measured = prior["fitted"] and same_size
    rows = (MEASURED_CAPACITY if measured else CAPACITIES[0], *CAPACITIES[1:])
    large = LARGE_OFFSET_A / model["capacity_ah"]
    prior["guesses"] = [
        (capacity, sigma, offset_sigma, weight * offset_weight / (1 + (offset_sigma / large) ** 2))
        for capacity, sigma, weight, offsets in rows
        for offset_sigma, offset_weight in offsets
    ]
    prior["capacity_sigma"] = 0.02 if measured else 0.12
    # Cells of a family differ smoothly (Matern 3/2). What a fit leaves is rough.
    distance = np.abs(KNOT_SOC[:, None] - KNOT_SOC) / profile.ocv_error_span
    smooth = (1 + 2 * distance) * np.exp(-2 * distance)
    prior["curve_covariance"] = np.exp(-distance) if prior["fitted"] else smooth
    prior["step_soc"] = step_soc(profile)
    prior["charge_loss"] = CHARGE_LOSS.get(profile.chemistry, 0.0)
    return prior


def step_soc(profile: Profile) -> float:
    """The middle of the steepest tenth of an LFP curve between its two plateaus."""
    soc, curves = np.linspace(0.55, 0.85, 61), profile.curves
    high_v, low_v = (np.interp(soc + side, curves.soc, curves.ocv_v) for side in (0.05, -0.05))
    return float(soc[np.argmax(high_v - low_v)]) if profile.chemistry == "lfp" else 0.0
