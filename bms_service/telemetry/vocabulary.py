"""The words and units of vocabulary.toml, which every reader shares."""

import re
import tomllib
from importlib import resources
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Values = TypeVar("Values", float, NDArray[np.float64])

VOCABULARY = tomllib.loads((resources.files(__package__) / "vocabulary.toml").read_text("utf-8"))
MISSING = frozenset(("", *VOCABULARY["missing"].split()))


class Unit(NamedTuple):
    name: str
    words: str = ""
    times: float = 1.0
    per: float = 1.0
    offset: float = 0.0
    in_tables: bool = True

    @property
    def scale(self) -> float:
        """For a temperature, to whole degrees of its own kind."""
        return 1.0 if self.name == "F" else self.times / self.per

    def convert(self, values: Values) -> Values:
        """Dividing, rather than multiplying by 0.001, keeps 3712 mV exactly 3.712 V."""
        if (self.times, self.per, self.offset) == (1, 1, 0):
            return values
        with np.errstate(over="ignore"):
            return (values + self.offset) * self.times / self.per


UNITS = {
    kind: {
        word: Unit(name, **keys) for name, keys in units.items() for word in keys["words"].split()
    }
    for kind, units in VOCABULARY["units"].items()
}
"""By quantity and word."""


def direction_of(value: object, flags: bool = False) -> int | None:
    """1 for discharge, -1 for charge and 0 for rest. `flags` admits on and off."""
    text = str(value)[:64].strip().lower().replace("_", " ")
    patterns = [*VOCABULARY["directions"].items(), *(VOCABULARY["flags"].items() if flags else ())]
    for name, pattern in patterns:
        if re.search(pattern, text):
            return {"discharge": 1, "charge": -1}.get(name, 0)
    return None
