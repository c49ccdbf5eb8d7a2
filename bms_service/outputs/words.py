"""Words that the page, the report and the messages share."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

from bms_service.jit import Record

CHEMISTRIES = {
    "lfp": "LiFePO₄",
    "li-ion": "Lithium-ion",
    "lead-acid": "Lead-acid",
    "lto": "LTO",
    "sodium-ion": "Sodium-ion",
}
SETTLED_SOH = 0.1
"""Health is uncertain while its interval is wider than this."""

_TITLES = {
    "low_soc": "low charge",
    "low_soh": "worn",
    "stale": "no readings",
    "cell_tap": "bad sense wire",
    "capacity_unset": "capacity not set",
    "profile_mismatch": "wrong battery type",
}


def alarm_title(name: str) -> str:
    return _TITLES.get(name, name.replace("_", " "))


def listed(names: Iterable[str], most: int = 64) -> str:
    """In natural order, with a run of numbers as a range: `1 to 4, 7, top`."""
    numbers, parts = [], []
    for name in sorted(names, key=lambda name: (len(name), name)):
        if re.fullmatch("0|[1-9][0-9]{0,8}", name):
            numbers.append(int(name))
        else:
            parts.append(name)
    ranges = []
    for _, pairs in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        ranges += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    parts = ranges + parts
    return ", ".join(parts[:most]) + (" and others" if len(parts) > most else "")


def settling_advice(summary: Record, rating: dict[str, Any], sensors: int, tested: bool) -> str:
    """The discharge that would settle a pack's health, or nothing if it is settled."""
    if summary["soh_high"] - summary["soh_low"] <= SETTLED_SOH or not rating["capacity_ah"]:
        return ""
    if tested:
        return "Another discharge from full to the cut-off would narrow the estimate of its health."
    lead = rating["chemistry"] == "lead-acid"
    hours = 20 if lead else 5  # As each kind is rated.
    part = "it" if sensors == 1 else "its lowest block" if lead else "its lowest cell"
    load_a = float(f"{rating['capacity_ah'] / hours:.2g}")
    return (
        f"To settle its health, charge fully, then draw about {load_a:g} A "
        f"with no charging until {part} reaches {rating['cut_off_v']:.2f} V: up to {hours} hours. "
        "If the BMS or the load stops sooner, set empty_v to that voltage first."
    )
