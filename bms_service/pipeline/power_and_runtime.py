"""What is left in a cell at its load: energy, time and power."""

from bms_service.cell.circuit import lookup, ocv, weighted_resistances
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.discharge_curve import Weights, cut_off_soc, steady_ohm, voltage_integral
from bms_service.pipeline.load import expected_current_a
from bms_service.pipeline.load import follow_load as follow_load
from bms_service.pipeline.state.cell_state import Cell

TAPER_END_C = 0.03  # Chargers stop between C/50 and C/20.
STEPS = 16  # Of the way to full.


@inlined
def look_ahead(cell: Cell, setup: Record, weights: Weights, estimate: Record) -> None:
    """Fill in the estimate's energy, times and power limits."""
    model, limits = setup.model, setup.limits
    cells = limits.cells_in_series
    current_a = expected_current_a(cell.load, limits.capacity_ah)
    above_reserve_ah = (cell.belief.soc - limits.reserve_soc) * cell.step.capacity_ah
    charge_ah, energy_wh = until_empty(cell, setup, weights, current_a, above_reserve_ah)
    estimate.energy_wh = cells * energy_wh
    if current_a > 0:
        estimate.time_to_empty_s = 3600 * charge_ah / current_a
    elif current_a < 0:
        estimate.time_to_full_s = until_full_s(cell, setup, weights, -current_a)

    rest_v, pulse_ohm = _pulse(cell, setup, weights)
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


@inlined
def until_empty(
    cell: Cell, setup: Record, weights: Weights, current_a: float, most_ah: float
) -> tuple[float, float]:
    """Charge (Ah) and energy (Wh) until `most_ah`, or until the load's peaks reach the cut-off."""
    model, curve = setup.model, setup.curve
    soc, capacity_ah = cell.belief.soc, cell.step.capacity_ah
    mean_a = cell.belief.resistance_scale * max(current_a, 0.0)
    peak_a = cell.belief.resistance_scale * max(cell.load.peak_a, 0.0)
    end_soc = cut_off_soc(model, curve, weights, mean_a, peak_a, soc)
    end_soc = min(max(end_soc, soc - most_ah / capacity_ah, cell.belief.reserve_soc), soc)
    held_v = voltage_integral(model, curve, weights, mean_a, soc)
    left_v = voltage_integral(model, curve, weights, mean_a, end_soc)
    return capacity_ah * (soc - end_soc), capacity_ah * (held_v - left_v)


@kernel
def until_full_s(cell: Cell, setup: Record, weights: Weights, charging_a: float) -> float:
    """At this charging current, then tapering at the charge voltage."""
    model, belief = setup.model, cell.belief
    end_a = min(TAPER_END_C * model.capacity_ah, charging_a)
    room, hours_per_ah = max(model.full_soc - belief.soc, 0.0), 0.0
    for index in range(STEPS):
        # From full downwards, in steps that are narrowest where the taper is.
        middle = (index + 0.5) / STEPS
        soc, width = model.full_soc - room * middle**2, 2 * room * middle / STEPS
        headroom_v = model.full_v - ocv(model, soc) - lookup(model.hysteresis_v, soc)
        taper_a = headroom_v / (belief.resistance_scale * steady_ohm(setup.curve, weights, soc))
        if taper_a >= charging_a:  # The taper has not begun, here or below.
            hours_per_ah += room * (1 - (index / STEPS) ** 2) / charging_a
            break
        hours_per_ah += width / max(taper_a, end_a)
    return float(3600 * hours_per_ah * cell.step.capacity_ah)


@inlined
def _pulse(cell: Cell, setup: Record, weights: Weights) -> tuple[float, float]:
    """The voltage after 10 s without load, and the drop per ampere held for those 10 s.

    It starts from the measured voltage, so whatever the model misses now is carried along.
    """
    belief, step = cell.belief, cell.step
    ohms = weighted_resistances(setup.model, belief.soc, weights)
    pulse_ohm = belief.resistance_scale * ohms[0]
    rest_v = step.voltage_v + pulse_ohm * (step.current_a - belief.offset_a)
    for pair in range(3):
        ohm = belief.resistance_scale * ohms[pair + 1] * setup.curve.pulse_share[pair]
        pulse_ohm += ohm
        rest_v += ohm * belief.rc_current_a[pair]
    return rest_v, max(pulse_ohm, 1e-9)
