"""Moving-horizon estimation of SoC with the circuit's parameters and the sensor's offset."""

import numpy as np

from bms_service.estimators.soc.mhe import window as mhe_window
from bms_service.jit import Record, kernel

STATE = np.dtype([("joint_window", mhe_window.WINDOW)], align=True)


@kernel
def start(
    state: Record, belief: Record, model: Record, step: Record, soc_guess: float, guess_sigma: float
) -> None:
    state.joint_window.joint = 1.0
    mhe_window.start(state.joint_window, belief, model, step, soc_guess, guess_sigma)


@kernel
def advance(state: Record, belief: Record, model: Record, step: Record) -> None:
    mhe_window.advance(state.joint_window, belief, model, step)
