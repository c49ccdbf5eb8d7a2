"""The problems that `joint-mhe` solves, for another solver to check."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators.others.mhe import joint as joint_mhe
from bms_service.estimators.others.mhe import window as mhe_window
from bms_service.estimators.others.mhe.solver import HORIZON
from bms_service.estimators.signals import BELIEF
from bms_service.jit import Record


def windows(model: Record, steps: NDArray[np.void], every: int) -> Iterator[tuple[Record, Record]]:
    """Full windows of `joint-mhe`, each before it is solved and with its solution, oldest first."""
    state, belief = np.zeros(1, joint_mhe.STATE), np.zeros(1, BELIEF)
    joint_mhe.start(state[0], belief[0], model, steps[0], np.nan, 0.0)
    for k, step in enumerate(steps[1:], start=1):
        sampled = k >= HORIZON and k % every == 0
        if sampled:
            unsolved = state["joint_window"].copy()[0]
            mhe_window.admit(unsolved, belief.copy()[0], model, step)
        joint_mhe.advance(state[0], belief[0], model, step)
        if sampled:
            problem = state["joint_window"]["problem"][0]
            yield unsolved, np.roll(problem["stages"]["x"], -problem["first"], axis=0)
