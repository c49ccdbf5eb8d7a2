"""The tables of all cells: giving a cell its rows, and starting its estimators."""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators.joint_ekf import memory
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.state import Slow
from bms_service.estimators.others.belief import Z95
from bms_service.jit import Record, kernel
from bms_service.pipeline.batch import Tables
from bms_service.pipeline.guard.clock import RECENT
from bms_service.pipeline.report import Table
from bms_service.pipeline.results import CHOICES
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setup, Setups
from bms_service.pipeline.soc_dispatch import DEFAULT, ROWS
from bms_service.pipeline.state.cell_state import CELL, LINKS
from bms_service.pipeline.state.pool import Pool, raw

GUESS_SIGMA = 0.02  # Of a user's initial SoC. The filter drops a guess that voltage refutes.


class CellTables:
    """A cell's number in the roster is its row in `cells`, `recent` and `slow`."""

    def __init__(self, setups: Setups) -> None:
        self.setups = setups
        self.cells = Pool(CELL)
        self.recent = Pool(RECENT)
        self.slow = Pool(Slow.dtype)
        self.soc_states = [Pool(dtype) for dtype in ROWS.values()]
        self.setup_of: list[Setup] = []

    def tables(self, number: int) -> Tables:
        """The tables that serve this cell, and all others with its estimator."""
        estimator = self.cells.rows["estimator"][number]
        return Tables(
            self.cells.rows,
            self.setups.table.rows,
            self.setups.gains.rows,
            self.setups.priors.rows,
            self.soc_states[estimator].rows,
            self.recent.rows,
            self.slow.rows,
        )

    def add(self, name: tuple[str, str], settings: CellSettings) -> None:
        setup = self.setups.acquire(settings)
        number = self.cells.take()
        self.recent.take()
        self.slow.take()
        self.setup_of.append(setup)
        cell = self.cells.rows[number]
        cell["estimator"] = estimator = list(ROWS).index(setup.estimator)
        cell["soc_row"] = self.soc_states[estimator].take()
        cell["setup_row"], cell["gains_row"] = setup.row, setup.gains_row
        cell["origin"] = CHOICES["profile"].index(setup.origin)
        cell["next_in_string"] = number
        self.renew(number, name)
        if settings.initial_soc is not None:
            self.set_soc(number, settings.initial_soc, GUESS_SIGMA)

    def link_string(self, numbers: list[int]) -> None:
        """Join a pack's series cells in a ring."""
        string = [number for number in numbers if self.setup_of[number].settings.in_string]
        self.cells.rows["next_in_string"][string] = string[1:] + string[:1]

    def renew(self, number: int, name: tuple[str, str]) -> None:
        """Forget all that the cell has shown, but the energy that it gave its pack's totals."""
        cell = self.cells.rows[number]
        kept = {field: cell[field].item() for field in (*LINKS, "totals")}
        self.cells.clear(number)
        self.recent.clear(number)
        for field, value in kept.items():
            cell[field] = value
        cell["rated_ah"] = self.setup_of[number].identity["capacity_ah"] or math.nan
        self.resume(number, name, np.zeros(1, Learned.dtype)[0])

    def resume(self, number: int, name: tuple[str, str], learned: Record) -> None:
        """Start the estimators from what was learned. They begin at the next sample."""
        cell = self.cells.rows[number]
        cell["gauge"] = np.zeros((), CELL["gauge"])
        self.slow.clear(number)
        slow = self.slow.rows[number]
        slow["mixture"]["memory"] = learned
        # Seeded by name, so that a cell draws the same numbers in every driver.
        seed = hashlib.sha256("/".join(name).encode()).digest()[:8]
        slow["health"]["trend"]["filter"]["seed"] = int.from_bytes(seed, "little")
        _resume(
            self.cells.rows, self.slow.rows, self.setups.table.rows, self.setups.priors.rows, number
        )
        self.renew_estimator(number)
        cell["guess"] = learned["soc"] if learned["soc_sigma"] > 0 else math.nan
        cell["guess_sigma"], cell["restarting"] = learned["soc_sigma"], True

    def renew_estimator(self, number: int) -> None:
        """Let the cell's own SoC estimator start again, on the configured profile."""
        cell, setup = self.cells.rows[number], self.setup_of[number]
        pool = self.soc_states[cell["estimator"]]
        pool.clear(cell["soc_row"])
        if setup.estimator != DEFAULT:
            pool.rows[cell["soc_row"]]["model"] = self.setups.table.rows[setup.row]["model"]

    def set_soc(self, number: int, soc: float, sigma: float) -> None:
        """The estimate shows it at once, and the estimators take it at the next sample."""
        cell = self.cells.rows[number]
        cell["guess"], cell["guess_sigma"], cell["restarting"] = soc, sigma, True
        belief = cell["belief"]
        belief["soc"], belief["soc_sigma"] = soc, sigma
        belief["soc_low"], belief["soc_high"] = max(soc - Z95 * sigma, 0), min(soc + Z95 * sigma, 1)

    def learned(self, numbers: list[int]) -> NDArray[np.void]:
        """A `Learned` record of each of these cells."""
        records = np.zeros(len(numbers), Learned.dtype)
        waiting = ~self.cells.rows["gauge"]["started"][numbers]
        for index in np.flatnonzero(waiting):  # They have had no sample since they were resumed.
            raw(records)[index] = np.frombuffer(
                self.slow.rows["mixture"]["memory"][numbers[index]], "u1"
            )
        setups = self.setups.table.rows, self.setups.priors.rows
        _remember(self.cells.rows, self.slow.rows, *setups, np.array(numbers, np.int64), records)
        return records


@kernel
def _resume(cells: Table, slow: Table, setups: Table, priors: Table, number: int) -> None:
    cell = cells[number]
    setup = setups[cell.setup_row]
    memory.resume(
        cell.gauge,
        slow[number],
        priors[setup.prior_row],
        setup.model,
        cell.ageing,
    )


@kernel
def _remember(
    cells: Table,
    slow: Table,
    setups: Table,
    priors: Table,
    numbers: NDArray[np.int64],
    records: Table,
) -> None:
    for index, number in enumerate(numbers):
        cell, record = cells[number], records[index]
        setup = setups[cell.setup_row]
        if cell.gauge.started:
            memory.remember(
                record, cell.gauge, slow[number], priors[setup.prior_row], setup.model, cell.ageing
            )
        if cell.guard.clock.count and setup.limits.has_capacity:
            record.soc, record.soc_sigma = cell.belief.soc, cell.belief.soc_sigma
