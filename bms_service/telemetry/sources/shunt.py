"""A shunt's current, for cells whose voltages come from another device."""

import math
from dataclasses import dataclass, field

from bms_service.telemetry.sources.joins import Cadence

_LEAST_OVERDUE_S = 10.0


@dataclass(slots=True)
class Shunt:
    """Gives each cell the mean since its last sample, so that no charge is lost at any pace."""

    current_a: float = 0.0
    pace: Cadence = field(default_factory=Cadence)
    charge_as: float = 0.0
    span_s: float = 0.0
    taken: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By cell: the charge and the span at its last sample."""
    gauge: int = 0
    """Its own SoC, as a sample's flags."""

    def add(self, current_a: float, at_s: float) -> None:
        if self.pace.last_s is not None and self._is_fresh(at_s):
            self.charge_as += current_a * max(at_s - self.pace.last_s, 0.0)
            self.span_s += max(at_s - self.pace.last_s, 0.0)
        self.current_a = current_a
        self.pace.beat(at_s)

    def take(self, cell: str, at_s: float) -> float | None:
        """None while the shunt is silent."""
        charge_as, span_s = self.taken.get(cell, (math.nan, math.inf))
        self.taken[cell] = self.charge_as, self.span_s
        if not self._is_fresh(at_s):
            return None
        if self.span_s > span_s:
            return (self.charge_as - charge_as) / (self.span_s - span_s)
        return self.current_a

    def _is_fresh(self, at_s: float) -> bool:
        overdue_s = max(2.5 * self.pace.period_s, _LEAST_OVERDUE_S)
        return self.pace.last_s is not None and abs(at_s - self.pace.last_s) <= overdue_s
