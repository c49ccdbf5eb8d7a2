"""The lowest SoC of the next 16 hours, from what the same hours drew on the last 14 days."""

import math
from typing import NamedTuple

import numpy as np

from bms_service.pipeline.ledger.meter import PERIOD_S
from bms_service.records import Floats

HORIZON_S = 16 * 3600.0
DAYS, FEWEST_DAYS = 14, 3
HALF_LIFE_DAYS = 3.0  # The weather and the household drift, so the last days count most.
LEAST_DOUBT = 0.001  # However alike the past nights were.
DAILY_SWING = 0.02
"""A battery is in daily use if most days draw this much of it, and give as much back."""

_DAY, _AHEAD = round(86400 / PERIOD_S), round(HORIZON_S / PERIOD_S)
_RECENT = 2  # Periods. As much more as these drew than usual is expected once again.
_MOST_MISSING = 4  # Periods of one night.
SLOTS = DAYS * _DAY + _RECENT


class Night(NamedTuple):
    """All are SoC, as it was reckoned at `start_s`."""

    lowest: float
    low: float
    high: float
    start_s: float
    path: Floats
    """The expected SoC at the start, and at the end of each period."""
    daily: bool
    lowest_s: float

    def time_at(self, soc: float) -> float:
        """When the path falls to this SoC, or else when it is lowest."""
        end = int(np.argmax(self.path <= max(soc, self.path.min())))
        if end and self.path[end] < soc:
            return self.start_s + PERIOD_S * (
                end - float((soc - self.path[end]) / (self.path[end - 1] - self.path[end]))
            )
        return self.start_s + PERIOD_S * end


class Nights:
    """The charge drawn in each period of the last days. NaN is a period that was missed."""

    def __init__(self) -> None:
        self.drawn_ah = np.full(SLOTS, np.nan)
        """A ring, by the period's number."""
        self.period: int | None = None
        """The number of the period under way."""

    def add(self, time_s: float, drawn_ah: float) -> None:
        """The period that has drawn this much has ended, at this time."""
        last, self.period = self.period, math.floor(time_s / PERIOD_S)
        if last is not None and not 0 <= self.period - last < SLOTS:
            self.drawn_ah[:] = np.nan
        elif last is not None and self.period > last + 1:
            self.drawn_ah[np.arange(last, self.period) % SLOTS] = np.nan
        self.drawn_ah[(self.period - 1) % SLOTS] = drawn_ah

    def forecast(self, soc: float, capacity_ah: float) -> Night | None:
        """From the start of the period under way, at which the pack had this SoC."""
        if self.period is None or not capacity_ah > 0 or math.isnan(soc):
            return None
        ages = np.arange(1, DAYS + 1)
        periods = self.period - _DAY * ages[:, None] + np.arange(-_RECENT, _DAY)
        drawn = self.drawn_ah[periods % SLOTS] / capacity_ah
        seen = np.isnan(drawn[:, _RECENT : _RECENT + _AHEAD]).sum(axis=1) <= _MOST_MISSING
        if seen.sum() < FEWEST_DAYS:
            return None
        drawn, weights = np.nan_to_num(drawn[seen]), 0.5 ** (ages[seen] / HALF_LIFE_DAYS)
        before, days = drawn[:, :_RECENT], drawn[:, _RECENT:]
        swings = np.minimum(days.clip(min=0).sum(axis=1), -days.clip(max=0).sum(axis=1))

        nights = days[:, :_AHEAD].copy()
        today = self.drawn_ah[np.arange(self.period - _RECENT, self.period) % SLOTS] / capacity_ah
        if np.isfinite(today).all():
            extra = today.clip(min=0).sum() - before.clip(min=0).sum(axis=1)
            nights[:, :_RECENT] += extra[:, None] / _RECENT
        paths = soc - np.cumsum(np.pad(nights, ((0, 0), (1, 0))), axis=1)
        paths -= np.maximum.accumulate(
            (paths - 1).clip(min=0), axis=1
        )  # A full battery takes none.

        lows = paths.min(axis=1)
        lowest = _mid_mean(lows, weights)
        # For normal errors this stretches the range of so many days to hold 90 % of the next.
        stretch = 0.47 + 9.5 / len(lows)
        low = lowest + stretch * (float(lows.min()) - lowest) - LEAST_DOUBT
        high = lowest + stretch * (float(lows.max()) - lowest) + LEAST_DOUBT
        path = np.average(paths, axis=0, weights=weights)
        if path.min() < soc:
            path = soc - (soc - path) * (soc - lowest) / (soc - path.min())
        daily = bool(np.median(swings) >= DAILY_SWING)
        start_s = self.period * PERIOD_S
        return Night(
            lowest, low, high, start_s, path, daily, start_s + PERIOD_S * int(path.argmin())
        )


def _mid_mean(values: Floats, weights: Floats) -> float:
    """The mean of the weighted quartiles: steadier than a median, and as deaf to one odd night."""
    order = np.argsort(values)
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp((0.25, 0.5, 0.75), places, values[order]).mean())
