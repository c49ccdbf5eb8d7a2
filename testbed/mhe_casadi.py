"""The problem that `joint-mhe` solves at each sample, written again for CasADi's solvers."""

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bms_service.cell.circuit import ocv
from bms_service.estimators.others.mhe.solver import (
    HORIZON,
    OCV_ERROR,
    SIZE,
    SOC,
    VOLTAGE_ERROR,
)
from bms_service.jit import Record

KNOTS = 5  # Of the OCV's spline about each stage, which spares CasADi a table look-up.
SOLVERS = {
    "fatrop": {"structure_detection": "auto",
               "fatrop": {"print_level": 0, "tol": 1e-5, "mu_init": 1e-5}},
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-5, "mu_init": 1e-5}},
}  # fmt: skip
"""Each starts near the answer, so with a small barrier, and stops at a like accuracy."""

_SAMPLE_FIELDS = {
    "mean_current_a": 1, "pair_current_a": 3, "measured": 1, "soc_per_a": 1, "lags": 3,
    "current_a": 1, "voltage_v": 1, "series_ohm": 1, "pair_ohm": 3, "error_v": 1, "ocv_error_v": 1,
    "spacing": 1,
}  # fmt: skip
_FIELDS = {**_SAMPLE_FIELDS, "fading": 2, "stray": SIZE, "noise_v": 1, "knot": 1, "ocv_v": KNOTS}


class CasadiMhe:
    """Multiple shooting over the states and their noises, as in equations 19 to 27 of the paper."""

    def __init__(self, solver: str) -> None:
        mean, whiten = ca.SX.sym("mean", SIZE), ca.SX.sym("whiten", ca.Sparsity.lower(SIZE))
        stages = [{name: ca.SX.sym(name, n) for name, n in _FIELDS.items()} for _ in range(HORIZON)]
        states = [ca.SX.sym("x", SIZE) for _ in stages]
        cost, unknowns, defects = ca.sumsqr(whiten @ (states[0] - mean)), [], []
        for k, (x, stage) in enumerate(zip(states, stages, strict=True)):
            cost += ((stage["voltage_v"] - _voltage(x, stage)) / stage["noise_v"]) ** 2
            unknowns.append(x)
            if k + 1 < HORIZON:
                noise, ahead = ca.SX.sym("w", SIZE), stages[k + 1]
                cost += ca.sumsqr(noise)
                unknowns.append(noise)
                defects.append(states[k + 1] - _step(x, ahead) - ahead["stray"] * noise)
        given = [mean, *whiten.nonzeros(), *(value for s in stages for value in s.values())]
        problem = {"x": ca.vcat(unknowns), "p": ca.vcat(given), "f": cost, "g": ca.vcat(defects)}
        options = {"print_time": False, "equality": [True] * SIZE * len(defects), **SOLVERS[solver]}
        self.solver = ca.nlpsol("mhe", solver, problem, options)

    def solve(self, arguments: dict[str, ca.DM]) -> NDArray[np.float64]:
        """The best states, oldest first."""
        return np.asarray(self.solver(**arguments)["x"]).reshape(-1, SIZE)[::2]


def arguments_of(window: Record, model: Record) -> dict[str, ca.DM]:
    """A full window's problem, started from the trajectory that the window holds."""
    problem = window["problem"]
    stages, samples = (
        np.roll(a, -problem["first"]) for a in (problem["stages"], window["samples"])
    )
    whiten = np.linalg.inv(np.linalg.cholesky(problem["arrival"]["covariance"]))
    given = [problem["arrival"]["mean"], whiten.T[np.triu_indices(SIZE)]]
    for stage, sample in zip(stages, samples, strict=True):
        knot = sample["spacing"] * np.round(stage["x"][SOC] / sample["spacing"])
        around = knot + sample["spacing"] * (np.arange(KNOTS) - KNOTS // 2)
        given += [sample[name] for name in _SAMPLE_FIELDS]
        given += [stage["decay"][[VOLTAGE_ERROR, OCV_ERROR]], np.sqrt(stage["drift"])]
        given += [np.sqrt(stage["voltage"]["variance"]), knot, [ocv(model, s) for s in around]]
    start = np.zeros((2 * HORIZON - 1, SIZE))
    start[::2] = stages["x"]
    least, most = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    least[::2, SOC], most[::2, SOC] = 0.0, 1.0
    arrays = {"x0": start, "p": np.hstack(given), "lbx": least, "ubx": most, "lbg": 0, "ubg": 0}
    return {name: ca.DM(np.ravel(array)) for name, array in arrays.items()}


def _step(x: ca.SX, stage: dict[str, ca.SX]) -> ca.SX:
    soc, rc, errors, offset, _, pair_scale, log_rate = _split(x)
    target = pair_scale * (stage["pair_current_a"] - stage["measured"] * offset)
    return ca.vertcat(
        soc - stage["soc_per_a"] * (stage["mean_current_a"] - stage["measured"] * offset),
        target + (rc - target) * ca.exp(-ca.exp(log_rate) * stage["lags"]),
        stage["fading"] * errors,
        x[-4:],
    )


def _voltage(x: ca.SX, stage: dict[str, ca.SX]) -> ca.SX:
    soc, rc, errors, offset, series_scale, _, _ = _split(x)
    points, along = stage["ocv_v"], (soc - stage["knot"]) / stage["spacing"]
    below, bend, above = ca.vertsplit(ca.diff(points, 2))
    ocv_v = points[2] + along * (points[3] - points[1]) / 2 + bend * (along**2 / 2 + 1 / 8)
    ocv_v += (above - bend) * ca.fmax(along - 0.5, 0) ** 2 / 2
    ocv_v += (below - bend) * ca.fmax(-along - 0.5, 0) ** 2 / 2
    drop_v = series_scale * stage["series_ohm"] * (stage["current_a"] - offset)
    drop_v += ca.dot(stage["pair_ohm"], rc)
    return ocv_v + stage["error_v"] * errors[0] + stage["ocv_error_v"] * errors[1] - drop_v


def _split(x: ca.SX) -> list[ca.SX]:
    return list(ca.vertsplit(x, [0, 1, 4, 6, 7, 8, 9, SIZE]))
