"""What a user can say about a file that does not speak for itself, and advice to say it."""

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from bms_service.errors import UserError


class Flags(tuple[tuple[str, Any], ...]):
    """Pairs of an option's name and its value, which can be tried before they are printed."""

    def __str__(self) -> str:
        texts = (f"{value:g}" if isinstance(value, float) else str(value) for _, value in self)
        names = (name.replace("_", "-") for name, _ in self)
        return " ".join(f"--{n} {shlex.quote(text)}" for n, text in zip(names, texts, strict=True))


class Unclear(UserError):
    """A file cannot be read until the user says more. Each of `candidates` may be enough."""

    def __init__(self, cause: str, candidates: Sequence[Flags], most_offered: int = 2) -> None:
        super().__init__(cause)
        self.candidates, self.most_offered = candidates, most_offered


class TableOptions(NamedTuple):
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of our name, which may carry a unit (`current_ma`), and the file's header."""
    invert_current: bool = False
    """Positive is charge, where the format does not say so itself."""
    period_s: float | None = None
    """The time between samples, for a file with no times."""
    time_format: str | None = None
    """A `strptime` format, for dates that could be read in two ways."""

    def plus(self, flags: Flags) -> "TableOptions":
        """As if these were added to the command."""
        columns = (value.partition("=")[::2] for name, value in flags if name == "column")
        others = {name: value for name, value in flags if name in self._fields}
        return self._replace(columns=(*self.columns, *columns), **others)
