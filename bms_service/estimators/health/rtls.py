"""Recursive total least squares by the Rayleigh quotient (Kim et al. 2015).

It fits y = C x, where x is a fall in SoC and y the charge that left, and both are noisy.
"""

import math

from bms_service.jit import kernel
from bms_service.records import Struct


class Moments(Struct):
    """The weighted autocorrelation of (x, y): the paper's R, b and c."""

    xx: float
    xy: float
    yy: float


@kernel
def add(moments: Moments, x: float, y: float, weight: float) -> None:
    moments.xx += weight * x * x
    moments.xy += weight * x * y
    moments.yy += weight * y * y


@kernel
def forget(moments: Moments, factor: float) -> None:
    moments.xx *= factor
    moments.xy *= factor
    moments.yy *= factor


@kernel
def solve(moments: Moments, beta: float) -> float:
    """Minimise (R C^2 - 2 b C + c) / (C^2 + beta), where beta = var(y) / var(x).

    The paper's exact line search from the last estimate lands on the positive root of
    b C^2 + (beta R - c) C - beta b. Taking that root directly needs no division by x.
    NaN unless charge and SoC move together.
    """
    if not moments.xy > 0:
        return math.nan
    spread = moments.yy - beta * moments.xx
    root = math.sqrt(spread**2 + 4 * beta * moments.xy**2)
    if spread < 0:  # The same root, without cancellation.
        return float(2 * beta * moments.xy / (root - spread))
    return float((spread + root) / (2 * moments.xy))
