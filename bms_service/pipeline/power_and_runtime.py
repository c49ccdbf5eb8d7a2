"""What is left in a cell at its recent load: energy, time and power."""

import math

import numpy as np

from bms_service.cell.circuit import lookup, ocv, resistances
from bms_service.jit import Record, kernel

LOAD_MEMORY_S = 300.0  # Long enough to average a duty cycle, short enough to follow a new load.
PEAK_MEMORY_S = 600.0  # The peaks, not the mean, reach the cut-off first.
IDLE_C = 0.002  # Below this the sign of the current is noise, and no time is given.
TAPER_END_C = 0.03  # Chargers stop between C/50 and C/20.
PULSE_S = 10.0
SLICES = 16  # Of the way to empty or full.

LOAD = np.dtype([("mean_a", "f8"), ("peak_a", "f8"), ("weight_s", "f8")], align=True)


@kernel
def follow_load(load: Record, step: Record, offset_a: float) -> None:
    """Keep the recent mean and peak of the current."""
    if step.gap or step.dt_s == 0:
        load.mean_a = load.peak_a = step.current_a - offset_a
        load.weight_s = 0.0
        return
    load.weight_s = min(load.weight_s, LOAD_MEMORY_S) + step.dt_s
    load.mean_a += (step.mean_current_a - offset_a - load.mean_a) * step.dt_s / load.weight_s
    fade = min(step.dt_s * (1 / PEAK_MEMORY_S), 1.0)
    load.peak_a = max(load.peak_a + fade * (load.mean_a - load.peak_a), step.current_a - offset_a)


@kernel
def look_ahead(cell: Record, model: Record, limits: Record, estimate: Record) -> None:
    """Fill in the estimate's energy, times and power limits."""
    cells = 1 / limits.per_cell
    mean_a, idle_a = cell.load.mean_a, IDLE_C * limits.capacity_ah
    charge_ah, energy_wh = _until_empty(cell, model)
    estimate.energy_wh = cells * energy_wh
    if mean_a > idle_a:
        estimate.time_to_empty_s = 3600 * charge_ah / mean_a
    elif mean_a < -idle_a:
        estimate.time_to_full_s = _until_full_s(cell, model)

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
def _until_empty(cell: Record, model: Record) -> tuple[float, float]:
    """Charge (Ah) and energy (Wh) until the load's peaks pull the voltage to the cut-off."""
    belief = cell.belief
    mean_a = belief.resistance_scale * max(cell.load.mean_a, 0.0)
    peak_a = belief.resistance_scale * max(cell.load.peak_a, 0.0)
    slice_ah = cell.step.capacity_ah * belief.soc / SLICES
    charge_ah = energy_wh = last_v = last_margin_v = 0.0
    for index in range(SLICES + 1):
        soc = belief.soc * (1 - index / SLICES)
        r0, r1, r2, r3 = resistances(model, soc, cell.step.temperature_c)
        mean_v = ocv(model, soc) - mean_a * (r0 + r1 + r2 + r3)
        margin_v = mean_v - max(peak_a - mean_a, 0.0) * (r0 + r1) - model.empty_v
        if index > 0:
            share = 1.0 if margin_v > 0 else last_margin_v / (last_margin_v - margin_v)
            charge_ah += share * slice_ah
            energy_wh += share * slice_ah * (last_v + 0.5 * share * (mean_v - last_v))
        if margin_v <= 0:
            break
        last_v, last_margin_v = mean_v, margin_v
    return charge_ah, energy_wh


@kernel
def _until_full_s(cell: Record, model: Record) -> float:
    """At the present charging current, then tapering at the charge voltage."""
    belief = cell.belief
    charging_a = -cell.load.mean_a
    end_a = min(TAPER_END_C * model.capacity_ah, charging_a)
    room, hours = max(model.full_soc - belief.soc, 0.0), 0.0
    for index in range(SLICES):
        # The slices narrow towards full, where the taper is.
        middle = (index + 0.5) / SLICES
        soc, width = model.full_soc - room * middle**2, 2 * room * middle / SLICES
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
