"""Unpack a digest's segments into rows that the fit can use."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import hadamard

from bms_service.calibration.fit.observations import INDEPENDENT_S, Array, Observations
from bms_service.cell.segments import (
    DEPTH,
    HOURS,
    RATE,
    RC1,
    RC3,
    SEGMENT,
    SIGNALS,
    SPREAD_UNITS,
    VOLTAGE,
)

# Each column has mean 0 and variance 1, and they are uncorrelated.
_PATTERN = hadamard(8)[:, 1 : 1 + SIGNALS]
FEWEST_SEGMENTS = 6
"""Fewer of a stretch, such as the end of one that the ring has overwritten, are left out."""
MOST_READINGS = 8.0
"""A segment is worth no more independent readings than this, however long it took."""


class Count(NamedTuple):
    """What turns counted charge into SoC."""

    offset_c: float
    """The sensor's offset, over the rated capacity."""
    size: float
    """The capacity as this sensor would measure it, over the rated capacity."""
    start_soc: Array
    """For each stretch."""


class Rows(NamedTuple):
    """For each segment, eight points that have its signals' mean and covariance."""

    signals: Array
    """By segment, point and signal. The other fields are by segment."""
    temperature_c: Array
    hysteresis: Array
    readings: Array
    stretch: NDArray[np.intp]
    """Counted from 0, oldest first."""
    from_rest: NDArray[np.bool_]

    @property
    def stretches(self) -> int:
        return int(self.stretch.max(initial=-1)) + 1

    def take(self, segments: NDArray[np.bool_]) -> "Rows":
        rows = Rows._make(column[segments] for column in self)
        return rows._replace(stretch=np.unique(rows.stretch, return_inverse=True)[1])

    def soc(self, count: Count) -> Array:
        """By segment and point."""
        depth = self.signals[..., DEPTH] - count.offset_c * self.signals[..., HOURS]
        return np.asarray(count.start_soc[self.stretch, None] - depth / count.size)

    def for_each_point(self, by_segment: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(by_segment, len(_PATTERN), axis=0)

    def observations(self, count: Count, capacity_ah: float) -> Observations:
        signals = self.signals.reshape(-1, SIGNALS)
        return Observations(
            soc=self.soc(count).ravel(),
            temperature_c=self.for_each_point(self.temperature_c),
            voltage_v=signals[:, VOLTAGE],
            current_a=(signals[:, RATE] - count.offset_c) * capacity_ah,
            rc_current_a=(signals[:, RC1 : RC3 + 1] - count.offset_c) * capacity_ah,
            hysteresis=self.for_each_point(self.hysteresis),
            weight=self.for_each_point(self.readings / len(_PATTERN)),
        )


def unpack(data: bytes) -> Rows:
    segments = np.frombuffer(data, SEGMENT)
    numbers, counts = np.unique(segments["stretch"], return_counts=True)
    segments = segments[np.isin(segments["stretch"], numbers[counts >= FEWEST_SEGMENTS])]
    factor = np.zeros((len(segments), SIGNALS, SIGNALS))
    factor[:, *np.tril_indices(SIGNALS)] = segments["spread"]
    factor *= np.array(SPREAD_UNITS)[:, None]
    seconds = 3600 * 12**0.5 * np.linalg.norm(factor[:, HOURS], axis=1)  # Of an even spread.
    return Rows(
        signals=segments["mean"][:, None] + _PATTERN @ factor.mT,
        temperature_c=segments["temperature_c"].astype(float),
        hysteresis=segments["hysteresis"].astype(float),
        readings=np.clip(seconds / INDEPENDENT_S, 0.1, MOST_READINGS),
        stretch=np.unique(segments["stretch"], return_inverse=True)[1],
        from_rest=segments["from_rest"],
    )
