"""Cell names, and the dense numbers that stand for them in arrays."""

import bisect
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.samples import Samples

MAX_NAME_LENGTH = 128
DEFAULT_MAX_CELLS = 20_000
UNUSED_INPUT_V = 0.05
"""An input with nothing wired to it reads less than this."""

# Names become topic levels, which cannot hold separators, wildcards, control characters or
# noncharacters. Version 1 of the stored formats allowed the noncharacters past U+FFFF.
_IN_NO_VERSION = "/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff"
_PLANE_ENDS = "".join(chr(plane << 16 | end) for plane in range(1, 17) for end in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[{_IN_NO_VERSION}{_PLANE_ENDS}]")
_FORBIDDEN_IF_STORED = re.compile(f"[{_IN_NO_VERSION}]")


class Refused(ValueError):
    """Input that is turned away. `reason` is one of `rejections.REASONS`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def check_name(name: str, *, stored: bool = False) -> None:
    forbidden = _FORBIDDEN_IF_STORED if stored else _FORBIDDEN
    if not 0 < len(name) <= MAX_NAME_LENGTH or forbidden.search(name):
        raise Refused(
            "bad_name",
            f"{name[:40]!r} cannot name a pack or cell: use 1 to {MAX_NAME_LENGTH} "
            "characters, without /, + or #",
        )


class Roster:
    """Numbers cells in the order that they appear. A number is never reused.

    Decoders remember numbers, so a removed cell keeps its own in `names`. It leaves `packs`,
    and no longer counts against `max_cells`.
    """

    def __init__(self, max_cells: int = DEFAULT_MAX_CELLS) -> None:
        self.max_cells = max_cells
        self.names: list[tuple[str, str]] = []
        self.packs: dict[str, list[int]] = {}
        self.removed: set[int] = set()
        self._numbers: dict[tuple[str, str], int] = {}

    def __len__(self) -> int:
        return len(self.names)

    @property
    def room(self) -> int:
        """For how many more cells."""
        return self.max_cells - len(self.names) + len(self.removed)

    def find(self, pack: str, cell: str) -> int | None:
        """The number of a known cell."""
        number = self._numbers.get((pack, cell))
        return None if number in self.removed else number

    def packs_of(self, cells: Iterable[int]) -> list[str]:
        names = self.names
        return list(dict.fromkeys([names[cell][0] for cell in cells]))

    def in_groups(self, packs: Sequence[str], cells: int) -> Iterator[list[str]]:
        """The packs, in groups that each end once they hold this many cells."""
        start = held = 0
        for end, pack in enumerate(packs, 1):
            held += len(self.packs.get(pack, ()))
            if held >= cells or end == len(packs):
                yield list(packs[start:end])
                start, held = end, 0

    def enrol(self, pack: str, cell: str, *, stored: bool = False) -> int:
        """The cell's number, given now if it is new. Raises `Refused` past a limit."""
        number = self._numbers.get((pack, cell))
        if number is not None:
            return number
        check_name(pack, stored=stored)
        check_name(cell, stored=stored)
        if self.room <= 0:
            raise Refused("too_many_cells", self._too_many())
        number = self._numbers[pack, cell] = len(self.names)
        self.names.append((pack, cell))
        self.packs.setdefault(pack, []).append(number)
        return number

    def remove(self, number: int) -> None:
        pack = self.names[number][0]
        self.removed.add(number)
        self.packs[pack].remove(number)
        if not self.packs[pack]:
            del self.packs[pack]

    def enrol_removed(self, pack: str, cell: str) -> int:
        """Number a cell that was removed before a restart. It needs no room."""
        if (pack, cell) not in self._numbers:
            self._numbers[pack, cell] = len(self.names)
            self.removed.add(len(self.names))
            self.names.append((pack, cell))
        return self._numbers[pack, cell]

    def readmit(self, number: int) -> None:
        self.removed.remove(number)
        bisect.insort(self.packs.setdefault(self.names[number][0], []), number)

    def screen(self, samples: Samples, rejections: Rejections) -> Samples:
        """Drop the samples of removed cells that cannot come back: at 0 V, or with no room."""
        if not self.removed:
            return samples
        cells = samples["cell"]
        removed = np.isin(cells, list(self.removed))
        dropped = removed & (np.abs(samples["voltage_v"]) < UNUSED_INPUT_V)
        for number in np.unique(cells[removed & ~dropped])[max(self.room, 0) :]:
            refused = (cells == number) & ~dropped
            rejections.add("too_many_cells", self._too_many(), int(refused.sum()))
            dropped |= refused
        return samples.compress(~dropped)

    def _too_many(self) -> str:
        return f"over {self.max_cells} cells: raise max_cells, or remove those that are gone"
