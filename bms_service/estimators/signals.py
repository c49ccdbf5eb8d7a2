"""The records that pass between the guard, the estimators and the report."""

from typing import Annotated

from bms_service.records import Floats, Struct


class Step(Struct):
    """One guarded sample. Every value is finite."""

    time_s: float  # The cell's own clock: starts at 0, never steps or runs back.
    dt_s: float  # Since the previous step; 0 on the first.
    period_s: float  # The source's usual interval.
    voltage_v: float  # Of one cell.
    current_a: float  # At the sample, as the sensor read it.
    mean_current_a: float  # Over the interval; 0 in a gap.
    current_sigma_a: float  # The lasting error that a sensor fault may add to both currents.
    temperature_c: float  # 25 without a sensor.
    capacity_ah: float  # The best maximum capacity so far, to count charge with.
    capacity_sigma_ah: float
    gap: bool  # The current in this interval is unknown.
    frozen: bool  # It repeats an old reading. The first that does not ends a gap.
    suspect: bool  # A sensor fault is active: learn nothing from this step.
    voltage_suspect: bool  # The cell's own reading is off, and voltage_v stands in for it.
    full: bool  # The front end recognises a full charge.


class Belief(Struct):
    """What an SoC estimator holds true after a step, in terms that all of them share."""

    soc: float
    soc_low: float  # The 95 % interval, inside 0 to 1.
    soc_high: float
    soc_sigma: float
    rc_current_a: Annotated[Floats, 3]  # Through the resistor of each RC pair.
    hysteresis: float  # -1 after discharge to +1 after charge.
    resistance_scale: float  # On all of the profile's resistances; 1 if not estimated.
    offset_a: float  # Measured minus true current; 0 if not estimated.
    innovation_v: float  # Measured minus predicted voltage.
    reserve_soc: float  # Where the load will pull the voltage down to `reserve_v`; 0 without one.
    resistance_known: bool  # The data, not the prior, now sets resistance_scale.
    offset_known: bool
    unseen_current: bool  # Voltage and current have lately disagreed.
    capacity_changed: bool
    full: bool  # The cell is recognised as fully charged at this step.


class Ageing(Struct):
    """What the slow timescales report. NaN is unknown."""

    capacity_ah: float
    soh: float
    soh_low: float
    soh_high: float
    cycles: float
    cycles_left: float
    cycles_left_low: float
    cycles_left_high: float
    resistance_growth_ratio: float  # Now over when first seen, both referred to 25 C.
    fade_ratio: float  # The share of deliverable charge lost since first measured.
    fade_ratio_low: float
    fade_ratio_high: float
    counting_capacity_ah: float  # What SoC is reckoned with; always finite.
    counting_capacity_sigma_ah: float


STEP, BELIEF, AGEING = Step.dtype, Belief.dtype, Ageing.dtype
