"""How a cell stands among its string: the same current flows through all, so they compare well."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import Record, kernel
from bms_service.pipeline.alarms.conditions import SENSOR_FAULTS, beyond, threshold
from bms_service.pipeline.state.cell_state import BANDS, Cell, Standing

REVIEW_EVERY_S = 600.0
MAX_PEERS = 16  # The next cells around the string. More add cost and no certainty.
WEAK_RATIO = 0.9  # Of a peer's capacity. Matched cells differ by a few percent.
PRESUMED_CYCLES = 0.5
LEAK_SOC = 0.05  # Lost against the peers, beyond the cell's usual lag.
LEAK_VOLTAGE = 0.006  # Of the peers': 25 mV, above the mismatch of cheap sensors.
LAG_MEMORY_S = 60 * 86400.0  # Slower drift is ageing, or left to the balancer.
MAX_LAG_SIGMA = 0.1  # No usual lag is taken while SoC is this unsure.

_WEAK_CELL = threshold("weak_cell")
_SELF_DISCHARGE = threshold("self_discharge")


@kernel
def known_capacity_ah(cell: Cell) -> float:
    """The measured capacity, or NaN without evidence."""
    return float(cell.ageing.capacity_ah)


@kernel
def presumed_capacity_ah(cell: Cell) -> float:
    """Or the one counted with, once it has worked: in LFP only the weak cell meets its knee."""
    capacity_ah = known_capacity_ah(cell)
    if math.isnan(capacity_ah) and cell.ageing.cycles >= PRESUMED_CYCLES:
        return float(cell.ageing.counting_capacity_ah)
    return capacity_ah


@kernel
def review(cells: NDArray[np.void], number: int) -> None:
    """Compare a cell with its peers, for the weak-cell and self-discharge alarms."""
    cell = cells[number]
    standing = cell.standing
    standing.due_s = cell.step.time_s + REVIEW_EVERY_S
    peers = rated = stronger = 0
    soc_sum = voltage_sum = 0.0
    sigma = cell.belief.soc_sigma
    other = cell.next_in_string
    while other != number and peers < MAX_PEERS:
        peer = cells[other]
        other = peer.next_in_string
        in_step = abs(peer.guard.clock.time_s - cell.guard.clock.time_s) < REVIEW_EVERY_S
        if peer.guard.clock.count and in_step and not peer.alarms.active & SENSOR_FAULTS:
            peers += 1
            soc_sum += peer.belief.soc
            sigma = max(sigma, peer.belief.soc_sigma)
            voltage_sum += peer.step.voltage_v
            shortfall = _shortfall(cell, peer)
            rated += not math.isnan(shortfall)
            stronger += beyond(standing.alarms, _WEAK_CELL, shortfall) != 0
    if cell.next_in_string == number:  # It has been taken out of its string.
        standing.alarms = 0
    elif peers and not cell.step.suspect:
        leak = _leak(standing, cell.belief.soc, soc_sum / peers, sigma, cell.step.time_s)
        # On a flat curve two filters can part by themselves, so the voltage must show it too.
        if voltage_sum / peers < (1 + LEAK_VOLTAGE) * cell.step.voltage_v:
            leak = min(leak, 0.0)
        if math.isnan(leak):
            leak = 0.0
        standing.alarms = beyond(standing.alarms, _SELF_DISCHARGE, leak)
        if stronger and 2 * stronger >= rated:
            standing.alarms |= _WEAK_CELL[0]


@kernel
def _shortfall(cell: Cell, peer: Record) -> float:
    """By how much the cell's capacity is short of its peer's, beyond their uncertainty."""
    sigma = max(  # One sigma is enough, since most of it is common to the string.
        cell.ageing.counting_capacity_sigma_ah / cell.ageing.counting_capacity_ah,
        peer.ageing.counting_capacity_sigma_ah / peer.ageing.counting_capacity_ah,
    )
    ratio = known_capacity_ah(cell) / presumed_capacity_ah(peer)
    return float(min(WEAK_RATIO, 1 - sigma) - ratio)


@kernel
def _leak(standing: Standing, soc: float, peers_soc: float, sigma: float, time_s: float) -> float:
    """By how much the cell's new lag behind its peers exceeds what uncertainty can explain."""
    band = min(max(int(peers_soc * BANDS), 0), BANDS - 1)
    lag = peers_soc - soc
    if standing.lag_time_s[band] == 0:
        if sigma > MAX_LAG_SIGMA or time_s == 0:
            return math.nan
        weight = 1.0
    else:
        weight = min((time_s - standing.lag_time_s[band]) / LAG_MEMORY_S, 0.5)
    standing.usual_lag[band] += weight * (lag - standing.usual_lag[band])
    standing.lag_sigma[band] += weight * (sigma - standing.lag_sigma[band])
    standing.lag_time_s[band] = time_s
    margin = max(sigma, standing.lag_sigma[band])  # One sigma, as most of it is common to all.
    return float(lag - standing.usual_lag[band] - max(LEAK_SOC, margin))
