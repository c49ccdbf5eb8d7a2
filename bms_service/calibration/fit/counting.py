"""Give a log without `soc_ref` one, by counting charge from the full charges in it."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bms_service.calibration.fit.observations import Array, intervals
from bms_service.cell.circuit import relax
from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile
from bms_service.errors import UserError
from bms_service.estimators.full_charge import FullCharge, recognise
from bms_service.estimators.joint_ekf.first_sample import locate
from bms_service.estimators.signals import STEP, Step
from bms_service.jit import Record, kernel
from bms_service.records import Rows
from bms_service.telemetry.log import Log

STARTS_FULL = 0.95
"""A stretch whose first voltage implies this share of a full charge is taken to start full."""
LONGEST_H = 48.0
"""A count that no later full charge closes has drifted too far after this."""
SHORTEST_CYCLE_H = 2.0
"""Full charges closer together than this say too little about the sensor's offset."""
LOWEST_SOC = -0.02
"""Rows below are left out: the cell holds more than it was said to."""
IMPOSSIBLE_SOC = -0.5


def count_soc(log: Log, prior: Profile, capacity_ah: float) -> tuple[Log, list[str]]:
    """The log with `soc_ref`, NaN where no full charge is in reach, and notes for the user."""
    model = build_model(prior, capacity_ah)
    dt_s, gap = intervals(log)
    steps = np.zeros(len(dt_s), STEP)
    steps["dt_s"], steps["gap"] = dt_s, gap
    steps["voltage_v"], steps["current_a"] = log.voltage_v, log.current_a
    steps["temperature_c"] = np.nan_to_num(log.temperature_c, nan=25.0)
    full = np.zeros(len(steps), bool)
    _mark_full(np.zeros(1, FullCharge.dtype)[0], model, steps, full)

    hours = np.cumsum(dt_s) / 3600
    amp_hours = log.current_a * dt_s / 3600
    stretches = list(pairwise([0, *np.flatnonzero(gap).tolist(), len(gap)]))
    anchors = [_anchors(full[start:end], amp_hours[start:end]) + start for start, end in stretches]
    cycles = [(a, b) for rows in anchors for a, b in pairwise(rows)]

    # Lead-acid takes more charge than it gives back, so only lithium's imbalance is an offset.
    lossless = prior.chemistry != "lead-acid"
    offsets_a = [
        amp_hours[a + 1 : b + 1].sum() / (hours[b] - hours[a])
        for a, b in cycles
        if lossless and hours[b] - hours[a] > SHORTEST_CYCLE_H
    ]
    offset_a = float(np.median(offsets_a)) if offsets_a else 0.0
    drawn = np.cumsum(amp_hours - offset_a * dt_s / 3600) / capacity_ah

    depth = np.full(len(drawn), np.nan)
    for (start, end), rows in zip(stretches, anchors, strict=True):
        if len(rows):
            open_ends = [(rows[-1], slice(rows[-1], end)), (rows[0], slice(start, rows[0]))]
            for anchor, part in open_ends[: 2 if lossless else 1]:
                near = np.abs(hours[part] - hours[anchor]) <= LONGEST_H
                depth[part] = np.where(near, drawn[part] - drawn[anchor], np.nan)
    for a, b in cycles:
        part = slice(a, b + 1)
        blame = hours[part] if lossless else np.cumsum(np.maximum(-amp_hours[part], 0))
        share = (blame - blame[0]) / (np.ptp(blame) or 1.0)
        depth[part] = drawn[part] - drawn[a] - share * (drawn[b] - drawn[a])

    soc = np.minimum(model["full_soc"] - depth, 1.0)
    notes = _notes(log.name, soc, capacity_ah, offset_a)
    soc[soc < LOWEST_SOC] = np.nan
    return log._replace(current_a=log.current_a - offset_a, soc_ref=soc), notes


def _anchors(full: NDArray[np.bool_], amp_hours: Array) -> NDArray[np.intp]:
    """The fullest row of each spell at full."""
    spells = np.flatnonzero(np.diff(np.r_[False, full, False])).reshape(-1, 2)
    return np.array([a + np.argmin(np.cumsum(amp_hours[a:b])) for a, b in spells], np.intp)


def _notes(name: str, soc: Array, capacity_ah: float, offset_a: float) -> list[str]:
    counted = np.isfinite(soc)
    if not counted.any():
        return [f"{name} is left out: it has no soc_ref, and no full charge to count from."]
    notes = []
    if counted.mean() < 0.99:
        notes.append(f"{name}: {1 - counted.mean():.0%} is left out, too far from a full charge.")
    if abs(offset_a) > 0.001 * capacity_ah:
        notes.append(f"{name}: the current reads {offset_a:+.3g} A off, which is taken out.")
    if (lowest := float(np.nanmin(soc))) < LOWEST_SOC:
        found = f"{name} draws {(1 - lowest) * capacity_ah:.3g} Ah from a full cell"
        if lowest < IMPOSSIBLE_SOC:
            raise UserError(f"{found}. Check --capacity-ah and the current's unit")
        notes.append(f"{found}. To use all of it, fit again with that as --capacity-ah.")
    return notes


@kernel
def _mark_full(
    state: FullCharge, model: Record, steps: Rows[Step], full: NDArray[np.bool_]
) -> None:
    lately = 0.0
    for row, step in enumerate(steps):
        charging = -step.current_a / model.capacity_ah
        lately = relax(lately, charging, step.dt_s, model.tau_s[1])
        recognise(state, model, step, charging, lately, 1.0)
        full[row] = state.full
        if (row == 0 or step.gap) and charging < model.taper_c:
            full[row] |= locate(model, step)[0] > STARTS_FULL * model.full_soc
