"""Refit a pack's profiles from its digests, sharing one profile among the cells that it suits."""

import numpy as np

from bms_service.calibration.refit_cell import BETTER, Learned, Refused, compare, learn
from bms_service.calibration.refit_check import check, typical
from bms_service.calibration.refit_history import Rows, unpack
from bms_service.cell.profile import Profile
from bms_service.cell.refit_messages import History, RefitRequest, RefitResult, Verdict

MOST_FITS = 6
"""In one request. The other cells share these, or wait for the next."""
ANOTHER_CELL = 1.5
"""A profile whose error is this many times that on its own cell is of another type of cell."""


def refit(request: RefitRequest) -> RefitResult:
    learned: list[tuple[Learned, History]] = []
    verdicts, fits = {}, 0
    # Cells that have learned nothing yet get the first turns.
    histories = sorted(
        enumerate(request.histories),
        key=lambda item: request.profiles[item[1].profile].origin != "generic",
    )
    for index, history in histories:
        old = request.profiles[history.profile]
        try:
            rows = unpack(history.segments)
            if not rows.stretches:
                raise Refused("its history is too short")
            verdict = _share(rows, history, old, learned, request.full_soc)
            if verdict is None:
                if fits == MOST_FITS:
                    raise Refused("no neighbour's profile suits it")
                fits += 1
                own = learn(rows, history, old, request)
                verdict = own.verdict
                if own.profile is not old:
                    verdict = verdict.model_copy(update={"profile": len(learned)})
                    learned.append((own, history))
        except Refused as refusal:
            verdict = Verdict(reason=str(refusal), spoiled=refusal.spoiled)
        except (ValueError, IndexError, ArithmeticError, RuntimeError) as error:
            # One cell's absurd history must not cost its neighbours their refit.
            verdict = Verdict(reason=f"its history cannot be fitted ({type(error).__name__})")
        verdicts[index] = verdict

    profiles = [each.profile for each, _ in learned]
    if request.needs_gains:
        from bms_service.calibration.hinf_table import with_gains

        profiles = [with_gains(profile) for profile in profiles]
    return RefitResult(
        profiles=tuple(profiles), verdicts=tuple(verdicts[index] for index in sorted(verdicts))
    )


def _share(
    rows: Rows,
    history: History,
    old: Profile,
    learned: list[tuple[Learned, History]],
    full_soc: float,
) -> Verdict | None:
    """Try the neighbours' profiles. All of this cell's voltage was held back from them."""
    for index, (neighbour, its_history) in enumerate(learned):
        near = neighbour.counting._replace(start_soc=np.full(rows.stretches, full_soc))
        new = check(rows, neighbour.profile, near)
        if typical(new.error_v) < ANOTHER_CELL * neighbour.error_v:
            new_v, old_v = typical(new.error_v), typical(check(rows, old, near).error_v)
            same_sensor = history.idle_c is not None and history.idle_c == its_history.idle_c
            return Verdict(
                profile=index if new_v < BETTER * old_v else None,
                reason=f"a neighbour's profile {compare(new_v, old_v)}",
                confirmed=neighbour.verdict.confirmed,
                offset_c=neighbour.verdict.offset_c if same_sensor else None,
                size=new.size,
                size_sigma=neighbour.verdict.size_sigma,
            )
    return None
