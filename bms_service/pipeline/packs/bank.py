"""The summary of packs in parallel, from the packs' own. Unknown (NaN) in one is unknown in all."""

import math

from bms_service.jit import Record, kernel
from bms_service.pipeline.alarms.conditions import STALE_ALARM
from bms_service.pipeline.load import IDLE_C
from bms_service.pipeline.report import Table
from bms_service.pipeline.results import STALE

OPEN_RATIO = 0.02  # An idle pack this far from the voltage of those at work is disconnected.
PARALLEL_RATIO = 0.1  # Packs further apart in voltage than this cannot be in parallel.


@kernel
def describe_bank(packs: Table, banks: Table, row: int) -> None:
    """Fill a blank summary, but for its totals, and mark the packs that count in it."""
    bank = banks[row]
    bank.limiting_cell = bank.weakest_cell = -1
    _take_health(packs, bank)
    if not _mark_reporting(packs, bank):
        bank.status = STALE
        for pack in packs:  # Like a stale cell, it keeps its last values.
            pack.counted = not math.isnan(pack.soc)
    _unmark_disconnected(packs)
    _take_readings(packs, bank)
    if not math.isnan(bank.soc):
        _take_charge(packs, bank)
    if bank.status == STALE:
        for pack in packs:
            pack.counted = False


@kernel
def _take_health(packs: Table, bank: Record) -> None:
    """Health lasts, so a pack that has dropped out still has its part."""
    deliverable_ah = low_ah = high_ah = rated_ah = 0.0
    lowest_soh = math.inf
    for pack in packs:
        bank.alarms |= pack.alarms
        if not math.isnan(pack.soc):
            deliverable_ah += pack.soh * pack.rated_ah
            low_ah += pack.soh_low * pack.rated_ah
            high_ah += pack.soh_high * pack.rated_ah
            rated_ah += pack.rated_ah
        if pack.soh < lowest_soh:
            lowest_soh, bank.weakest_cell = pack.soh, pack.weakest_cell
    if rated_ah > 0:
        bank.soh, bank.rated_ah = deliverable_ah / rated_ah, rated_ah
        bank.soh_low, bank.soh_high = low_ah / rated_ah, high_ah / rated_ah


@kernel
def _mark_reporting(packs: Table, bank: Record) -> bool:
    newest_s = -math.inf
    for pack in packs:
        if pack.arrival_s > newest_s and pack.status != STALE:
            newest_s = pack.arrival_s
    for pack in packs:
        # A replay marks cells stale only at its end, so lateness is judged here too.
        pack.counted = pack.status != STALE and newest_s - pack.arrival_s <= pack.stale_after_s
        if pack.counted:
            bank.status = max(bank.status, pack.status)
        else:
            bank.alarms |= STALE_ALARM
    return newest_s > -math.inf


@kernel
def _unmark_disconnected(packs: Table) -> None:
    """A pack whose BMS has opened goes on reporting, but has nothing to give."""
    working, bus_v = 0, 0.0
    for pack in packs:
        if pack.counted and abs(pack.current_a) > IDLE_C * pack.rated_ah:
            working += 1
            bus_v += (pack.voltage_v - bus_v) / working
    for pack in packs:
        idle = abs(pack.current_a) <= IDLE_C * pack.rated_ah
        if working and idle and abs(pack.voltage_v - bus_v) > OPEN_RATIO * bus_v:
            pack.counted = False


@kernel
def _take_readings(packs: Table, bank: Record) -> None:
    """The readings, and SoC weighted by capacity. The packs' errors are taken to be one."""
    sized = True
    for pack in packs:
        sized &= not (pack.counted and math.isnan(pack.rated_ah))
    count = 0
    weights = soc = soc_low = soc_high = voltage_v = current_a = power_w = highest_v = 0.0
    lowest_v = lowest_soc = math.inf
    for pack in packs:
        if not pack.counted:
            continue
        weight = pack.usable_ah if sized else 1.0
        weights += weight
        soc += weight * pack.soc
        soc_low += weight * pack.soc_low
        soc_high += weight * pack.soc_high
        voltage_v += pack.voltage_v
        current_a += pack.current_a
        power_w += pack.power_w
        lowest_v, highest_v = min(lowest_v, pack.voltage_v), max(highest_v, pack.voltage_v)
        if pack.soc < lowest_soc:
            lowest_soc, bank.limiting_cell = pack.soc, pack.limiting_cell
        if not bank.time_s >= pack.time_s:
            bank.time_s = pack.time_s
        if pack.temperature_c > bank.temperature_c or math.isnan(bank.temperature_c):
            bank.temperature_c = pack.temperature_c
        if count == 0 or pack.min_cell_v < bank.min_cell_v or math.isnan(pack.min_cell_v):
            bank.min_cell_v = pack.min_cell_v
        if count == 0 or pack.max_cell_v > bank.max_cell_v or math.isnan(pack.max_cell_v):
            bank.max_cell_v = pack.max_cell_v
        count += 1
    if count == 0:
        return
    bank.current_a, bank.power_w = current_a, power_w
    if highest_v - lowest_v <= PARALLEL_RATIO * highest_v:
        bank.voltage_v = voltage_v / count
    if weights > 0:
        bank.soc, bank.soc_low = soc / weights, soc_low / weights
        bank.soc_high = soc_high / weights


@kernel
def _take_charge(packs: Table, bank: Record) -> None:
    """Parallel packs hand the load on to each other, so their charges and currents add."""
    bank.capacity_ah = bank.usable_ah = bank.balancing_gain_ah = bank.imbalance_ratio = 0.0
    bank.energy_wh = bank.expected_a = bank.to_empty_ah = bank.to_full_ah = 0.0
    for pack in packs:
        if pack.counted:
            bank.capacity_ah += pack.capacity_ah
            bank.usable_ah += pack.usable_ah
            bank.balancing_gain_ah += pack.balancing_gain_ah
            bank.energy_wh += pack.energy_wh
            bank.expected_a += pack.expected_a
            bank.to_empty_ah += pack.to_empty_ah
            bank.to_full_ah += pack.to_full_ah
            if pack.imbalance_ratio > bank.imbalance_ratio or math.isnan(pack.imbalance_ratio):
                bank.imbalance_ratio = pack.imbalance_ratio
    if bank.expected_a > IDLE_C * bank.usable_ah:
        bank.time_to_empty_s = 3600 * bank.to_empty_ah / bank.expected_a
    elif bank.expected_a < -IDLE_C * bank.usable_ah:
        bank.time_to_full_s = -3600 * bank.to_full_ah / bank.expected_a
