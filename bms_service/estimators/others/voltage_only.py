"""SoC from voltage alone, for a cell whose capacity is unknown, so that nothing can be counted.

The resistance is learned in ohms from steps in the current, and its drop is added back.
"""

import math

from bms_service.cell.circuit import ocv, relax, resistances
from bms_service.estimators import full_charge
from bms_service.estimators.others.belief import clear, report, soc_from_voltage
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct

SMOOTHING_S = 30.0
READ_S = 10.0
"""The curve is inverted no more often than this, since that is slow."""
STEPS_KEPT = 0.999
"""The share of the resistance's evidence that outlives each sample."""
STEP_V = 0.01
"""Steps in the current must explain this share of the working range before they are believed."""
UNKNOWN_DROP = 0.07
"""Until then, the drop under any load may be this share of the working range."""
IDLE_A = 0.02
"""Less is no load, whatever the cell's size."""
DROP_SIGMA = 0.5
"""The sigma of the drop that is added back, as a share of it."""


class State(Struct):
    last_v: float
    last_a: float
    step_aa: float  # Sums over the steps from sample to sample.
    step_va: float
    voltage_v: float  # Smoothed.
    current_a: float
    unread_s: float
    full_charge: full_charge.FullCharge


STATE = State.dtype


@kernel
def start(
    state: State, belief: Belief, model: Record, step: Step, soc_guess: float, guess_sigma: float
) -> None:
    state.last_v = state.voltage_v = step.voltage_v
    state.last_a = state.current_a = step.current_a
    state.step_aa = state.step_va = 0.0
    clear(belief)
    _read(state, belief, model, step)
    if not math.isnan(soc_guess):
        state.voltage_v = ocv(model, soc_guess)
        report(belief, soc_guess, guess_sigma)


@kernel
def advance(state: State, belief: Belief, model: Record, step: Step) -> None:
    if not (step.gap or step.suspect):
        step_a, step_v = step.current_a - state.last_a, state.last_v - step.voltage_v
        state.step_aa = STEPS_KEPT * state.step_aa + step_a**2
        state.step_va = STEPS_KEPT * state.step_va + step_a * step_v
    state.last_v, state.last_a = step.voltage_v, step.current_a
    state.voltage_v = relax(state.voltage_v, step.voltage_v, step.dt_s, SMOOTHING_S)
    state.current_a = relax(state.current_a, step.current_a, step.dt_s, SMOOTHING_S)
    for k, tau_s in enumerate(model.tau_s):
        belief.rc_current_a[k] = relax(
            belief.rc_current_a[k], step.mean_current_a, step.dt_s, tau_s
        )

    state.unread_s += step.dt_s
    charging = -step.current_a / model.capacity_ah
    lately = -belief.rc_current_a[1] / model.capacity_ah
    full_charge.recognise(state.full_charge, model, step, charging, lately, belief.soc_high)
    belief.full = state.full_charge.full
    if belief.full:
        report(belief, model.full_soc, full_charge.SIGMA)
    elif state.unread_s >= READ_S:
        _read(state, belief, model, step)


@kernel
def _read(state: State, belief: Belief, model: Record, step: Step) -> None:
    state.unread_s = 0.0
    range_v = model.full_v - model.empty_v
    through = belief.rc_current_a
    explained_v = state.step_va / math.sqrt(state.step_aa + IDLE_A**2)
    if explained_v > STEP_V * range_v and not step.suspect:
        # The steps size the circuit, and the profile gives its proportions.
        r0, r1, r2, r3 = resistances(model, 0.5, step.temperature_c)
        stepped_ohm = r0 + relax(0.0, r1, step.period_s, model.tau_s[0])
        stepped_ohm += relax(0.0, r2, step.period_s, model.tau_s[1])
        scale = state.step_va / state.step_aa / stepped_ohm
        drop_v = scale * ((r0 + r1) * state.current_a + r2 * through[1] + r3 * through[2])
        sigma_v = DROP_SIGMA * abs(drop_v)
    else:
        loaded = step.suspect or max(abs(state.current_a), abs(through[2])) > IDLE_A
        drop_v, sigma_v = 0.0, UNKNOWN_DROP * range_v * loaded
    if through[1] < -IDLE_A:
        sigma_v += model.charging_v[len(model.charging_v) // 2]
    soc, sigma = soc_from_voltage(model, state.voltage_v + drop_v, sigma_v, 0.5, math.inf)
    report(belief, soc, sigma)
