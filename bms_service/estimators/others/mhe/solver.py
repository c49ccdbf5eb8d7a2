"""One Gauss-Newton step of the moving-horizon problem, in time linear in the horizon.

Linearised about the present trajectory, the problem is to find the moves d that minimise

    |d[0] - (arrival - x[0])|^2 / P  +  sum |residual[k] - C[k] d[k]|^2 / R[k]
                                     +  sum |d[k] - A[k] d[k-1] - defect[k]|^2 / Q[k]

with 0 <= SoC <= 1. Its normal equations are block-tridiagonal. A Kalman filter factorises them,
and the Bryson-Frazier adjoint pass substitutes back, so no matrix is inverted. A bound that binds
is an exact measurement of SoC, and the pull of that measurement is its multiplier.
"""

from typing import Annotated

from bms_service.jit import kernel
from bms_service.records import Floats, Rows, Struct

HORIZON = 20

# The state: SoC, three RC currents, two errors of the model, then the parameters, which only drift.
SOC, RC, VOLTAGE_ERROR, OCV_ERROR = 0, 1, 4, 5
OFFSET, SERIES_SCALE, PAIR_SCALE, LOG_RATE = 6, 7, 8, 9
MOVING, SIZE = 6, 10

BOUND_TOLERANCE = 1e-7  # Of SoC. Far below what any cell can show.
EXACT_VARIANCE = 1e-16  # Of a bound. Not zero, as two pins can say the same thing.


class Gaussian(Struct):
    mean: Annotated[Floats, SIZE]
    covariance: Annotated[Floats, SIZE, SIZE]


class Reading(Struct):
    slope: Annotated[Floats, SIZE]  # C
    residual: float
    variance: float  # R
    gain: Annotated[Floats, SIZE]
    surprise: float  # The innovation over its variance.


class Stage(Struct):
    x: Annotated[Floats, SIZE]  # The present trajectory.
    move: Annotated[Floats, SIZE]
    # A is the identity for the parameters, and these four entries in each moving row.
    decay: Annotated[Floats, MOVING]
    by_offset: Annotated[Floats, MOVING]
    by_scale: Annotated[Floats, MOVING]
    by_rate: Annotated[Floats, MOVING]
    defect: Annotated[Floats, SIZE]  # f(x[k-1]) - x[k]
    drift: Annotated[Floats, SIZE]  # The diagonal of Q.
    voltage: Reading
    level: Reading  # Of SoC itself: a full charge, or a bound.
    full_soc: float
    full_variance: float  # Of the evidence that SoC is full_soc here; 0 for none.
    pin: int  # +1 where SoC is held at 1, -1 at 0.
    pull: float  # Of `level` on the solution, upwards.


class Problem(Struct):
    stages: Annotated[Rows[Stage], HORIZON]  # A ring.
    first: int
    length: int
    arrival: Gaussian  # At the first stage, before its readings.
    next_arrival: Gaussian  # The same for the second stage.
    filtered: Gaussian  # Of the move, as the filter goes along.
    adjoint: Annotated[Floats, SIZE]
    variance: Annotated[Floats, SIZE]  # Of the newest state, bounds aside.


@kernel
def slot(problem: Problem, k: int) -> int:
    """Where the k-th oldest stage is in the ring."""
    at: int = problem.first + k
    return at - HORIZON if at >= HORIZON else at


@kernel
def find_moves(problem: Problem) -> None:
    """Solve the linearised problem by an active set, leaving each stage's `move`."""
    for k in range(problem.length):
        problem.stages[slot(problem, k)].pin = 0
    for attempt in range(2 * HORIZON):
        # A bound says nothing of how well SoC is known, so covariances come from the free pass.
        _factorise(problem, attempt == 0)
        _substitute(problem)
        if not _change_pins(problem):
            break


@kernel
def copy_gaussian(source: Gaussian, target: Gaussian) -> None:
    for i in range(SIZE):
        target.mean[i] = source.mean[i]
        for j in range(SIZE):
            target.covariance[i, j] = source.covariance[i, j]


@kernel
def _factorise(problem: Problem, keep_covariances: bool) -> None:
    filtered = problem.filtered
    copy_gaussian(problem.arrival, filtered)
    for k in range(problem.length):
        stage = problem.stages[slot(problem, k)]
        if k == 0:
            for i in range(SIZE):
                filtered.mean[i] -= stage.x[i]
        else:
            _predict(filtered, stage)
        if k == 1 and keep_covariances:
            copy_gaussian(filtered, problem.next_arrival)
            for i in range(SIZE):
                problem.next_arrival.mean[i] += stage.x[i]
        _update(filtered, stage.voltage)
        if stage.pin or stage.full_variance:
            stage.level.slope[SOC] = 1.0
            level = (1 + stage.pin) / 2 if stage.pin else stage.full_soc
            stage.level.residual = level - stage.x[SOC]
            stage.level.variance = EXACT_VARIANCE if stage.pin else stage.full_variance
            _update(filtered, stage.level)
    if keep_covariances:
        for i in range(SIZE):
            problem.variance[i] = filtered.covariance[i, i]


@kernel
def _carry(stage: Stage, i: int, own: float, offset: float, scale: float, rate: float) -> float:
    """Row i of A, times a vector of which it needs these four entries."""
    parameters = stage.by_offset[i] * offset + stage.by_scale[i] * scale + stage.by_rate[i] * rate
    return float(stage.decay[i] * own + parameters)


@kernel
def _predict(filtered: Gaussian, stage: Stage) -> None:
    """d <- A d + defect; P <- A P A' + Q."""
    d, p = filtered.mean, filtered.covariance
    for i in range(MOVING):
        d[i] = _carry(stage, i, d[i], d[OFFSET], d[PAIR_SCALE], d[LOG_RATE])
        for j in range(SIZE):
            p[i, j] = _carry(stage, i, p[i, j], p[OFFSET, j], p[PAIR_SCALE, j], p[LOG_RATE, j])
    for i in range(MOVING):
        for j in range(i + 1):
            p[j, i] = _carry(stage, i, p[j, i], p[j, OFFSET], p[j, PAIR_SCALE], p[j, LOG_RATE])
    for i in range(SIZE):
        d[i] += stage.defect[i]
        p[i, i] += stage.drift[i]
        for j in range(i):
            p[i, j] = p[j, i]


@kernel
def _update(filtered: Gaussian, reading: Reading) -> None:
    """K = P C' / S; d <- d + K (residual - C d); P <- P - K S K'."""
    d, p, gain = filtered.mean, filtered.covariance, reading.gain
    spread, innovation = reading.variance, reading.residual
    for i in range(SIZE):
        total = 0.0
        for j in range(SIZE):
            total += p[i, j] * reading.slope[j]
        gain[i] = total
        spread += reading.slope[i] * total
        innovation -= reading.slope[i] * d[i]
    weight = 1.0 / spread
    for i in range(SIZE):
        share = gain[i] * weight
        for j in range(SIZE):
            p[i, j] -= share * gain[j]
    for i in range(SIZE):
        gain[i] *= weight
        d[i] += gain[i] * innovation
    reading.surprise = innovation * weight


@kernel
def _substitute(problem: Problem) -> None:
    """Carry the adjoint back to get the best noises, then run the model forward on them."""
    adjoint = problem.adjoint
    for i in range(SIZE):
        adjoint[i] = 0.0
    for k in range(problem.length - 1, -1, -1):
        stage = problem.stages[slot(problem, k)]
        if stage.pin or stage.full_variance:
            stage.pull = _pull_back(problem, stage.level)
        _pull_back(problem, stage.voltage)
        if k > 0:
            for i in range(SIZE):
                stage.move[i] = stage.defect[i] + stage.drift[i] * adjoint[i]
            for i in range(MOVING):
                adjoint[OFFSET] += stage.by_offset[i] * adjoint[i]
                adjoint[PAIR_SCALE] += stage.by_scale[i] * adjoint[i]
                adjoint[LOG_RATE] += stage.by_rate[i] * adjoint[i]
                adjoint[i] *= stage.decay[i]

    oldest = problem.stages[problem.first]
    for i in range(SIZE):
        oldest.move[i] = problem.arrival.mean[i] - oldest.x[i]
        for j in range(SIZE):
            oldest.move[i] += problem.arrival.covariance[i, j] * adjoint[j]
    for k in range(1, problem.length):
        d = problem.stages[slot(problem, k - 1)].move
        stage = problem.stages[slot(problem, k)]
        for i in range(MOVING):
            stage.move[i] += _carry(stage, i, d[i], d[OFFSET], d[PAIR_SCALE], d[LOG_RATE])
        for i in range(MOVING, SIZE):
            stage.move[i] += d[i]


@kernel
def _pull_back(problem: Problem, reading: Reading) -> float:
    """adjoint <- adjoint + C' pull, where pull = surprise - K' adjoint."""
    pull: float = reading.surprise
    for i in range(SIZE):
        pull -= reading.gain[i] * problem.adjoint[i]
    for i in range(SIZE):
        problem.adjoint[i] += reading.slope[i] * pull
    return pull


@kernel
def _change_pins(problem: Problem) -> bool:
    """Release a pin that pulls outwards, or else pin the worst violation. False at the optimum."""
    worst, excess, side = -1, BOUND_TOLERANCE, 0
    for k in range(problem.length):
        stage = problem.stages[slot(problem, k)]
        if stage.pin * stage.pull > 0.0:
            stage.pin = 0
            return True
        from_middle = stage.x[SOC] + stage.move[SOC] - 0.5
        if not stage.pin and abs(from_middle) - 0.5 > excess:
            worst, excess, side = k, abs(from_middle) - 0.5, 1 if from_middle > 0.0 else -1
    if worst >= 0:
        problem.stages[slot(problem, worst)].pin = side
    return worst >= 0
