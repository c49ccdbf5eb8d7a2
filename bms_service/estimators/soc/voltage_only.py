"""SoC from voltage alone, for a cell whose capacity is unknown. Charge cannot be counted."""

import math

import numpy as np

from bms_service.cell.circuit import ocv, relax
from bms_service.estimators.soc import full_charge
from bms_service.estimators.soc.belief import clear, report, soc_from_voltage
from bms_service.jit import Record, kernel

STATE = np.dtype(
    [("rest_v", "f8"), ("load_a", "f8"), ("full_charge", full_charge.STATE)], align=True
)


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    state.rest_v = step.voltage_v if math.isnan(soc_guess) else ocv(model, soc_guess)
    clear(belief)
    full_charge.forget(state.full_charge, step)
    soc, sigma = soc_from_voltage(model, state.rest_v, 0.05)
    report(belief, soc, sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    state.rest_v = relax(state.rest_v, step.voltage_v, step.dt_s, 60.0)
    full_charge.recognise(state.full_charge, belief, model, step)
    soc, sigma = soc_from_voltage(model, state.rest_v, 0.05)
    report(belief, soc, sigma)
