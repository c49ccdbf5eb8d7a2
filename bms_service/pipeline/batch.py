"""The compiled path of a sample: guard, SoC, capacity and health, alarms."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators import ageing
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.alarms.conditions import conditions, debounce, shown
from bms_service.pipeline.digest import observe
from bms_service.pipeline.guard.admit import MISLEADING, admit
from bms_service.pipeline.guard.diagnosis import diagnose
from bms_service.pipeline.guard.peers import is_carried
from bms_service.pipeline.guard.verdicts import ACCEPTED
from bms_service.pipeline.packs.peer_checks import review
from bms_service.pipeline.packs.totals import count_energy
from bms_service.pipeline.power_and_runtime import follow_load
from bms_service.pipeline.report import Table, describe
from bms_service.pipeline.soc_dispatch import advance_soc, start_soc

FULL_AGAIN_SOC = 0.95  # A new full charge is an event only after the cell has been below this.

CHANGE = np.dtype(
    [
        ("time_s", "f8"),
        ("cell", "i8"),
        ("raised", "i8"),
        ("cleared", "i8"),
        ("capacity_ah", "f8"),  # NaN unless it was updated.
        ("full", "?"),
    ],
    align=True,
)
"""What one sample did that users hear of as events."""

CURSOR = np.dtype(
    [("sample", "i8"), ("accepted", "i8"), ("changes", "i8"), ("attend", "i8")], align=True
)
"""How far a batch has come, and the cell that waits for the learner, or -1."""


class Tables(NamedTuple):
    cells: Table
    setups: Table
    gains: Table
    priors: Table
    soc_states: Table
    """Of one estimator."""
    recent: Table
    capacity: Table
    health: Table
    digests: Table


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

    That is at a cell with another estimator, a full list of changes, or a call for the learner.
    Samples are always taken in order, so how they are batched never matters.
    """
    cursor = batch.cursor[0]
    cursor.accepted, cursor.changes, cursor.attend = accepted, 0, -1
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
        alarms, faults = shown(cell), cell.guard.faults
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
            model, belief, step = setup.model, cell.belief, cell.step
            cell.stale = False
            step.capacity_ah = cell.ageing.counting_capacity_ah
            step.capacity_sigma_ah = cell.ageing.counting_capacity_sigma_ah
            state, gains = tables.soc_states[cell.soc_row], tables.gains[cell.gains_row]
            misled = cell.guard.denied or (faults ^ cell.guard.faults) & MISLEADING != 0
            if misled:
                belief.offset_known = False
            if misled or cell.guard.clock.count == 1:
                start_soc(state, cell, model, gains)
                cell.guess = math.nan
            else:
                advance_soc(state, cell, model, gains)
            if setup.limits.has_capacity:
                slow, wear = tables.capacity[sample.cell], tables.health[sample.cell]
                prior = tables.priors[setup.prior_row]
                resized = ageing.advance(slow, wear, cell.ageing, prior, model, belief, step)
            if cell.digest_row >= 0 and observe(
                tables.digests[cell.digest_row], belief, model, step
            ):
                cursor.attend = sample.cell
            full = _watch(tables.cells, sample.cell, setup.limits)
            if len(batch.estimates):
                estimate = batch.estimates[cursor.accepted]
                estimate.cell = sample.cell
                describe(cell, setup, tables.digests, estimate, batch.outlook)
            cursor.accepted += 1

        switched = alarms ^ shown(cell)
        if switched or resized or full:
            change = batch.changes[cursor.changes]
            change.time_s, change.cell, change.full = sample.time_s, sample.cell, full
            change.raised, change.cleared = switched & ~alarms, switched & alarms
            change.capacity_ah = cell.ageing.capacity_ah if resized else math.nan
            cursor.changes += 1
        if cursor.attend >= 0 or cursor.changes == len(batch.changes):
            return


@inlined
def _watch(cells: Table, number: int, limits: Record) -> bool:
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


@kernel
def restart_soc(tables: Tables, number: int, guess: float, guess_sigma: float) -> None:
    """Start the SoC estimator again: now if the cell has had a sample, or else at its first."""
    cell = tables.cells[number]
    cell.guess, cell.guess_sigma = guess, guess_sigma
    if cell.guard.clock.count:
        cell.step.capacity_ah = cell.ageing.counting_capacity_ah
        cell.step.capacity_sigma_ah = cell.ageing.counting_capacity_sigma_ah
        model = tables.setups[cell.setup_row].model
        start_soc(tables.soc_states[cell.soc_row], cell, model, tables.gains[cell.gains_row])
        cell.guess = math.nan


@kernel
def start_health(tables: Tables, number: int, seed: int) -> None:
    cell = tables.cells[number]
    setup = tables.setups[cell.setup_row]
    prior = tables.priors[setup.prior_row]
    ageing.start(
        tables.capacity[number], tables.health[number], cell.ageing, prior, setup.model, seed
    )


@kernel
def rebase_health(tables: Tables, number: int, old_ah: float) -> None:
    cell = tables.cells[number]
    setup = tables.setups[cell.setup_row]
    prior = tables.priors[setup.prior_row]
    ageing.rebase(
        tables.capacity[number], tables.health[number], cell.ageing, prior, setup.model, old_ah
    )
