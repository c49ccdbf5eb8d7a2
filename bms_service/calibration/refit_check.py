"""How well a profile predicts a cell's recorded voltage."""

import numpy as np
from scipy import optimize

from bms_service.calibration.observations import Array, predict
from bms_service.calibration.refit_count import ANY_SENSOR, SIZES_TRIED
from bms_service.calibration.refit_history import Count, Rows
from bms_service.cell.profile import Profile

FLOOR = 0.0005
"""Errors below this share of the voltage are the voltmeter's."""
LARGE = 0.003
"""Errors beyond this share of the voltage count for less, so that a knee does not rule."""


def segment_errors_v(rows: Rows, profile: Profile, near: Count) -> Array:
    """The RMS error in each segment.

    The service learns the offset, the capacity and a scale on the resistances whatever the
    profile, so each profile is judged with those at their best.
    """
    level_v = float(np.median(profile.curves.ocv_v))
    stretch = rows.for_each_point(rows.stretch)

    def errors_v(x: Array) -> Array:
        offset_c, log_size, log_scales = x[0], x[1], x[2:]
        seen = rows.observations(Count(offset_c, np.exp(log_size), near.start_soc), 1.0)
        rest_v = predict(
            profile,
            seen._replace(current_a=0 * seen.current_a, rc_current_a=0 * seen.rc_current_a),
            1.0,
        )
        load_v = predict(profile, seen, 1.0) - rest_v
        return np.asarray(seen.voltage_v - rest_v - np.exp(log_scales)[stretch] * load_v)

    def misfit(x: Array) -> Array:
        return np.asarray(np.r_[errors_v(x) / (LARGE * level_v), x[0] / ANY_SENSOR.sigma])

    starts = [
        np.r_[near.offset_c, log_size, np.zeros(rows.stretches)]
        for log_size in (np.log(near.size), *SIZES_TRIED[::2])
    ]
    first = min(starts, key=lambda x: np.abs(misfit(x)).sum())
    limit = np.r_[1.0, 2.0, np.full(rows.stretches, 4.0)]
    best = optimize.least_squares(
        misfit, first, bounds=(-limit, limit), x_scale=limit, loss="soft_l1", ftol=1e-3, max_nfev=20
    )
    squares = errors_v(best.x).reshape(len(rows.stretch), -1) ** 2
    return np.asarray(np.sqrt(squares.mean(axis=1) + (FLOOR * level_v) ** 2))


def typical(errors_v: Array) -> float:
    """The geometric mean, in which each segment has an equal say."""
    return float(np.exp(np.log(errors_v).mean()))


def by_stretch(rows: Rows, errors_v: Array) -> Array:
    return np.array([typical(errors_v[rows.stretch == k]) for k in range(rows.stretches)])
