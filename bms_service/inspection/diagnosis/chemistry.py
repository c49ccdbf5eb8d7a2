"""Which chemistry, and how many cells in series, a sensor's voltages point to.

Each battery has a distribution of voltages: its OCV over the usual range of SoC, blurred by the
load, and a plateau up to the charge voltage unless it is discharging. Batteries are ranked by the
likelihood of the samples times how common they are.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bms_service.cell.profile import CHEMISTRIES, Profile, load_profile
from bms_service.inspection import Numbers

profile_of = functools.cache(load_profile)

# Rough shares among users' batteries: of each chemistry, and of its usual series counts.
_COMMON = {
    "lfp": (1.0, {1: 1.0, 4: 1.0, 8: 0.6, 15: 0.4, 16: 1.0}),
    "li-ion": (0.6, {1: 1.0, 2: 0.2, 3: 0.15, 4: 0.15, 6: 0.1, 7: 0.3, 10: 0.2, 13: 0.2, 14: 0.3}),
    "lead-acid": (0.6, {1: 1.0, 2: 0.6, 4: 0.5}),
}
_RARE = 0.02
_MOST_IN_SERIES = 256
_QUANTILES = np.linspace(0.04, 0.96, 13)
_FLOOR = 1e-4  # Of a density: one wild reading must not rule a battery out.
_CLEAR_RATIO = 6.0
_OVERCHARGE = 1.06  # Of the charge voltage.


class Candidate(NamedTuple):
    chemistry: str
    cells_in_series: int
    log_odds: float = 0.0

    def keys(self, spanned: int = 1) -> dict[str, object]:
        """Its settings. `spanned` is the series count in force, which a lone cell must undo."""
        counted = self.cells_in_series > 1 or spanned > 1
        return {"profile": self.chemistry} | (
            {"cells_in_series": self.cells_in_series} if counted else {}
        )

    def __str__(self) -> str:
        count, unit = self.cells_in_series, "blocks" if self.chemistry == "lead-acid" else "cells"
        return self.chemistry + (f", {count} {unit} in series" if count > 1 else "")


class Voltages:
    """A summary of one sensor's readings."""

    def __init__(self, voltage_v: Numbers, discharging: np.ndarray | None = None) -> None:
        """`discharging` marks the readings that are known to be under load."""
        rows = np.argsort(voltage_v)[(_QUANTILES * (len(voltage_v) - 1)).round().astype(int)]
        self.levels_v = voltage_v[rows]
        self.median_v = float(np.median(voltage_v))
        self._loaded = np.zeros(len(rows), bool) if discharging is None else discharging[rows]
        # A steady voltage is one observation, and a whole discharge several.
        spread = np.ptp(self.levels_v) / max(abs(self.median_v), 1e-9)
        self._observations = 1 + min(4.0, 30 * float(spread))

    def log_likelihood(self, profile: Profile, count: int) -> float:
        """With volts as shares of the charge voltage, so that batteries of all sizes compare."""
        levels = self.levels_v[:, None] / (count * profile.full_v)
        # Lead-acid is kept near full, and AGM rests 0.3 V above a flooded battery.
        skew, spread = (0.35, 0.015) if profile.chemistry == "lead-acid" else (1.0, 0.006)
        soc = np.linspace(0.01, 0.99, 99) ** skew
        ocv = np.interp(soc, profile.curves.soc, profile.curves.ocv_v)
        ocv, empty = ocv / profile.full_v, profile.empty_v / profile.full_v

        def blurred(sag: float, sigma: float) -> Numbers:
            kernels = np.exp(-0.5 * ((levels - ocv + sag) / sigma) ** 2)
            return np.asarray(kernels.mean(axis=1) / (sigma * math.sqrt(2 * math.pi)))

        def even(low: float, high: float) -> Numbers:
            return np.where((levels[:, 0] >= low) & (levels[:, 0] <= high), 1 / (high - low), 0.0)

        # A generic curve is a percent or so from a given cell's.
        density = 0.5 * blurred(0, spread) + 0.2 * blurred(0.01, 0.02) + 0.05 * even(empty, ocv[50])
        density += np.where(self._loaded, 0.01, 0.25) * even(ocv[50], 1.02)
        density += np.where(self._loaded, 0.002, 0.02) * even(0.75 * empty, 1.16) + _FLOOR
        return self._observations * float(np.log(density * levels[:, 0].clip(0.5, 1.1)).mean())

    def ranked(self, chemistry: str | None = None, count: int | None = None) -> list[Candidate]:
        """The batteries that could give these voltages, the likeliest first.

        `chemistry` may be any profile. It and `count` narrow the choice.
        """
        batteries = []
        for name in (chemistry,) if chemistry else CHEMISTRIES:
            profile = profile_of(name)
            share, counts = _COMMON.get(profile.chemistry, (_RARE, {1: 1.0}))
            fewest = max(math.ceil(self.median_v / (_OVERCHARGE * profile.full_v)), 1)
            most = min(int(self.median_v / (0.95 * profile.empty_v)), _MOST_IN_SERIES)
            for cells in range(fewest, most + 1):
                if count in (None, cells):
                    prior = math.log(share * counts.get(cells, _RARE))
                    if profile.chemistry == "li-ion" and cells > 60:  # From a car.
                        prior += math.log(50 if cells == 96 else 5)
                    odds = prior + self.log_likelihood(profile, cells)
                    batteries.append(Candidate(name, cells, odds))
        return sorted(batteries, key=lambda battery: -battery.log_odds)

    def better_than(self, profile: Profile, count: int) -> list[Candidate]:
        """The batteries that fit clearly better than the one that the user has named."""
        named = self.log_likelihood(profile, count) + math.log(_CLEAR_RATIO)
        return [
            battery
            for battery in plausible(self.ranked())
            if battery.log_odds > named and battery[:2] != (profile.chemistry, count)
        ]


def plausible(ranked: list[Candidate]) -> list[Candidate]:
    """The likeliest, and up to two that the voltages do not tell from it."""
    return [b for b in ranked[:3] if b.log_odds > ranked[0].log_odds - math.log(_CLEAR_RATIO)]


def resting_soc(profile: Profile, cell_v: float) -> float:
    return float(np.interp(cell_v, profile.curves.ocv_v, profile.curves.soc))
