"""Read estimates out of the cells' state."""

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.circuit import temperature_weights, weighted_resistances
from bms_service.jit import Record, kernel
from bms_service.pipeline.alarms.conditions import SENSOR_FAULTS, shown
from bms_service.pipeline.guard.admit import MISLEADING
from bms_service.pipeline.guard.clock import stale_after_s
from bms_service.pipeline.power_and_runtime import look_ahead
from bms_service.pipeline.results import CHOICES, FAULT, OK, STALE
from bms_service.pipeline.state.cell_state import Cell

Table = NDArray[np.void]
LEARNED = CHOICES["profile"].index("learned")


@kernel
def status_of(cell: Cell) -> int:
    return STALE if cell.stale else FAULT if shown(cell) & SENSOR_FAULTS else OK


@kernel
def describe(cell: Cell, setup: Record, estimate: Record, outlook: bool) -> None:
    """Fill an estimate that is blank, leaving unknown what the cell has not shown."""
    estimate.status = status_of(cell)
    estimate.alarms = shown(cell)
    estimate.profile = LEARNED if cell.gauge.curve_learned else cell.origin
    estimate.learning = cell.gauge.learning
    if cell.guard.clock.count == 0:
        return
    belief, ageing, limits = cell.belief, cell.ageing, setup.limits
    estimate.time_s = cell.guard.clock.time_s
    estimate.voltage_v = cell.guard.voltage_v
    estimate.current_a = cell.guard.current_a
    estimate.temperature_c = cell.guard.temperature_c
    estimate.soc = belief.soc
    blind = cell.alarms.active & MISLEADING
    least = 1.0 if blind else 0.0
    estimate.soc_low = max(min(belief.soc_low, belief.soc - least), 0.0)
    estimate.soc_high = min(max(belief.soc_high, belief.soc + least), 1.0)
    if not limits.has_capacity:
        return
    estimate.capacity_ah = ageing.capacity_ah
    estimate.soh = ageing.soh
    estimate.soh_low = ageing.soh_low
    estimate.soh_high = ageing.soh_high
    estimate.fade_ratio = ageing.fade_ratio
    estimate.fade_ratio_low = ageing.fade_ratio_low
    estimate.fade_ratio_high = ageing.fade_ratio_high
    estimate.cycles = ageing.cycles
    estimate.cycles_left = ageing.cycles_left
    estimate.cycles_left_low = ageing.cycles_left_low
    estimate.cycles_left_high = ageing.cycles_left_high
    estimate.resistance_growth_ratio = ageing.resistance_growth_ratio
    if estimate.status == FAULT:
        return
    weights = temperature_weights(setup.model, cell.step.temperature_c)
    if belief.resistance_known:
        series_ohm = weighted_resistances(setup.model, belief.soc, weights)[0]
        estimate.resistance_ohm = belief.resistance_scale * series_ohm * limits.cells_in_series
    if belief.offset_known:
        estimate.current_offset_a = belief.offset_a
    if outlook and estimate.status == OK:
        look_ahead(cell, setup, weights, estimate)


@kernel
def describe_cells(cells: Table, setups: Table, estimates: Table) -> None:
    """Fill each blank estimate for the cell that it names."""
    for estimate in estimates:
        cell = cells[estimate.cell]
        describe(cell, setups[cell.setup_row], estimate, True)


@kernel
def mark_stale(cells: Table, now_s: float, since_s: float, changed: NDArray[np.bool_]) -> None:
    """Mark the cells that have been silent for several of their own periods."""
    for number in range(len(cells)):
        cell = cells[number]
        clock = cell.guard.clock
        heard_s = clock.arrival_s if clock.count else cell.guard.impossible_arrival_s
        listed = clock.count > 0 or cell.guard.lasting_faults != 0
        if listed and not cell.stale and now_s - max(heard_s, since_s) > stale_after_s(clock):
            cell.stale = changed[number] = True
