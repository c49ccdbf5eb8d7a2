"""Fit the health-indicator map and the fade curve to one cell's life."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from bms_service.calibration.ageing.life_log import FullDischarge, full_discharges
from bms_service.cell.ageing_fit import AgeingFit, Fade
from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile
from bms_service.errors import UserError
from bms_service.estimators.health import discharge, indicator_map
from bms_service.jit import Record
from bms_service.telemetry.log import Log

Floats = NDArray[np.float64]

MIN_DISCHARGES = 5
PLAUSIBLE_SOH = (0.4, 1.3)  # The range of the map.
STRAY_SOH = 0.08  # From its neighbours: such a discharge was not what it seemed.
FADE_DEPTH = 0.75  # The curve is fitted to just past the end of life, not to the collapse beyond.
MAP_STEP = 0.025
MAP_BANDWIDTH = 0.08  # Of SoH: each row is a local line through the discharges this near.
LEVEL_SCATTER = 0.002  # Of the working range: a curve further off the trend had another resistance.


class AgeingResult(NamedTuple):
    profile: Profile
    cycles: Floats
    soh: Floats
    """Of each full discharge that the fit used."""


def fit_ageing(
    log: Log,
    profile: Profile,
    capacity_ah: float,
    empty_v: float | None = None,
    full_v: float | None = None,
) -> AgeingResult:
    """The profile with an `[ageing]` table, and with the capacity and limits that it holds for."""
    model = build_model(profile, capacity_ah, empty_v, full_v)
    found = _usable(full_discharges(log, profile, model), log, model)
    cycles, soh = np.array([(one.cycles, one.soh) for one in found]).T

    load = np.zeros(1, discharge.Load.dtype)[0]
    load["rate"] = np.median([_points(one)["rate"].mean() for one in found])
    load["temperature_c"] = np.median([one.curve["load"]["temperature_c"] for one in found])
    curves = np.array([_resampled(one, load, model) for one in found])
    rows = np.linspace(soh.min(), soh.max(), 1 + round(np.ptp(soh) / MAP_STEP))
    table = _smoothed(rows, soh, curves, float(model["full_v"] - model["empty_v"]))
    fit = AgeingFit(
        fade=fit_fade(cycles - cycles[0], soh),
        rate_c=float(f"{load['rate']:.4g}"),
        temperature_c=round(float(load["temperature_c"]), 1),
        soh=rows.round(4).tolist(),
        voltage_v=table.clip(1e-3).round(4).tolist(),
    )
    limits = {name: float(model[name]) for name in ("capacity_ah", "empty_v", "full_v")}
    return AgeingResult(profile.model_copy(update={"ageing": fit, **limits}), cycles, soh)


def fit_fade(cycles: Floats, soh: Floats) -> Fade:
    """Least squares on a exp(b n) + c exp(d n), with the signs that keep it falling."""
    past = np.flatnonzero(median_filter(soh, 5) < FADE_DEPTH * soh[0])
    end = max(past[0], MIN_DISCHARGES) if len(past) else len(soh)
    life = max(cycles[:end][-1], 1.0)
    age = cycles[:end] / life

    def misfit(guess: Floats) -> Floats:
        a, b, knee, d = guess  # The knee is the second term's size at the end.
        return np.asarray(a * np.exp(b * age) + knee * np.exp(d * (age - 1)) - soh[:end])

    bounds = (0.1, -1.0, -0.5, 0.0), (2.5, 0.0, 0.0, min(8.0, life))
    start = soh[0], -0.05, -0.02, min(3.0, life / 2)
    a, b, knee, d = least_squares(misfit, start, bounds=bounds).x
    values = a, b / life, knee * np.exp(-d), d / life
    return Fade(**{name: float(f"{x:.5g}") for name, x in zip("abcd", values, strict=True)})


def _points(one: FullDischarge) -> Record:
    return one.curve["points"][: one.curve["size"]]


def _usable(found: list[FullDischarge], log: Log, model: Record) -> list[FullDischarge]:
    whole = [
        one
        for one in found
        if one.curve["from_full"]
        and one.curve["size"] >= 5
        and _points(one)["charge"][0] < 0.25 * one.soh
    ]
    lowest, highest = PLAUSIBLE_SOH
    soh = np.array([one.soh for one in whole])
    good = (lowest < soh) & (soh < highest) & (abs(soh - median_filter(soh, 5)) < STRAY_SOH)
    if np.count_nonzero(good) >= MIN_DISCHARGES:
        return [one for one, keep in zip(whole, good, strict=True) if keep]
    if len(whole) >= MIN_DISCHARGES:
        raise UserError(
            f"the discharges in {log.name} give about {np.median(soh) * model['capacity_ah']:.3g} "
            f"Ah, against a rating of {model['capacity_ah']:g} Ah. Check --capacity-ah"
        )
    raise UserError(
        f"{log.name} has {len(whole)} unbroken discharges from a full charge at "
        f"{model['full_v']:g} V to the cut-off at {model['empty_v']:g} V, and the fit needs "
        f"{MIN_DISCHARGES}. Its voltage spans {log.voltage_v.min():.3g} to "
        f"{log.voltage_v.max():.3g} V. Check --empty-v, --full-v and --capacity-ah, and that "
        "discharge current is positive (--invert-current)"
    )


def _resampled(one: FullDischarge, load: Record, model: Record) -> Floats:
    """The voltage under `load`, at even depths of this discharge."""
    discharge.refer(one.curve, load, model)
    depth, voltage_v = _points(one)["charge"] / one.soh, _points(one)["referred_v"]
    top_v = voltage_v[0] + depth[0] * (voltage_v[0] - voltage_v[2]) / (depth[2] - depth[0])
    inside = depth < 1
    curve: Floats = np.interp(
        np.linspace(0, 1, indicator_map.DEPTHS),
        [0, *depth[inside], 1],
        [top_v, *voltage_v[inside], model["empty_v"]],
    )
    return curve


def _smoothed(rows: Floats, soh: Floats, curves: Floats, range_v: float) -> Floats:
    """One curve for each of `rows`, free of the passing changes of resistance."""
    level_v = curves[:, 2:-8].mean(axis=1)
    powers = np.vander(soh - soh.mean(), 3)
    off_trend_v = least_squares(
        lambda trend: level_v - powers @ trend,
        (0, 0, np.median(level_v)),
        loss="cauchy",
        f_scale=LEVEL_SCATTER * range_v,
    ).fun
    trust = 1 / np.hypot(1, off_trend_v / (4 * LEVEL_SCATTER * range_v)) ** 2
    curves = curves - off_trend_v[:, None]
    table = []
    for row in rows:
        weight = trust * (np.exp(-(((soh - row) / MAP_BANDWIDTH) ** 2) / 4) + 1e-3)
        line = np.column_stack([weight, weight * (soh - row)])
        table.append(np.linalg.lstsq(line, curves * weight[:, None])[0][0])
    return np.array(table)
