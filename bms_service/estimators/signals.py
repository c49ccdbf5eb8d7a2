"""The records that pass between the guard and the three timescales."""

import numpy as np

STEP = np.dtype(
    [
        ("time_s", "f8"),  # The cell's own clock: starts at 0, never steps or runs back.
        ("dt_s", "f8"),  # Since the previous step; 0 on the first.
        ("period_s", "f8"),  # The source's usual interval.
        ("voltage_v", "f8"),  # Of one cell.
        ("current_a", "f8"),  # At the sample, as the sensor read it.
        ("mean_current_a", "f8"),  # Over the interval; 0 in a gap.
        ("current_sigma_a", "f8"),  # Doubt that a sensor fault adds to both currents.
        ("temperature_c", "f8"),  # 25 without a sensor.
        ("capacity_ah", "f8"),  # The best maximum capacity so far, to count charge with.
        ("capacity_sigma_ah", "f8"),
        ("gap", "?"),  # The current in this interval is unknown.
        ("suspect", "?"),  # A sensor fault is active: learn nothing from this step.
        ("voltage_suspect", "?"),  # The cell's own reading is off, and voltage_v stands in for it.
    ],
    align=True,
)
"""One guarded sample. Every value is finite."""

BELIEF = np.dtype(
    [
        ("soc", "f8"),
        ("soc_low", "f8"),  # The 95 % interval, inside 0 to 1.
        ("soc_high", "f8"),
        ("soc_sigma", "f8"),
        ("rc_current_a", "f8", (3,)),  # Through the resistor of each RC pair.
        ("hysteresis", "f8"),  # -1 after discharge to +1 after charge.
        ("resistance_scale", "f8"),  # On all of the profile's resistances; 1 if not estimated.
        ("offset_a", "f8"),  # Measured minus true current; 0 if not estimated.
        ("innovation_v", "f8"),  # Measured minus predicted voltage.
        ("resistance_known", "?"),  # The data, not the prior, now sets resistance_scale.
        ("offset_known", "?"),
        ("full", "?"),  # The cell is recognised as fully charged at this step.
        ("busy_next", "?"),  # A hint that the next step will touch the estimator's whole state.
    ],
    align=True,
)
"""What an SoC estimator holds true after a step, in terms that all of them share."""

AGEING = np.dtype(
    [
        ("capacity_ah", "f8"),
        ("soh", "f8"),
        ("soh_low", "f8"),
        ("soh_high", "f8"),
        ("cycles", "f8"),
        ("cycles_left", "f8"),
        ("cycles_left_low", "f8"),
        ("cycles_left_high", "f8"),
        ("resistance_growth_ratio", "f8"),  # Now over when first seen, both referred to 25 C.
        ("fade_ratio", "f8"),  # The share of deliverable charge lost since first measured.
        ("counting_capacity_ah", "f8"),  # Fed back to the SoC loop; always finite.
        ("counting_capacity_sigma_ah", "f8"),
    ],
    align=True,
)
"""What the slow timescales report. NaN is unknown."""
