"""The health indicator with no ageing fit: this discharge against the cell's own first ones.

It is TIEDVD with charge in place of time, between all voltages at once. The first discharges leave
their voltage at each depth below full. A later one is fitted to that curve by least squares, with
a shift, which is a change of resistance or temperature, and a stretch, which is the retention.
"""

import math
from typing import Annotated

from bms_service.estimators.health.tuning import HealthTuning
from bms_service.estimators.joint_ekf.posterior import Posterior
from bms_service.jit import kernel
from bms_service.records import Float32, Rows, Struct

BANDS, BAND = 56, 0.025
SPAN = 0.3
"""Points this far apart have errors of shape that are independent."""


class Band(Struct):
    """Means over the charge drawn in it. The depth is that of the cell when first measured."""

    charge: Float32
    depth: Float32
    voltage_v: Float32
    fast_v: Float32  # The profile's resistive drops.
    slow_v: Float32
    skin: Float32  # Lead-acid's surface charge.


class Fit(Struct):
    """Weighted sums over this discharge, of 1, the voltage's miss and its derivative by stretch."""

    weight: float
    miss: float
    slope: float
    slope_miss: float
    slope_square: float


class Reference(Struct):
    size: float  # The capacity that the bands were laid out for; 0 until then.
    retention: float  # The logarithm of the retention then.
    stretch: float  # The logarithm of the charge to a voltage, over that of the first discharges.
    fit: Fit
    bands: Annotated[Rows[Band], BANDS]


@kernel
def forget(reference: Reference) -> None:
    reference.size = reference.stretch = 0.0
    discard(reference.fit)
    for band in reference.bands:
        band.charge = 0.0


@kernel
def add(
    reference: Reference,
    tuning: HealthTuning,
    now: Band,
    known: Posterior,
    range_v: float,
    level_v: float,
) -> None:
    """Take a bin. It fills its band or, once that is full, is held against it."""
    position = now.depth / (BAND * reference.size)
    if not 1 <= position < BANDS - 2:
        return
    bands, index = reference.bands, int(position)
    band, enough = bands[index], tuning.reference_visits * BAND * reference.size
    if band.charge < enough:
        band.charge += now.charge
        share = now.charge / band.charge
        band.depth += share * (now.depth - band.depth)
        band.voltage_v += share * (now.voltage_v - band.voltage_v)
        band.fast_v += share * (now.fast_v - band.fast_v)
        band.slow_v += share * (now.slow_v - band.slow_v)
        band.skin += share * (now.skin - band.skin)
        return
    above, below = bands[index - 1], bands[index + 1]
    if min(above.charge, below.charge) < enough / 2:
        return

    def referred_v(other: Band) -> float:
        """What the band's voltage would have been under this bin's load."""
        drop_v = known.fast * (now.fast_v - other.fast_v) + known.slow * (now.slow_v - other.slow_v)
        return other.voltage_v - drop_v + known.skin_v * (now.skin - other.skin)

    near = above if now.depth < band.depth else below
    along = (now.depth - band.depth) / (near.depth - band.depth)
    miss = now.voltage_v - referred_v(band) - along * (referred_v(near) - referred_v(band))
    slope = now.depth * (referred_v(above) - referred_v(below)) / (below.depth - above.depth)
    slope = max(slope, 0.0)
    if level_v > 0:  # Sulphate binds acid, so lead-acid's whole curve sinks as it loses capacity.
        slope, miss = level_v * (1 + now.depth), miss - level_v * reference.stretch
    referral_v = tuning.referral_share * (referred_v(band) - band.voltage_v)
    weight = now.charge / SPAN / ((tuning.shape_v * range_v) ** 2 + referral_v**2)
    fit = reference.fit
    fit.weight += weight
    fit.miss += weight * miss
    fit.slope += weight * slope
    fit.slope_miss += weight * slope * miss
    fit.slope_square += weight * slope**2


@kernel
def read(reference: Reference, tuning: HealthTuning, range_v: float) -> tuple[float, float]:
    """End a discharge. Gives the logarithm of its stretch, and the sigma, which may be infinite."""
    fit = reference.fit
    weight = fit.weight + (tuning.shift_v * range_v) ** -2
    information = fit.slope_square - fit.slope**2 / weight
    sigma = information**-0.5 if information > 0 else math.inf
    if sigma < 1:  # The next fit is linearised about this one.
        change = (fit.slope_miss - fit.slope * fit.miss / weight) / information
        stretch = reference.stretch + change
        reference.stretch += min(max(change, -0.1), 0.1) / (1 + (sigma / 0.1) ** 2)
    else:
        stretch = math.nan
    discard(fit)
    return stretch, sigma


@kernel
def discard(fit: Fit) -> None:
    fit.weight = fit.miss = fit.slope = fit.slope_miss = fit.slope_square = 0.0
