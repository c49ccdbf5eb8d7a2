"""How well a profile predicts a cell's recorded voltage."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from bms_service.calibration.fit.observations import Array, predict
from bms_service.calibration.refit_count import ANY_SENSOR, SIZES_TRIED
from bms_service.calibration.refit_history import Count, Rows
from bms_service.cell.profile import Profile

FLOOR = 0.0005
"""Errors below this share of the voltage are the voltmeter's."""
LARGE = 0.003
"""Errors beyond this share of the voltage count for less, so that a knee does not rule."""
SCALES = (0.1, 20.0)
"""The range of the scale on the resistances."""


class Checked(NamedTuple):
    error_v: Array
    """The RMS for each segment."""
    drop_v: Array
    """Likewise, of the voltage that the load takes."""
    size: float


def check(rows: Rows, profile: Profile, near: Count) -> Checked:
    """Predict the rows, with the offset, the size and a scale on the resistances at their best.

    The service learns those three whatever the profile, so they should not decide between two.
    """
    level_v = float(np.median(profile.curves.ocv_v))
    stretch = rows.for_each_point(rows.stretch)

    def error_and_drop_v(x: Array) -> tuple[Array, Array]:
        offset_c, log_size = x
        seen = rows.observations(Count(offset_c, np.exp(log_size), near.start_soc), 1.0)
        idle = seen._replace(current_a=0 * seen.current_a, rc_current_a=0 * seen.rc_current_a)
        rest_v = predict(profile, idle, 1.0)
        load_v, left_v = predict(profile, seen, 1.0) - rest_v, seen.voltage_v - rest_v
        scale, weight = np.ones(rows.stretches), np.ones(len(left_v))
        for _ in range(3):
            along = np.bincount(stretch, weight * load_v * left_v)
            scale = np.clip(along / (np.bincount(stretch, weight * load_v**2) + 1e-9), *SCALES)
            weight = 1 / np.hypot(left_v - scale[stretch] * load_v, LARGE * level_v)
        return left_v - scale[stretch] * load_v, scale[stretch] * load_v

    def misfit(x: Array) -> Array:
        return np.append(error_and_drop_v(x)[0] / (LARGE * level_v), x[0] / ANY_SENSOR.sigma)

    starts = [np.r_[near.offset_c, size] for size in (np.log(near.size), *SIZES_TRIED[::2])]
    first = min(starts, key=lambda x: np.abs(misfit(x)).sum())
    best = optimize.least_squares(
        misfit, first, x_scale=(0.01, 0.05), loss="soft_l1", ftol=1e-3, max_nfev=20
    )
    error_v, drop_v = (
        np.sqrt(np.mean(volts.reshape(len(rows.stretch), -1) ** 2, axis=1))
        for volts in error_and_drop_v(best.x)
    )
    return Checked(np.hypot(error_v, FLOOR * level_v), drop_v, float(np.exp(best.x[1])))


def check_each(rows: Rows, profile: Profile, near: Count) -> Checked:
    """The same, but each stretch has an offset and a size of its own."""
    each = [
        check(rows.take(rows.stretch == k), profile, near._replace(start_soc=near.start_soc[[k]]))
        for k in range(rows.stretches)
    ]
    error_v, drop_v, sizes = zip(*each, strict=True)
    return Checked(np.concatenate(error_v), np.concatenate(drop_v), sizes[-1])


def typical(errors_v: Array) -> float:
    """The geometric mean, in which each segment has an equal say."""
    return float(np.exp(np.log(errors_v).mean()))


def by_stretch(rows: Rows, errors_v: Array) -> Array:
    return np.array([typical(errors_v[rows.stretch == k]) for k in range(rows.stretches)])
