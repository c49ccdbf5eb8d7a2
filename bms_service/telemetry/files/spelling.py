"""Numbers and dates as people write them. What could be read in two ways is never guessed."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime

from bms_service.errors import UserError
from bms_service.telemetry.times import parse_iso, parse_time

MISSING = frozenset(("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "unknown",
                     "unavailable"))  # fmt: skip

_EPOCH = datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=UTC)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.I | re.A)
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_ACCOUNTANTS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_CLOCK = re.compile(
    r"(?:(\d{1,5})[d ] ?)?(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?", re.I | re.A
)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:,? +|T)(.+)", re.A)


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers prove. `3,712` proves none; `0,5` and `1.234,5` do."""
    marks = set()
    for text in texts:
        if re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", text) and not _TWO_WAYS.fullmatch(text):
            marks |= {
                mark
                for mark, other in (".,", ",.")
                if other in text and _GROUPED[mark].fullmatch(text)
            } or {mark for mark in ".," if text.count(mark) == 1}
    return marks


def unclear_marks(texts: Iterable[str]) -> dict[str, str]:
    """The marks in numbers such as `3,712`, with an example of each."""
    return {text[-4]: text for text in sorted(texts) if _TWO_WAYS.fullmatch(text)}


def parse_number(text: str, decimal_mark: str) -> float:
    """NaN for a word that means "missing". Raises ValueError for any other text."""
    text = _SPACED.sub("", unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-"))
    if text.lower() in MISSING:
        return math.nan
    if negative := _ACCOUNTANTS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if len(proved := decimal_marks([text])) == 1:
        decimal_mark = proved.pop()
    if _GROUPED[decimal_mark].fullmatch(text):
        text = text.replace("," if decimal_mark == "." else ".", "")
    text = text.replace(decimal_mark, ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError(text)
    return float(text)


def is_clock(text: str) -> bool:
    """A time of day, or a duration, with no date."""
    return bool(_CLOCK.fullmatch(text))


class Dates:
    """Reads a table's written times, in the order of day and month that its first rows prove."""

    def __init__(self, examples: Iterable[str], time_format: str | None) -> None:
        self._format = time_format
        self._day_first = time_format is None and _is_day_first(examples)

    def seconds(self, text: str) -> float:
        """Raises ValueError for text that is no time."""
        if self._format:
            try:
                return _unix_s(datetime.strptime(text, self._format))
            except re.error as error:
                raise UserError(f"--time-format is not a strptime format: {error}.") from None
        try:
            return _unix_s(parse_iso(text)) if ":" in text else parse_time(text)
        except ValueError:
            pass
        if is_clock(text):
            return _clock_s(text)
        if text.endswith(" UTC"):
            return self.seconds(f"{text[:-4]}Z")
        if not (date := _DATE.fullmatch(text)):
            raise ValueError(text)
        first, _, second, third, clock = date.groups()
        if len(first) == 4:
            year, month, day = first, second, third
        else:
            year = f"20{third}" if len(third) == 2 else third
            day, month = (first, second) if self._day_first else (second, first)
        if is_clock(clock):
            minutes, seconds = divmod(_clock_s(clock), 60)
            clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return parse_time(f"{year}-{month:0>2}-{day:0>2}T{clock}")


def _unix_s(moment: datetime) -> float:
    return (moment - (_EPOCH_UTC if moment.tzinfo else _EPOCH)).total_seconds()


def _clock_s(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    assert match
    days, hours, minutes, seconds, half = match.groups("")
    hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
    whole_s = int(days or 0) * 86400 + hour * 3600 + int(minutes) * 60
    return whole_s + float(seconds.replace(",", ".") or 0)


def _is_day_first(examples: Iterable[str]) -> bool:
    dates = [date for text in examples if (date := _DATE.fullmatch(text)) and len(date[1]) < 4]
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    month_first = any(int(date[3]) > 12 for date in dates)
    if dates and day_first == month_first:
        mark = dates[0][2]
        raise UserError(
            f"the date in {dates[0][0]!r} could have the day or the month first. Say which, as in "
            f"--time-format '%d{mark}%m{mark}%Y %H:%M:%S'."
        )
    return day_first
