"""Cells in series behind one current sensor have one offset, and one count.

Each cell keeps its own curve and capacity. Its depth differs from the string's by a state of its
own, so a cell that never reaches full itself is anchored whenever another does.
"""

import math

from bms_service.estimators.joint_ekf import landmarks
from bms_service.estimators.joint_ekf.gauge import KNOWN_OFFSET_C
from bms_service.estimators.joint_ekf.hypothesis import DEPTH, OFFSET
from bms_service.estimators.joint_ekf.mixture import moments
from bms_service.estimators.joint_ekf.state import Priors, Slow
from bms_service.jit import Record, kernel
from bms_service.pipeline.report import Table

MAX_PEERS = 16  # The next cells around the string. More add cost and no certainty.
JUST_FULL_S = 3600.0
LAG, LAG_SIGMA = 0.04, 0.07
"""An LFP cell that stays on its plateau while its neighbour fills is about this far behind."""


@kernel
def follow_string(
    cells: Table, number: int, slow: Slow, priors: Priors, model: Record, last_a: float
) -> None:
    """Before a bin is weighed. A peer has had either this sample or the last, at `last_a`."""
    cell, mixture = cells[number], slow.mixture
    own, total, weighted_a, full_ah = cell.gauge, 0.0, 0.0, math.nan
    other = cell.next_in_string
    for _ in range(MAX_PEERS):
        if other == number:
            break
        peer = cells[other]
        other, known, read_a = peer.next_in_string, peer.gauge.known, peer.guard.current_a
        if not (peer.gauge.started and read_a != 0 and read_a in (cell.guard.current_a, last_a)):
            continue
        if peer.stale:  # Its clock has stopped, so its last full charge would stay recent.
            continue
        weight = 1 / (known.offset_sigma * peer.rated_ah + 1e-9) ** 2
        total, weighted_a = total + weight, weighted_a + weight * known.offset * peer.rated_ah
        since_s = peer.step.time_s - peer.gauge.full_time_s
        if peer.gauge.full_time_s > 0 and since_s < JUST_FULL_S and not peer.gauge.full_charge.full:
            full_ah = (known.depth + peer.gauge.counter.bin.charge) * peer.rated_ah

    if total > 0 and own.known.offset_sigma < KNOWN_OFFSET_C:
        change = weighted_a / total / model.capacity_ah - own.known.offset
        landmarks.shift(mixture, OFFSET, change / 2)
    if full_ah == full_ah and mixture.past.counted_hours > priors.cell.tuning.closure_hours:
        depth, sigma = full_ah / model.capacity_ah - own.counter.bin.charge, 0.0
        if not mixture.anchored:
            flat = priors.cell.step_soc > 0
            depth, sigma = (depth + LAG, LAG_SIGMA) if flat else moments(mixture, DEPTH)
        landmarks.take_full(mixture, priors.cell, model, depth, sigma, True, False)
