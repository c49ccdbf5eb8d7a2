"""The tables of all cells: giving a cell its rows, and changing what it runs on."""

import hashlib
import math

import numpy as np

from bms_service.estimators import ageing
from bms_service.pipeline.batch import Tables, rebase_health, restart_soc, start_health
from bms_service.pipeline.digest import DIGEST
from bms_service.pipeline.guard.clock import RECENT
from bms_service.pipeline.results import CHOICES
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setup, Setups
from bms_service.pipeline.soc_dispatch import ESTIMATORS
from bms_service.pipeline.state.cell_state import CELL, LINKS
from bms_service.pipeline.state.pool import Pool

GUESS_SIGMA = 0.02  # Of a user's initial SoC. The filter drops a guess that voltage refutes.


class CellTables:
    """A cell's number in the roster is its row in `cells`, `recent`, `capacity` and `health`."""

    def __init__(self, setups: Setups) -> None:
        self.setups = setups
        self.cells = Pool(CELL)
        self.recent = Pool(RECENT)
        self.capacity = Pool(ageing.STATE)
        self.health = Pool(ageing.WEAR)
        self.digests = Pool(DIGEST)
        self.soc_states = [Pool(module.STATE) for module in ESTIMATORS.values()]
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
            self.capacity.rows,
            self.health.rows,
            self.digests.rows,
        )

    def add(self, name: tuple[str, str], settings: CellSettings, *, learning: bool) -> None:
        setup = self.setups.acquire(settings)
        number = self.cells.take()
        for pool in (self.recent, self.capacity, self.health):
            pool.take()
        self.setup_of.append(setup)
        cell = self.cells.rows[number]
        cell["estimator"] = estimator = list(ESTIMATORS).index(setup.estimator)
        cell["soc_row"] = self.soc_states[estimator].take()
        cell["digest_row"] = self.digests.take() if learning and setup.learns else -1
        cell["next_in_string"] = number
        self.renew(number, name)
        if settings.initial_soc is not None:
            self.restart_soc(number, settings.initial_soc, GUESS_SIGMA)

    def link_string(self, numbers: list[int]) -> None:
        """Join a pack's series cells in a ring."""
        string = [number for number in numbers if self.setup_of[number].settings.in_string]
        self.cells.rows["next_in_string"][string] = string[1:] + string[:1]

    def renew(self, number: int, name: tuple[str, str]) -> None:
        """Forget all that the cell has shown, but the energy that it gave its pack's totals."""
        self.use_profile(number, None)
        cell = self.cells.rows[number]
        links = [int(cell[link]) for link in LINKS]
        totals = cell["totals"].item()
        self.cells.clear(number)
        cell["totals"] = totals
        self.recent.clear(number)
        for link, value in zip(LINKS, links, strict=True):
            cell[link] = value
        cell["guess"] = math.nan
        cell["rated_ah"] = self.setup_of[number].identity["capacity_ah"] or math.nan
        self.soc_states[cell["estimator"]].clear(cell["soc_row"])
        if cell["digest_row"] >= 0:
            self.digests.clear(cell["digest_row"])
        self.restart_health(number, name)

    def use_profile(self, number: int, learned: bytes | None) -> None:
        """Point the cell at a learned profile, or at the configured one. Its state is untouched."""
        old = self.setup_of[number]
        setup = self.setup_of[number] = self.setups.acquire(old.settings, learned)
        self.setups.release(old)
        cell = self.cells.rows[number]
        cell["setup_row"], cell["gains_row"] = setup.row, setup.gains_row
        cell["origin"] = CHOICES["profile"].index(setup.origin)

    def restart_soc(self, number: int, guess: float, guess_sigma: float) -> None:
        cell = self.cells.rows[number]
        self.soc_states[cell["estimator"]].clear(cell["soc_row"])
        restart_soc(self.tables(number), number, float(guess), float(guess_sigma))

    def carry_soc(self, number: int) -> None:
        """Restart the SoC estimator from what it believed."""
        cell = self.cells.rows[number]
        if cell["guard"]["clock"]["count"]:
            self.restart_soc(number, cell["belief"]["soc"], cell["belief"]["soc_sigma"])

    def restart_health(self, number: int, name: tuple[str, str]) -> None:
        # Seeded by name, so that a cell draws the same numbers in every driver.
        seed = np.frombuffer(hashlib.sha256("/".join(name).encode()).digest(), "<u8")[0]
        self.capacity.clear(number)
        self.health.clear(number)
        self.cells.rows["ageing"]["fade_ratio"][number] = math.nan
        start_health(self.tables(number), number, seed)

    def carry_health(self, number: int, old_ah: float) -> None:
        """Keep what still holds of capacity and health, after a change of profile or rating."""
        rebase_health(self.tables(number), number, old_ah)
