"""Recognise a full charge, with or without a taper."""

from bms_service.cell.circuit import ocv
from bms_service.estimators.signals import Step
from bms_service.jit import Record, inlined
from bms_service.records import Struct

RELEASE = 0.996
"""A full cell stays so down to this share of the threshold, so that flicker is one charge."""
JUMP, VETO_SOC, FASTEST_C = 1.015, 0.9, 2.0
"""A cell's voltage climbs to full. One that jumps there by this factor may be the charger's, seen
across a BMS that has opened. It is not believed unless the count could have reached this SoC."""
STOP_C, EASED = 0.35, 0.7
"""A charger that stops at its voltage from less than this has filled the cell."""
FLOAT_S, TRICKLE_PACE = 6 * 3600.0, 8.0
"""Lead-acid that is held at its float voltage for this long is full too, and this much sooner if
it takes only a trickle for that voltage."""
SHORTFALL, KNEE = 0.04, 1.02
"""At the lowest voltage that counts as full, the cell may still lack this much. It lacks nothing
at this factor above."""
SIGMA = 0.01
"""Of the SoC of a full cell, for the estimators that take no account of the shortfall."""


class FullCharge(Struct):
    full: bool
    vetoed: bool
    floated_s: float
    gain: float  # The voltmeter reads high by this share.
    voltage_v: float  # The previous sample.
    charging: float
    most_charging: float  # Since the voltage came near.
    shortfall: float  # The most that a full cell may lack.
    polarisation_v: float  # At 1C, with a margin for what the circuit leaves out.


@inlined
def recognise(
    state: FullCharge, model: Record, step: Step, charging: float, lately: float, soc_high: float
) -> bool:
    """Set `state.full`, given the charging current in C, now and lately. True if it has changed."""
    voltage_v = step.voltage_v * (1 - state.gain)
    last_v, last_charging, was_full = state.voltage_v, state.charging, state.full
    state.voltage_v, state.charging = voltage_v, charging
    if max(voltage_v, last_v) < min(RELEASE * model.charged_v, model.float_v):
        state.full = state.vetoed = False
        state.floated_s = state.most_charging = 0.0
        return was_full

    rate = max(charging, lately, 0.0)
    rest_v = voltage_v - state.polarisation_v * rate
    tapered, floating = rate <= model.taper_c, voltage_v >= model.float_v
    if tapered and floating:
        overvoltage = (voltage_v - ocv(model, 1.0)) / (model.full_v - ocv(model, 1.0))
        trickling = rate < model.taper_c * overvoltage**2
        state.floated_s += step.dt_s * (TRICKLE_PACE if trickling else 1.0)
    else:
        state.floated_s = 0.0
    state.vetoed &= state.floated_s < FLOAT_S
    stopped = last_v >= model.stop_v and max(4 * charging, model.taper_c) < last_charging < STOP_C
    # A charger that was not yet easing off may have been stopped early, by a timer or a limit.
    eased = last_charging < EASED * state.most_charging
    near = last_v - state.polarisation_v * last_charging > ocv(model, 1 - SHORTFALL)
    stopped &= (eased or near) and not step.gap
    state.most_charging = max(state.most_charging, charging)
    full = (tapered and rest_v >= model.charged_v) or state.floated_s >= FLOAT_S or stopped
    if was_full:
        full = floating or voltage_v >= RELEASE * model.charged_v
    elif voltage_v > JUMP * last_v:
        state.vetoed |= full and soc_high + FASTEST_C * step.dt_s / 3600 < VETO_SOC
    state.full = full and not state.vetoed
    state.full &= was_full or step.current_sigma_a <= model.taper_c * model.capacity_ah

    top_v = min(KNEE * model.charged_v, RELEASE * model.full_v)
    state.shortfall = SHORTFALL * min(max((top_v - rest_v) / (top_v - model.charged_v), 0.0), 1.0)
    return state.full != was_full
