"""One battery that was found in some traffic, with the evidence for how it is read."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bms_service.inspection.recognition.layout import Layout
from bms_service.telemetry.samples import Samples
from bms_service.telemetry.sources.settings import Source


class Fact(NamedTuple):
    topic: str
    """Such as `sign` or `shunt`."""
    text: str
    proven: bool = True

    def __str__(self) -> str:
        return self.text if self.proven else f"UNPROVEN: {self.text}"


@dataclass(eq=False)
class Battery:
    source: Source
    layout: Layout
    samples: Samples
    """As `source` reads them. Empty if only retained values came."""
    sensor_v: float
    """The typical voltage of one sensor: a cell, or the whole battery."""
    others: list[Source] = field(default_factory=list)
    """For its further devices, or for the channels that are wired the other way round."""
    facts: list[Fact] = field(default_factory=list)
    sign_proven: bool = False
    unsigned: bool = False
    in_turn: int = 1
    """How many batteries share its topics. Over 1, no source can read it."""
    cells_in_series: int | None = None
    """That one sensor spans, if the bridge shows it."""
    capacity_ah: float | None = None
    """The rating that the bridge reports."""
    in_series: bool = False
    """Its cells have a current each, but are taken for one string."""

    @property
    def name(self) -> str:
        return self.source.pack_name

    @property
    def sources(self) -> list[Source]:
        return [self.source, *self.others]

    @property
    def is_string(self) -> bool:
        """Its voltages are of cells in series."""
        return self.layout.is_string or self.in_series

    @property
    def voltage_v(self) -> float:
        return self.sensor_v * self.layout.sensors_in_series
