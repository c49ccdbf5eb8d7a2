"""A cell's voltage under a steady load, tabulated so that its integral takes a few look-ups.

The OCV and the resistances are piecewise linear in SoC, and a resistance at any temperature is a
weighted sum of two rows. So the running integrals of the rows give the energy exactly.
"""

from typing import Annotated

import numpy as np

from bms_service.cell.circuit import ocv
from bms_service.cell.model import MODEL, PAIRS
from bms_service.jit import Record, inlined
from bms_service.records import Floats, Struct

PULSE_S = 10.0

(_OCV_POINTS,) = MODEL["ocv_v"].shape
_TEMPERATURES, _KNOTS, _ = MODEL["resistance_ohm"].shape
_POINTS_PER_KNOT = (_OCV_POINTS - 1) // (_KNOTS - 1)

Weights = tuple[int, int, float, float]
"""As `circuit.temperature_weights` gives them."""


class DischargeCurve(Struct):
    """The tables follow from the model, and have its grids. Integrals are over SoC, from 0."""

    pulse_share: Annotated[Floats, PAIRS]
    """How far each RC pair settles in `PULSE_S`."""
    ocv_integral_v: Annotated[Floats, _OCV_POINTS]
    steady_ohm: Annotated[Floats, _TEMPERATURES, _KNOTS]
    """All the resistors in series."""
    steady_integral_ohm: Annotated[Floats, _TEMPERATURES, _KNOTS]
    peak_ohm: Annotated[Floats, _TEMPERATURES, _KNOTS]
    """Those that a short peak meets: the series resistor and the fastest pair's."""


def build_discharge_curve(model: Record) -> Record:
    def integral(values: Floats) -> Floats:
        areas = (values[..., 1:] + values[..., :-1]) / (2 * (values.shape[-1] - 1))
        return np.insert(np.cumsum(areas, axis=-1), 0, 0.0, axis=-1)

    curve, ohms = np.zeros(1, DischargeCurve.dtype)[0], model["resistance_ohm"].astype(float)
    curve["pulse_share"] = -np.expm1(-PULSE_S / model["tau_s"])
    curve["ocv_integral_v"] = integral(model["ocv_v"].astype(float))
    curve["steady_ohm"] = ohms.sum(axis=-1)
    curve["steady_integral_ohm"] = integral(curve["steady_ohm"])
    curve["peak_ohm"] = ohms[..., :2].sum(axis=-1)
    return curve


@inlined
def _segment(points: int, soc: float) -> tuple[int, float]:
    left = max(min(int(soc * (points - 1)), points - 2), 0)
    return left, soc * (points - 1) - left


@inlined
def _at_knot(table: Floats, weights: Weights, knot: int) -> float:
    cold, warm, of_cold, of_warm = weights
    return float(of_cold * table[cold, knot] + of_warm * table[warm, knot])


@inlined
def _ohm(table: Floats, weights: Weights, soc: float) -> float:
    knot, along = _segment(_KNOTS, soc)
    return (1 - along) * _at_knot(table, weights, knot) + along * _at_knot(table, weights, knot + 1)


@inlined
def steady_ohm(curve: DischargeCurve, weights: Weights, soc: float) -> float:
    return _ohm(curve.steady_ohm, weights, soc)


@inlined
def voltage_integral(
    model: Record, curve: DischargeCurve, weights: Weights, current_a: float, soc: float
) -> float:
    """The integral of the voltage at a steady current, from SoC 0 to `soc`: Wh for each Ah."""
    point, along = _segment(_OCV_POINTS, soc)
    mean_v = 0.5 * (model.ocv_v[point] + ocv(model, soc))
    open_v = curve.ocv_integral_v[point] + mean_v * along * (1 / (_OCV_POINTS - 1))
    knot, along = _segment(_KNOTS, soc)
    mean_ohm = 0.5 * (_at_knot(curve.steady_ohm, weights, knot) + steady_ohm(curve, weights, soc))
    ohm = _at_knot(curve.steady_integral_ohm, weights, knot) + mean_ohm * along * (1 / (_KNOTS - 1))
    return float(open_v - current_a * ohm)


@inlined
def cut_off_soc(
    model: Record,
    curve: DischargeCurve,
    weights: Weights,
    mean_a: float,
    peak_a: float,
    soc: float,
) -> float:
    """The highest SoC, up to `soc`, at which the load's peaks reach the cut-off; or else 0."""
    surge_a = max(peak_a - mean_a, 0.0)

    def needed_v(knot: int) -> float:
        drop_v = mean_a * _at_knot(curve.steady_ohm, weights, knot)
        return float(model.empty_v + drop_v + surge_a * _at_knot(curve.peak_ohm, weights, knot))

    knot, along = _segment(_KNOTS, soc)
    low_v, high_v = needed_v(knot), needed_v(knot + 1)
    margin_v = ocv(model, soc) - (low_v + along * (high_v - low_v))
    if margin_v <= 0:
        return soc
    # First by the resistances' knots, and then by the finer points of the OCV.
    while model.ocv_v[knot * _POINTS_PER_KNOT] > low_v:
        if knot == 0:
            return 0.0
        along, margin_v = 1.0, model.ocv_v[knot * _POINTS_PER_KNOT] - low_v
        knot -= 1
        low_v, high_v = needed_v(knot), low_v
    for point in range(min(int(along * _POINTS_PER_KNOT), _POINTS_PER_KNOT - 1), -1, -1):
        next_along = point * (1 / _POINTS_PER_KNOT)
        next_v = model.ocv_v[knot * _POINTS_PER_KNOT + point] - low_v
        next_v -= next_along * (high_v - low_v)
        if next_v <= 0:
            along += (next_along - along) * margin_v / (margin_v - next_v)
            break
        along, margin_v = next_along, next_v
    return float((knot + along) * (1 / (_KNOTS - 1)))
