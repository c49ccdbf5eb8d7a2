"""Written times: dates in any order, times of day and durations."""

import contextlib
import functools
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime

from bms_service.errors import UserError
from bms_service.inspection.files.options import Flags, Unclear
from bms_service.inspection.files.spelling import MAX_LENGTH
from bms_service.telemetry.times import parse_iso

DAY_S = 86400
today = date.today
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = {"dmy": "the day", "mdy": "the month", "ymd": "the year"}

_HALF = r"(?: ?(?P<half>[AP])\.?M\b\.?)?"
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,5})(?: ?d(?:ays?)?,? *|[ .-]|:(?=\d+:\d+:\d\d(?:$|\.))))?"
    r"(?P<hours>\d{1,6}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    + _HALF,
    re.I | re.A,
)
_MOMENT = re.compile(
    r"(?P<date>.{6,}?)(?:,? +(?:at |- )?|[T_-])(?P<hours>\d\d?)"
    r"(?::|(?P<mark>[.-])(?=\d\d(?P=mark)\d\d(?:$|[.,Z+])))(?P<minutes>\d\d?)"
    r"(?:[:.-](?P<seconds>\d\d?)(?:[.,:](?P<fraction>\d+))?)?" + _HALF
    + r" ?(?:[A-Z]{1,4})? ?(?:(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_min>\d\d)?)?"
    r"(?: [A-Z]{3,4}| \(.*\))?(?P<year> \d{4})?",
    re.I | re.A,
)  # fmt: skip
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/._])(\d\d?)\2(\d{1,4})\.?", re.A)


def clock_parts(text: str) -> int:
    """2 for `10:20`, 3 for any clearer time of day or duration, and 0 for other text."""
    clock = _CLOCK.fullmatch(text)
    return 0 if not clock else 3 if clock["seconds"] or clock["half"] or clock["days"] else 2


def date_of(text: str) -> str:
    moment = _MOMENT.fullmatch(text[:MAX_LENGTH])
    return moment["date"] + (moment["year"] or "") if moment else text


class Dates:
    """Reads written times, in the order of day, month and year that the examples show."""

    def __init__(
        self, examples: Iterable[str], time_format: str | None, month_first: bool = False
    ) -> None:
        self.time_format = time_format
        self.minutes_first = False
        """`10:20` is minutes and seconds."""
        self.examples = {} if time_format else _unclear_dates(examples)
        """For each date that does not start with its year, a time that holds it."""
        self.orders = _likely_orders(self.examples, month_first)
        """Those that the examples allow. The first is used."""
        self._days: dict[str, int] = {}

    def warning(self) -> str | None:
        written, example = next(iter(self.examples.items()), ("", ""))
        if len({_day_number(written, order) for order in self.orders}) < 2:
            return None
        return (
            f"The date in {example!r} was read with {_ORDERS[self.orders[0]]} first, which does "
            f"not change the estimates. Otherwise add {_format_flag(example, self.orders[1])}."
        )

    def seconds(self, text: str) -> float:
        """Raises ValueError for text that is no time."""
        if len(text) > MAX_LENGTH:
            raise ValueError(text)
        if self.time_format:
            return _unix_s(_strptime(text, self.time_format))
        text = text.strip('="[]').replace("\u202f", " ")
        if clock := _CLOCK.fullmatch(text):
            if not clock["seconds"] and (clock["fraction"] or self.minutes_first):
                minutes, seconds, fraction = clock.group("hours", "minutes", "fraction")
                return 60 * int(minutes) + float(f"{seconds}.{fraction or 0}")
            return DAY_S * int(clock["days"] or 0) + _time_of_day_s(clock)
        if text[4:5] == "-" or text[:8].isdigit():
            with contextlib.suppress(ValueError):
                return _unix_s(parse_iso(text))
        if not (moment := _MOMENT.fullmatch(text)):
            return DAY_S * self._day(text)
        if int(moment["hours"]) > 23 or int(moment["minutes"]) > 59:
            raise ValueError(text)
        zone_s = 3600 * int(moment["zone_h"] or 0) + 60 * int(moment["zone_min"] or 0)
        day = self._day(moment["date"] + (moment["year"] or ""), text)
        return DAY_S * day + (zone_s if moment["sign"] == "-" else -zone_s) + _time_of_day_s(moment)

    def _day(self, written: str, text: str = "") -> int:
        if (day := self._days.get(written)) is not None:
            return day
        if len(self.orders) > 1 and (new := _unclear_dates([text or written])):
            # Only one date had been seen. This one must not show that it was misread.
            used, self.examples = self.orders[0], self.examples | new
            orders = _likely_orders(self.examples, used == "mdy")
            if used not in orders:
                raise _unclear(text or written, orders)
            self.orders = sorted(orders, key=used.__ne__)
        if (day := _day_number(written, self.orders[0])) is None:
            raise ValueError(written)
        if len(self._days) < 100_000:
            self._days[written] = day
        return day


def _strptime(text: str, time_format: str) -> datetime:
    try:
        return datetime.strptime(text, time_format)
    except re.error as error:
        raise UserError(f"--time-format is not a strptime format: {error}.") from None
    except ValueError:
        # Loggers leave out a fraction that is zero, and users forget one that is not.
        if ".%f" in time_format:
            return datetime.strptime(text, time_format.replace(".%f", ""))
        if "%f" in time_format:
            raise
        return datetime.strptime(text, time_format.replace("%S", "%S.%f"))


def _unix_s(moment: datetime) -> float:
    return (moment - _EPOCH.replace(tzinfo=UTC if moment.tzinfo else None)).total_seconds()


def _time_of_day_s(clock: re.Match[str]) -> float:
    hours, minutes, seconds, fraction, half = clock.group(
        "hours", "minutes", "seconds", "fraction", "half"
    )
    hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds or 0}.{fraction or 0}")


@functools.lru_cache(maxsize=4096)
def _day_number(written: str, order: str) -> int | None:
    """Days since 1970. A year of four digits in front, or a month's name, overrides `order`."""
    if numeric := _NUMERIC_DATE.fullmatch(written):
        parts = [numeric[1], numeric[3], numeric[4]]
        fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    elif re.fullmatch(r"\d{8}", written, re.A):
        fields = {"y": written[:4], "m": written[4:6], "d": written[6:]}
    else:
        names = [word[:3] for word in re.findall("[a-z]+", written.lower()) if word[:3] in _MONTHS]
        parts = re.findall(r"\d+", written, re.A)
        if len(names) != 1 or len(parts) != 2:
            return None
        fields = dict(zip("yd" if len(parts[0]) == 4 else "dy", parts, strict=True))
        fields["m"] = str(_MONTHS.index(names[0]) + 1)
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
        return None
    year = int(fields["y"]) + 2000 * (len(fields["y"]) == 2)
    try:
        return (date(year, int(fields["m"]), int(fields["d"])) - _EPOCH.date()).days
    except ValueError:
        return None


def _unclear_dates(texts: Iterable[str]) -> dict[str, str]:
    dates = {date_of(text.strip('="[]')): text for text in texts if not clock_parts(text)}
    return {
        written: text
        for written, text in dates.items()
        if (numeric := _NUMERIC_DATE.fullmatch(written)) and len(numeric[1]) < 4
        if any(_day_number(written, order) is not None for order in _ORDERS)
    }


def _likely_orders(examples: dict[str, str], month_first: bool) -> list[str]:
    """The orders that read the most dates, and of those the ones that keep them together."""
    if not examples:
        return ["dmy"]
    first, example = next(iter(examples.items()))
    days = {
        order: [day for written in examples if (day := _day_number(written, order)) is not None]
        for order in (("dmy", "ymd") if "." in first else _ORDERS)
    }
    if not (most := max(map(len, days.values()))):
        return ["mdy"]
    spans = {order: max(found) - min(found) for order, found in days.items() if len(found) == most}
    orders = [order for order, span in spans.items() if span <= 5 * min(spans.values())]
    if len({spans[order] for order in orders}) > 1:
        raise _unclear(example, orders)
    now = (today() - _EPOCH.date()).days
    usual = "mdy" if month_first or re.search("[AP]M", example, re.I) else "dmy"

    def unlikeliness(order: str) -> tuple[bool, float, bool]:
        # With dashes the year may stand at either end, and the more recent reading is likelier.
        age = (now - days[order][0]) // 1000 if "-" in first and len(first) <= 8 else 0
        return days[order][0] > now + 366, max(age, 0), order != usual

    return sorted(orders, key=unlikeliness)


def _unclear(example: str, orders: list[str]) -> Unclear:
    cause = f"the order of day, month and year in {example!r} is unclear."
    return Unclear(cause, [_format_flag(example, order) for order in orders], most_offered=3)


def _format_flag(example: str, order: str) -> Flags:
    """The `--time-format` that reads this example in this order."""
    has_half = re.search("[AP]M", example, re.I)
    codes = iter([*order, "I" if has_half else "H", *"MSf"])

    def code(number: re.Match[str]) -> str:
        letter = next(codes, "f")
        return "%Y" if letter == "y" and len(number[0]) == 4 else f"%{letter}"

    text, zones = re.subn(r"(?<=:\d\d)((?:\.\d+)? ?)(?:Z|[-+]\d\d:?\d\d)$", r"\1", example)
    spelt = re.sub(r"\d+", code, re.sub("[AP]M", "%p", text, flags=re.I))
    return Flags([("time_format", spelt + "%z" * zones)])
