"""Refit one cell's profile, and decide whether the result deserves to replace the old one."""

from typing import NamedTuple

import numpy as np

from bms_service.calibration.fit.fit_profile import fit_observations
from bms_service.calibration.fit.observations import Array, Observations, join, predict
from bms_service.calibration.refit_check import by_stretch, check, check_each, typical
from bms_service.calibration.refit_count import WARM_C, Aligned, align, expect_size
from bms_service.calibration.refit_history import Count, Rows
from bms_service.cell.profile import Profile
from bms_service.cell.refit_messages import History, RefitRequest, Verdict

HOLD_BACK_EVERY = 3
BETTER, BETTER_THAN_GENERIC = 0.95, 0.75
"""A new profile's error on held-back voltage must be below this share of the old one's.
A generic profile that does nearly as well shows that the history tells little, as on a plateau."""
WORSE = 1.25
"""And on no stretch may it be this many times that of a proven one."""
RESIDUAL_ALLOWED, DROP_ALLOWED = 1.4, 0.1
"""With sound sensors, a fit's error is within this many times the old profile's stated residual,
plus this share of the resistive drop."""
COLD_ALLOWED = 0.004
"""The share grows by this for each degree of cold, in which a cell is less linear."""
CHANGE_ALLOWED, CHANGE_PER_CYCLE = 1.3, 0.02
"""A proven profile that errs by more than this many such allowances meets a fault, not the cell."""
MOST_OFFSET_C = 0.15
SIZES = (0.25, 1.6)
MOST_SIZE_SIGMA, MOST_SOC_SIGMA = 0.07, 0.1
"""A count this doubtful gives an interval no narrower than the chemistry's, and a curve that
misleads the estimate of capacity."""
MOST_DEPARTURE = 3.5
"""Of the OCV from its chemistry's, in the standard deviations of the latter."""
SURER = 0.9
"""A profile that stays takes on a refit's doubt if that is below this share of its own."""
MOST_WIDENING = 1.2
"""Of the chemistry's doubt, where no history reaches."""
COUNT_SHARE = 0.7
"""Of the count's doubt, in the OCV's. The published interval has the whole of it as a floor."""
LEAST_SIGMA = 0.002
"""Of the OCV, as a share of it: daily use shows fewer loads and temperatures than a test does."""
KNOWN_OFFSET_C = 0.008
"""An offset this sure is passed on: at 0.02C, one account of the sensor then has odds of 5 to 1."""
OTHER_TEMPERATURE_C, RECALL = 8.0, 0.3
"""This far from any recorded temperature, the old profile's voltage counts, with this weight."""
ERROR_SPAN = 0.5
"""An error in the count lasts for much of a discharge."""


class Learned(NamedTuple):
    profile: Profile
    """The old one, if the new is no better."""
    verdict: Verdict
    counting: Count
    error_v: float


class Refused(Exception):
    """The cell keeps its profile, for this reason."""

    def __init__(self, reason: str, spoiled: bool = False) -> None:
        super().__init__(reason)
        self.spoiled = spoiled


def learn(rows: Rows, history: History, old: Profile, request: RefitRequest) -> Learned:
    proven = old.origin == "fitted" or (old.origin == "learned" and history.confirmed)
    newest_kept = True
    while True:
        prior, aligned = _yardstick(rows, history, old if proven else None, request)
        seen = rows.observations(aligned.counting, request.capacity_ah)
        held_back = np.arange(len(rows.stretch)) % HOLD_BACK_EVERY == 1
        trial = _fit(seen.take(~rows.for_each_point(held_back)), prior, request.capacity_ah)
        # Judged stretch by stretch, a proven profile is not blamed for a fault in one of them.
        judge = check_each if proven else check
        new, before = (judge(rows, profile, aligned.counting) for profile in (trial, old))

        soc = rows.soc(aligned.counting).mean(axis=1)
        residual_v = np.interp(soc, old.curves.soc, old.curves.residual_v)
        share = DROP_ALLOWED + COLD_ALLOWED * np.maximum(WARM_C - rows.temperature_c, 0)
        allowed_v = np.hypot(RESIDUAL_ALLOWED * residual_v, share * new.drop_v)
        new_excess, old_excess = (by_stretch(rows, e.error_v / allowed_v) for e in (new, before))
        excess = np.minimum(new_excess, old_excess)  # If either explains it, the sensor is sound.
        if proven:
            change = CHANGE_ALLOWED + CHANGE_PER_CYCLE * history.cycles_since
            excess = np.maximum(excess, old_excess / change)
        if excess.max() <= 1:
            break
        if rows.stretches == 1:
            raise Refused("its voltage and current disagree: check the sensor", spoiled=True)
        newest_kept &= excess.argmax() != rows.stretches - 1
        rows = rows.take(rows.stretch != excess.argmax())

    if not newest_kept and old.origin != "generic":
        raise Refused("its last discharge disagrees with the others: check the sensor", True)
    if proven and by_stretch(rows, new.error_v / before.error_v).max() > WORSE:
        raise Refused("a refit predicts one of its discharges worse")
    _require_plausible(trial, request.base, aligned, soc)
    # The old profile may have been fitted to the earlier stretches.
    unseen = held_back & (rows.stretch == rows.stretches - 1)
    new_v, old_v = typical(new.error_v[unseen]), typical(before.error_v[unseen])
    profile = _finish(_fit(seen, prior, request.capacity_ah), request.base, rows, aligned)
    reason = f"a refit {compare(new_v, old_v)}"
    if new_v >= (BETTER_THAN_GENERIC if old.origin == "generic" else BETTER) * old_v:
        profile = _surer(old, profile) if old.origin == "learned" else old
        reason = f"a refit is not clearly better: it {compare(new_v, old_v)}"
        if profile is not old:
            reason = "another discharge has borne it out, so its interval narrows"
    verdict = Verdict(
        reason=reason,
        confirmed=rows.stretches > 1,
        offset_c=aligned.counting.offset_c if aligned.offset_sigma_c < KNOWN_OFFSET_C else None,
        size=aligned.counting.size,
        size_sigma=aligned.size_sigma,
    )
    return Learned(profile, verdict, aligned.counting, typical(new.error_v))


def compare(new_v: float, old_v: float) -> str:
    return f"predicts held-back voltage to {1000 * new_v:.1f} mV, against {1000 * old_v:.1f} mV"


def _yardstick(
    rows: Rows, history: History, proven: Profile | None, request: RefitRequest
) -> tuple[Profile, Aligned]:
    """The profile to measure SoC against, and the count that it gives.

    A proven profile serves, so that fade is not learned as a new shape. But it cannot say whether
    its own SoC 0 is right, so its doubt of that stays until a deeper discharge does better.
    """
    rated = expect_size(1.0, history.cycles)
    afresh = align(rows, request.base, request.full_soc, history.idle_c, rated)
    if proven is None or afresh.size_sigma < SURER * history.size_sigma:
        return request.base, afresh
    last = expect_size(history.size, history.cycles_since)
    return proven, align(rows, proven, request.full_soc, history.idle_c, last, history.size_sigma)


def _fit(seen: Observations, prior: Profile, capacity_ah: float) -> Profile:
    """Fit, keeping what the prior has learned at temperatures that the digest no longer holds."""
    parts = [seen]
    for temperature_c in prior.resistance.temperature_c if prior.origin != "generic" else ():
        if np.abs(seen.temperature_c - temperature_c).min() > OTHER_TEMPERATURE_C:
            recalled = seen._replace(
                temperature_c=np.full_like(seen.soc, temperature_c), weight=RECALL * seen.weight
            )
            parts.append(recalled._replace(voltage_v=predict(prior, recalled, capacity_ah)))
    return fit_observations(join(parts), prior, capacity_ah)


def _surer(old: Profile, new: Profile) -> Profile:
    """The old profile, with less doubt if more history has borne it out."""
    ocv_v, sigma_v = (
        np.interp(old.curves.soc, new.curves.soc, curve)
        for curve in (new.curves.ocv_v, new.curves.ocv_sigma_v)
    )
    sigma_v = np.hypot(sigma_v, ocv_v - old.curves.ocv_v)
    return _with_sigma(old, sigma_v) if typical(sigma_v / old.curves.ocv_sigma_v) < SURER else old


def _with_sigma(profile: Profile, sigma_v: Array) -> Profile:
    curves = profile.curves.model_copy(update={"ocv_sigma_v": tuple(sigma_v.round(6).tolist())})
    return profile.model_copy(update={"curves": curves})


def _require_plausible(trial: Profile, base: Profile, aligned: Aligned, soc: Array) -> None:
    count = aligned.counting
    if abs(count.offset_c) > MOST_OFFSET_C or not SIZES[0] < count.size < SIZES[1]:
        raise Refused("the charge counted does not fit capacity_ah: check it and the sensor", True)
    if aligned.size_sigma > MOST_SIZE_SIGMA or aligned.soc_sigma.max() > MOST_SOC_SIGMA:
        raise Refused("the count from full is too doubtful: it needs a deeper discharge")
    if base.origin == "generic":
        usual_v, sigma_v, found_v = (
            np.interp(soc, profile.curves.soc, getattr(profile.curves, name))
            for profile, name in ((base, "ocv_v"), (base, "ocv_sigma_v"), (trial, "ocv_v"))
        )
        if np.median(np.abs(found_v - usual_v) / sigma_v) > MOST_DEPARTURE:
            raise Refused(f"its OCV is unlike {base.chemistry}: check profile and the sensor", True)


def _finish(fitted: Profile, base: Profile, rows: Rows, aligned: Aligned) -> Profile:
    """Widen the OCV's doubt by that of the count, and say where the profile came from."""
    knots, ocv_v = np.array(fitted.curves.soc), np.array(fitted.curves.ocv_v)
    soc = rows.soc(aligned.counting).mean(axis=1)
    order = np.argsort(soc)
    soc_sigma = np.interp(knots, soc[order], aligned.soc_sigma[order])
    low_v, high_v = np.interp([knots - 2 * soc_sigma, knots + 2 * soc_sigma], knots, ocv_v)
    sigma_v = np.hypot(fitted.curves.ocv_sigma_v, COUNT_SHARE * (high_v - low_v) / 4)
    sigma_v = np.maximum(sigma_v, LEAST_SIGMA * ocv_v)
    if base.origin == "generic":  # Below the history, the chemistry's doubt already allows for it.
        usual_v = np.interp(knots, base.curves.soc, base.curves.ocv_sigma_v)
        sigma_v = np.where(knots < soc.min(), np.minimum(sigma_v, MOST_WIDENING * usual_v), sigma_v)
    note = (
        f"Learned in service from {rows.stretches} discharge{'s' * (rows.stretches > 1)}, "
        f"down to SoC {max(soc.min(), 0):.2f}, "
        f"at {rows.temperature_c.min():.0f} to {rows.temperature_c.max():.0f} C."
    )
    changes = {"origin": "learned", "notes": (note,), "ocv_error_span": ERROR_SPAN}
    return _with_sigma(fitted, sigma_v).model_copy(update=changes)
