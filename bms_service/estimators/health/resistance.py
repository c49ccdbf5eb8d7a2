"""Resistance from steps of the current: the voltage's step over the one that the profile predicts.

A step is too short for an error of the OCV to matter, and the profile's temperature law divides
out, which refers the result to 25 C.
"""

import math

import numpy as np

from bms_service.cell.circuit import ocv_slope, resistances
from bms_service.jit import Record, kernel

MIN_STEP_C = 0.1  # Well above a sensor's noise.
MAX_STEP_S = 330.0
MIN_SOC = 0.2  # Below this, resistance climbs and differs from cell to cell.
NEAR_TOP = 0.1  # Of the working range, below the charge voltage.
MAX_DRIFT = 0.25  # Of the step. Where the OCV moves more, as at the top of LFP, it is skipped.
MIN_STEPS = 3
MEMORY_CYCLES = 3.0
MEMORY_HOURS = 30 * 24.0
BASELINE_CYCLES = 1.5  # So that the first figure spans the range of SoC in use...
BASELINE_HOURS = 7 * 24.0  # ...unless the cell hardly cycles.
PLAUSIBLE = (0.05, 20.0)

SCALE = np.dtype(
    [
        ("value", "f8"),  # On all of the profile's resistances.
        ("known", "?"),
        ("steps", "i8"),
        ("cross", "f8"),  # Sums for the least-squares ratio.
        ("square", "f8"),
        ("progress", "f8"),  # Towards the baseline, which is set at 1.
        ("baseline", "f8"),  # The value at which growth is 1; 0 until set.
        ("growth", "f8"),
        ("volts_per_c", "f8", (4,)),  # The profile's resistors, near the present state; 0 to skip.
        ("ocv_slope_v", "f8"),
        ("top_slope_v", "f8"),  # At a full charge.
    ],
    align=True,
)


@kernel
def restart(scale: Record) -> None:
    """Measure afresh, against another profile. The growth so far is carried over."""
    scale.value, scale.known, scale.steps = 1.0, False, 0
    scale.cross = scale.square = scale.progress = scale.baseline = 0.0
    for k in range(4):
        scale.volts_per_c[k] = 0.0


@kernel
def drop_v(scale: Record, meter: Record) -> float:
    r, through = scale.volts_per_c, meter.rc_rate
    return float(r[0] * meter.rate + r[1] * through[0] + r[2] * through[1] + r[3] * through[2])


@kernel
def locate(scale: Record, model: Record, soc: float, temperature_c: float) -> None:
    """Look the profile up once for all the steps of the next slice."""
    usable_ah = model.capacity_ah if soc > MIN_SOC else 0.0
    for k, ohm in enumerate(resistances(model, soc, temperature_c)):
        scale.volts_per_c[k] = usable_ah * ohm
    scale.ocv_slope_v = ocv_slope(model, soc, 0.02)
    scale.top_slope_v = ocv_slope(model, model.full_soc, 0.005)


@kernel
def add_step(scale: Record, predicted_v: float, measured_v: float, drift_v: float) -> None:
    """`drift_v` is the fall of the OCV over the same interval."""
    lowest, highest = PLAUSIBLE
    measured_v -= drift_v
    if abs(drift_v) < MAX_DRIFT * abs(predicted_v) and lowest < measured_v / predicted_v < highest:
        scale.cross += predicted_v * measured_v
        scale.square += predicted_v * predicted_v
        scale.steps += 1


@kernel
def settle(scale: Record, cycles: float, hours: float) -> None:
    """Bring the scale and its growth up to date, after a slice of this much use."""
    if scale.square < 1e-12:
        return
    scale.value, scale.known = scale.cross / scale.square, True
    kept = math.exp(-cycles / MEMORY_CYCLES - hours / MEMORY_HOURS)
    scale.cross *= kept
    scale.square *= kept
    scale.progress += cycles / BASELINE_CYCLES + hours / BASELINE_HOURS
    if scale.baseline == 0 and scale.progress >= 1 and scale.steps >= MIN_STEPS:
        scale.baseline = scale.value / (1.0 if math.isnan(scale.growth) else scale.growth)
    if scale.baseline > 0:
        scale.growth = scale.value / scale.baseline
