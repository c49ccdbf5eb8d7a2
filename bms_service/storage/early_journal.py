"""The journal alone, for the time in which the kernels compile and no pipeline can run."""

import contextlib
import sys
from pathlib import Path

from bms_service.storage import journal
from bms_service.storage.checkpoint import checkpoints, read_packs, verify
from bms_service.storage.journal import Command, Damaged
from bms_service.storage.journal_writer import JournalWriter, segment_of
from bms_service.storage.recovery import segments_to_read
from bms_service.storage.redelivery import Recent
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples


class EarlyJournal:
    """Writes ordinary segments after all that is stored, so any later recovery replays them.

    It deletes nothing, since it cannot checkpoint.
    """

    def __init__(self, folder: Path, max_cells: int, max_bytes: int, settings: object) -> None:
        self.roster = Roster(sys.maxsize)
        """It knows the cells of the journal's end, so new ones get only the room that is left."""
        self.rejections = Rejections()
        self.recent = Recent()
        self.trouble: str | None = None
        """Why it takes no more entries. What it refused should be left with the broker."""
        segments = journal.segments(folder / journal.FOLDER)
        self.first_segment = max([0, *segments, *_segments_in_checkpoints(folder)]) + 1
        for number in segments_to_read(segments, self.first_segment):
            with contextlib.suppress(Damaged, OSError):  # The recovery reports it.
                for entry in journal.read_segment(segments[number], self.roster, every_name=True):
                    self.recent.add(entry)
        self.roster.max_cells = max_cells
        self._max_bytes = max_bytes
        self._writer = JournalWriter(folder / journal.FOLDER, self.roster, max_bytes, settings)
        self._writer.segment = self.first_segment

    def record(self, entry: Samples | Command) -> bool:
        """Whether the entry is journalled. After one that is not, none is."""
        if not self.trouble and self._writer.written_bytes > self._max_bytes / 4:
            self.trouble = "a quarter of journal_mb has been written with no checkpoint"
        if not self.trouble:
            try:
                self._writer.append(entry)
                self.recent.add(entry)
            except OSError as error:
                self._fail(error)
        return not self.trouble

    def sync(self) -> None:
        """Make what was recorded survive a power cut. It may run in another thread."""
        try:
            self._writer.sync()
        except OSError as error:
            self._fail(error)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._writer.rotate()
        self.sync()

    def _fail(self, error: OSError) -> None:
        self.trouble = f"cannot write the journal ({error.strerror or error})"


def _segments_in_checkpoints(folder: Path) -> list[int]:
    """A power cut can take a segment that a checkpoint already holds. Its number is spent."""
    numbers = []
    for number, path in checkpoints(folder).items():
        numbers.append(number)
        with contextlib.suppress(Damaged):
            verify(path)
            numbers += [segment_of(pack.position) for pack in read_packs(path)]
    return numbers
