"""Moving-horizon estimation of SoC with the circuit's parameters and the sensor's offset."""

from bms_service.estimators.others.mhe import window as mhe_window
from bms_service.estimators.others.mhe.model import Window
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel
from bms_service.records import Struct


class State(Struct):
    joint_window: Window


STATE = State.dtype


@kernel
def start(
    state: State, belief: Belief, model: Record, step: Step, soc_guess: float, guess_sigma: float
) -> None:
    state.joint_window.joint = 1.0
    mhe_window.start(state.joint_window, belief, model, step, soc_guess, guess_sigma)


@kernel
def advance(state: State, belief: Belief, model: Record, step: Step) -> None:
    mhe_window.advance(state.joint_window, belief, model, step)
