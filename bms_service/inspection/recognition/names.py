"""What the words in a reading's topic and keys say that it is."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from bms_service.telemetry.vocabulary import UNITS, VOCABULARY

WORDS = {kind: frozenset(text.split()) for kind, text in VOCABULARY["topics"].items()}
_KINDS, _LETTERS, _DIRECTIONS = (
    {word: meaning for meaning, text in table.items() for word in text.split()}
    for table in map(VOCABULARY["topic_meanings"].get, ("kinds", "letters", "directions"))
)
_CELL, _BATTERY, _FOREIGN, _FILLERS = (WORDS[n] for n in ("cell", "battery", "foreign", "fillers"))
_PREFIXES = {"milli": 1e-3, "centi": 0.01, "deci": 0.1, "micro": 1e-6}
_VOCABULARY = frozenset().union(
    _KINDS,
    _CELL,
    _BATTERY,
    _FOREIGN,
    _DIRECTIONS,
    _FILLERS,
    _PREFIXES,
    WORDS["statistics"],
    WORDS["settings"],
)
_DEGREES = UNITS["temperature"]
_GLUED_UNITS = ("mv", "ma", "v", "a", "c", "f", "k")
_MIXED_CASE_UNIT = re.compile(r"(?<![a-z])(?:[umcdk][VAW]h?|[AW]h|So[CH]|d[CK]|deg[CF])(?![a-z])")
_TOKEN = re.compile(
    r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|电[压流池芯]|温度|单体|[\u0410-\u044f]+|[^\W_]"
)
_CHIP_NUMBER = re.compile(r"(?i)(ina|isl|acs|pzem|bmv|lifepo)[-_]?(\d{3,5}|4)")
_ACCENTS = str.maketrans("äáàãâéèêëíïóöõôúüçęąñ", "aaaaaeeeeiioooouucean")


class Meaning(NamedTuple):
    kind: str
    """`voltage`, `current`, `temperature`, `power`, `soc`, `capacity`, `other`, or empty."""
    scale: float | None
    """To volts, amps, watts, Ah or degrees, if the name has a unit."""
    degrees: str | None
    direction: str
    """`charge`, `discharge`, `load`, or empty."""
    role: str
    """`battery`, `foreign` for another kind of device, or empty."""
    of_cell: bool
    statistic: bool
    setting: bool
    tokens: tuple[str, ...]
    start: int
    """Of the level that names the quantity, in `tokens`."""
    identity: tuple[int, ...]
    """Where in `tokens` the words are that tell one device from another."""

    @property
    def own(self) -> frozenset[str]:
        return frozenset(self.tokens[self.start :])


@functools.lru_cache(maxsize=4096)
def tokens_of(text: str) -> tuple[str, ...]:
    """Words and numbers, from snake case, camel case, or known words run together."""
    text = _CHIP_NUMBER.sub(r"\1 ", text[:200].translate(_ACCENTS))
    text = _MIXED_CASE_UNIT.sub(lambda unit: f" {unit[0].lower()} ", text)
    words = (word.lower() for word in _TOKEN.findall(text))
    return tuple(
        part for word in words for part in ((str(int(word)),) if word.isdecimal() else _split(word))
    )


def _split(word: str) -> tuple[str, ...]:
    if parts := _known_parts(word) or _with_letter(word):
        return parts
    stems = [(word.removesuffix(unit), (unit,)) for unit in _GLUED_UNITS if word.endswith(unit)]
    for text, end in ((word, ()), *stems):
        parts = _known_parts(text) or _with_letter(text) or _after_unknown(text)
        if parts and (parts[-1] in _KINDS or parts[-1] in _CELL or _with_letter(text)):
            return *parts, *end
    return (word,)


def _with_letter(word: str) -> tuple[str, ...]:
    """As in vbat and cellv."""
    for parts in ((word[:1], word[1:]), (word[:-1], word[-1:])):
        letter, rest = sorted(parts, key=len)
        if letter in _LETTERS and (rest in _CELL or rest in _BATTERY or rest in ("bus", "tot")):
            return parts if rest != "ina" else ()
    return ()


def _after_unknown(word: str) -> tuple[str, ...]:
    starts = (at for at in range(2, len(word) - 3) if word[at:] in _KINDS)
    return next(((word[:at], word[at:]) for at in starts), ())


@functools.lru_cache(maxsize=4096)
def _known_parts(word: str) -> tuple[str, ...]:
    if word in _VOCABULARY:
        return (word,)
    for at in range(min(len(word) - 2, 14), 1, -1):
        if word[:at] in _VOCABULARY and len(word) > 4 and (rest := _known_parts(word[at:])):
            return word[:at], *rest
    return ()


def meaning_of(levels: Sequence[str]) -> Meaning:
    """`levels` are a topic's, followed by the keys in its payload."""
    split = [tokens_of(level) for level in levels]
    level, at, kind = _quantity(split)
    start = sum(map(len, split[:level]))
    tokens = tuple(token for part in split for token in part)
    own = frozenset(tokens[start:])
    at += start
    of_cell = not _CELL.isdisjoint(tokens[max(start - 3, 0) :])
    units = {*UNITS.get(kind, ()), *_PREFIXES}
    # A lone letter is a unit after the quantity, and a name before it.
    spent = {n for n, token in enumerate(tokens) if n >= at and token in units}
    spent |= {at} if kind else set()
    factor, places = _factor(tokens, at, of_cell and kind != "current")
    spent |= places
    scale = _scale(kind, own, {tokens[n] for n in spent if n != at or len(tokens[n]) > 1})
    # A qualifier stands with the quantity's other words: low_barn_voltage is no low voltage.
    unknown = [n for n in range(start, at) if _is_name(tokens[n])]
    qualifiers = frozenset(tokens[max(unknown, default=start) :])
    nearest = [*reversed(tokens[: at + 1]), *tokens[at + 1 :]]
    role = next((t for t in nearest if t in _BATTERY or t in _FOREIGN or t in _CELL), "")
    # Further up than its device's own name, a word such as solar names the site.
    device = next((part for part in split[:level][::-1] if _is_telling(part)), ())
    if role in _FOREIGN and role not in own and role not in device:
        role = ""
    direction = next((_DIRECTIONS[token] for token in tokens[start:] if token in _DIRECTIONS), "")
    if not direction and level and len(split[level - 1]) == 1:
        direction = _DIRECTIONS.get(split[level - 1][0], "")
    return Meaning(
        kind=kind,
        scale=(scale or 1) * factor if places else scale,
        degrees=next((_DEGREES[t].name[-1] for t in tokens[at:] if t in _DEGREES), None),
        direction=direction,
        role="foreign" if role in _FOREIGN else role and "battery",
        of_cell=of_cell,
        statistic=not qualifiers.isdisjoint(WORDS["statistics"]),
        setting=not qualifiers.isdisjoint(WORDS["settings"])
        or any(name.lower() in WORDS["setting_levels"] for name in levels[1:]),
        tokens=tokens,
        start=start,
        identity=tuple(n for n, t in enumerate(tokens) if n not in spent and _tells_apart(t)),
    )


def _factor(tokens: tuple[str, ...], at: int, numbered: bool) -> tuple[float, set[int]]:
    """As in current_x10 and current_10mA, with its places. `numbered`: 10 may be a cell."""
    for n in range(at + 1, len(tokens)):
        if tokens[n] in ("10", "100", "1000"):
            if tokens[n - 1] == "x":
                return 1 / int(tokens[n]), {n - 1, n}
            if not numbered and tokens[n + 1 : n + 2] in (("mv",), ("ma",)):
                return int(tokens[n]), {n}
    return 1.0, set()


def _is_name(token: str) -> bool:
    return len(token) > 2 and token.isalpha() and token not in _VOCABULARY


def is_foreign(token: str) -> bool:
    return token in _FOREIGN


def is_filler(level: str) -> bool:
    """Whether a level holds only words that every bridge has."""
    return all(t in _FILLERS or t in _KINDS or t in _CELL for t in tokens_of(level))


def _tells_apart(token: str) -> bool:
    return token in _FOREIGN or token not in _VOCABULARY


def _is_telling(tokens: tuple[str, ...]) -> bool:
    return any(not (token.isdecimal() or token in _FILLERS) for token in tokens)


def _quantity(split: list[tuple[str, ...]]) -> tuple[int, int, str]:
    """The level and the token that name the quantity, and its kind."""
    telling = [n for n, tokens in enumerate(split) if _is_telling(tokens) or "soc" in tokens]
    if not telling:
        return 0, 0, ""
    last, parent = telling[-1], telling[-2:][0]
    own, above = _named_in(split[last]), _named_in(split[parent]) if parent < last else None
    measured = above and above[1] in ("voltage", "current", "temperature")
    if above and len(split[parent][above[0]]) == 1 and len(split[parent]) > 1:
        above = None  # A letter in a serial number.
    # Under `voltage/`, a lone letter names a phase or a channel.
    if own and not (
        above and measured and len(split[last]) == len(split[last][0]) == 1 == last - parent
    ):
        return last, *own
    # Sites are often named power or energy.
    if above and (measured or (parent and split[parent][above[0]] not in ("energy", "power"))):
        return parent, *above
    of_cell = not _CELL.isdisjoint(split[parent]) and _CELL.isdisjoint(split[last])
    return parent if of_cell else last, 0, ""


def _named_in(tokens: tuple[str, ...]) -> tuple[int, str] | None:
    """The last quantity wins, as in `current_power`. Its first word starts its name."""
    if hits := [(at, _KINDS[token]) for at, token in enumerate(tokens) if token in _KINDS]:
        kinds = [kind for _, kind in hits]
        kind = "soc" if kinds[-2:] == ["soc", "other"] else kinds[-1]  # As in soc_percent.
        return hits[kinds.index(kind)]
    letters = [
        (at, _LETTERS[token])
        for at, token in enumerate(tokens)
        if token in _LETTERS and not (token == "a" and at and tokens[at - 1] in _CELL)
    ]
    if tokens[0] == "a" and tokens[-1].isdecimal():  # An analogue input.
        return None
    leads = letters and letters[0][0] == 0 and tokens[0] != "a"  # As in v_bank_a.
    return letters[0 if leads else -1] if letters else None


def _scale(kind: str, own: frozenset[str], units: set[str]) -> float | None:
    known = UNITS.get(kind, {})
    for token in sorted(own):
        if token in known and known[token].scale != 1:
            return known[token].scale
        if prefix := next((name for name in _PREFIXES if token.startswith(name)), None):
            return _PREFIXES[prefix]
    # `volts` is a name, and says little of the unit.
    return 1.0 if kind != "temperature" and units & known.keys() - {"volt", "volts"} else None
