"""Save a pack's rows, and restore what still holds of them under today's settings.

What was learned is a small record that every later release reads. The estimators' working state
is stored beside it, so that a restart changes nothing, and is used only where it fits exactly.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bms_service.cell.model import build_model
from bms_service.estimators.health.discharge import stranded
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.review import RESIZED
from bms_service.jit import Record
from bms_service.pipeline.soc_dispatch import DEFAULT, ESTIMATORS
from bms_service.pipeline.state import version_1
from bms_service.pipeline.state.archive import Parts, copy_fields, records_of
from bms_service.pipeline.state.cell_state import LINKS
from bms_service.pipeline.state.pool import Pool, raw
from bms_service.pipeline.state.tables import CellTables

WORKING_VERSION = 2
"""Raise it when the working state changes its meaning but not its layout."""
MOST_OVER_RATING = 1.25
"""Few batteries hold more than this many times their label."""
RESTATED_SIGMA = 0.5
"""Of the change in SoH that other limits are reckoned to make."""


def _rows(tables: CellTables, number: int) -> dict[str, tuple[Pool, int]]:
    """Where a cell's state is, under the name of each stored part."""
    cell, estimator = tables.cells.rows[number], tables.setup_of[number].estimator
    rows = {
        "cell": (tables.cells, number),
        "recent": (tables.recent, number),
        "slow": (tables.slow, number),
    }
    if estimator != DEFAULT:
        rows[estimator] = tables.soc_states[cell["estimator"]], cell["soc_row"]
    return rows


def save_cells(tables: CellTables, numbers: list[int]) -> tuple[list[dict[str, Any]], Parts]:
    """An entry for each cell, which gives its row in each of the parts."""
    entries = []
    chosen: dict[str, tuple[Pool, list[int]]] = {}
    profiles: dict[bytes, str] = {}
    for index, number in enumerate(numbers):
        setup = tables.setup_of[number]
        entry: dict[str, Any] = {"setup": setup.identity, "rows": {"learned": index}}
        entry["working"] = WORKING_VERSION
        if setup.learns or tables.cells.rows[number]["gauge"]["curve_learned"]:
            # The record tells how the cell departs from this profile.
            entry["base"] = profiles.setdefault(setup.packed, f"profile{len(profiles)}")
        for part, (pool, row) in _rows(tables, number).items():
            rows = chosen.setdefault(part, (pool, []))[1]
            entry["rows"][part] = len(rows)
            rows.append(row)
        entries.append(entry)
    parts: Parts = {name: data for data, name in profiles.items()}
    parts["learned"] = tables.learned(numbers)
    for part, (pool, rows) in chosen.items():
        parts[part] = raw(pool.rows)[rows].view(pool.rows.dtype).ravel()
    for link in LINKS if numbers else ():  # So that equal states give equal bytes.
        records_of(parts, "cell")[link] = 0
    for part in chosen.keys() & ESTIMATORS:  # A cache, which other cells may have filled.
        model = records_of(parts, part)["model"]
        model["memo_dt_s"], model["memo_decay"] = np.nan, 0.0
    return entries, parts


def stored_learned(entry: dict[str, Any], parts: Parts) -> Record:
    """The cell's `Learned` record, from a pack's state of any version."""
    if "learned" not in entry["rows"]:
        return version_1.learned(entry, parts)
    learned = np.zeros(1, Learned.dtype)
    copy_fields(_row(entry, parts, "learned"), learned)
    return learned[0]


def restore_cell(
    tables: CellTables, number: int, name: tuple[str, str], entry: dict[str, Any], parts: Parts
) -> bool:
    """Put a stored cell in place. True if what it had learned of its profile still holds."""
    tables.renew(number, name)
    old, new = entry["setup"], tables.setup_of[number].identity
    changed = {key for key in new if old.get(key) != new[key]}
    if changed & {"chemistry", "cells_in_series"}:  # Its voltages were read as another battery's.
        return False

    cell, rows = tables.cells.rows[number], _rows(tables, number)
    fits = {
        part: part in entry["rows"] and records_of(parts, part).dtype == pool.rows.dtype
        for part, (pool, _) in rows.items()
    }
    working = entry.get("working") == WORKING_VERSION and fits["slow"] and changed <= {"estimator"}
    working = working and records_of(parts, "cell").dtype["gauge"] == cell.dtype["gauge"]
    kept = {field: cell[field].item() for field in (*LINKS, "rated_ah")}
    for part, (pool, row) in rows.items():
        if part in ("cell", "recent") or (working and fits[part]):
            copy_fields(_row(entry, parts, part), pool.rows[row : row + 1])
    for field, value in kept.items():
        cell[field] = value
    if working:
        if changed or not all(fits.values()):
            tables.set_soc(number, cell["belief"]["soc"], cell["belief"]["soc_sigma"])
        return True

    learned = stored_learned(entry, parts) if old["capacity_ah"] else np.zeros(1, Learned.dtype)[0]
    if "configured" in changed:
        learned["curve_learned"], learned["step_ah"] = False, 0.0
    if changed & {"empty_v", "full_v"}:
        _restate_soh(learned, tables, number, old)
    if "capacity_ah" in changed:  # The evidence against the sensor was weighed by the old rating.
        cell["guard"]["wiring"]["unit_score"] = 0
        if _is_another_battery(learned, old["capacity_ah"], new["capacity_ah"]):
            learned = _sensor_only(learned)
    tables.resume(number, name, learned)
    return "configured" not in changed and bool(new["capacity_ah"] or not old["capacity_ah"])


def _is_another_battery(learned: Record, old_ah: Any, new_ah: Any) -> bool:
    """Whether the rating has moved far away from the capacity. A correction moves towards it."""
    if not (old_ah and new_ah):
        return False
    held_ah = learned["capacity_ah"] or old_ah
    before, now = (abs(math.log(rated_ah / held_ah)) for rated_ah in (old_ah, new_ah))
    # A worn battery that is halved may be no farther from its new rating, but it is far above it.
    shrunk = new_ah * RESIZED < old_ah and new_ah * MOST_OVER_RATING < held_ah
    return bool(now > before + math.log(RESIZED) or shrunk)


def _sensor_only(learned: Record) -> Record:
    kept = np.zeros(1, Learned.dtype)[0]
    for field in "offset_a", "offset_sigma_a", "discharged_ah", "usual_load_a":
        kept[field] = learned[field]
    return kept


def _restate_soh(learned: Record, tables: CellTables, number: int, old: dict[str, Any]) -> None:
    """SoH is the charge from full to the cut-off, so other limits give another SoH."""
    setup = tables.setup_of[number]
    model = tables.setups.table.rows[setup.row]["model"]
    profile = tables.setups.configured(setup.settings)
    old_model = build_model(profile, model["capacity_ah"], old["empty_v"], old.get("full_v"))
    rate = learned["usual_load_a"] / model["capacity_ah"]
    before, now = (
        each["full_soc"] - stranded(each, 1.0, rate, 25.0) for each in (old_model, model)
    )
    change_ah = learned["deliverable_ah"] * (now / before - 1)
    learned["deliverable_ah"] += change_ah
    learned["deliverable_low_ah"] += change_ah - 2 * RESTATED_SIGMA * abs(change_ah)
    learned["deliverable_high_ah"] += change_ah + 2 * RESTATED_SIGMA * abs(change_ah)


def _row(entry: dict[str, Any], parts: Parts, part: str) -> NDArray[np.void]:
    row = entry["rows"][part]
    return records_of(parts, part)[row : row + 1]
