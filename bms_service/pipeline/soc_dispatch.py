"""Choose the SoC estimator by the type of its state, at compile time.

One batch kernel serves them all, and only the estimators in use are ever compiled.
"""

from types import ModuleType
from typing import Any

import numba
from numba.extending import overload

from bms_service.estimators.soc import coulomb, ekf, hinf, joint_ekf, voltage_only
from bms_service.estimators.soc.mhe import joint as joint_mhe
from bms_service.estimators.soc.mhe import soc_only as mhe
from bms_service.jit import Record

VOLTAGE_ONLY = "voltage-only"
ESTIMATORS: dict[str, ModuleType] = {
    "joint-ekf": joint_ekf,
    "hinf": hinf,
    "ekf": ekf,
    "joint-mhe": joint_mhe,
    "mhe": mhe,
    "coulomb": coulomb,
    VOLTAGE_ONLY: voltage_only,
}


def start_soc(state: Record, cell: Record, model: Record, gains: Record) -> None:
    """Start the estimator at the cell's latest step, from the cell's guess. For kernels only."""
    raise TypeError("only a kernel can call this")


def advance_soc(state: Record, cell: Record, model: Record, gains: Record) -> None:
    """Take the cell's latest step. For kernels only."""
    raise TypeError("only a kernel can call this")


def _module(state: Any) -> ModuleType:
    (module,) = (each for each in ESTIMATORS.values() if numba.from_dtype(each.STATE) == state)
    return module


def _start(state, cell, model, gains):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    start = _module(state).start
    if start is hinf.start:
        return lambda state, cell, model, gains: start(
            state, cell.belief, model, cell.step, cell.guess, cell.guess_sigma, gains
        )
    return lambda state, cell, model, gains: start(
        state, cell.belief, model, cell.step, cell.guess, cell.guess_sigma
    )


def _advance(state, cell, model, gains):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    advance = _module(state).advance
    if advance is hinf.advance:
        return lambda state, cell, model, gains: advance(
            state, cell.belief, model, cell.step, gains
        )
    return lambda state, cell, model, gains: advance(state, cell.belief, model, cell.step)


# numba compares these signatures with the lambdas', annotations included, so they have none.
overload(start_soc, inline="always")(_start)
overload(advance_soc, inline="always")(_advance)
