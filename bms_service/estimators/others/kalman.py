"""The Kalman filter's algebra for one measurement at a time."""

from typing import Annotated

from bms_service.cell.model import PAIRS
from bms_service.jit import kernel
from bms_service.records import Floats, Struct

SIZE = 1 + PAIRS


class State(Struct):
    mean: Annotated[Floats, SIZE]  # x
    covariance: Annotated[Floats, SIZE, SIZE]  # P
    sensitivity: Annotated[Floats, SIZE]  # H: the measurement's derivative by each state.
    cross: Annotated[Floats, SIZE]  # P H'


@kernel
def restart(state: State, index: int, mean: float, sigma: float) -> None:
    """Forget what was known of one state."""
    p = state.covariance
    for k in range(len(p)):
        p[index, k] = p[k, index] = 0.0
    state.mean[index] = mean
    p[index, index] = sigma**2


@kernel
def fade(state: State, index: int, keep: float, sigma: float) -> None:
    """Step P for a state that keeps a share of itself, and whose spread settles at sigma."""
    p = state.covariance
    for k in range(len(p)):
        p[index, k] *= keep
        p[k, index] *= keep
    p[index, index] += (1 - keep**2) * sigma**2


@kernel
def project(state: State) -> float:
    """Work out P H', and return the variance of the prediction, H P H'."""
    p, h = state.covariance, state.sensitivity
    variance = 0.0
    for i in range(len(p)):
        total = 0.0
        for k in range(len(p)):
            total += p[i, k] * h[k]
        state.cross[i] = total
        variance += h[i] * total
    return variance


@kernel
def correct(state: State, innovation: float, variance: float) -> None:
    """After `project`, with S the innovation's variance: x += P H' e / S, P -= P H' H P / S."""
    p, cross = state.covariance, state.cross
    weight = 1 / variance
    for i in range(len(p)):
        gain = cross[i] * weight
        state.mean[i] += gain * innovation
        for k in range(i, len(p)):
            p[i, k] = p[k, i] = p[i, k] - gain * cross[k]
