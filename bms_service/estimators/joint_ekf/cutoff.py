"""Recognise the end of a discharge, even if no sample lands on the cut-off.

A BMS opens between two samples, and the voltage springs back. So a load that stops in the knee
also counts, if the fall of the voltage was about to reach the cut-off.
"""

from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined
from bms_service.records import Struct

KNEE = 0.45
"""The cut-off is watched for in this lowest share of the working range of voltage."""
SLOPE_CHARGE = 0.004
"""The voltage's slope is taken over at least this much charge, so that noise does not set it."""
REACH = 0.03
"""A load that stops with less than this left above the cut-off has ended the discharge."""
STEADY = 0.8
"""Two currents within this ratio are one load."""


class Cutoff(Struct):
    emptied: bool  # And not yet charged again.
    rate: float  # The previous sample.
    voltage_v: float
    mark_v: float  # Where the slope is being measured from, and the charge since.
    mark_charge: float
    slope_v: float  # The fall per unit of charge; 0 until it is known for this load.
    # Set at the cut-off:
    load: float
    beyond: float  # From the count at this sample to the cut-off...
    sigma: float  # ...give or take this.


@inlined
def reached(state: Cutoff, model: Record, step: Step, rate: float) -> bool:
    """Take a sample, with its current in C. True if the cell has just been emptied."""
    last_v, last_rate = state.voltage_v, state.rate
    state.voltage_v, state.rate = step.voltage_v, rate
    knee_v = model.empty_v + KNEE * (model.full_v - model.empty_v)
    if state.emptied or min(last_v, step.voltage_v) > knee_v:
        state.mark_v = state.slope_v = 0.0
        return False

    charge = 0.0 if step.gap else step.mean_current_a * step.dt_s / (3600 * model.capacity_ah)
    steady = STEADY * last_rate < rate < last_rate / STEADY and not step.gap
    if step.voltage_v <= model.empty_v and rate > 0 and not step.gap:
        past = (model.empty_v - step.voltage_v) / max(last_v - step.voltage_v, 1e-6)
        state.load, state.beyond, state.sigma = rate, -min(past, 1.0) * charge, charge / 4
        state.emptied = True
    elif state.slope_v > 0 and (step.gap or rate < last_rate / 4):
        # The knee only steepens, so a straight line overstates what was left.
        left = (last_v - model.empty_v) / state.slope_v
        state.load, state.beyond, state.sigma = last_rate, left / 2 - charge, left / 4
        state.emptied = left < REACH

    state.mark_charge += charge
    if not steady or state.mark_v == 0:
        state.mark_v, state.mark_charge, state.slope_v = step.voltage_v, 0.0, 0.0
    elif state.mark_charge >= SLOPE_CHARGE:
        state.slope_v = (state.mark_v - step.voltage_v) / state.mark_charge
        state.mark_v, state.mark_charge = step.voltage_v, 0.0
    return state.emptied
