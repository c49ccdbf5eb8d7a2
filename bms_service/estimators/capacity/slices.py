"""Read SoC from the voltage of one slice. No counted charge enters, so no capacity does."""

import math

import numpy as np

from bms_service.cell.circuit import lookup, ocv, resistances, soc_at
from bms_service.jit import Record, kernel

BISECTIONS = 8
DROP_DOUBT = (
    0.1,
    0.3,
)  # Of the drop, at least: on discharge, and on charge, which fits seldom see.
MEASURED_DOUBT = 0.4  # What measuring their scale leaves of the doubt in the resistances.
HYSTERESIS_DOUBT = 0.5
MIN_SOC_SIGMA = 0.01  # Where the curve is steep, its position along SoC is still in doubt.
MAX_SOC_SIGMA = 0.2  # A slice less sure than this is skipped...
MIN_SLOPE = 0.17  # ...as is one on a plateau like LFP's. In working ranges per unit of SoC.

SLICE = np.dtype(
    [
        ("moved", "f8"),  # Net charge out.
        ("count", "f8"),  # This and the next four are means over the slice.
        ("voltage_v", "f8"),
        ("rate", "f8"),
        ("slow_rate", "f8"),  # Through the slowest RC pair.
        ("temperature_c", "f8"),
        ("hysteresis", "f8"),  # The SoC filter's.
        ("soc", "f8"),
        ("soc_sigma", "f8"),
    ],
    align=True,
)


@kernel
def read(piece: Record, meter: Record, model: Record, scale: Record) -> None:
    """Fill `piece` from the meter's sums: SoC = OCV^-1(v + drop - hysteresis)."""
    sums = meter.sums
    piece.moved = meter.count - meter.opened_at
    piece.count = sums.count / sums.hours
    piece.voltage_v = sums.voltage_v / sums.hours
    piece.rate = sums.rate / sums.hours
    piece.slow_rate = sums.rc_rate[2] / sums.hours
    piece.temperature_c = sums.temperature_c / sums.hours

    # The drop depends on the SoC that it helps to find, so bisect.
    soc, reach = 0.5, 0.25
    drop_v = hysteresis_v = rest_v = 0.0
    for _ in range(BISECTIONS):
        r0, r1, r2, r3 = resistances(model, soc, piece.temperature_c)
        drop = r0 * sums.rate + r1 * sums.rc_rate[0] + r2 * sums.rc_rate[1] + r3 * sums.rc_rate[2]
        drop_v = scale.value * drop * model.capacity_ah / sums.hours
        hysteresis_v = lookup(model.hysteresis_v, soc)
        rest_v = piece.voltage_v + drop_v - hysteresis_v * piece.hysteresis
        soc += reach if ocv(model, soc) < rest_v else -reach
        reach /= 2
    piece.soc = soc_at(model, rest_v)

    drop_doubt = max(
        DROP_DOUBT[int(piece.rate < 0)],
        model.resistance_sigma * (MEASURED_DOUBT if scale.known else 1.0),
    )
    sigma_v = math.sqrt(
        lookup(model.ocv_sigma_v, piece.soc) ** 2
        + (drop_doubt * drop_v) ** 2
        + (HYSTERESIS_DOUBT * hysteresis_v) ** 2
    )
    # The wider side, so that the edge of a plateau counts as flat.
    reach = max(
        soc_at(model, rest_v + 2 * sigma_v) - piece.soc,
        piece.soc - soc_at(model, rest_v - 2 * sigma_v),
    )
    on_curve = ocv(model, 0.0) - sigma_v < rest_v < ocv(model, 1.0) + sigma_v
    steep = 2 * sigma_v > MIN_SLOPE * (model.full_v - model.empty_v) * reach
    piece.soc_sigma = math.hypot(reach / 2, MIN_SOC_SIGMA) if on_curve and steep else 1.0
