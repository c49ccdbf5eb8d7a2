"""What a user can say about a file that does not speak for itself."""

from typing import NamedTuple


class TableOptions(NamedTuple):
    columns: tuple[tuple[str, str], ...] = ()
    """Pairs of our name, which may carry a unit (`current_ma`), and the file's header."""
    invert_current: bool = False
    """Positive is charge, where the format does not say so itself."""
    period_s: float | None = None
    """The time between samples, for a file with no times."""
    time_format: str | None = None
    """A `strptime` format, for dates that could be read in two ways."""
