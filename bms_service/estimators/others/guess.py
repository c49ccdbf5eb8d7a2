"""What `hinf` and the MHEs assume at a start: of a user's SoC, and of the load before it."""

import math

from bms_service.cell.circuit import lookup, ocv_slope
from bms_service.estimators.joint_ekf.first_sample import worked_share
from bms_service.estimators.others.belief import UNKNOWN_SIGMA, Z95, first_guess
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct

REFUTED_SIGMAS = 3.0
MEASURED_SIGMA = 0.015  # A start this sure comes from a count or a user's `set`.
SLOPE_REACH = 0.1  # Of SoC either way: about how wrong a guess can be without being refuted.
USUAL_LOAD_C = 0.3  # The mean load of a working cell...
LOADED_C = 0.15  # ...which one current of this size is enough to suggest.
PAST_LOAD_S = 60.0  # The first guess of the load before a start is worth this long a look.


class Past(Struct):
    current_a: float  # The mean load before the start, judged by the load since...
    seen_s: float  # ...over this time.
    drawn_soc: float  # Since the start.
    share: float  # How much of that load the slow pair can still carry.
    carried_a: float


@kernel
def refute_guess(model: Record, step: Step, guess: float, sigma: float) -> tuple[float, float]:
    """The guess and its sigma, or what the voltage implies if it is NaN or plainly wrong."""
    read, read_sigma = first_guess(model, step, math.nan, 0.0)
    if math.isnan(guess) or abs(read - guess) > REFUTED_SIGMAS * math.hypot(sigma, read_sigma):
        return read, read_sigma
    return guess, sigma


@kernel
def keeps_weight(model: Record, soc: float, sigma: float) -> bool:
    """A guess does on the plateau of LFP, with a generic profile, and if it was measured."""
    settled_v = math.hypot(lookup(model.ocv_sigma_v, soc), lookup(model.hysteresis_v, soc))
    return sigma <= MEASURED_SIGMA or settled_v >= Z95 * sigma * ocv_slope(model, soc, SLOPE_REACH)


@kernel
def weigh_guess(model: Record, step: Record, guess: float, sigma: float) -> tuple[float, float]:
    """As `refute_guess`, but a guess loses its weight where voltage will soon know as much."""
    soc, sigma = refute_guess(model, step, guess, sigma)
    return soc, sigma if soc != guess or keeps_weight(model, soc, sigma) else UNKNOWN_SIGMA


@kernel
def guess_past(past: Past, model: Record, step: Step) -> None:
    """A cell that is under load at its first sample has probably been so for a while."""
    past.share = min(abs(step.current_a) / (LOADED_C * model.capacity_ah), 1.0) ** 2
    past.current_a = math.copysign(USUAL_LOAD_C * model.capacity_ah, step.current_a)
    past.seen_s, past.drawn_soc, past.carried_a = PAST_LOAD_S, 0.0, 0.0


@kernel
def revise_past(past: Past, soc: float, step: Step, soc_per_a: float, keep: float) -> float:
    """The change in what the slow pair is thought to carry from before the start."""
    before_a = keep * past.carried_a
    past.seen_s += step.dt_s
    past.current_a += (step.mean_current_a - past.current_a) * step.dt_s / past.seen_s
    past.drawn_soc += step.mean_current_a * soc_per_a
    past.share *= keep
    past.carried_a = past.share * past.current_a * worked_share(soc + past.drawn_soc)
    return float(past.carried_a - before_a)
