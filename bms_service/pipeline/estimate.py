"""Take one accepted sample through a cell's estimators."""

import math

from bms_service.estimators.health import readings
from bms_service.estimators.joint_ekf import gaps, gauge, memory, reserve, starts
from bms_service.estimators.joint_ekf.state import Priors, Slow
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.load import expected_current_a
from bms_service.pipeline.packs.shared_sensor import follow_string
from bms_service.pipeline.report import Table
from bms_service.pipeline.state.cell_state import Cell

GAP_C = 0.1
"""What may have flowed in a gap between a stored SoC and the next sample."""


@inlined
def run_gauge(
    cells: Table,
    number: int,
    slow: Slow,
    priors: Priors,
    model: Record,
    last_a: float,
    misled: bool,
) -> None:
    """`misled` says that a fault has come to light which the estimators have believed."""
    cell = cells[number]
    step = cell.step
    if step.frozen and cell.gauge.started:
        unknown = 2 * gaps.usual_rate(cell.gauge.counter, priors.cell) * step.dt_s / 3600
        cell.belief.soc_low = max(cell.belief.soc_low - unknown, 0.0)
        cell.belief.soc_high = min(cell.belief.soc_high + unknown, 1.0)
        return
    if misled or cell.restarting:
        _restart(cell, slow, priors, model, misled)
    elif gauge.count(cell.gauge, priors.cell.tuning, model, step):
        follow_string(cells, number, slow, priors, model, last_a)
        gauge.settle(cell.gauge, slow, priors, model, step, cell.ageing)
        if priors.reserve_v > 0:
            mean_c = expected_current_a(cell.load, model.capacity_ah) / model.capacity_ah
            peak_c = cell.load.peak_a / model.capacity_ah
            reserve.follow(cell.gauge, slow, priors, model, step, mean_c, peak_c)
    gauge.publish(cell.gauge, model, step.time_s, cell.belief)


@kernel
def _restart(cell: Cell, slow: Slow, priors: Priors, model: Record, misled: bool) -> None:
    """Start from the cell's guess of its SoC before this sample, or else from the voltage."""
    step, counter = cell.step, cell.gauge.counter
    cell.restarting = True
    if cell.guard.clock.count > 1:
        cell.guess -= step.mean_current_a * step.dt_s / (3600 * step.capacity_ah)
        cell.guess_sigma = math.hypot(
            cell.guess_sigma, min(GAP_C * step.gap * step.dt_s / 3600, 0.3)
        )
    if misled and cell.gauge.started:
        if cell.gauge.curve_learned:
            memory.remember(slow.mixture.memory, cell.gauge, slow, priors, model, cell.ageing)
        slow.mixture.memory.offset_sigma_a, cell.guess = 0.0, math.nan
        counter.rest.weighed, slow.health.delivered = True, 0.0
    if misled or not cell.gauge.started:
        gauge.start(cell.gauge, slow, priors, model, step, cell.guess, cell.guess_sigma)
    elif not math.isnan(cell.guess):  # A user has set the SoC, and all else stands.
        uncounted = counter.bin.charge * cell.gauge.per_capacity
        starts.place(slow.mixture, cell.guess + uncounted, cell.guess_sigma)
        cell.gauge.easing_soc = 0.0
        if step.gap:  # Charge may have moved unseen, so no count may run across it.
            readings.restart_count(slow.health, False, 0.0)
            slow.health.discharging, slow.mixture.past.offset_held = (
                False,
                priors.cell.tuning.held_charge,
            )
        gauge.refresh(cell.gauge, slow, priors, model)
