"""Recognise a full charge: the charge voltage, held for a while with the current tapered off."""

import numpy as np

from bms_service.jit import Record, inlined, kernel

MARGIN = 0.015
"""How far below the charge voltage counts as at it, as a share of the working range."""
RELEASE = 1.5
"""A full cell stays so until it is this many margins down, so that flicker is one charge."""
DRAWN_SOC, DRAWN_MARGIN = 0.005, 0.4
"""Once this much seems drawn the margin shrinks: only a charger can show that to be an offset."""
SMOOTHING_S = 30.0
HOLD_S = 60.0
FLOAT_S = 6 * 3600.0
"""Lead-acid that is held at its float voltage for this long is full too, and stays so there."""
SIGMA = 0.01
"""The doubt in the SoC of a cell that is recognised as full."""

STATE = np.dtype(
    [
        ("current_a", "f8"),  # Smoothed.
        ("held_s", "f8"),
        ("floated_s", "f8"),
        ("drawn_soc", "f8"),
        ("full", "?"),
    ],
    align=True,
)


@kernel
def forget(state: Record, step: Record) -> None:
    """Start again from this sample."""
    state.current_a = step.current_a
    state.held_s = state.floated_s = state.drawn_soc = 0.0
    state.full = False


@inlined
def recognise(state: Record, belief: Record, model: Record, step: Record) -> bool:
    """Set `belief.full`. True on the one step at which the cell becomes full."""
    margin_v = MARGIN * (model.full_v - model.empty_v)
    below_v = model.charged_v - step.voltage_v
    floating = step.voltage_v >= model.float_v
    was_full = state.full
    if (below_v > RELEASE * margin_v and not floating) or (step.gap and not was_full):
        forget(state, step)
    else:
        share = step.dt_s / (step.dt_s + SMOOTHING_S)
        state.current_a += share * (step.current_a - state.current_a)
        # The learned offset may itself be wrong, so either reading of the current will do.
        least_a = min(abs(state.current_a), abs(state.current_a - belief.offset_a))
        tapered = least_a <= model.taper_c * model.capacity_ah and not step.suspect

        drawn_ah = (step.current_a - belief.offset_a) * step.dt_s / 3600
        drawn_soc = state.drawn_soc + drawn_ah / model.capacity_ah
        state.drawn_soc = min(max(drawn_soc, 0.0), 2 * DRAWN_SOC)
        if state.drawn_soc > DRAWN_SOC:
            margin_v *= DRAWN_MARGIN
        state.held_s = state.held_s + step.dt_s if tapered and below_v <= margin_v else 0.0
        state.floated_s = state.floated_s + step.dt_s if tapered and floating else 0.0
        if was_full:
            state.full = floating or below_v <= RELEASE * margin_v
        else:
            state.full = state.held_s >= HOLD_S or state.floated_s >= FLOAT_S
    belief.full = state.full
    return bool(state.full and not was_full)
