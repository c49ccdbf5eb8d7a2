"""A device's wall clock, which names no zone, put on a steady scale."""

from dataclasses import dataclass

SET_FROM_S = 946_684_800.0
"""The year 2000. A clock before it was never set, and counts from the device's start."""
_ZONE_STEP_S = 900.0
_WIDEST_ZONE_S = 14 * 3600.0
_SUMMER_S = 3600.0
_SLACK_S = 30.0  # Delivery, rounding to seconds, and the error of two clocks.


@dataclass(slots=True)
class LocalClock:
    """Keeps the device's own intervals, but not its zone, daylight saving or restarts at 1970."""

    ahead_s: float = 0.0
    wall_s: float | None = None
    arrival_s: float = 0.0
    period_s: float = 0.0

    def time_of(self, wall_s: float, arrival_s: float, prompt: bool) -> float | None:
        """Unix time, or None if it cannot be known. `prompt`: the message did not wait."""
        unset = wall_s < SET_FROM_S
        if self.wall_s is None or unset != (self.wall_s < SET_FROM_S):
            if unset and not prompt:
                return None
            self.ahead_s = wall_s - arrival_s if unset else _zone(wall_s - arrival_s, prompt)
        else:
            step_s, waited_s = wall_s - self.wall_s, arrival_s - self.arrival_s
            if not unset:
                shift_s = self._daylight_saving(step_s, waited_s)
                self.ahead_s += shift_s
                step_s -= shift_s
            elif step_s < 0 or (prompt and waited_s - step_s > _SLACK_S):  # It restarted.
                if not prompt:
                    return None
                self.ahead_s += step_s - waited_s
            if step_s > 0:
                self.period_s = step_s
        self.wall_s, self.arrival_s = wall_s, arrival_s
        return wall_s - self.ahead_s

    def _daylight_saving(self, step_s: float, waited_s: float) -> float:
        """The step is an hour more or less than the wait, or in a backlog than the period."""
        if abs(step_s - waited_s) < _SLACK_S or abs(step_s - self.period_s) < _SLACK_S:
            return 0.0
        for shift_s in (_SUMMER_S, -_SUMMER_S):
            if min(abs(step_s - shift_s - s) for s in (waited_s, self.period_s)) < _SLACK_S:
                return shift_s
        return 0.0


def _zone(ahead_s: float, prompt: bool) -> float:
    """The zone's offset, if a fresh message shows it. An old log stays on its own clock."""
    zone_s = round(ahead_s / _ZONE_STEP_S) * _ZONE_STEP_S
    shown = prompt and abs(zone_s) <= _WIDEST_ZONE_S and abs(ahead_s - zone_s) < _SLACK_S
    return zone_s if shown else 0.0
