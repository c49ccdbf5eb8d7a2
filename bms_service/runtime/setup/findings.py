"""A finding: something wrong or worth knowing, and its fix."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bms_service.inspection.files.options import Flags

_MOST_NAMES = 4


class Finding(NamedTuple):
    what: str
    fix: str
    problem: bool = True
    """Otherwise it is only worth knowing."""
    correction: tuple[str, float] | None = None
    """A source's key, and the factor that it needs. For `invert_current` that is -1."""
    flags: tuple[Flags, ...] = ()
    """Each may put it right. Those that do replace the `{}` in `fix`."""
    otherwise: str = ""
    """The fix if none does."""


def lines(findings: Mapping[Finding, Sequence[str]]) -> Iterator[str]:
    """Problems first. Each finding comes with the names that it is about."""
    for finding, names in sorted(findings.items(), key=lambda item: not item[0].problem):
        names = list(dict.fromkeys(names))
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        about = f" ({', '.join(names[:_MOST_NAMES])}{more})" if any(names) else ""
        yield f"{'Problem' if finding.problem else 'Note'}{about}: {finding.what}."
        if finding.fix:
            yield f"  Fix: {finding.fix}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
