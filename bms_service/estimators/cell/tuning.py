"""The slow estimator's tuning. Charge is in rated capacities, and current in C."""

import numpy as np

from bms_service.jit import Record
from bms_service.records import Struct


class Tuning(Struct):
    """The values are those for a chemistry's profile, or a learned one."""

    # Random walks, per root of the charge that has moved.
    count_walk: float = 0.004
    first_roughness: float = 10.0  # The count is taken to vary this much more, until it shows not.
    capacity_walk: float = 0.002
    resistance_walk: float = 0.03
    offset_walk: float = 5e-5  # Per root day.
    # How far the cell may be from its profile.
    hysteresis_sigma: float = 0.3
    start_hysteresis_sigma: float = 0.8
    slow_sigma: float = 1.0  # Of the slow resistances, as a share of the profile's sigma.
    step_sigma: float = 0.08
    start_widening: float = 2.5  # On the sigma of an SoC that was read from one voltage.
    start_margin: float = 0.05  # The most that this adds.
    # The profile's curve is that of a cell at rest. Under load, diffusion...
    lag_hours: float = 0.025  # makes it run ahead of the count by this much of the current
    cutoff_hours: float = 0.022  # and leaves this much in the cell at the cut-off.
    # The voltage error that lasts for `error_span` of charge, as shares of...
    error_span: float = 0.1
    error_residual: float = 1.1  # the profile's residual,
    error_curve: float = 0.0  # its OCV's sigma,
    error_drop: float = 0.23  # the resistive drop,
    error_chill: float = 0.003  # the same per degree below 25 C, where it is not linear,
    error_hysteresis: float = 1.2  # hysteresis, between its branches,
    error_bend: float = 0.9  # the curve's bend across the spread of SoC,
    error_cold: float = 0.003  # its slope, per degree below the profile's temperatures,
    error_warm: float = 2e-5  # and the voltage, per degree above them.
    # The error that is new in each bin.
    noise_residual: float = 0.25
    noise_drop: float = 0.11
    step_noise: float = 0.12  # Of a resistance that is read from steps of the current.
    wide_sigma: float = 0.02  # A wider spread of SoC is narrowed before it is linearised.
    # The weight of a bin's likelihood among the hypotheses...
    evidence: float = 0.5
    repeat_power: float = 0.55  # which falls by this power of the visits to its depth.
    occam: float = 0.1  # The errors above are generous, so a vague prediction is spared most blame.
    # The least sigma of the capacity: always, per C of usual load, and with no deep discharge.
    floor: float = 0.013
    floor_hours: float = 0.035
    floor_unseen: float = 0.02
    # Until the offset is checked, SoC's sigma holds these shares of the curve's and the offset's.
    adrift_curve: float = 0.45
    adrift_offset: float = 0.5


FITTED = {
    "count_walk": 0.005,
    "capacity_walk": 0.005,
    "resistance_walk": 0.025,
    "hysteresis_sigma": 0.04,
    "start_hysteresis_sigma": 0.04,
    "slow_sigma": 0.1,
    "step_sigma": 0.003,
    "start_widening": 6.0,
    "start_margin": 0.2,
    "adrift_offset": 0.9,
    "lag_hours": 0.0,
    "error_span": 0.03,
    "error_residual": 0.8,
    "error_drop": 0.03,
    "error_hysteresis": 0.5,
    "error_curve": 0.37,
    "error_bend": 1.5,
    "error_cold": 0.0006,
    "error_warm": 6e-5,
    "noise_residual": 0.3,
    "noise_drop": 0.065,
    "step_noise": 0.03,
    "evidence": 2.0,
    "repeat_power": 0.8,
    "occam": 0.2,
    "floor": 0.002,
    "floor_hours": 0.002,
    "floor_unseen": 0.002,
}
"""What differs for a profile that was fitted to this type of cell, whose tables hold the rest."""


def tuning_for(*, fitted: bool, **changes: float) -> Record:
    """The tuning as a record. A benchmark gives `changes` to see what one of them is worth."""
    values = {name: getattr(Tuning, name) for name in Tuning.dtype.names or ()}
    values |= (FITTED if fitted else {}) | changes
    return np.array(tuple(values.values()), Tuning.dtype)[()]
