"""Where a cell may be at its first sample: Bayes' rule on a grid, which no bend misleads."""

import math

from bms_service.cell.circuit import charging_rise, circuit_voltage, lookup, ocv, resistances
from bms_service.estimators.joint_ekf.curve import student
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel

POINTS = 200
RELAXING_C, SLOW_SHARE = 0.2, 0.6
"""A cell may still be relaxing from about this load, and from this share of its present one..."""
HEADROOM = 0.15
"""...unless it is nearer to full than this, and so cannot have worked for long."""


@kernel
def worked_share(soc: float) -> float:
    """From 0 for a cell that has only just been charged, to 1 for one that may have worked."""
    return min(max((1 - soc) / HEADROOM, 0.0), 1.0)


@kernel
def locate(model: Record, step: Step) -> tuple[float, float]:
    """SoC and its sigma. It is near the mode, to which a filter would soon move anyway."""
    total, first, second, current_a = 1e-300, 0.0, 0.0, step.current_a
    sharp_total, sharp_first = 1e-300, 0.0
    for point in range(POINTS):
        soc = (point + 0.5) / POINTS
        # Near empty the tables are too steep to place a guess by.
        r0, r1, r2, r3 = resistances(model, max(soc, 0.3), step.temperature_c)
        worked, rise_v = worked_share(soc), charging_rise(model, soc, current_a)
        drop_v = (r0 + r1 + SLOW_SHARE * worked * (r2 + r3)) * current_a
        unseen_a = worked * math.hypot(RELAXING_C * model.capacity_ah, current_a / 2)
        low_v, high_v = ocv(model, soc - 0.5 / POINTS), ocv(model, soc + 0.5 / POINTS)
        variance = (model.resistance_sigma * drop_v) ** 2 + ((r1 + r2 + r3) * unseen_a) ** 2
        variance += rise_v**2 + (r0 * step.current_sigma_a) ** 2 + (high_v - low_v) ** 2 + 1e-6
        for curve in model.ocv_sigma_v, model.hysteresis_v, model.residual_v:
            variance += lookup(curve, soc) ** 2
        predicted_v = circuit_voltage((low_v + high_v) / 2, 0.0, rise_v, drop_v)
        weight = student(step.voltage_v - predicted_v, variance)
        total, first, second = total + weight, first + weight * soc, second + weight * soc**2
        sharp_total, sharp_first = sharp_total + weight**3, sharp_first + weight**3 * soc
    mean = first / total
    return sharp_first / sharp_total, math.sqrt(max(second / total - mean**2, 0.0) + POINTS**-2.0)
