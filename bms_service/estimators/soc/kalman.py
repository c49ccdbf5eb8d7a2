"""The Kalman filter's algebra for one measurement at a time, on a record that holds `fields`."""

from typing import Any

from bms_service.jit import Record, kernel


def fields(size: int) -> list[Any]:
    """The part of a state's dtype that these kernels work on."""
    return [
        ("mean", "f8", (size,)),  # x
        ("covariance", "f8", (size, size)),  # P
        ("sensitivity", "f8", (size,)),  # H: the measurement's derivative by each state.
        ("cross", "f8", (size,)),  # P H'
    ]


@kernel
def restart(state: Record, index: int, mean: float, sigma: float) -> None:
    """Forget what was known of one state."""
    p = state.covariance
    for k in range(len(p)):
        p[index, k] = p[k, index] = 0.0
    state.mean[index] = mean
    p[index, index] = sigma**2


@kernel
def fade(state: Record, index: int, keep: float, sigma: float) -> None:
    """Step P for a state that keeps a share of itself, and whose doubt settles at sigma."""
    p = state.covariance
    for k in range(len(p)):
        p[index, k] *= keep
        p[k, index] *= keep
    p[index, index] += (1 - keep**2) * sigma**2


@kernel
def project(state: Record) -> float:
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
def correct(state: Record, innovation: float, variance: float, held_from: int) -> None:
    """After `project`, with S the innovation's variance: x += P H' e / S, P -= P H' H P / S.

    States from `held_from` on keep their mean and doubt, as in Schmidt's filter.
    """
    p, cross = state.covariance, state.cross
    weight = 1 / variance
    for i in range(min(held_from, len(p))):
        gain = cross[i] * weight
        state.mean[i] += gain * innovation
        for k in range(i, len(p)):
            p[i, k] = p[k, i] = p[i, k] - gain * cross[k]
