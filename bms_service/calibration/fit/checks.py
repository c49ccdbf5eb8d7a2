"""Look a log over before it is fitted, since a wrong unit or sign would fit without complaint."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from bms_service.calibration.fit.observations import Array, Observations
from bms_service.cell.profile import CHEMISTRIES, Profile, load_profile
from bms_service.errors import UserError
from bms_service.inspection.diagnosis.sign import response
from bms_service.inspection.files.account import Account
from bms_service.telemetry.log import Log

FEWEST_ROWS = 10
POSSIBLE_V = 0.6, 1.2
"""A cell can read from this share of its cut-off to this multiple of its charge voltage."""
POSSIBLE_RATE_C = 60.0
POSSIBLE_C = -60.0, 120.0
POSSIBLE_SOC = -0.05, 1.05
STEP_C = 0.02
"""A change of current that should show in the voltage."""
COARSEST = 0.02
"""The largest step of a usable voltage reading, as a share of the working range."""
SPIKE = 0.05
"""Of the working range."""
SOC_BINS = 20
LEAST_SPAN = 0.05
"""Of SoC: logs that move the cell less hold no curve."""
LIGHT_LOAD_C = 0.25
POOR_FIT, NO_FIT = 0.01, 0.02
"""Median errors, as shares of the working range, that earn a note and a refusal."""
OTHER_CURVE = 0.18
"""Of the working range. Measured cells lie up to half as far from their chemistry's OCV."""


def check_log(
    log: Log, prior: Profile, capacity_ah: float, account: Account | None = None
) -> tuple[Log, list[str]]:
    """Refuse a log that is wrong throughout, and drop single rows that are. Gives notes too."""
    account = account or Account()
    if len(log.time_s) < FEWEST_ROWS:
        raise UserError(f"{log.name} has only {len(log.time_s)} rows. Give a log of a discharge")
    _check_voltage(log, prior, account)
    if np.quantile(np.abs(log.current_a), 0.99) > POSSIBLE_RATE_C * capacity_ah:
        raise UserError(
            f"{log.name} reaches {np.abs(log.current_a).max():g} A, too much for "
            f"{capacity_ah:g} Ah. "
            f"If that is in mA, add {account.flag('current_ma')}; otherwise check --capacity-ah"
        )
    soc_ref = log.soc_ref
    if soc_ref is not None and np.nanmedian(soc_ref) > POSSIBLE_SOC[1]:
        raise UserError(f"soc_ref in {log.name} looks like percent. Give it as a fraction, 0 to 1")

    good = _within(log.voltage_v, POSSIBLE_V[0] * prior.empty_v, POSSIBLE_V[1] * prior.full_v)
    good &= np.abs(log.current_a) <= POSSIBLE_RATE_C * capacity_ah
    good &= np.diff(log.time_s, prepend=-np.inf) != 0
    good[good] = ~_spikes(log.voltage_v[good], log.current_a[good] / capacity_ah, prior)
    temperature_c = np.where(_within(log.temperature_c, *POSSIBLE_C), log.temperature_c, np.nan)
    known = np.flatnonzero(np.isfinite(temperature_c))
    if len(known):
        temperature_c = np.interp(np.arange(len(good)), known, temperature_c[known])
    if soc_ref is not None:
        soc_ref = np.where(_within(soc_ref, *POSSIBLE_SOC), soc_ref, np.nan)[good]
    columns = log.time_s, log.voltage_v, log.current_a, temperature_c
    time_s, voltage_v, current_a, temperature_c = (column[good] for column in columns)
    if np.count_nonzero(np.diff(time_s) > 0) < len(good) / 2:
        raise UserError(
            f"the times in {log.name} mostly repeat or run backwards. Put the oldest row first, "
            "with times fine enough to tell the rows apart"
        )
    log = Log(log.name, time_s, voltage_v, current_a, temperature_c, soc_ref)
    _check_sign(log, account)

    notes = []
    if not good.all():
        notes.append(f"{log.name}: {np.count_nonzero(~good)} impossible or repeated rows left out.")
    if not len(known):
        notes.append(f"{log.name} has no temperature, so it is taken to be at 25 C.")
    return log, notes


def _within(values: Array, low: float, high: float) -> NDArray[np.bool_]:
    return (low <= values) & (values <= high)


def _spikes(voltage_v: Array, rate_c: Array, prior: Profile) -> NDArray[np.bool_]:
    """Single rows whose voltage leaves both neighbours, and whose current does not."""
    jump_v = voltage_v - ndimage.median_filter(voltage_v, 3)
    jump_c = rate_c - ndimage.median_filter(rate_c, 3)
    return np.asarray(
        (abs(jump_v) > SPIKE * (prior.full_v - prior.empty_v)) & (abs(jump_c) < STEP_C)
    )


def _check_voltage(log: Log, prior: Profile, account: Account) -> None:
    usual_v = float(np.median(log.voltage_v))
    if not prior.empty_v <= usual_v <= 1.02 * prior.full_v:
        cells = round(usual_v / float(np.median(prior.curves.ocv_v)))
        others = [
            f"--profile {other.chemistry}"
            for other in map(load_profile, CHEMISTRIES)
            if other.empty_v <= usual_v <= other.full_v
        ]
        fixes = [f"--cells-in-series {cells}"] * (cells > 1) + others
        if usual_v > 1000:
            fixes = [str(account.flag("voltage_mv"))]
        raise UserError(
            f"{log.name} is mostly at {usual_v:g} V, and {prior.chemistry} works from "
            f"{prior.empty_v:g} to {prior.full_v:g} V. Try "
            + " or ".join(fixes or ["checking the voltage column, --empty-v and --full-v"])
        )
    steps_v = np.diff(np.unique(log.voltage_v))
    if not len(steps_v) or steps_v.min() > COARSEST * (prior.full_v - prior.empty_v):
        raise UserError(
            f"the voltage in {log.name} is constant or too coarse to fit. Log it with three "
            "decimals (on Tasmota, send `VoltRes 3`)"
        )


def _check_sign(log: Log, account: Account) -> None:
    if response(log._asdict()).reversed:
        raise UserError(
            f"the voltage in {log.name} rises with the load, so its current has the wrong sign: "
            + account.reverse_fix
        )


def coverage_notes(rows: Observations, prior: Profile, capacity_ah: float) -> list[str]:
    """What the logs leave open. Refuses logs that leave nearly everything open."""
    rate_c = rows.current_a / capacity_ah
    if np.ptp(rows.soc) < LEAST_SPAN or not rate_c.any():
        raise UserError(
            f"the logs move the cell through less than {LEAST_SPAN:.0%} of {capacity_ah:g} Ah, or "
            "show no current. Check --capacity-ah, or log a discharge from full"
        )
    notes = []
    counts, edges = np.histogram(np.clip(rows.soc, 0, 1), SOC_BINS, (0, 1))
    bounds = edges[np.flatnonzero(np.diff(np.r_[False, counts == 0, False]))].reshape(-1, 2)
    if len(bounds):
        spans = " and ".join(f"{low:.2f} to {high:.2f}" for low, high in bounds)
        notes.append(f"SoC {spans} is not covered: the interval is wider there.")
    notes.append(
        f"Temperatures outside {rows.temperature_c.min():.0f} to {rows.temperature_c.max():.0f} C "
        "are not covered: the interval widens with the distance."
    )
    if rows.rc_current_a[:, -1].min() > -STEP_C * capacity_ah:
        notes.append("No lasting charge is covered: the charge branch is the chemistry's.")
    if np.abs(rows.current_a - rows.rc_current_a[:, 1]).max() < STEP_C * capacity_ah:
        notes.append("The load never changes: the resistances are the chemistry's.")

    # A light load that still empties the cell shows that it holds less than it was said to.
    spent = (rows.voltage_v < 1.02 * prior.empty_v) & (rate_c < LIGHT_LOAD_C) & (rate_c >= 0)
    spent &= rows.temperature_c > 15
    if spent.any() and (left := float(rows.soc[spent].min())) > 2 * LEAST_SPAN:
        notes.append(
            f"A light load empties the cell at SoC {left:.2f}. For SoC to reach 0 there, fit again "
            f"with --capacity-ah {(1 - left) * capacity_ah:.3g}."
        )
    return notes


def check_errors(names: list[str], errors_v: list[Array], prior: Profile) -> list[str]:
    """Refuse a result that does not fit one of its logs. Gives notes on poor fits."""
    range_v = prior.full_v - prior.empty_v
    typical_v = dict(zip(names, (float(np.median(np.abs(e))) for e in errors_v), strict=True))
    worst = max(typical_v, key=typical_v.__getitem__)
    if typical_v[worst] > NO_FIT * range_v:
        raise UserError(
            f"the result does not fit {worst}, so no profile was written: the median error is "
            f"{1e3 * typical_v[worst]:.0f} mV, of {1e3 * NO_FIT * range_v:.0f} allowed. Check how "
            "it was read, --profile, --capacity-ah, and that all logs are of one type of cell"
        )
    return [
        f"{name} fits poorly. Check that it is of this cell, its sensors and --profile."
        for name, error_v in typical_v.items()
        if error_v > POOR_FIT * range_v
    ]


def check_curve(fitted: Profile, rows: Observations, prior: Profile) -> None:
    """Refuse an OCV that is not of the chemistry, which would supply the rest of the profile."""
    low, high = np.clip(np.quantile(rows.soc, (0.02, 0.98)), 0.05, 0.95)
    soc = np.linspace(low, high, SOC_BINS)

    def ocv_v(profile: Profile) -> Array:
        return np.asarray(np.interp(soc, profile.curves.soc, profile.curves.ocv_v))

    def distance(profile: Profile) -> float:
        off_v = np.median(np.abs(ocv_v(fitted) - ocv_v(profile)))
        return float(off_v / (profile.full_v - profile.empty_v))

    chemistry = load_profile(prior.chemistry)
    # Limits far from the chemistry's say that the user knows the cell to be another kind.
    if distance(chemistry) > OTHER_CURVE and abs(prior.full_v / chemistry.full_v - 1) < 0.05:
        nearest = min(map(load_profile, CHEMISTRIES), key=distance)
        fix = "Check --capacity-ah, --cells-in-series and the units of time and current"
        if distance(nearest) < OTHER_CURVE / 3:
            fix = f"It is that of {nearest.chemistry}: give --profile {nearest.chemistry}"
        raise UserError(
            f"the fitted OCV does not fit {prior.chemistry}, so no profile was written. {fix}"
        )
