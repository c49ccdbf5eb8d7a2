"""What the readers give."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_service.inspection.diagnosis import JUDGED_SAMPLES
from bms_service.inspection.files.columns import Column
from bms_service.telemetry.samples import Samples

# For a table that names neither. They do not follow the file's name, so that stored state and
# the configuration hold from one file to the next.
DEFAULT_PACK = "pack"
DEFAULT_CELL = "1"

# What a table's mode column says, in a sample's flags until its sign is settled.
CHARGING = 1 << 30
DISCHARGING = 1 << 31


class FileBatch(NamedTuple):
    samples: Samples
    soc_ref: NDArray[np.float64] | None
    """One for each sample, if the table has the column."""

    def take(self, rows: NDArray[np.bool_] | slice) -> "FileBatch":
        return FileBatch(self.samples[rows], None if self.soc_ref is None else self.soc_ref[rows])

    @staticmethod
    def join(batches: Sequence["FileBatch"]) -> "FileBatch":
        samples = np.concatenate([batch.samples for batch in batches])
        if all(batch.soc_ref is None for batch in batches):
            return FileBatch(samples, None)
        references = (np.full(len(s), np.nan) if ref is None else ref for s, ref in batches)
        return FileBatch(samples, np.concatenate(list(references)))


def read_ahead(batches: Iterator[FileBatch]) -> list[FileBatch]:
    """The next batches that have samples, until there are enough to judge by."""
    ahead, total = [], 0
    while total < JUDGED_SAMPLES and (batch := next(batches, None)):
        ahead += [batch] * bool(len(batch.samples))
        total += len(batch.samples)
    return ahead


class Convention(NamedTuple):
    """What a table's header says about the sign of its current."""

    column: Column
    sign: int = 1
    """1 if positive is discharge, or -1."""
    reason: str = ""
    """Empty if that is only assumed."""
    is_firm: bool = False
    """The voltage does not overrule it."""
    is_stated: bool = False
    """By naming a charge current or a discharge current."""
    is_unsigned: bool = False
    flag_undoes: bool = False
    """`--invert-current` acts on top of a reversal."""
    mode: str = ""
    """The label of the mode column."""


class OpenFile(NamedTuple):
    """One file, opened."""

    name: str
    batches: Iterator[FileBatch]
    convention: Convention | None = None
    """None for a recording, whose sources know their sign."""
    start_s: float = math.nan
    origin_s: float = math.nan
    """The Unix time from which its times count, where the file shows that."""
    is_clock: bool = False
    """Its times are times of day, or durations."""
    dates: Sequence[str] = ()
    """Times whose order of day and month it does not settle alone."""


class Recorded(NamedTuple):
    """One recorded MQTT message, with the arguments of `Decoder.feed`."""

    topic: str
    payload: bytes
    arrival_s: float
    """NaN if the recording has no times and no period was given."""
    flags: int = 0
