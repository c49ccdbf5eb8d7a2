"""The ledger's part of a summary. A bank's is made from those of its packs, by their capacity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms_service.jit import Record
from bms_service.pipeline.ledger.book import Book
from bms_service.pipeline.ledger.nights import HORIZON_S, Night

LOAD_LASTS_S = 2 * 3600.0
"""Where the use is daily, the recent load is believed for this long, and then the past days."""


class Part(NamedTuple):
    """A pack, with its share of the battery and its SoC now."""

    book: Book
    share: float
    soc: float


def fill(summary: Record, parts: Sequence[Part]) -> None:
    last_full_s, consumed_ah, device_soc, error, device_error = math.inf, 0.0, 0.0, 0.0, 0.0
    nights = []
    for book, share, _ in parts:
        dials = book.dials()
        if math.isnan(dials.top_s):
            last_full_s = consumed_ah = math.nan
        else:  # Either argument that comes first wins over a NaN.
            last_full_s = min(last_full_s, max(dials.top_s, book.last_full_s))
            consumed_ah += max(dials.drawn_ah - dials.offset_ah, 0.0)
        errors = book.record.errors(dials.time_s)
        device_soc += share * dials.recent_device_soc
        error += share * errors.soc_error
        device_error += share * errors.device_soc_error
        if night := book.night():
            nights.append(night)
    summary["last_full_s"], summary["consumed_ah"] = last_full_s, consumed_ah
    summary["device_soc"] = device_soc
    summary["soc_error"], summary["device_soc_error"] = error, device_error
    if len(nights) == len(parts) and not math.isnan(summary["energy_wh"]):
        _look_ahead(summary, parts, nights)


def floor_soc(summary: Record) -> float:
    """The SoC at which energy left ends: the reserve, or the cut-off."""
    return float(summary["soc"] - summary["to_empty_ah"] / summary["usable_ah"])


def _look_ahead(summary: Record, parts: Sequence[Part], nights: list[Night]) -> None:
    """Also brings the forecast and the time to empty together: the graver of the two holds."""
    soc, now_s, floor = float(summary["soc"]), float(summary["time_s"]), floor_soc(summary)
    lowest = low = high = lowest_s = empty_s = 0.0
    for (book, share, own_soc), night in zip(parts, nights, strict=True):
        # What the count does not explain has been corrected or set since the forecast was made.
        drawn = (book.dials().count_ah - book.mark.count_ah) / book.mark.capacity_ah
        shift = own_soc + drawn - book.mark.soc
        lowest += share * (night.lowest + shift)
        low += share * (night.low + shift)
        high += share * (night.high + shift)
        lowest_s += share * night.lowest_s
        ends = night.lowest + shift <= floor
        empty_s += share * (night.time_at(floor - shift) if ends else night.lowest_s)
    daily = all(night.daily for night in nights)
    to_empty_s = float(summary["time_to_empty_s"])
    if lowest <= floor and daily and math.isnan(summary["time_to_full_s"]):
        to_empty_s = summary["time_to_empty_s"] = min(max(empty_s - now_s, 0.0), to_empty_s)
    if lowest > floor and to_empty_s <= (LOAD_LASTS_S if daily else HORIZON_S):
        lowest, low, lowest_s = floor, min(low, floor), now_s + to_empty_s
    if lowest >= soc:
        lowest_s = now_s
    for name, value in ("lowest_soc", lowest), ("lowest_soc_low", low), ("lowest_soc_high", high):
        summary[name] = min(max(value, 0.0), soc)
    summary["lowest_soc_time_s"] = max(lowest_s, now_s)
