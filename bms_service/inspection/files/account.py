"""How a file was read, for each command to tell its user."""

from collections.abc import Callable, Iterable
from itertools import islice

from bms_service.inspection.files.options import Flags
from bms_service.inspection.files.totals import Totals
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import Samples

LABELS = ("Time", "Voltage", "Current", "Temperature", "Others", "Sign", "Note")
MAX_SHOWN = 8  # Of each kind of line.


class Account:
    """Filled in while the file is read."""

    def __init__(self, fits: Callable[[Samples, Roster], bool] = lambda *_: True) -> None:
        self.files: dict[str, str] = {}
        """Each file's name, and its format."""
        self.headers: dict[str, str] = {}
        """For a table, the header of each quantity."""
        self.reverse_fix = "add --invert-current"
        """What would give the current the other sign."""
        self.warnings: list[str] = []
        """What had to be assumed. Each is whole sentences that name the flag."""
        self.reread: Callable[[Flags], tuple[Samples, Roster]] | None = None
        """Gives the first samples as they would be with more flags."""
        self.fits = fits
        """Whether samples can come from the battery that the user has described."""
        self._facts: dict[str, dict[str, None]] = {label: {} for label in LABELS}
        self.totals = Totals()

    def say(self, label: str, text: str) -> None:
        self._facts[label][text] = None

    def warn(self, text: str | None) -> None:
        if text and text not in self.warnings and len(self.warnings) < MAX_SHOWN:
            self.warnings.append(text)

    def flag(self, name: str) -> Flags:
        """The option that reads a quantity's column in another unit, such as `current_ma`."""
        return Flags([("column", f"{name}={self.headers.get(name.partition('_')[0], 'HEADER')}")])

    def lines(self) -> list[str]:
        if not self.files:
            return []
        names = list(self.files)
        name = f"{len(names):,} files, {names[0]} to {names[-1]}," if names[1:] else names[0]
        facts = [(k, text) for k, texts in self._facts.items() for text in islice(texts, MAX_SHOWN)]
        notes = [fact for fact in facts if fact[0] == "Note"]
        facts = [*facts[: len(facts) - len(notes)], *self.totals.facts(), *notes]
        lines = [
            f"Read {name} as {listed(dict.fromkeys(self.files.values()))}",
            *(f"  {label:13}{text}" for label, text in facts),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return ["".join(c if c.isprintable() else "?" for c in line) for line in lines]


def listed(items: Iterable[str]) -> str:
    """`a, b and c`, or the ends of a long list."""
    *others, last = items
    if len(others) > 4:
        return f"{others[0]} to {last}"
    return f"{', '.join(others)} and {last}" if others else last
