"""Logging for what may happen thousands of times a second, or every second for a year."""

import logging
import math
import time

from bms_service.telemetry.rejections import Rejections

log = logging.getLogger(__name__)

_FIRST_PAUSE_S = 10.0
_LONGEST_PAUSE_S = 3600.0


class Pace:
    """Lets the first of a kind through at once, then ever fewer while it goes on."""

    def __init__(self) -> None:
        self._last_s = -math.inf
        self._pause_s = _FIRST_PAUSE_S

    def allows(self, now_s: float) -> bool:
        silent_s = now_s - self._last_s
        if silent_s < self._pause_s:
            return False
        goes_on = silent_s < 3 * self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S) if goes_on else _FIRST_PAUSE_S
        self._last_s = now_s
        return True


class QuietLog:
    """Paces each kind of line by itself, so that a frequent one does not hide a new one."""

    def __init__(self, rejections: Rejections) -> None:
        self._rejections = rejections
        self._paces: dict[str, Pace] = {}
        self._skipped: dict[str, int] = {}
        self._counted = dict(rejections.counts)

    def say(self, kind: str, text: str, level: int = logging.WARNING) -> bool:
        """Log the text, unless this kind was logged a moment ago. Kinds must be few."""
        if not self._allows(kind):
            self._skipped[kind] = self._skipped.get(kind, 0) + 1
            return False
        skipped = self._skipped.pop(kind, 0)
        log.log(level, "%s%s", text, f" ({skipped} like it not logged)" if skipped else "")
        return True

    def report_rejections(self, final: bool = False) -> None:
        counts = self._rejections.counts
        grown = [reason for reason, count in counts.items() if count > self._counted[reason]]
        if final or any([self._allows(f"rejected {reason}") for reason in grown]):
            self._counted = dict(counts)
            for line in self._rejections.news():
                log.warning("%s", line)

    def _allows(self, kind: str) -> bool:
        if kind not in self._paces:
            self._paces[kind] = Pace()
        return self._paces[kind].allows(time.monotonic())
