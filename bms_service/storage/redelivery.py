"""Recognises what a broker sends again because our acknowledgement never reached it."""

import collections

import numpy as np
from numpy.typing import NDArray

from bms_service.storage.journal import Command
from bms_service.telemetry.samples import SAMPLE, Samples

REMEMBERED = 1 << 16
"""Samples: four times what 1,000 unacknowledged messages of 16 cells hold."""

_IDENTITY = ("cell", "time_s", "voltage_v", "current_a")
_MIX = np.uint64(0x9E3779B97F4A7C15)


def _fingerprints(samples: Samples) -> NDArray[np.uint64]:
    prints = np.zeros(len(samples), np.uint64)
    for field in _IDENTITY:
        prints = (prints ^ samples[field].astype("f8").view(np.uint64)) * _MIX
        prints ^= prints >> np.uint64(29)
    return prints


class Recent:
    """The journal's latest entries.

    The guard judges repeats by their time, which a clock step or a reset among them defeats.
    """

    def __init__(self) -> None:
        self.commands: collections.deque[Command] = collections.deque(maxlen=4096)
        self._samples = bytearray()
        self._known = np.zeros(0, np.uint64)

    def add(self, entry: Samples | Command) -> None:
        if isinstance(entry, Command):
            if not entry.stale:
                self.commands.append(entry)
            return
        self._samples += entry.tobytes()
        del self._samples[: -REMEMBERED * SAMPLE.itemsize]

    def mark(self) -> None:
        """A connection begins: all that came before it may come again."""
        self._known = np.sort(_fingerprints(np.frombuffer(self._samples, SAMPLE)))

    def repeats(self, samples: Samples) -> NDArray[np.bool_]:
        """Which samples were journalled before the mark."""
        if not len(self._known):
            return np.zeros(len(samples), np.bool_)
        prints = _fingerprints(samples)
        nearest = self._known.take(self._known.searchsorted(prints), mode="clip")
        return np.equal(nearest, prints)
