"""Steps cells in series through a demand, on the circuit that the estimators assume."""

import numpy as np

from bms_service.cell.circuit import pass_current, terminal_voltage
from bms_service.cell.model import PAIRS
from bms_service.jit import Record, kernel

BISECTIONS = 16
"""Finds the charger's current to 15 parts in a million of its setting."""

CELL = np.dtype(
    [
        ("soc", "f8"),
        ("rc_current_a", "f8", (PAIRS,)),
        ("hysteresis", "f8"),
        ("resistance_scale", "f8"),
        ("capacity_ah", "f8"),
        ("leak_a", "f8"),  # Lost inside the cell, unseen by any sensor.
        ("voltage_v", "f8"),
    ],
    align=True,
)

DUTY = np.dtype(
    [
        ("dt_s", "f8"),
        ("temperature_c", "f8"),
        ("hold_v", "f8"),  # The charger lets no cell rise above this.
        ("end_a", "f8"),  # A held charge ends once its current has fallen to this.
        ("end_v", "f8"),  # The run ends when any cell falls to this...
        ("end_low_soc", "f8"),  # ...or to this...
        ("end_high_soc", "f8"),  # ...or rises to this.
    ],
    align=True,
)


@kernel
def _step(model: Record, cell: Record, duty: Record, current_a: float) -> None:
    pass_current(model, cell, current_a, duty.dt_s, cell.capacity_ah)
    cell.soc -= cell.leak_a * duty.dt_s / (3600 * cell.capacity_ah)
    cell.voltage_v = terminal_voltage(model, cell, current_a, duty.temperature_c)


@kernel
def _overshoots(model: Record, cells: Record, trial: Record, duty: Record, amps: float) -> bool:
    for k in range(len(cells)):
        trial[0] = cells[k]
        _step(model, trial[0], duty, amps)
        if trial[0].voltage_v > duty.hold_v:
            return True
    return False


@kernel
def _held(model: Record, cells: Record, trial: Record, duty: Record, demand_a: float) -> float:
    """As much of a charging current as keeps every cell at or below `hold_v`."""
    if demand_a >= 0 or not _overshoots(model, cells, trial, duty, demand_a):
        return demand_a
    safe_a, unsafe_a = 0.0, demand_a
    for _ in range(BISECTIONS):
        middle_a = (safe_a + unsafe_a) / 2
        if _overshoots(model, cells, trial, duty, middle_a):
            unsafe_a = middle_a
        else:
            safe_a = middle_a
    return safe_a


@kernel
def drive(model: Record, cells: Record, trial: Record, duty: Record, rows: Record) -> int:
    """Meet each row's current as far as the charger can, and fill in what the cells did.

    `trial` is room for one cell. Returns the number of rows done before the duty ended.
    """
    for n in range(len(rows)):
        row = rows[n, 0]
        current_a = _held(model, cells, trial, duty, row.current_a)
        ended = current_a != row.current_a and -current_a <= duty.end_a
        for k in range(len(cells)):
            cell, row = cells[k], rows[n, k]
            _step(model, cell, duty, current_a)
            row.current_a, row.voltage_v, row.soc = current_a, cell.voltage_v, cell.soc
            inside = duty.end_low_soc < cell.soc < duty.end_high_soc
            ended = ended or cell.voltage_v <= duty.end_v or not inside
        if ended:
            return n + 1
    return len(rows)
