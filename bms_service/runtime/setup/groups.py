"""Cells that share a current and their settings, and so are judged together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bms_service.inspection import rows_by_cell
from bms_service.inspection.diagnosis import units
from bms_service.inspection.diagnosis.chemistry import Voltages, profile_of
from bms_service.inspection.diagnosis.readings import CellReadings
from bms_service.inspection.diagnosis.sign import CELL_V, LoadResponse, agreed
from bms_service.pipeline.settings import CellSettings
from bms_service.runtime.config import Config
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.corrections import Corrections

_LIGHT_C = 0.03
_LONGEST_PAIRED_S = 45.0


@dataclass
class CellGroup:
    pack: str
    cells: list[CellReadings]
    settings: CellSettings
    source: Source | None
    response: LoadResponse

    def __post_init__(self) -> None:
        # One failed cell says nothing of its string's chemistry.
        self.typical = sorted(self.cells, key=lambda cell: cell.typical)[len(self.cells) // 2]
        self.in_millivolts = units.are_millivolts(self.typical.typical)
        self.volts_per_unit = 1e-3 if self.in_millivolts else 1.0
        self.voltage_v = self.typical.typical * self.volts_per_unit
        self.profile = profile = profile_of(self.settings.profile)
        count = self.settings.cells_in_series
        self.empty_v = profile.of_one_cell(self.settings.empty_v, count) or profile.empty_v
        self.full_v = profile.of_one_cell(self.settings.full_v, count) or profile.full_v
        self.fits = 0.75 * self.empty_v <= self.voltage_v / count <= 1.12 * self.full_v
        self.capacity_ah = self.settings.capacity_ah or profile.capacity_ah

    def under(self, settings: CellSettings) -> "CellGroup":
        return replace(self, settings=settings)

    @property
    def names(self) -> list[str]:
        """A string is named once."""
        return [self.pack] if self.cells[1:] else [f"{self.pack}/{self.cells[0].name}"]

    @property
    def has_too_much_current(self) -> bool:
        return units.is_too_much_current(self.typical, self.response, self.capacity_ah)

    @cached_property
    def voltages(self) -> Voltages:
        """The typical cell's, less the drop across its resistance where that is known."""
        samples, seen = self.typical.samples, self.response
        load_a = {None: 0, False: 1, True: -1}[seen.reversed] * samples["current_a"]
        voltage_v = samples["voltage_v"] * self.volts_per_unit
        if seen.ohm and not self.typical.shunt_ohm:
            drop = seen.ohm * load_a.clip(0, seen.peak_a) / CELL_V
            voltage_v = voltage_v + self.voltage_v * drop.clip(0, 0.25)
        # A light load leaves the voltage where a rest would, which after a charge is high.
        return Voltages(
            voltage_v, load_a > max(0.2 * seen.peak_a, _LIGHT_C * (self.capacity_ah or 0))
        )


def cell_groups(
    samples: Samples, roster: Roster, config: Config, owners: Mapping[str, Sequence[Source]]
) -> list[CellGroup]:
    """`owners` has the mappings that each pack's samples come from, if any."""
    corrections = Corrections(
        roster, [s for s in config.sources if not s.is_mapping], owners.__contains__
    )
    alike: dict[tuple[str, CellSettings], list[list[CellReadings]]] = defaultdict(list)
    for number, rows in rows_by_cell(samples["cell"]).items():
        own = samples[rows]
        if not own["voltage_v"].any():  # An input with nothing on it.
            continue
        pack, name = roster.names[number]
        sources = [corrections.of(pack, name), *owners.get(pack, ())[:1]]
        cell = CellReadings(name, own, sum(source.shunt_ohm for source in sources))
        strings = alike[pack, settings := config.settings_for(pack, name)]
        string = next((cells for cells in strings[:8] if _in_series(cells[0], cell)), None)
        if string and settings.in_string:
            string.append(cell)
        else:
            strings.append([cell])
    return [
        CellGroup(pack, cells, settings, source, _response(cells, source))
        for (pack, settings), strings in alike.items()
        for source in owners.get(pack, [None])[:1]
        for cells in strings
    ]


def _response(cells: list[CellReadings], source: Source | None) -> LoadResponse:
    seen = agreed([cell.response for cell in cells])
    if source is None:
        return seen
    never_negative = all((c.samples["current_a"] * source.current_gain >= 0).all() for c in cells)
    upright = seen.reversed is not None and seen.reversed == (source.current_gain < 0)
    if source.traits.unsigned or (source.traits.unsigned_twin and never_negative and upright):
        return seen._replace(reversed=None, unsigned=True)
    # A slow voltage comes with the mean of the currents, which is not what it answers.
    apart = source.topics("voltage") != source.topics("current")
    if apart and cells[0].period_s > _LONGEST_PAIRED_S:
        return seen._replace(reversed=None, steps=0, ohm=None, unsigned=False)
    return seen


def _in_series(one: CellReadings, other: CellReadings) -> bool:
    """Whether the two have the same current, give or take the samples that either lacks."""
    ours, theirs = one.samples["current_a"], other.samples["current_a"]
    alike = abs(ours.mean() - theirs.mean()) <= 0.1 * np.abs(ours).mean()
    return bool(alike) and units.are_millivolts(one.typical) == units.are_millivolts(other.typical)
