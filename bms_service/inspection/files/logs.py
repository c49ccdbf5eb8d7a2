"""Whole logs in memory, for fitting. A very long one is thinned where its current is steady."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.inspection import are_finite, rows_by_cell
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch
from bms_service.telemetry.samples import RETAINED, UNTIMED

Columns: TypeAlias = NDArray[np.float64]
"""One cell's time, voltage, current, temperature and `soc_ref`, a row for each."""

MAX_READ_SAMPLES = 40_000_000
MAX_HELD_SAMPLES = 4_000_000
THINNED_FROM = 1_500_000
INTERVALS_S = (1.0, 2.0, 5.0, 10.0, 20.0)  # Each is too short to pass for a gap.
STEP = 0.05  # Of the peak current: the rows on both sides of a larger change are kept.


def gather(batches: Iterable[FileBatch], account: Account, most: int) -> dict[int, Columns]:
    """Each cell's usable samples, `most` at most."""
    parts: dict[int, list[Columns]] = {}
    read = held = 0
    intervals_s, thin_at = list(INTERVALS_S), THINNED_FROM
    for batch in batches:
        for cell, part in _by_cell(batch):
            parts.setdefault(cell, []).append(part)
            held += part.shape[1]
        read += len(batch.samples)
        while held > thin_at:
            parts = {n: [thinned(np.hstack(parts.pop(n)), intervals_s[0])] for n in list(parts)}
            held = sum(part.shape[1] for (part,) in parts.values())
            if held > 0.7 * THINNED_FROM and intervals_s[1:]:
                del intervals_s[0]
                thin_at = held - 1
            else:
                thin_at = max(THINNED_FROM, held + THINNED_FROM // 3)
        if held > most or read > MAX_READ_SAMPLES:
            raise UserError(
                f"fitting takes at most {MAX_READ_SAMPLES:,} samples, of which at most "
                f"{MAX_HELD_SAMPLES:,} may be left once steady stretches are thinned. "
                "Give a shorter log."
            )
    logs = {cell: np.hstack(parts.pop(cell)) for cell in sorted(parts)}
    if read <= THINNED_FROM:
        return logs
    account.say("Note", f"under a steady current, a sample every {intervals_s[0]:g} s is kept")
    return {cell: thinned(log, intervals_s[0]) for cell, log in logs.items()}


def thinned(log: Columns, interval_s: float) -> Columns:
    """The last row of each interval, with the mean current, so that no charge is lost."""
    time_s, current_a = log[0], log[2]
    steps_s = np.diff(time_s, prepend=-np.inf)
    # A row after a pause or a change of load stands alone.
    alone = (steps_s < 0) | (steps_s > interval_s)
    alone[1:] |= np.abs(np.diff(current_a)) > STEP * np.quantile(np.abs(current_a), 0.999)
    is_last = np.append(alone[1:] | (np.diff(np.ceil(time_s / interval_s)) != 0), True) | alone
    lasts = np.flatnonzero(is_last)
    firsts = np.append(0, lasts[:-1] + 1)
    weights_s = np.where(alone, 1.0, np.maximum(steps_s, 1e-9))
    kept = log[:, lasts]
    means_a = np.add.reduceat(weights_s * current_a, firsts) / np.add.reduceat(weights_s, firsts)
    kept[2] = np.where(firsts == lasts, kept[2], means_a)
    return np.ascontiguousarray(kept)


def _by_cell(batch: FileBatch) -> Iterable[tuple[int, Columns]]:
    samples, soc_ref = batch
    readings = [samples[name] for name in ("time_s", "voltage_v", "current_a", "temperature_c")]
    table = np.array([*readings, np.full(len(samples), np.nan) if soc_ref is None else soc_ref])
    usable = samples["flags"] & (RETAINED | UNTIMED) != RETAINED | UNTIMED
    usable &= are_finite(samples)
    by_cell = rows_by_cell(samples["cell"][usable])
    table = table.compress(usable, axis=1)
    return ((cell, table.take(rows, axis=1)) for cell, rows in by_cell.items())
