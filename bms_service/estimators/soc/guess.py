"""What `hinf` and the MHEs assume at a start: of a user's SoC, and of the load before it."""

import math

from bms_service.cell.circuit import lookup, ocv_slope
from bms_service.estimators.soc.belief import UNKNOWN_SIGMA, Z95, first_guess
from bms_service.jit import Record, kernel

REFUTED_SIGMAS = 3.0
SLOPE_REACH = 0.1  # Of SoC either way: about how wrong a guess can be without being refuted.
HEADROOM = 0.15  # Of SoC. A cell that is nearer to full cannot have been discharging for long.
USUAL_LOAD_C = 0.3  # The mean load of a working cell...
LOADED_C = 0.15  # ...which one current of this size is enough to suggest.


@kernel
def refute_guess(model: Record, step: Record, guess: float, sigma: float) -> tuple[float, float]:
    """The guess and its doubt, or what the voltage implies if it is NaN or plainly wrong."""
    read, read_sigma = first_guess(model, step, math.nan, 0.0)
    if math.isnan(guess) or abs(read - guess) > REFUTED_SIGMAS * math.hypot(sigma, read_sigma):
        return read, read_sigma
    return guess, sigma


@kernel
def weigh_guess(model: Record, step: Record, guess: float, sigma: float) -> tuple[float, float]:
    """As `refute_guess`, but a guess loses its weight where voltage will soon know as much.

    It keeps it on the plateau of LFP, and with a generic profile.
    """
    soc, sigma = refute_guess(model, step, guess, sigma)
    settled_v = math.hypot(lookup(model.ocv_sigma_v, soc), lookup(model.hysteresis_v, soc))
    if soc == guess and settled_v < Z95 * sigma * ocv_slope(model, soc, SLOPE_REACH):
        return soc, UNKNOWN_SIGMA
    return soc, sigma


@kernel
def worked_share(soc: float) -> float:
    """From 0 for a cell that has only just been charged, to 1 for one that may have worked."""
    return min(max((1 - soc) / HEADROOM, 0.0), 1.0)


@kernel
def past_load(model: Record, step: Record) -> tuple[float, float]:
    """The mean current before this sample if the cell was working, and the chance that it was."""
    loaded = min(abs(step.current_a) / (LOADED_C * model.capacity_ah), 1.0)
    usual_a = math.copysign(USUAL_LOAD_C * model.capacity_ah, step.current_a)
    return usual_a, loaded**2
