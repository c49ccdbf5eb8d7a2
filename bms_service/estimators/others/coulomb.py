"""Coulomb counting, set right at each full charge. The baseline: it never corrects by voltage."""

from bms_service.cell.circuit import pass_current, terminal_voltage
from bms_service.estimators import full_charge
from bms_service.estimators.others.belief import (
    UNKNOWN_SIGMA,
    clear,
    first_guess,
    gap_sigma,
    report,
)
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct

OFFSET_C = 0.02
"""The offset of a cheap current sensor, which this estimator cannot learn."""


class State(Struct):
    drift_sigma: float  # From the start, the offset and gaps, added as if they agreed.
    counted: float  # Net SoC since the last fix, which a wrong capacity scales.


STATE = State.dtype


@kernel
def start(
    state: State, belief: Belief, model: Record, step: Step, soc_guess: float, guess_sigma: float
) -> None:
    soc, state.drift_sigma = first_guess(model, step, soc_guess, guess_sigma)
    state.counted = 0.0
    clear(belief)
    report(belief, soc, state.drift_sigma)


@kernel
def advance(state: State, belief: Belief, model: Record, step: Step) -> None:
    before = belief.soc
    pass_current(model, belief, step.mean_current_a, step.dt_s, step.capacity_ah)
    state.counted += belief.soc - before
    miscount_c = OFFSET_C + step.current_sigma_a / step.capacity_ah
    state.drift_sigma += miscount_c * step.dt_s / 3600 + gap_sigma(step)

    if step.full:
        belief.soc, state.drift_sigma, state.counted = model.full_soc, full_charge.SIGMA, 0.0
    sigma = state.drift_sigma + abs(state.counted) * step.capacity_sigma_ah / step.capacity_ah
    report(belief, belief.soc, min(sigma, 2 * UNKNOWN_SIGMA))
    predicted_v = terminal_voltage(model, belief, step.current_a, step.temperature_c)
    belief.innovation_v = step.voltage_v - predicted_v
