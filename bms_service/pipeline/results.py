"""What the pipeline gives back: estimates, pack summaries and events."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

NUMBERS = (
    "time_s",
    "voltage_v",
    "current_a",
    "temperature_c",
    "soc",
    "soc_low",
    "soc_high",
    "capacity_ah",
    "soh",
    "soh_low",
    "soh_high",
    "cycles",
    "cycles_left",
    "cycles_left_low",
    "cycles_left_high",
    "resistance_ohm",
    "resistance_growth_ratio",
    "current_offset_a",
    "energy_wh",
    "time_to_empty_s",
    "time_to_full_s",
    "max_discharge_w",
    "max_charge_w",
    "fade_ratio",
    "fade_ratio_low",
    "fade_ratio_high",
)
"""The estimate's numeric fields. NaN is unknown."""

CHOICES = {
    "status": ("ok", "stale", "fault"),
    "profile": ("generic", "fitted", "learned"),
    "learning": (
        "off",
        "needs_full_charge",
        "needs_discharge",
        "needs_sensor_fix",
        "refitting",
        "up_to_date",
    ),
}
"""The estimate's text fields, each held as an index into its choices."""

OK, STALE, FAULT = range(3)

ESTIMATE = np.dtype(
    [
        *((name, "f8") for name in NUMBERS),
        ("cell", "i4"),  # The number in the roster.
        ("alarms", "u4"),  # Bit i is `alarm_table.ALARMS[i]`.
        *((name, "u1") for name in CHOICES),
    ],
    align=True,
)
Estimates: TypeAlias = NDArray[np.void]

PACK_NUMBERS = (
    "time_s",
    "voltage_v",
    "current_a",
    "soc",
    "capacity_ah",
    "imbalance_ratio",
    "balancing_gain_ah",
    "soc_low",
    "soc_high",
    "soh",
    "power_w",
    "energy_wh",
    "time_to_empty_s",
    "time_to_full_s",
    "temperature_c",
    "min_cell_v",
    "max_cell_v",
    "charged_wh",
    "discharged_wh",
    "soh_low",
    "soh_high",
    "last_full_s",  # The ledger gives this and the rest.
    "consumed_ah",
    "lowest_soc",
    "lowest_soc_low",
    "lowest_soc_high",
    "lowest_soc_time_s",
    "device_soc",
    "soc_error",
    "device_soc_error",
)
"""The numeric fields of a string's or a bank's summary. SoC and capacity are what it can use."""

_FOR_BANKS = (
    "rated_ah",
    "usable_ah",  # As `capacity_ah`, with the rating for a cell that is not yet measured.
    "expected_a",  # The current that the times are reckoned at.
    "to_empty_ah",
    "to_full_ah",  # What the present charging current would bring in the time to full.
    "arrival_s",
    "stale_after_s",
)

PACK = np.dtype(
    [
        *((name, "f8") for name in PACK_NUMBERS + _FOR_BANKS),
        ("limiting_cell", "i4"),  # The cell that empties first, or -1.
        ("weakest_cell", "i4"),  # The cell of least capacity, or -1 until that is known.
        ("alarms", "u4"),  # Of all its cells.
        ("status", "u1"),  # The worst of the cells that count.
        ("counted", "?"),  # In its bank. Only `describe_bank` sets it.
    ],
    align=True,
)
Summaries: TypeAlias = NDArray[np.void]


def _blank(dtype: np.dtype[np.void], numbers: tuple[str, ...]) -> Callable[[int], NDArray[np.void]]:
    row = np.zeros(1, dtype)
    for name in numbers:
        row[name] = np.nan
    data = bytearray(row.tobytes())
    return lambda count: np.frombuffer(data * count, dtype)


blank_estimates = _blank(ESTIMATE, NUMBERS)
"""So many estimates, with every number unknown."""
blank_packs = _blank(PACK, PACK_NUMBERS + _FOR_BANKS)


class Event(NamedTuple):
    """Something that happened to a cell."""

    time_s: float
    cell: int
    event: str
    """One of `EVENTS`."""
    alarm: str | None = None
    value: float | None = None
    """The new capacity in Ah, for `capacity_updated`."""


EVENTS = ("alarm_raised", "alarm_cleared", "full_charge", "capacity_updated", "profile_learned")


class Stepped(NamedTuple):
    """The outcome of one batch."""

    accepted: NDArray[np.bool_]
    """For each sample, whether it reached the filters."""
    estimates: Estimates
    """One row for each accepted sample, if they were asked for."""
    events: list[Event]
