"""Random numbers whose whole state is one field, `seed`, so that they survive a restart."""

import math

import numpy as np

from bms_service.jit import Record, kernel


@kernel
def uniform(state: Record) -> float:
    """In (0, 1), by SplitMix64."""
    state.seed += np.uint64(0x9E3779B97F4A7C15)
    bits = state.seed
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def normals(state: Record) -> tuple[float, float]:
    """Two independent standard normals, by Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(state) - 1, 2 * uniform(state) - 1
        square = x * x + y * y
        if square < 1:
            stretch = math.sqrt(-2 * math.log(square) / square)
            return x * stretch, y * stretch
