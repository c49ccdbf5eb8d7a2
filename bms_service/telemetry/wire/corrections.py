"""Sign, scale and shunt corrections for samples that need no mapping."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sources.settings import CORRECTION_KEYS, Source

_FACTORS = np.dtype([("known", "?"), ("current", "f8"), ("voltage", "f8"), ("shunt_ohm", "f8")])


class Corrections:
    """Applies the sources that name no topics. For each key, the narrowest source wins.

    One that names no pack leaves mapped packs alone, as those have sources of their own.
    """

    def __init__(
        self, roster: Roster, sources: Sequence[Source], is_mapped: Callable[[str], bool]
    ) -> None:
        self._roster = roster
        self._sources = sorted(sources, key=lambda s: (s.cell is not None, s.pack is not None))
        self._is_mapped = is_mapped
        self._factors = np.zeros(0, _FACTORS)

    def apply(self, samples: Samples) -> Samples:
        if not self._sources:
            return samples
        if (missing := len(self._roster) - len(self._factors)) > 0:
            self._factors = np.concatenate([self._factors, np.zeros(missing, _FACTORS)])
        cells = samples["cell"]
        for cell in set(cells[~self._factors["known"][cells]].tolist()):
            source = self.of(*self._roster.names[cell])
            self._factors[cell] = True, source.current_gain, source.voltage_scale, source.shunt_ohm
        factors = self._factors[cells]
        # What overflows here is rejected by the guard.
        with np.errstate(over="ignore", invalid="ignore"):
            samples["current_a"] *= factors["current"]
            samples["voltage_v"] *= factors["voltage"]
            samples["voltage_v"] += samples["current_a"] * factors["shunt_ohm"]
        return samples

    def of(self, pack: str, cell: str) -> Source:
        """The corrections that hold for one cell."""
        keys: dict[str, Any] = {}
        for source in self._sources:
            covers = source.pack == pack if source.pack else not self._is_mapped(pack)
            if covers and source.cell in (None, cell):
                keys |= source.model_dump(include=set(CORRECTION_KEYS), exclude_unset=True)
        return Source(**keys)
