"""Save a pack's rows, and restore what still holds of them under today's settings."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_service.pipeline.state.archive import Parts, copy_fields
from bms_service.pipeline.state.cell_state import LINKS
from bms_service.pipeline.state.pool import Pool, raw
from bms_service.pipeline.state.tables import CellTables


def _rows(bank: CellTables, number: int) -> dict[str, tuple[Pool, int]]:
    """Where a cell's state is, under the name of each stored part."""
    cell = bank.cells.rows[number]
    rows = {
        "cell": (bank.cells, number),
        "recent": (bank.recent, number),
        "capacity": (bank.capacity, number),
        "health": (bank.health, number),
        bank.setup_of[number].estimator: (bank.soc_states[cell["estimator"]], cell["soc_row"]),
    }
    if cell["digest_row"] >= 0:
        rows["digest"] = (bank.digests, cell["digest_row"])
    return rows


def save_cells(bank: CellTables, numbers: list[int]) -> tuple[list[dict[str, Any]], Parts]:
    """An entry for each cell, which gives its row in each of the parts."""
    entries = []
    chosen: dict[str, tuple[Pool, list[int]]] = {}
    profiles: dict[bytes, str] = {}
    for number in numbers:
        setup = bank.setup_of[number]
        entry: dict[str, Any] = {"setup": setup.identity, "rows": {}, "learned": None}
        if setup.learned:
            entry["learned"] = profiles.setdefault(setup.learned, f"profile{len(profiles)}")
        for part, (pool, row) in _rows(bank, number).items():
            rows = chosen.setdefault(part, (pool, []))[1]
            entry["rows"][part] = len(rows)
            rows.append(row)
        entries.append(entry)
    parts: Parts = {name: data for data, name in profiles.items()}
    for part, (pool, rows) in chosen.items():
        parts[part] = raw(pool.rows)[rows].view(pool.rows.dtype).ravel()
    for link in LINKS if numbers else ():  # So that equal states give equal bytes.
        _records(parts, "cell")[link] = 0
    return entries, parts


def restore_cell(
    bank: CellTables, number: int, name: tuple[str, str], entry: dict[str, Any], parts: Parts
) -> bool:
    """Put a stored cell in place. True if what it had learned of its profile still holds."""
    bank.renew(number, name)
    old, new = entry["setup"], bank.setup_of[number].identity
    same_cell = all(old[key] == new[key] for key in ("chemistry", "cells_in_series"))
    if not same_cell:  # Its voltages were read as another battery's.
        return False
    same_basis = bool(old["configured"] == new["configured"])
    same_basis &= bool(new["capacity_ah"] or not old["capacity_ah"])
    # The digest counts in units of the rated capacity; a learned profile scales to any.
    same_history = same_basis and old["capacity_ah"] == new["capacity_ah"]
    if entry["learned"] and same_basis:
        bank.use_profile(number, bytes(parts[entry["learned"]]))
        new = bank.setup_of[number].identity

    cell = bank.cells.rows[number]
    kept = {field: cell[field].item() for field in (*LINKS, "rated_ah")}
    restored = _rows(bank, number)
    if not same_history:
        restored.pop("digest", None)
    for part, (pool, row) in restored.items():
        if (stored := entry["rows"].get(part)) is not None:
            copy_fields(_records(parts, part)[stored : stored + 1], pool.rows[row : row + 1])
    for field, value in kept.items():
        cell[field] = value

    changed = {key for key in old if old[key] != new.get(key)}
    if changed & {"profile", "capacity_ah", "empty_v", "full_v"}:
        if old["capacity_ah"]:
            bank.carry_health(number, float(old["capacity_ah"]))
        else:
            bank.restart_health(number, name)
    if "capacity_ah" in changed:  # The evidence against the sensor was weighed by the old rating.
        cell["guard"]["wiring"]["unit_score"] = 0
    if changed & {"profile", "capacity_ah", "estimator"}:
        if old["capacity_ah"]:
            bank.carry_soc(number)
        else:
            bank.restart_soc(number, math.nan, 0)
    return same_basis and ("digest" not in entry["rows"] or "digest" in restored)


def _records(parts: Parts, name: str) -> NDArray[np.void]:
    part = parts[name]
    if isinstance(part, bytes):
        raise TypeError(f"{name} holds no records")
    return part
