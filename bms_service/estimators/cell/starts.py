"""Set the hypotheses up: at a first sample, at a first full charge, or from an earlier run."""

import math

from bms_service.cell.circuit import lookup, ocv, resistances
from bms_service.estimators.cell import hypothesis as ekf
from bms_service.estimators.cell.hypothesis import (
    CAPACITY,
    CURVE,
    DEPTH,
    ERROR,
    FAST,
    HYSTERESIS,
    KNOTS,
    LAG,
    OFFSET,
    SLOW,
    STEP,
    TOP,
    Hypothesis,
)
from bms_service.estimators.cell.learned import Learned
from bms_service.estimators.cell.mixture import BANDS, Mixture, moments, normalise
from bms_service.estimators.cell.predict import bound
from bms_service.estimators.cell.prior import HYPOTHESES, KNOT_SOC, OFFSETS, Prior
from bms_service.jit import Record, kernel

SENSORS = len(OFFSETS)
"""The first hypotheses differ only in their sensor's offset."""
LITHIUM_SHARE = 0.3
"""A used cell's step lies nearer to full by this share of its loss, give or take as much."""
MEMORY_WEIGHT, MEMORY_CURVE = 10.0, 0.5
"""What an earlier run learned takes the first hypotheses, with this factor on their weight and on
the sigma of their curve. The others still start afresh, in case it was wrong."""


@kernel
def begin(one: Hypothesis, prior: Prior, capacity: float, sigma: float) -> None:
    """Set all but the resistances and the offset to the prior, at this capacity."""
    tuning = prior.tuning
    for index in range(OFFSET):
        if index not in (FAST, SLOW):
            ekf.reset(one, index, 0.0, 0.0)
    ekf.reset(one, ERROR, 0.0, 1.0)
    ekf.reset(one, HYSTERESIS, 1.0, tuning.hysteresis_sigma)
    ekf.reset(one, LAG, tuning.lag_hours, tuning.lag_hours)
    ekf.reset(one, CAPACITY, capacity, sigma)
    moved = LITHIUM_SHARE * max(1 - capacity, 0.0)
    step = (1 - prior.step_soc) * capacity - prior.step_soc * min(moved, 0.1)
    ekf.reset(one, STEP, step, math.hypot(tuning.step_sigma, moved))
    for i in range(KNOTS):
        for k in range(KNOTS):
            one.covariance[CURVE + i, CURVE + k] = prior.curve_covariance[i, k]


@kernel
def recall(one: Hypothesis, prior: Prior, model: Record, memory: Learned) -> None:
    """Set the capacity and the curve to what an earlier run learned."""
    capacity = memory.capacity_ah / model.capacity_ah
    sigma = max(
        memory.capacity_sigma_ah / model.capacity_ah, prior.guesses[0].capacity_sigma * capacity
    )
    begin(one, prior, capacity, sigma)
    if memory.step_ah != 0:
        ekf.reset(one, STEP, memory.step_ah / model.capacity_ah, prior.tuning.step_sigma / 2)
    for k in range(KNOTS * memory.curve_learned):
        ekf.scale(one, CURVE + k, MEMORY_CURVE, 0.0)
        departure_v = memory.ocv_v[k] - ocv(model, KNOT_SOC[k])
        departure = departure_v / (lookup(model.ocv_sigma_v, KNOT_SOC[k]) + 1e-6)
        one.mean[CURVE + k] = min(max(departure, -4.0), 4.0)
    bound(one)


@kernel
def start(mixture: Mixture, prior: Prior, model: Record, soc: float, sigma: float) -> None:
    """Begin at this SoC. Until a full charge, the hypotheses differ only in their offset."""
    past, memory = mixture.past, mixture.memory
    past.unsettled, past.misfit, past.counted_hours, past.offset_held = 1.0, 1.0, 1000.0, 0.0
    mixture.anchored = mixture.settled = False
    mixture.closures, mixture.deepest = 0, memory.deepest_ah / model.capacity_ah
    mixture.gap_variance = mixture.fault_charge = mixture.cycle_capacity = 0.0
    r0, r1, r2, r3 = resistances(model, 0.5, 25.0)
    for index in range(HYPOTHESES):
        one, guess = mixture.hypotheses[index], prior.guesses[index]
        ekf.reset(one, FAST, 1.0, model.resistance_sigma)
        ekf.reset(one, SLOW, 0.5, model.resistance_sigma * prior.tuning.slow_sigma)
        ekf.add(one, SLOW, FAST, 0.5)
        if memory.fast_ohm > 0:
            ekf.reset(one, FAST, memory.fast_ohm / (r0 + r1), 0.08 * memory.fast_ohm / (r0 + r1))
        if memory.slow_ohm > 0 and r2 + r3 > 0:
            ekf.reset(one, SLOW, memory.slow_ohm / (r2 + r3), 0.3 * memory.slow_ohm / (r2 + r3))
        ekf.reset(one, OFFSET, 0.0, guess.offset_sigma)
        begin(one, prior, 1.0, prior.capacity_sigma)
        # With no count from full to check it, a cell with little hysteresis would be misplaced.
        ekf.reset(one, HYSTERESIS, 1.0, prior.tuning.start_hysteresis_sigma)
        one.log_weight = math.log(guess.weight) if index < SENSORS else -math.inf
    if memory.capacity_ah > 0:
        _spread_capacity(mixture, prior, model)
        mixture.anchored = memory.anchored
        past.counted_hours *= not memory.anchored
    if memory.offset_sigma_a > 0:
        offset, offset_sigma = (
            memory.offset_a / model.capacity_ah,
            memory.offset_sigma_a / model.capacity_ah,
        )
        ekf.reset(mixture.hypotheses[0], OFFSET, offset, offset_sigma)
        for index in range(1, HYPOTHESES):
            one = mixture.hypotheses[index]
            one.log_weight += ekf.measure(one, mixture.work, OFFSET, offset, 3 * offset_sigma)
        mixture.hypotheses[0].log_weight -= math.log(3 * offset_sigma)
    place(mixture, soc, sigma)


@kernel
def place(mixture: Mixture, soc: float, sigma: float) -> None:
    for one in mixture.hypotheses:
        ekf.reset(one, DEPTH, 0.0, sigma * one.mean[CAPACITY])
        ekf.add(one, DEPTH, CAPACITY, 1 - soc)
    normalise(mixture)


@kernel
def _spread_capacity(mixture: Mixture, prior: Prior, model: Record) -> None:
    for band in range(BANDS):
        mixture.visits[band] = 0.0
    for index in range(HYPOTHESES):
        one, guess = mixture.hypotheses[index], prior.guesses[index]
        one.log_weight = math.log(guess.weight)
        if index < SENSORS and mixture.memory.capacity_ah > 0:
            recall(one, prior, model, mixture.memory)
            one.log_weight += math.log(MEMORY_WEIGHT)
        else:
            begin(one, prior, guess.capacity, guess.capacity_sigma)


@kernel
def anchor(mixture: Mixture, prior: Prior, model: Record, depth: float, sigma: float) -> None:
    """Start the capacity and the curve afresh at a full charge, with hypotheses of capacity.

    What was inferred from a count that drifted would otherwise be frozen into them.
    """
    fast, fast_sigma = moments(mixture, FAST)
    slow, slow_sigma = moments(mixture, SLOW)
    offset, offset_sigma = moments(mixture, OFFSET)
    if mixture.best >= SENSORS:  # The memory, if there is one, has been refuted.
        mixture.memory.capacity_ah = 0.0
    _spread_capacity(mixture, prior, model)
    for index in range(HYPOTHESES):
        one = mixture.hypotheses[index]
        ekf.reset(one, FAST, fast, math.hypot(fast_sigma, 0.08 * fast))
        ekf.reset(one, SLOW, slow, math.hypot(slow_sigma, prior.tuning.slow_sigma * slow / 2))
        ekf.reset(one, DEPTH, depth, sigma)
        ekf.add(one, TOP, DEPTH, 1.0)
        if mixture.closures:
            ekf.reset(one, OFFSET, offset, offset_sigma)
        else:
            ekf.reset(one, OFFSET, 0.0, prior.guesses[index].offset_sigma)
            weak_sigma = prior.guesses[-1].offset_sigma + 2 * offset_sigma
            one.log_weight += ekf.measure(one, mixture.work, OFFSET, offset, weak_sigma)
    mixture.anchored = True
    normalise(mixture)
