"""Put samples in order of time: a file that is newest first, shared times, and several files."""

import math
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from bms_service.errors import UserError
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch, OpenFile
from bms_service.inspection.files.dates import DAY_S
from bms_service.telemetry.samples import SAMPLE
from bms_service.telemetry.times import UNIX_FROM_S

MAX_SORTED_SAMPLES = 20_000_000
MAX_SHARING = 100_000  # More samples with one time are a clock that stands still.
UNKNOWN_PAUSE_S = 3600.0  # Between files whose times each start again. Long enough to be a gap.


def last_first(batches: Iterable[FileBatch]) -> Iterator[FileBatch]:
    """The batches in reverse, by way of a temporary file."""
    sizes, total, has_reference = [], 0, False
    try:
        with tempfile.TemporaryFile() as file:
            for samples, soc_ref in batches:
                if (total := total + len(samples)) > MAX_SORTED_SAMPLES:
                    raise UserError(
                        f"its newest row comes first, and it has over {MAX_SORTED_SAMPLES:,} "
                        "samples. Sort it by time, the oldest first."
                    )
                sizes.append((file.tell(), len(samples)))
                file.write(samples.tobytes())
                if soc_ref is not None:
                    has_reference = bool(file.write(soc_ref.tobytes())) or has_reference
            for start, size in reversed(sizes):
                file.seek(start)
                samples = np.frombuffer(bytearray(file.read(size * SAMPLE.itemsize)), SAMPLE)
                yield FileBatch(
                    samples, np.frombuffer(file.read(8 * size)) if has_reference else None
                )
    except OSError as error:
        raise UserError(f"cannot sort it ({error}). Set TMPDIR to a folder with room.") from None


def spread(batches: Iterable[FileBatch], resolution_s: float) -> Iterator[FileBatch]:
    """Space out the samples of a cell that share a time, over the clock's resolution."""
    held = None
    for batch in batches:
        batch = FileBatch.join([held, batch]) if held else batch
        if not len(time_s := batch.samples["time_s"]):
            continue
        # The last time may go on in the next batch.
        others = np.flatnonzero(time_s != time_s[-1])
        cut = others[-1] + 1 if len(others) else 0
        cut = len(time_s) if len(time_s) - cut > MAX_SHARING else cut
        held = batch.take(slice(cut, None))
        yield _spread(batch.take(slice(cut)), resolution_s)
    if held:
        yield _spread(held, resolution_s)


def _spread(batch: FileBatch, resolution_s: float) -> FileBatch:
    samples = batch.samples
    order = np.argsort(samples["cell"], kind="stable")
    time_s = samples["time_s"][order]
    is_first = (np.diff(time_s, prepend=np.nan) != 0) | (
        np.diff(samples["cell"][order], prepend=-1) != 0
    )
    starts, run = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    share = (np.arange(len(run)) - starts[run]) / np.bincount(run)[run]
    samples["time_s"][order] = samples["arrival_s"][order] = time_s + share * resolution_s
    return batch


class Sequel:
    """Makes each file go on from those before it."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._ends_s = np.zeros(0)
        self._start_s = self._origin_s = math.nan
        self._shift_s = 0.0

    def follow(self, source: OpenFile) -> Iterator[FileBatch]:
        before_s, is_first = self._ends_s.copy(), True
        for batch in source.batches:
            if not len(samples := batch.samples):
                continue
            missing = max(0, samples["cell"].max() + 1 - len(before_s))
            before_s = np.append(before_s, np.full(missing, -np.inf))
            self._ends_s = np.append(self._ends_s, np.full(missing, -np.inf))
            if is_first:
                self._place(source, samples["time_s"][0], before_s[samples["cell"][0]])
                is_first = False
            samples["time_s"] += self._shift_s
            samples["arrival_s"] += self._shift_s
            if (repeated := samples["time_s"] <= before_s[samples["cell"]]).any():
                self._account.warn(
                    f"{source.name} overlaps the file before it, and those samples were left out. "
                    "If the files are of different batteries, replay each by itself."
                )
                batch = batch.take(~repeated)
            self._ends_s[batch.samples["cell"]] = batch.samples["time_s"]
            yield batch

    def _place(self, source: OpenFile, start_s: float, end_s: float) -> None:
        """Move a file whose times start again, to after the end of its cell's last."""
        if end_s == -np.inf or start_s > UNIX_FROM_S:
            self._shift_s, self._origin_s = 0.0, source.origin_s
        elif start_s + self._shift_s < (self._start_s + end_s) / 2 or (
            source.is_clock and start_s + self._shift_s < end_s
        ):
            if start_s + source.origin_s - self._origin_s > end_s:
                self._shift_s = source.origin_s - self._origin_s
            elif source.is_clock:
                self._shift_s = DAY_S * math.ceil((end_s - start_s) / DAY_S)
                self._account.say("Note", "each file whose clock starts again is of the next day")
            else:
                self._shift_s = end_s + UNKNOWN_PAUSE_S - start_s
                self._account.warn(
                    "The files' times each start again. They were read in the order of their "
                    "names, or as given, with a gap of an hour between them."
                )
        self._start_s = start_s + self._shift_s
