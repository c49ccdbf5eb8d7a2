"""Cell names, and the dense numbers that stand for them in arrays."""

import re

MAX_NAME_LENGTH = 128
DEFAULT_MAX_CELLS = 20_000

# Names become topic levels, which cannot hold separators, wildcards or control characters.
_FORBIDDEN = re.compile("[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


class Refused(ValueError):
    """Input that is turned away. `reason` is one of `rejections.REASONS`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Roster:
    """Numbers cells in the order that they appear. A number is never reused."""

    def __init__(self, max_cells: int = DEFAULT_MAX_CELLS) -> None:
        self.max_cells = max_cells
        self.names: list[tuple[str, str]] = []
        self.packs: dict[str, list[int]] = {}
        self._numbers: dict[tuple[str, str], int] = {}

    def __len__(self) -> int:
        return len(self.names)

    def find(self, pack: str, cell: str) -> int | None:
        """The number of a known cell."""
        return self._numbers.get((pack, cell))

    def enrol(self, pack: str, cell: str) -> int:
        """The cell's number, given now if it is new. Raises `Refused` past a limit."""
        number = self._numbers.get((pack, cell))
        if number is not None:
            return number
        for name in (pack, cell):
            if not 0 < len(name) <= MAX_NAME_LENGTH or _FORBIDDEN.search(name):
                raise Refused(
                    "bad_name",
                    f"{name[:40]!r} cannot name a pack or cell: use 1 to {MAX_NAME_LENGTH} "
                    "characters, without /, + or #",
                )
        if len(self.names) >= self.max_cells:
            raise Refused("too_many_cells", f"over {self.max_cells} cells: raise max_cells")
        number = self._numbers[pack, cell] = len(self.names)
        self.names.append((pack, cell))
        self.packs.setdefault(pack, []).append(number)
        return number
