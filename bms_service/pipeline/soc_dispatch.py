"""Run another SoC estimator beside the gauge, on what the gauge has learned.

The estimator is chosen by the type of its state, at compile time. So one batch kernel serves them
all, and only those in use are ever compiled.
"""

import math
from types import ModuleType

import numba
import numpy as np
from numba.extending import overload

from bms_service.cell.model import MODEL
from bms_service.estimators.joint_ekf.memory import lay_out
from bms_service.estimators.joint_ekf.state import Slow
from bms_service.estimators.others import coulomb, ekf, hinf, voltage_only
from bms_service.estimators.others.mhe import joint, soc_only
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.pipeline.state.cell_state import Cell

DEFAULT, VOLTAGE_ONLY = "joint-ekf", "voltage-only"
ESTIMATORS: dict[str, ModuleType] = {
    "hinf": hinf,
    "ekf": ekf,
    "joint-mhe": joint,
    "mhe": soc_only,
    "coulomb": coulomb,
    VOLTAGE_ONLY: voltage_only,
}
RELEARN_CYCLES = 0.05
"""The estimator's copy of the circuit is brought up to date this often."""

ROWS = {DEFAULT: np.dtype([("unused", "?")])} | {
    name: np.dtype(
        [
            ("started", "?"),
            ("laid_out", "f8"),  # The cycles at which `model` was last brought up to date.
            ("step", Step.dtype),  # With the sensor's offset taken out.
            ("belief", Belief.dtype),
            ("state", module.STATE),
            ("model", MODEL),
        ],
        align=True,
    )
    for name, module in ESTIMATORS.items()
}
"""A cell's row in each estimator's table. The default is the gauge itself, and needs none."""


def run_estimator(
    row: Record, cell: Cell, slow: Slow, setup: Record, prior: Record, gains: Record
) -> None:
    """Take the cell's latest step, and put the SoC in its belief. For kernels only."""
    raise TypeError("only a kernel can call this")


@kernel
def _hand_over(row: Record, cell: Cell, slow: Slow, setup: Record, prior: Record) -> None:
    step, own = cell.step, row.step
    offset_a = cell.belief.offset_a * cell.belief.offset_known
    own.current_a, own.mean_current_a = (
        step.current_a - offset_a,
        step.mean_current_a - offset_a * (not step.gap),
    )
    own.time_s, own.dt_s, own.period_s = step.time_s, step.dt_s, step.period_s
    own.voltage_v, own.temperature_c = step.voltage_v, step.temperature_c
    own.capacity_ah, own.capacity_sigma_ah = step.capacity_ah, step.capacity_sigma_ah
    own.current_sigma_a, own.gap, own.suspect = step.current_sigma_a, step.gap, step.suspect
    own.voltage_suspect, own.full = step.voltage_suspect, step.full
    if cell.gauge.curve_learned and cell.ageing.cycles >= row.laid_out:
        row.laid_out = cell.ageing.cycles + RELEARN_CYCLES
        lay_out(row.model, slow, prior, setup.model)


@kernel
def _take_over(row: Record, cell: Cell, learns: bool) -> None:
    """On a generic profile the interval also holds the gauge's, which knows what is unlearned."""
    own, belief = row.belief, cell.belief
    row.started, belief.soc = True, own.soc
    belief.soc_low = min(own.soc_low, belief.soc_low if learns else math.inf)
    belief.soc_high = max(own.soc_high, belief.soc_high if learns else -math.inf)
    belief.soc_sigma = max(own.soc_sigma, belief.soc_sigma * learns)
    belief.full |= own.full


def _run(row, cell, slow, setup, prior, gains):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    (name,) = (name for name, dtype in ROWS.items() if numba.from_dtype(dtype) == row)
    if name == DEFAULT:
        return lambda row, cell, slow, setup, prior, gains: None
    start, advance = ESTIMATORS[name].start, ESTIMATORS[name].advance

    def plain(row, cell, slow, setup, prior, gains):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        _hand_over(row, cell, slow, setup, prior)
        if row.started and not cell.restarting:
            advance(row.state, row.belief, row.model, row.step)
        else:
            start(row.state, row.belief, row.model, row.step, cell.guess, cell.guess_sigma)
        _take_over(row, cell, prior.learns)

    def with_gains(row, cell, slow, setup, prior, gains):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        _hand_over(row, cell, slow, setup, prior)
        if row.started and not cell.restarting:
            advance(row.state, row.belief, row.model, row.step, gains)
        else:
            start(row.state, row.belief, row.model, row.step, cell.guess, cell.guess_sigma, gains)
        _take_over(row, cell, prior.learns)

    return with_gains if name == "hinf" else plain


# numba compares these signatures, annotations included, so the inner ones have none.
overload(run_estimator)(_run)
