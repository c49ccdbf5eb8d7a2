"""What the words in a reading's topic and keys say that it is."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _table(**groups: str) -> dict[str, str]:
    return {word: meaning for meaning, text in groups.items() for word in text.split()}


_KINDS = _table(
    voltage="voltage voltages volt volts vol vlt millivolt millivolts mv mvolt spannung spannungen "
    "tension tensions tensione tensioni voltaje voltajes tensao spanning spanningen napiecie "
    "napeti jannite spenning",
    current="current currents curr cur amp amps ampere amperes amperage milliamp milliamps "
    "milliampere ma strom courant intensite corriente corrente stroom prad proud virta",
    temperature="temperature temperatures temp temps tmp temperatur temperaturen temperatura "
    "temperatuur ntc thermistor celsius kelvin fahrenheit degc degf",
    power="power pwr watt watts mw kw leistung puissance potencia potenza vermogen",
    soc="soc ladezustand",
    capacity="capacity cap ah mah kapazitaet kapazitat capacite capacidad",
    other="resistance resistances ohm mohm res energy wh kwh soh cycle cycles frequency freq hz "
    "humidity pressure rssi uptime time timestamp ts balance balancing bal id index idx "
    "version factor percent pct level runtime speed",
)
_LETTERS = _table(voltage="v u dv cv", current="i a da ca", temperature="t", power="p w", other="r")
_SCALES = {
    "voltage": {"mv": 1e-3, "mvolt": 1e-3, "cv": 0.01, "dv": 0.1},
    "current": {"ma": 1e-3, "ca": 0.01, "da": 0.1},
    "power": {"mw": 1e-3, "kw": 1e3},
    "capacity": {"mah": 1e-3, "ah": 1.0},
    "temperature": {"dc": 0.1, "dk": 0.1},
}
_PREFIXES = {"milli": 1e-3, "centi": 0.01, "deci": 0.1, "micro": 1e-6}
_BASE_UNITS = {
    "voltage": _words("v"),
    "current": _words("a amps ampere amperes"),
    "power": _words("w watt watts"),
}
_DEGREES = _table(C="c dc degc celsius", K="k dk kelvin", F="f degf fahrenheit")
_CELL = _words(
    "cell cells zelle zellen zell cellule cellules celda celdas cella celle cel cellen celula "
    "celulas ogniwo ogniwa"
)
_BATTERY = _words(
    "battery batteries batt bat batterie batteria bateria batterij akku accu pack packs bms bank "
    "shunt smartshunt bmv ina isl string lifepo lfp"
)
_FOREIGN = _words(
    "pv solar panel panels array mppt solarcharger charger grid ac mains line phase inverter "
    "vebus output input plug socket outlet psu supply usb fan motor heater alternator generator "
    "wind vcc energy"
)
_DIRECTIONS = _table(
    charge="charge charging chg chrg lade laden in",
    discharge="discharge discharging dischg dchg dsg dis entlade entladen out",
    load="load last",
)
_STATISTICS = _words(
    "min max minimum maximum lowest highest low high avg average mean mittel median"
)
_SETTINGS = _words(
    "delta diff difference deviation spread range limit limits lim setting settings setpoint "
    "protect protection request requested target nominal rated design installed cutoff alarm "
    "warn warning ovp uvp ocp over under overvoltage undervoltage recovery recover release float "
    "bulk absorption equalization threshold count number num ripple peak offset calibration "
    "allowed trigger drop sleep start stop balance balancing balancer"
)
_SETTING_LEVELS = _words("settings setting config limits set cmd cmnd number alarms history")
_FILLERS = _words(
    "state value values val sensor sensors status stat data tele telemetry total gesamt sum bus "
    "dc info json reading readings measurement measurements now actual net soc of de the raw "
    "electrical metrics live payload"
)
_VOCABULARY = frozenset().union(
    _KINDS, _CELL, _BATTERY, _FOREIGN, _DIRECTIONS, _STATISTICS, _SETTINGS, _FILLERS, _PREFIXES
)
_MIXED_CASE_UNIT = re.compile(r"(?<![a-z])(?:[mcdk][VAW]h?|[AW]h|So[CH]|d[CK]|deg[CF])(?![a-z])")
_TOKEN = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_a-zA-Z]+")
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
    if parts := _known_parts(word):
        return parts
    for at, rest in ((1, word[1:]), (-1, word[:-1])):  # As in vbat and cellv.
        letter = word[:at] if at > 0 else word[at:]
        if letter in "vuitpa" and (rest in _CELL or rest in _BATTERY or rest in ("bus", "tot")):
            return (letter, rest) if at > 0 else (rest, letter)
    for at in range(2, len(word) - 4):
        if word[at:] in _KINDS:
            return word[:at], word[at:]
    return (word,)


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
    units = {*_SCALES.get(kind, ()), *_BASE_UNITS.get(kind, ()), *_PREFIXES}
    units |= _DEGREES.keys() if kind == "temperature" else set()
    # A lone letter is a unit after the quantity, and a name before it.
    spent = {n for n, token in enumerate(tokens) if n >= at and token in units}
    spent |= {at} if kind else set()
    nearest = [*reversed(tokens[: at + 1]), *tokens[at + 1 :]]
    role = next((t for t in nearest if t in _BATTERY or t in _FOREIGN or t in _CELL), "")
    direction = next((_DIRECTIONS[token] for token in tokens[start:] if token in _DIRECTIONS), "")
    if not direction and level and len(split[level - 1]) == 1:
        direction = _DIRECTIONS.get(split[level - 1][0], "")
    return Meaning(
        kind=kind,
        scale=_scale(kind, own, {tokens[n] for n in spent if n != at or len(tokens[n]) > 1}),
        degrees=next((_DEGREES[t] for t in tokens[at:] if t in _DEGREES), None),
        direction=direction,
        role="foreign" if role in _FOREIGN else role and "battery",
        of_cell=of_cell,
        statistic=not own.isdisjoint(_STATISTICS),
        setting=not own.isdisjoint(_SETTINGS)
        or any(name.lower() in _SETTING_LEVELS for name in levels[1:]),
        tokens=tokens,
        start=start,
        identity=tuple(n for n, t in enumerate(tokens) if n not in spent and _tells_apart(t)),
    )


def is_cell_word(token: str) -> bool:
    return token in _CELL


def is_foreign(token: str) -> bool:
    return token in _FOREIGN


def is_filler(level: str) -> bool:
    """Whether a level holds only words that every bridge has."""
    return all(t in _FILLERS or t in _KINDS or t in _CELL for t in tokens_of(level))


def _tells_apart(token: str) -> bool:
    return token in _FOREIGN or token not in _VOCABULARY


def _quantity(split: list[tuple[str, ...]]) -> tuple[int, int, str]:
    """The level and the token that name the quantity, and its kind."""
    telling = [
        level
        for level, tokens in enumerate(split)
        if any(t in _KINDS or not (t.isdecimal() or t in _FILLERS) for t in tokens)
    ][:-3:-1]
    found = [(level, *hit) for level in telling if (hit := _named_in(split[level]))]
    if found and len(split[found[0][0]][found[0][1]]) == 1 and found[1:]:
        # Under `voltage/`, a lone letter names a phase or a channel.
        adjacent = found[0][0] == found[1][0] + 1
        if adjacent and found[1][2] in ("voltage", "current", "temperature"):
            return found[1]
    cells = [level for level in telling if not _CELL.isdisjoint(split[level])]
    if found and (found[0][0] == telling[0] or not cells or found[0][2] not in ("power", "soc")):
        return found[0]
    return (cells or telling or [0])[0], 0, ""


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
    leads = letters and letters[0][0] == 0 and tokens[0] != "a"  # As in v_bank_a.
    return letters[0 if leads else -1] if letters else None


def _scale(kind: str, own: frozenset[str], units: set[str]) -> float | None:
    for token in sorted(own):
        if factor := _SCALES.get(kind, {}).get(token):
            return factor
        if prefix := next((name for name in _PREFIXES if token.startswith(name)), None):
            return _PREFIXES[prefix]
    return 1.0 if units & _BASE_UNITS.get(kind, frozenset()) else None
