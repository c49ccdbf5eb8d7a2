"""The summary of a series string. It is empty when its first cell is, and full likewise."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.circuit import temperature_weights
from bms_service.estimators.others.belief import Z95
from bms_service.jit import Record, kernel
from bms_service.pipeline.alarms.conditions import SENSOR_FAULTS, shown
from bms_service.pipeline.alarms.table import bit
from bms_service.pipeline.guard.admit import MISLEADING
from bms_service.pipeline.guard.clock import stale_after_s
from bms_service.pipeline.load import expected_current_a
from bms_service.pipeline.packs.peer_checks import known_capacity_ah, presumed_capacity_ah
from bms_service.pipeline.power_and_runtime import until_empty, until_full_s
from bms_service.pipeline.report import Table, status_of
from bms_service.pipeline.results import STALE
from bms_service.pipeline.state.cell_state import Cell

STRAY_LIFE_S = 3600.0  # A cell that has sent for longer is part of its pack until it is removed.
STRAY_SAMPLES = 3
IN_STEP_S, MATCHED_SIGMA = 2 * 86400.0, 0.02  # The capacities of matched cells differ by this.
IMBALANCE_ERROR = 0.05  # The widest 95 % error at which a small imbalance is given.
NEAR_FULL_SOC = 0.95  # Above this, a cell's lag is imbalance whatever its capacity.

# The count goes on through a bad voltage tap, so energy and times still hold.
_NO_OUTLOOK = SENSOR_FAULTS & ~bit("cell_tap")

Numbers = NDArray[np.int32]


@kernel
def describe_string(cells: Table, setups: Table, numbers: Numbers, packs: Table, row: int) -> int:
    """Fill a blank summary. The cells that count are moved to the front of `numbers`: how many."""
    pack = packs[row]
    pack.limiting_cell = pack.weakest_cell = -1
    pack.charged_wh = pack.discharged_wh = 0.0
    in_series = False
    for number in numbers:
        cell = cells[number]
        pack.alarms |= shown(cell)
        pack.charged_wh += cell.totals.charged_wh
        pack.discharged_wh += cell.totals.discharged_wh
        in_series |= setups[cell.setup_row].limits.in_string
    if not in_series:
        pack.charged_wh = pack.discharged_wh = math.nan
    count = _gather_members(cells, setups, numbers)
    members = numbers[:count]
    _take_status(cells, members if count else numbers, pack)
    if count:
        faults = _take_readings(cells, setups, members, pack)
        _take_charge(cells, members, faults & MISLEADING != 0, pack)
        if not math.isnan(pack.rated_ah):
            _take_health(cells, members, pack)
            if pack.status != STALE and not faults & _NO_OUTLOOK:
                _look_ahead(cells, setups, members, pack)
    return count


@kernel
def _gather_members(cells: Table, setups: Table, numbers: Numbers) -> int:
    """Leave out strays, inputs that never read a cell's voltage, and cells outside the string."""
    eldest = -1
    for number in numbers:
        cell = cells[number]
        working = cell.guard.clock.count > 0 and setups[cell.setup_row].limits.in_string
        if working and (eldest < 0 or cell.step.time_s > cells[eldest].step.time_s):
            eldest = number
    count = 0
    for number in numbers:
        cell = cells[number]
        working = cell.guard.clock.count > 0 and setups[cell.setup_row].limits.in_string
        if working and not _is_stray(cell, cells[eldest]):
            numbers[count] = number
            count += 1
    return count


@kernel
def _is_stray(cell: Cell, eldest: Record) -> bool:
    """It sent only briefly, and does not keep pace with its pack: a typo, or a test message."""
    if cell.step.time_s >= min(STRAY_LIFE_S, 0.5 * eldest.step.time_s):
        return False
    clock, pace = cell.guard.clock, eldest.guard.clock
    if clock.count < STRAY_SAMPLES and pace.count > 2 * STRAY_SAMPLES:
        return bool(clock.time_s != pace.time_s)
    late = pace.arrival_s - clock.arrival_s > stale_after_s(clock)
    return bool(late or (cell.stale and not eldest.stale))


@kernel
def _take_status(cells: Table, numbers: Numbers, pack: Record) -> None:
    for number in numbers:
        cell = cells[number]
        status, clock = status_of(cell), cell.guard.clock
        pack.status = max(pack.status, status)
        if clock.count and not pack.time_s >= clock.time_s:
            pack.time_s = clock.time_s


@kernel
def _take_readings(cells: Table, setups: Table, members: Numbers, pack: Record) -> int:
    """Voltages, current, power, temperature and rating. Gives the members' alarms."""
    alarms, sized = 0, True
    pack.voltage_v, pack.rated_ah = 0.0, math.inf
    pack.min_cell_v, pack.max_cell_v = math.inf, -math.inf
    for number in members:
        cell = cells[number]
        guard, limits = cell.guard, setups[cell.setup_row].limits
        alarms |= shown(cell)
        sized &= limits.has_capacity
        pack.rated_ah = min(pack.rated_ah, limits.capacity_ah)
        # For a reading that is in doubt, the step has the string's typical voltage.
        doubted = cell.step.voltage_suspect
        voltage_v = cell.step.voltage_v / limits.per_cell if doubted else guard.voltage_v
        pack.voltage_v += voltage_v
        pack.min_cell_v = min(pack.min_cell_v, voltage_v)
        pack.max_cell_v = max(pack.max_cell_v, voltage_v)
        if guard.probe_c > pack.temperature_c or math.isnan(pack.temperature_c):
            pack.temperature_c = guard.probe_c
        if guard.clock.time_s == pack.time_s and math.isnan(pack.current_a):
            pack.current_a = guard.current_a
            pack.arrival_s, pack.stale_after_s = guard.clock.arrival_s, stale_after_s(guard.clock)
    if len(members) == 1 and setups[cells[members[0]].setup_row].limits.per_cell < 1:
        pack.min_cell_v = pack.max_cell_v = math.nan  # One sensor cannot see the cells it spans.
    if not alarms & MISLEADING:
        pack.power_w = pack.voltage_v * pack.current_a
    if not sized:
        pack.rated_ah = math.nan
    return alarms


@kernel
def _capacity_ah(cell: Cell) -> float:
    known_ah = known_capacity_ah(cell)
    return float(cell.ageing.counting_capacity_ah if math.isnan(known_ah) else known_ah)


@kernel
def _difference_sigma(cell: Cell) -> float:
    """Of the cell's SoC against its string's. Soon after a full charge, most error is common."""
    if cell.gauge.full_time_s > 0 and cell.step.time_s - cell.gauge.full_time_s < IN_STEP_S:
        return float(min(cell.belief.soc_sigma, 0.005 + MATCHED_SIGMA * (1 - cell.belief.soc)))
    return float(cell.belief.soc_sigma)


@kernel
def _share(out_ah: float, in_ah: float) -> float:
    return out_ah / (out_ah + in_ah) if out_ah > 0 else 0.0


@kernel
def _take_charge(cells: Table, members: Numbers, blind: bool, pack: Record) -> None:
    """SoC and imbalance. One sensor counts for all, so the cells' errors are taken to be one."""
    out_ah = in_ah = low_out_ah = low_in_ah = high_out_ah = high_in_ah = lowest_soc = math.inf
    highest_soc = sigma = 0.0
    for number in members:
        cell = cells[number]
        belief, capacity_ah = cell.belief, _capacity_ah(cell)
        if belief.soc * capacity_ah < out_ah:
            out_ah, pack.limiting_cell = belief.soc * capacity_ah, number
        in_ah = min(in_ah, (1 - belief.soc) * capacity_ah)
        low_out_ah = min(low_out_ah, belief.soc_low * capacity_ah)
        low_in_ah = min(low_in_ah, (1 - belief.soc_low) * capacity_ah)
        high_out_ah = min(high_out_ah, belief.soc_high * capacity_ah)
        high_in_ah = min(high_in_ah, (1 - belief.soc_high) * capacity_ah)
        lowest_soc, highest_soc = min(lowest_soc, belief.soc), max(highest_soc, belief.soc)
        sigma = max(sigma, _difference_sigma(cell))
    pack.usable_ah, pack.to_full_ah = out_ah + in_ah, in_ah
    pack.soc = _share(out_ah, in_ah)
    pack.soc_low = 0.0 if blind else min(_share(low_out_ah, low_in_ah), pack.soc)
    pack.soc_high = 1.0 if blind else max(_share(high_out_ah, high_in_ah), pack.soc)
    imbalance = highest_soc - lowest_soc
    shown_by_data = not blind and Z95 * sigma <= max(IMBALANCE_ERROR, 0.5 * imbalance)
    if shown_by_data or len(members) == 1:
        pack.imbalance_ratio = imbalance


@kernel
def _take_health(cells: Table, members: Numbers, pack: Record) -> None:
    smallest_ah = weakest_ah = deliverable_ah = low_ah = high_ah = math.inf
    measured = has_soh = True
    compared, near_full = 0, False
    for number in members:
        cell = cells[number]
        known = not math.isnan(known_capacity_ah(cell))
        measured &= known
        has_soh &= not math.isnan(cell.ageing.soh)
        near_full |= cell.belief.soc > NEAR_FULL_SOC
        smallest_ah = min(smallest_ah, _capacity_ah(cell))
        deliverable_ah = min(deliverable_ah, cell.ageing.soh * cell.rated_ah)
        low_ah = min(low_ah, cell.ageing.soh_low * cell.rated_ah)
        high_ah = min(high_ah, cell.ageing.soh_high * cell.rated_ah)
        presumed_ah = presumed_capacity_ah(cell)
        compared += not math.isnan(presumed_ah)
        if presumed_ah < weakest_ah:
            weakest_ah, pack.weakest_cell = presumed_ah, number if known else -1
    if compared < 2:
        pack.weakest_cell = -1
    if measured:  # Until then it would be the rating, and look measured.
        pack.capacity_ah = pack.usable_ah
    if has_soh:
        per_ah = pack.usable_ah / (smallest_ah * pack.rated_ah)
        pack.soh, pack.soh_low = deliverable_ah * per_ah, low_ah * per_ah
        pack.soh_high = high_ah * per_ah
    if not math.isnan(pack.imbalance_ratio) and (measured or near_full or len(members) == 1):
        pack.balancing_gain_ah = max(smallest_ah - pack.usable_ah, 0.0)


@kernel
def _look_ahead(cells: Table, setups: Table, members: Numbers, pack: Record) -> None:
    """Every cell gives the same charge: what the first can, down to its cut-off or the reserve."""
    current_a = pack.expected_a = expected_current_a(cells[pack.limiting_cell].load, pack.rated_ah)
    held_ah, reserve_soc = math.inf, 0.0
    for number in members:
        cell = cells[number]
        held_ah = min(held_ah, cell.belief.soc * cell.step.capacity_ah)
        reserve_soc = max(reserve_soc, setups[cell.setup_row].limits.reserve_soc)
    charge_ah = held_ah * (1 - reserve_soc / pack.soc) if pack.soc > reserve_soc else 0.0
    pack.to_empty_ah, full_s = charge_ah, math.inf
    for number in members:
        cell = cells[number]
        setup = setups[cell.setup_row]
        weights = temperature_weights(setup.model, cell.step.temperature_c)
        cells_ah = until_empty(cell, setup, weights, current_a, charge_ah)[0]
        pack.to_empty_ah = min(pack.to_empty_ah, cells_ah)
        if current_a < 0:
            full_s = min(full_s, until_full_s(cell, setup, weights, -current_a))
    pack.energy_wh = 0.0
    for number in members:
        cell = cells[number]
        setup = setups[cell.setup_row]
        weights = temperature_weights(setup.model, cell.step.temperature_c)
        energy_wh = until_empty(cell, setup, weights, current_a, pack.to_empty_ah)[1]
        pack.energy_wh += energy_wh / setup.limits.per_cell
    if current_a > 0:
        pack.time_to_empty_s = 3600 * pack.to_empty_ah / current_a
    elif current_a < 0:
        pack.time_to_full_s, pack.to_full_ah = full_s, -current_a * full_s / 3600
