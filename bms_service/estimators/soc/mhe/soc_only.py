"""Moving-horizon estimation of SoC alone, on a circuit and a sensor that it takes on trust."""

import numpy as np

from bms_service.estimators.soc.mhe import window as mhe_window
from bms_service.jit import Record, kernel

STATE = np.dtype([("window", mhe_window.WINDOW)], align=True)


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    state.window.joint = 0.0
    mhe_window.start(state.window, belief, model, step, soc_guess, guess_sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    mhe_window.advance(state.window, belief, model, step)
