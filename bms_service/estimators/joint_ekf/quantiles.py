"""The median and the 95 % interval of a sum of Gaussians."""

import math
from typing import Annotated

from bms_service.estimators.joint_ekf.prior import HYPOTHESES
from bms_service.jit import kernel
from bms_service.records import Floats, Struct


class Interval(Struct):
    low: float
    middle: float
    high: float


class Components(Struct):
    """One quantity, as each hypothesis has it."""

    size: int
    weight: Annotated[Floats, HYPOTHESES]
    mean: Annotated[Floats, HYPOTHESES]
    sigma: Annotated[Floats, HYPOTHESES]


@kernel
def add(parts: Components, weight: float, mean: float, sigma: float) -> None:
    parts.weight[parts.size], parts.mean[parts.size], parts.sigma[parts.size] = weight, mean, sigma
    parts.size += 1


@kernel
def solve(out: Interval, parts: Components) -> None:
    out.low = _quantile(parts, 0.023)
    out.middle = _quantile(parts, 0.5)
    out.high = _quantile(parts, 0.977)


@kernel
def _quantile(parts: Components, share: float) -> float:
    """By Newton's method within a bracket. A triweight kernel stands in for each Gaussian."""
    low, high, total, value = math.inf, -math.inf, 0.0, 0.0
    for k in range(parts.size):
        low = min(low, parts.mean[k] - 3 * parts.sigma[k])
        high = max(high, parts.mean[k] + 3 * parts.sigma[k])
        total += parts.weight[k]
        value += parts.weight[k] * (parts.mean[k] + (share - 0.5) * 4 * parts.sigma[k])
    value /= total
    for _ in range(20):
        below = density = 0.0
        for k in range(parts.size):
            per_reach = 1 / (3.05 * parts.sigma[k])
            u = min(max((value - parts.mean[k]) * per_reach, -1.0), 1.0)
            square = u * u
            below += parts.weight[k] * (
                0.5 + 35 / 32 * u * (1 - square * (1 - square * (0.6 - square / 7)))
            )
            density += parts.weight[k] * 35 / 32 * (1 - square) ** 3 * per_reach
        excess = below - share * total
        if abs(excess) < 2e-4 * density:
            return value - excess / density
        low, high = (low, value) if excess > 0 else (value, high)
        value -= excess / (density + 1e-12)
        if not low < value < high:
            value = (low + high) / 2
    return value
