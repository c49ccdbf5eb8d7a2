"""What has been learned of a cell, in units that owe nothing to its settings or to the code.

This record is a stored format, which docs/durability.md describes. A value of 0 is unknown.
"""

from typing import Annotated

from bms_service.estimators.joint_ekf.hypothesis import KNOTS
from bms_service.records import Floats, Struct


class Learned(Struct):
    soc: float
    soc_sigma: float
    anchored: bool  # There has been a full charge.
    capacity_ah: float
    capacity_sigma_ah: float
    capacity_measured: bool
    deepest_ah: float  # The deepest recent discharge from full.
    discharged_ah: float  # In all.
    offset_a: float
    offset_sigma_a: float
    fast_ohm: float  # The series resistor and the fastest pair, at SoC 0.5 and 25 C.
    slow_ohm: float  # The two slow pairs, likewise.
    resistance_growth: float
    usual_load_a: float
    curve_learned: bool
    step_ah: float  # How far below full the graphite step of LFP lies.
    ocv_v: Annotated[Floats, KNOTS]
    ocv_sigma_v: Annotated[Floats, KNOTS]
    deliverable_ah: float  # SoH times the rating, and its interval.
    deliverable_low_ah: float
    deliverable_high_ah: float
    retention: float  # 1 - fade_ratio
    cycles_left: float
    fade_low: float  # Its interval.
    fade_high: float
    voltage_gain: float  # The voltmeter reads high by this share. `ocv_v` is free of it.
