"""One signed current from two readings: an unsigned current, and a second one or a direction."""

import math
from dataclasses import dataclass, field

from bms_service.telemetry.sources.joins import BURST_S, Cadence

_OVERDUE_PERIODS = 2.5


@dataclass(slots=True)
class NetCurrent:
    kind: str
    """Of the second reading: `charge_current`, or `direction`, which is -1 on charge."""
    hold_s: float | None
    """None for a periodic source."""
    first: float | None = None
    second: float | None = None
    pace: Cadence = field(default_factory=Cadence)
    second_s: float = -math.inf
    together: bool = False
    """The two have been seen to come in one burst, so neither is of use outside one."""

    def set_first(self, value: float | None, at_s: float) -> None:
        self.first = value
        self.pace.beat(at_s)

    def set_second(self, value: float | None, at_s: float) -> None:
        self.second, self.second_s = value, at_s

    def is_due(self, first: bool) -> bool:
        """Whether the message that just came completes a current. `first`: it had the first."""
        if self.pace.last_s is None or self.second_s == -math.inf:
            return False
        apart_s = abs(self.pace.last_s - self.second_s)
        if self.kind == "direction":
            return first or (self.hold_s is not None and apart_s <= self.hold_s)
        if apart_s <= min(BURST_S, (self.pace.period_s or math.inf) / 2):
            self.together = True
            return True
        fresh = apart_s <= max(self.hold_s or 0, _OVERDUE_PERIODS * self.pace.period_s)
        return fresh and (self.hold_s is not None or (first and not self.together))

    @property
    def current_a(self) -> float | None:
        if self.first is None or self.second is None:
            return None
        if self.kind == "direction":
            return abs(self.first) * self.second
        return abs(self.first) - abs(self.second)
