"""The equivalent circuit: an OCV, hysteresis, a series resistor and three RC pairs.

Current is positive on discharge. Every step is exact for a current that holds over it.
"""

import math

from bms_service.cell.model import PAIRS, REFERENCE_K, ZERO_C_K
from bms_service.jit import Record, inlined, kernel

CHARGING_KNEE_C = 0.01
"""The charge rate at which half of `charging_v` appears: a few times a float current."""


@kernel
def _locate(points: int, soc: float) -> tuple[int, float]:
    """The segment of an even grid that holds this SoC, and how far along it the SoC lies."""
    position = min(soc, 1.0) * (points - 1) if soc > 0 else 0.0
    left = min(int(position), points - 2)
    return left, position - left


@kernel
def lookup(curve: Record, soc: float) -> float:
    """Interpolate one of the model's curves. It is level outside 0 to 1."""
    left, along = _locate(len(curve), soc)
    return float(curve[left] + along * (curve[left + 1] - curve[left]))


@kernel
def ocv(model: Record, soc: float) -> float:
    """The open-circuit voltage. Outside 0 to 1 it goes on at the slope of its end."""
    curve = model.ocv_v
    left, _ = _locate(len(curve), soc)
    return float(curve[left] + (soc * (len(curve) - 1) - left) * (curve[left + 1] - curve[left]))


@kernel
def ocv_slope(model: Record, soc: float, reach: float) -> float:
    """Volts per unit of SoC: the secant from `reach` below to `reach` above, inside 0 to 1."""
    middle = min(max(soc, 0.0), 1.0)
    low, high = max(middle - reach, 0.0), min(middle + reach, 1.0)
    return (ocv(model, high) - ocv(model, low)) / (high - low)


@kernel
def soc_at(model: Record, ocv_v: float) -> float:
    """Invert the OCV, inside 0 to 1."""
    curve = model.ocv_v
    low, high = 0, len(curve) - 1
    if not ocv_v > curve[low]:
        return 0.0
    if ocv_v >= curve[high]:
        return 1.0
    while high - low > 1:
        middle = (low + high) // 2
        if curve[middle] <= ocv_v:
            low = middle
        else:
            high = middle
    return float(low + (ocv_v - curve[low]) / (curve[high] - curve[low])) / (len(curve) - 1)


@kernel
def arrhenius(activation_k: float, temperature_c: float) -> float:
    """Resistance over that at 25 C: exp(Ea / R (1 / T - 1 / T25))."""
    kelvin = min(max(temperature_c, -60.0), 120.0) + ZERO_C_K
    return math.exp(activation_k * (1 / kelvin - 1 / REFERENCE_K))


@inlined
def temperature_weights(model: Record, temperature_c: float) -> tuple[int, int, float, float]:
    """The two rows of the resistance table around a temperature, and what each is multiplied by."""
    knots = model.temperature_c
    cold = 0
    while cold + 1 < model.temperatures and knots[cold + 1] <= temperature_c:
        cold += 1
    warm, warmth = cold, 0.0
    if cold + 1 < model.temperatures and temperature_c > knots[cold]:
        warm, warmth = cold + 1, (temperature_c - knots[cold]) / (knots[cold + 1] - knots[cold])
    factor = arrhenius(model.activation_k, temperature_c)
    return cold, warm, factor * (1 - warmth), factor * warmth


@inlined
def weighted_resistances(
    model: Record, soc: float, weights: tuple[int, int, float, float]
) -> tuple[float, float, float, float]:
    """`resistances`, for a caller that needs them at several SoCs and one temperature."""
    cold, warm, of_cold, of_warm = weights
    table = model.resistance_ohm
    left, along = _locate(table.shape[1], soc)

    def resistor(k: int) -> float:
        at_cold = (1 - along) * table[cold, left, k] + along * table[cold, left + 1, k]
        at_warm = (1 - along) * table[warm, left, k] + along * table[warm, left + 1, k]
        return float(of_cold * at_cold + of_warm * at_warm)

    return resistor(0), resistor(1), resistor(2), resistor(3)


@kernel
def resistances(
    model: Record, soc: float, temperature_c: float
) -> tuple[float, float, float, float]:
    """The series resistance and that of each RC pair, in ohms."""
    return weighted_resistances(model, soc, temperature_weights(model, temperature_c))


@inlined
def decay(model: Record, pair: int, dt_s: float) -> float:
    """exp(-dt / tau), kept from the last call: most steps of most cells are equally long."""
    if dt_s != model.memo_dt_s:
        model.memo_dt_s = dt_s
        for k in range(PAIRS):
            model.memo_decay[k] = math.exp(-dt_s / model.tau_s[k])
    return float(model.memo_decay[pair])


@kernel
def relax(value: float, target: float, dt_s: float, tau_s: float) -> float:
    """Step a first-order lag exactly: x <- target + (x - target) exp(-dt / tau)."""
    return target + (value - target) * math.exp(-dt_s / tau_s)


@inlined
def relax_pair(model: Record, pair: int, value: float, target: float, dt_s: float) -> float:
    """The same, for one of the circuit's RC pairs."""
    return target + (value - target) * decay(model, pair, dt_s)


@kernel
def step_hysteresis(model: Record, hysteresis: float, soc_change: float) -> float:
    """Follow the net charge, between -1 and +1, so that a brief reversal leaves no trace."""
    return float(min(max(hysteresis + soc_change / model.hysteresis_span, -1.0), 1.0))


@kernel
def charging_rise(model: Record, soc: float, current_a: float) -> float:
    """The polarisation of charging, which saturates: charging_v c / (c + knee) at a rate of c."""
    if current_a >= 0:
        return 0.0
    share = current_a / (current_a - CHARGING_KNEE_C * model.capacity_ah)
    return float(lookup(model.charging_v, soc) * share)


@kernel
def circuit_voltage(ocv_v: float, hysteresis_v: float, rise_v: float, drop_v: float) -> float:
    """The voltage equation. The drop is R0 i + R1 i1 + R2 i2 + R3 i3."""
    return ocv_v + hysteresis_v + rise_v - drop_v


@kernel
def terminal_voltage(model: Record, cell: Record, current_a: float, temperature_c: float) -> float:
    """Of `cell`: any record with soc, rc_current_a, hysteresis and resistance_scale."""
    r0, r1, r2, r3 = resistances(model, cell.soc, temperature_c)
    through = cell.rc_current_a
    drop_v = r0 * current_a + r1 * through[0] + r2 * through[1] + r3 * through[2]
    branch_v = lookup(model.hysteresis_v, cell.soc) * cell.hysteresis
    rise_v = charging_rise(model, cell.soc, through[1])
    return circuit_voltage(ocv(model, cell.soc), branch_v, rise_v, cell.resistance_scale * drop_v)


@kernel
def pass_current(
    model: Record, cell: Record, current_a: float, dt_s: float, capacity_ah: float
) -> None:
    """Step soc, rc_current_a and hysteresis of `cell` through a steady current."""
    soc_change = -current_a * dt_s / (3600 * capacity_ah)
    cell.soc += soc_change
    cell.hysteresis = step_hysteresis(model, cell.hysteresis, soc_change)
    for k in range(PAIRS):
        cell.rc_current_a[k] = relax_pair(model, k, cell.rc_current_a[k], current_a, dt_s)
