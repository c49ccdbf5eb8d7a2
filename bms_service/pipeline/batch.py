"""The compiled path of a sample: guard, SoC, capacity and health, alarms."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import inlined, kernel
from bms_service.pipeline.alarms.conditions import conditions, debounce, shown
from bms_service.pipeline.estimate import run_gauge
from bms_service.pipeline.guard.admit import MISLEADING, admit
from bms_service.pipeline.guard.diagnosis import diagnose
from bms_service.pipeline.guard.peers import is_carried
from bms_service.pipeline.guard.verdicts import ACCEPTED
from bms_service.pipeline.limits import Limits
from bms_service.pipeline.packs.peer_checks import review
from bms_service.pipeline.packs.totals import count_energy
from bms_service.pipeline.power_and_runtime import follow_load
from bms_service.pipeline.report import Table, describe
from bms_service.pipeline.soc_dispatch import run_estimator

FULL_AGAIN_SOC = 0.95  # A new full charge is an event only after the cell has been below this.
LEAST_CHANGE = 0.01  # A smaller change of the capacity is no event.

CHANGE = np.dtype(
    [
        ("time_s", "f8"),
        ("cell", "i8"),
        ("raised", "i8"),
        ("cleared", "i8"),
        ("capacity_ah", "f8"),  # NaN unless it was updated.
        ("full", "?"),
        ("learned", "?"),
    ],
    align=True,
)
"""What one sample did that users hear of as events."""

CURSOR = np.dtype([("sample", "i8"), ("accepted", "i8"), ("changes", "i8")], align=True)
"""How far a batch has come."""


class Tables(NamedTuple):
    cells: Table
    setups: Table
    gains: Table
    priors: Table
    soc_states: Table
    """Of one estimator."""
    recent: Table
    slow: Table


class Batch(NamedTuple):
    samples: Table
    verdicts: NDArray[np.int8]
    accepted: NDArray[np.bool_]
    estimates: Table
    """Blank rows to fill, or none if they are not wanted."""
    outlook: bool
    changes: Table
    cursor: Table


@kernel
def step_batch(tables: Tables, batch: Batch, first: int, accepted: int, cells: int) -> None:
    """Go on from sample `first`, until the end or until Python is needed.

    That is at a cell with another estimator, or at a full list of changes.
    Samples are always taken in order, so how they are batched never matters.
    """
    cursor = batch.cursor[0]
    cursor.accepted, cursor.changes = accepted, 0
    if first == 0:
        for sample in batch.samples:
            if not 0 <= sample.cell < cells:
                raise IndexError("a sample names a cell that is not in the roster")
    for index in range(first, len(batch.samples)):
        sample = batch.samples[index]
        cell = tables.cells[sample.cell]
        if cell.estimator != tables.cells[batch.samples[first].cell].estimator:
            return
        setup = tables.setups[cell.setup_row]
        alarms, faults, last_a = shown(cell), cell.guard.faults, cell.guard.current_a
        had_learned = cell.gauge.curve_learned
        carried = cell.guard.impossible > 0 and is_carried(tables.cells, sample.cell)
        recent = tables.recent[sample.cell]
        verdict = admit(cell.guard, recent, setup.limits, sample, cell.step, carried)
        batch.verdicts[index] = verdict
        batch.accepted[index] = verdict == ACCEPTED
        cursor.sample = index + 1
        resized = full = False
        if cell.guard.clock.count == 0:  # Its samples arrive, even if none is possible.
            cell.stale = False
        if verdict == ACCEPTED:
            diagnose(tables.cells, sample.cell, setup, sample)
            step, slow, priors = cell.step, tables.slow[sample.cell], tables.priors[setup.prior_row]
            cell.stale = False
            step.capacity_ah = cell.ageing.counting_capacity_ah
            step.capacity_sigma_ah = cell.ageing.counting_capacity_sigma_ah
            misled = cell.guard.denied or (faults ^ cell.guard.faults) & MISLEADING != 0
            if setup.limits.has_capacity:
                run_gauge(tables.cells, sample.cell, slow, priors, setup.model, last_a, misled)
            state, gains = tables.soc_states[cell.soc_row], tables.gains[cell.gains_row]
            cell.restarting |= misled
            if not step.frozen:
                run_estimator(state, cell, slow, setup, priors.cell, gains)
                cell.restarting, cell.guess = False, math.nan
            resized = (
                abs(cell.ageing.capacity_ah - cell.announced_ah) > LEAST_CHANGE * cell.announced_ah
            )
            if resized:
                cell.announced_ah = cell.ageing.capacity_ah
            full = _watch(tables.cells, sample.cell, setup.limits)
            if len(batch.estimates):
                estimate = batch.estimates[cursor.accepted]
                estimate.cell = sample.cell
                describe(cell, setup, estimate, batch.outlook)
            cursor.accepted += 1

        switched = alarms ^ shown(cell)
        learned = cell.gauge.curve_learned and not had_learned
        if switched or resized or full or learned:
            change = batch.changes[cursor.changes]
            change.time_s, change.cell, change.full = sample.time_s, sample.cell, full
            change.raised, change.cleared = switched & ~alarms, switched & alarms
            change.capacity_ah = cell.ageing.capacity_ah if resized else math.nan
            change.learned = learned
            cursor.changes += 1
        if cursor.changes == len(batch.changes):
            return


@inlined
def _watch(cells: Table, number: int, limits: Limits) -> bool:
    """Follow the load, the peers and the alarms. True at a new full charge."""
    cell = cells[number]
    follow_load(cell.load, cell.step, cell.belief.offset_a)
    count_energy(cell.totals, cell.step, limits)
    if cell.step.time_s >= cell.standing.due_s:
        review(cells, number)
    debounce(cell.alarms, conditions(cell, limits), cell.step.time_s)
    was_full = cell.full
    cell.full = cell.belief.full or (was_full and cell.belief.soc > FULL_AGAIN_SOC)
    return bool(cell.full and not was_full)
