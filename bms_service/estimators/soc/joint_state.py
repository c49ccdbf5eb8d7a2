"""What the joint EKF estimates, and what else it remembers."""

import numpy as np

from bms_service.cell.model import PAIRS
from bms_service.estimators.soc import full_charge, kalman, load, zero
from bms_service.jit import Record, kernel

SOC = 0
RC1, RC2, RC3 = 1, 2, 3  # The current through each pair's resistor, in amps.
HYSTERESIS = 4
ERROR = 5  # The circuit's short-lived error, in standard deviations.
SHAPE = 6  # The OCV's error, likewise. It changes as charge moves, so rest cannot average it out.
SLOW = 7  # How much further than SCALE the two slow resistances are off, as a fraction.
# A sensor fault must teach nothing to the states from here on.
OFFSET = 8  # Measured minus true current, in amps.
SCALE = 9  # On all resistances.
GAIN = 10  # The error of the count as a fraction: from the capacity, and the sensor's gain.
SIZE = 11

LOWEST_SOC, HIGHEST_SOC = -0.02, 1.005

BLOCK = np.dtype(
    [
        ("dt_s", "f8"),
        ("voltage_vs", "f8"),  # Integrals over time.
        ("current_as", "f8"),
        ("rc_current_as", "f8", (PAIRS,)),
        ("counted_soc", "f8"),
        ("count_variance", "f8"),  # From the current that was not seen.
        ("rc_variance", "f8", (PAIRS,)),
        ("rc_keep", "f8", (PAIRS,)),  # The share of each RC current that outlived the block.
        ("current_sigma_a", "f8"),  # The worst of the block's steps.
        ("suspect", "?"),
    ],
    align=True,
)
"""The samples since the last correction."""

STATE = np.dtype(
    [
        ("block", BLOCK),
        ("offset_age_s", "f8"),  # How long the offset has been watched.
        ("capacity_ah", "f8"),  # That which GAIN is relative to.
        ("misfit", "f8"),  # The recent mean square of the voltage that was left unexplained.
        ("fault_soc", "f8"),  # The charge that the recent sensor faults may have hidden.
        ("disputed_s", "f8"),  # How long the voltage has been set aside.
        ("refuted_s", "f8"),  # How long it has ruled the SoC out.
        ("blind", "?"),  # It did so, and the sensor has read exactly zero since.
        ("passed", "f8"),  # The charge that has moved either way, in capacities.
        ("floor_soc", "f8"),  # Doubt that the covariance does not hold.
        ("load", load.STATE),
        ("full_charge", full_charge.STATE),
        ("zero", zero.STATE),
        *kalman.fields(SIZE),  # Last, since most samples touch only the mean.
    ],
    align=True,
)


@kernel
def open_block(block: Record) -> None:
    block.dt_s = block.voltage_vs = block.current_as = block.current_sigma_a = 0.0
    block.counted_soc = block.count_variance = 0.0
    block.suspect = False
    for k in range(PAIRS):
        block.rc_keep[k] = 1.0
        block.rc_current_as[k] = block.rc_variance[k] = 0.0


@kernel
def bound(state: Record, model: Record) -> None:
    """Keep each state where it has a meaning, whatever the input was."""
    x = state.mean
    x[SOC] = min(max(x[SOC], LOWEST_SOC), HIGHEST_SOC)
    x[HYSTERESIS] = min(max(x[HYSTERESIS], -1.0), 1.0)
    x[SLOW] = min(max(x[SLOW], -0.9), 5.0)
    x[OFFSET] = min(max(x[OFFSET], -0.5 * model.capacity_ah), 0.5 * model.capacity_ah)
    x[SCALE] = min(max(x[SCALE], 0.1), 20.0)
    x[GAIN] = min(max(x[GAIN], -0.5), 1.0)
