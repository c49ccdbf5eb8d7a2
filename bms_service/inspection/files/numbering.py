"""Which columns may hold the time, voltage and current, by their values, where no header says."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from bms_service.inspection import Numbers
from bms_service.inspection.diagnosis import units
from bms_service.inspection.files.options import Flags

MOST_COLUMNS = 64
MOST_GUESSES = 6


def guess_columns(rows: Sequence[Sequence[str]], known: Mapping[str, int]) -> list[Flags]:
    """Flags for the quantities that are not `known` by position, the likeliest first.

    A time rises, a voltage is steady, and a battery's voltage answers its current.
    """
    numbers, times = _read_columns(rows)
    times = [n for n in times if n not in known.values()]
    free = {n: values for n, values in numbers.items() if n not in (*known.values(), *times)}
    steady = [n for n, values in free.items() if 0 < np.median(values) < 1.5 * values.min()]
    timing = [("column", f"time={times[0] + 1}")] if times else [("period_s", 1.0)]
    guesses = []
    currents: dict[tuple[str, ...], Numbers]
    for place in [known["voltage"]] if "voltage" in known else steady:
        voltage = numbers.get(place, np.ones(len(rows)))
        named = [] if "voltage" in known else [f"voltage={place + 1}"]
        if "current" in known:
            currents = {(): numbers.get(known["current"], np.zeros(len(rows)))}
        else:
            currents = _currents({n: free[n] for n in free if n != place}, voltage)
        for more, current in currents.items():
            flags = [*timing * ("time" not in known), *(("column", c) for c in (*named, *more))]
            # Rounded, so that a power does not beat the current that stands before it.
            answer = round(abs(_correlation(voltage, current)), 1)
            rank = units.is_mains(float(np.median(voltage))), -answer
            guesses.append((rank, Flags(flags)))
    return [flags for _, flags in sorted(guesses, key=lambda guess: guess[0])[:MOST_GUESSES]]


def _read_columns(rows: Sequence[Sequence[str]]) -> tuple[dict[int, Numbers], list[int]]:
    """The columns of numbers by position, and the positions of those that could be a time."""
    numbers, clocks = {}, []
    for place, texts in enumerate(zip(*(row[:MOST_COLUMNS] for row in rows), strict=False)):
        try:
            values = np.array([float(text.replace(",", ".") or "nan") for text in texts])
            numbers[place] = np.nan_to_num(values).clip(-1e20, 1e20)
        except ValueError:
            clocks += [place] * (":" in texts[0])
    rising = [n for n, x in numbers.items() if len(x) > 1 and np.mean(np.diff(x) > 0) > 0.9]
    return numbers, [*clocks, *rising][:1]


def _currents(columns: dict[int, Numbers], voltage: Numbers) -> dict[tuple[str, ...], Numbers]:
    """By what `--column` would be given: two that take turns, as a net current, or one alone."""

    def unit(current: Numbers) -> str:
        return "_ma" * units.are_milliamps(float(np.abs(current).max()), float(np.median(voltage)))

    found: dict[tuple[str, ...], Numbers] = {}
    unsigned = [n for n, values in columns.items() if values.min() >= 0 and values.any()]
    paired: set[int] = set()
    for one, other in combinations(unsigned, 2):
        net = columns[one] - columns[other]
        are_opposed = (
            _correlation(voltage, columns[one]) * _correlation(voltage, columns[other]) < 0
        )
        if are_opposed and np.mean(columns[one] * columns[other] > 0) < 0.02:
            into, out = (one, other) if _correlation(voltage, net) > 0 else (other, one)
            names = (
                f"charge_current{unit(net)}={into + 1}",
                f"discharge_current{unit(net)}={out + 1}",
            )
            found[names] = net
            paired |= {one, other}
    return found | {
        (f"current{unit(x)}={n + 1}",): x for n, x in columns.items() if n not in paired
    }


def _correlation(voltage: Numbers, current: Numbers) -> float:
    """Of their changes over a few rows."""
    one, other = voltage[3:] - voltage[:-3], current[3:] - current[:-3]
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) or 1))
