"""What is left in a cell at its load: energy, time and power."""

import math

from bms_service.cell.circuit import lookup, ocv, resistances
from bms_service.jit import Record, kernel
from bms_service.pipeline.load import expected_current_a
from bms_service.pipeline.load import follow_load as follow_load

TAPER_END_C = 0.03  # Chargers stop between C/50 and C/20.
PULSE_S = 10.0
STEPS = 16  # Of the way to empty or full.


@kernel
def look_ahead(cell: Record, model: Record, limits: Record, estimate: Record) -> None:
    """Fill in the estimate's energy, times and power limits."""
    cells = 1 / limits.per_cell
    current_a = expected_current_a(cell.load, limits.capacity_ah)
    above_reserve_ah = (cell.belief.soc - limits.reserve_soc) * cell.step.capacity_ah
    charge_ah, energy_wh = until_empty(cell, model, current_a, above_reserve_ah)
    estimate.energy_wh = cells * energy_wh
    if current_a > 0:
        estimate.time_to_empty_s = 3600 * charge_ah / current_a
    elif current_a < 0:
        estimate.time_to_full_s = until_full_s(cell, model, -current_a)

    rest_v, pulse_ohm = _pulse(cell, model)
    out_a = min(max(rest_v - model.empty_v, 0.0) / pulse_ohm, limits.max_discharge_a)
    out_a = min(out_a, 0.5 * max(rest_v, 0.0) / pulse_ohm)  # Past this, power falls again.
    in_a = min(max(model.full_v - rest_v, 0.0) / pulse_ohm, limits.max_charge_a)
    temperature_c = cell.guard.probe_c
    if temperature_c < limits.min_charge_temperature_c:
        in_a = 0.0
    if temperature_c > limits.max_temperature_c or temperature_c < limits.min_temperature_c:
        out_a = in_a = 0.0
    estimate.max_discharge_w = cells * out_a * (rest_v - out_a * pulse_ohm)
    estimate.max_charge_w = cells * in_a * (rest_v + in_a * pulse_ohm)


@kernel
def until_empty(
    cell: Record, model: Record, current_a: float, most_ah: float
) -> tuple[float, float]:
    """Charge (Ah) and energy (Wh) until `most_ah`, or until the load's peaks reach the cut-off."""
    belief = cell.belief
    mean_a = belief.resistance_scale * max(current_a, 0.0)
    peak_a = belief.resistance_scale * max(cell.load.peak_a, 0.0)
    most_ah = max(most_ah, 0.0)
    charge_ah = energy_wh = last_v = last_margin_v = 0.0
    for index in range(STEPS + 1):
        # The steps narrow towards the end, where the knee is.
        drawn_ah = most_ah * (1 - (1 - index / STEPS) ** 2)
        soc, step_ah = belief.soc - drawn_ah / cell.step.capacity_ah, drawn_ah - charge_ah
        r0, r1, r2, r3 = resistances(model, soc, cell.step.temperature_c)
        mean_v = ocv(model, soc) - mean_a * (r0 + r1 + r2 + r3)
        margin_v = mean_v - max(peak_a - mean_a, 0.0) * (r0 + r1) - model.empty_v
        if index > 0:
            share = 1.0 if margin_v > 0 else last_margin_v / (last_margin_v - margin_v)
            charge_ah += share * step_ah
            energy_wh += share * step_ah * (last_v + 0.5 * share * (mean_v - last_v))
        if margin_v <= 0:
            break
        last_v, last_margin_v = mean_v, margin_v
    return charge_ah, energy_wh


@kernel
def until_full_s(cell: Record, model: Record, charging_a: float) -> float:
    """At this charging current, then tapering at the charge voltage."""
    belief = cell.belief
    end_a = min(TAPER_END_C * model.capacity_ah, charging_a)
    room, hours = max(model.full_soc - belief.soc, 0.0), 0.0
    for index in range(STEPS):
        # The steps narrow towards full, where the taper is.
        middle = (index + 0.5) / STEPS
        soc, width = model.full_soc - room * middle**2, 2 * room * middle / STEPS
        r0, r1, r2, r3 = resistances(model, soc, cell.step.temperature_c)
        headroom_v = model.full_v - ocv(model, soc) - lookup(model.hysteresis_v, soc)
        taper_a = headroom_v / (belief.resistance_scale * (r0 + r1 + r2 + r3))
        hours += width * cell.step.capacity_ah / max(min(charging_a, taper_a), end_a)
    return 3600 * hours


@kernel
def _pulse(cell: Record, model: Record) -> tuple[float, float]:
    """The voltage after 10 s without load, and the drop per ampere held for those 10 s.

    It starts from the measured voltage, so whatever the model misses now is carried along.
    """
    belief, step = cell.belief, cell.step
    ohms = resistances(model, belief.soc, step.temperature_c)
    pulse_ohm = belief.resistance_scale * ohms[0]
    rest_v = step.voltage_v + pulse_ohm * (step.current_a - belief.offset_a)
    for pair in range(3):
        ohm = belief.resistance_scale * ohms[pair + 1] * -math.expm1(-PULSE_S / model.tau_s[pair])
        pulse_ohm += ohm
        rest_v += ohm * belief.rc_current_a[pair]
    return rest_v, max(pulse_ohm, 1e-9)
