"""Refit profiles from digests, and decide which cells should adopt them."""

from typing import NamedTuple

import numpy as np

from bms_service.calibration.fit import fit_observations
from bms_service.calibration.refit_check import by_stretch, segment_errors_v, typical
from bms_service.calibration.refit_count import Aligned, align
from bms_service.calibration.refit_history import Count, Rows, unpack
from bms_service.cell.profile import Profile
from bms_service.cell.refit_messages import History, RefitRequest, RefitResult, Verdict

MOST_FITS = 6
"""In one request. The other cells share these, or wait for the next."""
FEWEST_SEGMENTS = 6
HOLD_BACK_EVERY = 3
BETTER = 0.97
"""A new profile's error on held-back voltage must be below this share of the old one's."""
WORSE = 1.5
"""An error this many times another is of a different kind: another cell, or a fault."""
MOST_SOC_SIGMA = 0.08
MOST_DEPARTURE = 3.0
"""From the chemistry's OCV, in its standard deviations."""
ERROR_SPAN = 0.5
"""An error in the count lasts for much of a discharge."""


class _Learned(NamedTuple):
    profile: Profile
    counting: Count
    error_v: float
    reason: str


class _Refused(Exception):
    """The cell keeps its profile, for this reason."""


def refit(request: RefitRequest) -> RefitResult:
    full_soc = request.full_soc
    learned: list[_Learned] = []
    verdicts, fits = {}, 0
    # Cells that have learned nothing yet get the first turns.
    histories = sorted(
        enumerate(request.histories),
        key=lambda item: request.profiles[item[1].profile].origin != "generic",
    )
    for index, history in histories:
        rows, old = unpack(history.segments), request.profiles[history.profile]
        try:
            if len(rows.stretch) < FEWEST_SEGMENTS:
                raise _Refused("its history is too short")
            verdict = _share(rows, old, learned, full_soc)
            if verdict is None:
                if fits == MOST_FITS:
                    raise _Refused("no neighbour's profile suits it")
                fits += 1
                learned.append(_learn(rows, history, old, request, full_soc))
                verdict = Verdict(
                    profile=len(learned) - 1,
                    reason=learned[-1].reason,
                    offset_c=learned[-1].counting.offset_c,
                    size=learned[-1].counting.size,
                )
        except _Refused as refusal:
            verdict = Verdict(reason=str(refusal))
        except (ValueError, ArithmeticError, RuntimeError) as error:
            # One cell's absurd history must not cost its neighbours their refit.
            verdict = Verdict(reason=f"its history cannot be fitted ({type(error).__name__})")
        verdicts[index] = verdict

    profiles = [each.profile for each in learned]
    if request.needs_gains:
        from bms_service.calibration.gains import with_gains

        profiles = [with_gains(profile) for profile in profiles]
    return RefitResult(
        profiles=tuple(profiles), verdicts=tuple(verdicts[index] for index in sorted(verdicts))
    )


def _share(rows: Rows, old: Profile, learned: list[_Learned], full_soc: float) -> Verdict | None:
    """Adopt a neighbour's profile if it suits this cell about as well as it does its own."""
    for index, neighbour in enumerate(learned):
        near = neighbour.counting._replace(start_soc=np.full(rows.stretches, full_soc))
        new_v = typical(segment_errors_v(rows, neighbour.profile, near))
        if new_v < WORSE * neighbour.error_v:
            old_v = typical(segment_errors_v(rows, old, near))
            reason = f"a neighbour's predicts its voltage to {_compare(new_v, old_v)}"
            return Verdict(profile=index if new_v < BETTER * old_v else None, reason=reason)
    return None


def _learn(
    rows: Rows, history: History, old: Profile, request: RefitRequest, full_soc: float
) -> _Learned:
    # While the cell is young, start afresh each time, so that an early error does not stay.
    # Later the learned curve is the yardstick, so that fade is not learned as a new shape.
    afresh = old.origin == "generic" or history.young
    prior = request.base if afresh else old
    while True:
        aligned = align(rows, prior, full_soc, history.idle_c, history.young)
        held_back = np.arange(len(rows.stretch)) % HOLD_BACK_EVERY == 1
        seen = rows.observations(aligned.counting, request.capacity_ah)
        trial = fit_observations(
            seen.take(~rows.for_each_point(held_back)), prior, request.capacity_ah
        )
        new_v = segment_errors_v(rows, trial, aligned.counting)
        old_v = segment_errors_v(rows, old, aligned.counting)
        expected_v = np.interp(
            rows.soc(aligned.counting).mean(axis=1), old.curves.soc, old.curves.residual_v
        )
        import os

        if os.environ.get("DBG"):
            print(
                np.bincount(rows.stretch),
                "idle",
                history.idle_c,
                aligned.counting,
                "osig",
                round(aligned.offset_sigma_c, 4),
                "sig",
                aligned.soc_sigma.max().round(3),
                "new",
                by_stretch(rows, new_v).round(4),
                "old",
                by_stretch(rows, old_v).round(4),
                "exp",
                by_stretch(rows, expected_v).round(4),
            )
        break
    newest = held_back & (rows.stretch == rows.stretches - 1)
    reason = f"held-back voltage is predicted to {_compare(typical(new_v[newest]), typical(old_v[newest]))}"
    if typical(new_v[newest]) > BETTER * typical(old_v[newest]):
        raise _Refused(reason)
    profile = _finish(fit_observations(seen, prior, request.capacity_ah), rows, aligned)
    return _Learned(profile, aligned.counting, typical(new_v), reason)


def _finish(fitted: Profile, rows: Rows, aligned: Aligned) -> Profile:
    """Widen the OCV's doubt by that of the count, and say where the profile came from."""
    knots, ocv_v = np.array(fitted.curves.soc), np.array(fitted.curves.ocv_v)
    soc = rows.soc(aligned.counting).mean(axis=1)
    order = np.argsort(soc)
    soc_sigma = np.interp(knots, soc[order], aligned.soc_sigma[order])
    low, high = np.maximum(knots - 0.02, 0), np.minimum(knots + 0.02, 1)
    slope_v = (np.interp(high, knots, ocv_v) - np.interp(low, knots, ocv_v)) / (high - low)
    sigma_v = np.hypot(fitted.curves.ocv_sigma_v, slope_v * soc_sigma)
    note = (
        f"Learned in service, from {rows.stretches} discharge(s) down to SoC {max(soc.min(), 0):.2f} "
        f"at {rows.temperature_c.min():.0f} to {rows.temperature_c.max():.0f} C."
    )
    curves = fitted.curves.model_copy(update={"ocv_sigma_v": tuple(sigma_v.round(6).tolist())})
    return fitted.model_copy(
        update={
            "origin": "learned",
            "notes": (note,),
            "curves": curves,
            "ocv_error_span": ERROR_SPAN,
        }
    )


def _compare(new_v: float, old_v: float) -> str:
    return f"{1000 * new_v:.1f} mV, against {1000 * old_v:.1f} mV before"
