"""Numbers as people write them. What could be read in two ways is never guessed."""

import math
import re
import unicodedata
from collections.abc import Iterable

from bms_service.telemetry.vocabulary import MISSING

MAX_LENGTH = 500
"""Of a field that may be a number or a time."""

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.I | re.A)
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_ACCOUNTANTS = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_MARKED = re.compile(r"[-+]?[\d.,]{0,60}\d([eE][-+]?\d+)?")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_TYPED = re.compile(r"(.{0,60}[\d)-])\s*([^\d\s)-]\D{0,20})")


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these numbers prove. `3,712` proves none; `0,5` and `1.234,5` do."""
    marks = set()
    for text in texts:
        if _MARKED.fullmatch(text) and not _TWO_WAYS.fullmatch(text):
            grouped = {
                m for m, other in (".,", ",.") if other in text and _GROUPED[m].fullmatch(text)
            }
            marks |= grouped or {mark for mark in ".," if text.count(mark) == 1}
    return marks


def unclear_marks(texts: Iterable[str]) -> dict[str, str]:
    """The marks in numbers such as `3,712`, with an example of each."""
    return {text[-4]: text for text in sorted(texts) if _TWO_WAYS.fullmatch(text)}


def parse_number(text: str, decimal_mark: str) -> float:
    """NaN for a word that means "missing". Raises ValueError for any other text."""
    if len(text) > MAX_LENGTH:
        raise ValueError(text)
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


def split_unit(text: str) -> tuple[str, str]:
    """`3.7` and `V` from `3.7 V`. The second is empty if no word follows a number."""
    typed = _TYPED.fullmatch(text)
    return (typed[1], typed[2]) if typed else (text, "")
