"""The pipeline for one cell, from Python."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import ValidationError

from bms_service.cell.profile import Profile
from bms_service.errors import UserError
from bms_service.pipeline.alarms.table import alarm_names
from bms_service.pipeline.core import Pipeline
from bms_service.pipeline.results import CHOICES, NUMBERS
from bms_service.pipeline.settings import CellSettings
from bms_service.pipeline.setups import Setups
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE

_BATCH = 2048  # Samples whose estimates stay in the processor's cache until they are copied out.


class Monitor:
    """One cell's estimators, exactly as the service runs them.

    `profile` is a chemistry's name, a file, or what `load_profile` gave. The keywords are those
    of `[cell]` in the configuration, such as `capacity_ah` and `estimator`.
    """

    def __init__(self, profile: str | os.PathLike[str] | Profile = "li-ion", **cell: Any) -> None:
        name = profile.name if isinstance(profile, Profile) else os.fspath(profile)
        try:
            settings = CellSettings(profile=name, **cell)
        except ValidationError as error:
            first = error.errors()[0]
            raise UserError(f"{first['loc'][0]}: {first['msg'].lower()}") from None
        setups = Setups({name: profile} if isinstance(profile, Profile) else None)
        self._pipeline = Pipeline(lambda *_: settings, Roster(), Rejections(), setups, ledger=True)
        self._pipeline.prepare(settings)
        # Named as replay names a log's only cell, since the name seeds its random draws.
        self._pipeline.roster.enrol("pack", "1")

    def feed(
        self,
        time_s: ArrayLike,
        voltage_v: ArrayLike,
        current_a: ArrayLike,
        temperature_c: ArrayLike | None = None,
    ) -> dict[str, NDArray[np.float64]]:
        """Take one sample or arrays of them, and give the estimate's numeric fields as columns.

        There is a row for each sample. Unknown values and the rows of rejected samples are NaN.
        """
        given = (time_s, voltage_v, current_a, math.nan if temperature_c is None else temperature_c)
        try:
            columns = np.broadcast_arrays(*(np.asarray(column, float).ravel() for column in given))
        except (TypeError, ValueError) as error:
            raise UserError(f"give numbers, or arrays of numbers of one length: {error}") from None
        table = np.empty((len(NUMBERS), len(columns[0])))
        for first in range(0, table.shape[1], _BATCH):
            rows = slice(first, first + _BATCH)
            self._step([column[rows] for column in columns], table[:, rows])
        return dict(zip(NUMBERS, table, strict=True))

    def _step(self, columns: list[NDArray[np.float64]], table: NDArray[np.float64]) -> None:
        samples = np.zeros(len(columns[0]), SAMPLE)
        for name, column in zip(NUMBERS[:4], columns, strict=True):
            samples[name] = column
        samples["arrival_s"] = samples["time_s"]
        stepped = self._pipeline.step(samples, every_sample=True)
        accepted: slice | NDArray[np.bool_] = slice(None)
        if len(stepped.estimates) < len(samples):
            accepted = stepped.accepted
            table.fill(math.nan)
        for name, result in zip(NUMBERS, table, strict=True):
            result[accepted] = stepped.estimates[name]

    def estimate(self) -> dict[str, Any]:
        """The latest estimate, with the state topic's fields. Unknown values are None."""
        (row,) = self._pipeline.estimates([0])
        return {
            **{name: None if math.isnan(row[name]) else float(row[name]) for name in NUMBERS},
            **{name: choices[row[name]] for name, choices in CHOICES.items()},
            "alarms": list(alarm_names(int(row["alarms"]))),
        }

    def rejected(self) -> dict[str, int]:
        """How many samples were rejected, by reason."""
        return {reason: n for reason, n in self._pipeline.rejections.counts.items() if n}
