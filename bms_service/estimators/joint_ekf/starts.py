"""Set the hypotheses up: at a first sample, at a first full charge, or from an earlier run."""

import math

from bms_service.cell.circuit import lookup, ocv, resistances
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.hypothesis import (
    CAPACITY,
    CURVE,
    DEPTH,
    ERROR,
    FAST,
    GAIN,
    GASSING,
    HYSTERESIS,
    KNOTS,
    LAG,
    OFFSET,
    RELAXATION,
    SIZE,
    SKIN,
    SLOW,
    STEP,
    TOP,
    UNSEEN,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.learned import Learned
from bms_service.estimators.joint_ekf.mixture import BANDS, Mixture, moments, normalise
from bms_service.estimators.joint_ekf.predict import limit
from bms_service.estimators.joint_ekf.prior import HYPOTHESES, KNOT_SOC, SENSORS, Guess, Prior
from bms_service.jit import Record, kernel

FAST_SIGMA, SLOW_SIGMA = 0.08, 0.3
"""Of the resistances that were learned before a start, as shares."""
NEVER_HOURS = 1000.0


@kernel
def begin(
    one: Hypothesis, prior: Prior, model: Record, guess: Guess, capacity: float, sigma: float
) -> None:
    """Set all to the prior, at this capacity. The depth and the resistances are left at 0."""
    tuning = prior.tuning
    one.log_weight, one.change = math.log(guess.weight), 0
    one.any_sensor = guess.any_sensor
    for i in range(SIZE):
        one.mean[i] = 0.0
        for k in range(SIZE):
            one.covariance[i, k] = 0.0
    for i in range(KNOTS):
        for k in range(KNOTS):
            one.covariance[CURVE + i, CURVE + k] = prior.curve_covariance[i, k]
    ekf.reset(one, ERROR, 0.0, 1.0)
    ekf.reset(one, HYSTERESIS, 1.0, tuning.hysteresis_sigma)
    ekf.reset(one, SKIN, tuning.skin_v, tuning.skin_v)
    ekf.reset(one, LAG, tuning.lag_hours, tuning.lag_hours)
    ekf.reset(one, OFFSET, 0.0, guess.offset_sigma)
    ekf.reset(one, UNSEEN, tuning.self_discharge, tuning.self_discharge_sigma)
    ekf.reset(one, GASSING, tuning.gassing_c * prior.gasses, tuning.gassing_c)
    ekf.reset(one, GAIN, 0.0, guess.gain_sigma)
    ekf.reset(one, CAPACITY, capacity, sigma)
    # Lost lithium comes off the top of LFP's curve, and leaves the part below the step as it was.
    kept, loss = tuning.lithium_share * prior.step_soc, max(1 - capacity, 0.0)
    sigma = math.hypot(tuning.step_sigma, tuning.lithium_sigma * loss)
    ekf.reset(one, STEP, -kept * max(capacity, 1.0), sigma)
    ekf.add(one, STEP, CAPACITY, 1 - prior.step_soc + kept)
    if prior.step_soc == 0 and not (prior.gasses or prior.fitted) and loss > 0:
        _lose_lithium(one, prior, model, loss)


@kernel
def _lose_lithium(one: Hypothesis, prior: Prior, model: Record, loss: float) -> None:
    """In other cells it comes off the bottom, so that the top of the curve looks as good as new."""
    tuning, raised = prior.tuning, prior.work.sensitivity
    for k, soc in enumerate(KNOT_SOC):
        rise_v = ocv(model, soc + loss * (1 - soc)) - ocv(model, soc)
        raised[k] = (
            min(soc / tuning.knee_soc, 1.0) * rise_v / (lookup(model.ocv_sigma_v, soc) + 1e-3)
        )
    for i in range(KNOTS):
        one.mean[CURVE + i] = tuning.bottom_share * raised[i]
        for k in range(KNOTS):
            one.covariance[CURVE + i, CURVE + k] += tuning.bottom_sigma**2 * raised[i] * raised[k]


@kernel
def recall(one: Hypothesis, prior: Prior, guess: Guess, model: Record, memory: Learned) -> None:
    """Begin from what an earlier run learned, with half of the prior's doubt."""
    capacity = memory.capacity_ah / model.capacity_ah
    sigma = max(memory.capacity_sigma_ah / model.capacity_ah, guess.capacity_sigma * capacity)
    begin(one, prior, model, guess, capacity, sigma)
    one.log_weight += math.log(prior.tuning.memory_odds)
    one.mean[GAIN] = memory.voltage_gain
    if memory.step_ah != 0:
        ekf.reset(one, STEP, memory.step_ah / model.capacity_ah, prior.tuning.step_sigma / 2)
    if memory.curve_learned:
        for k in range(KNOTS):
            ekf.scale(one, CURVE + k, 0.5, 0.0)
            departure_v = memory.ocv_v[k] - ocv(model, KNOT_SOC[k])
            departure = departure_v / (lookup(model.ocv_sigma_v, KNOT_SOC[k]) + 1e-6)
            one.mean[CURVE + k] = min(max(departure, -4.0), 4.0)


@kernel
def start(mixture: Mixture, prior: Prior, model: Record, soc: float, sigma: float) -> None:
    """Begin at this SoC. With no memory, the hypotheses differ only in their sensor."""
    past, memory, tuning = mixture.past, mixture.memory, prior.tuning
    remembered = memory.capacity_ah > 0
    mixture.anchored, mixture.settled = remembered and memory.anchored, False
    past.unsettled, past.misfit, past.offset_held, past.steady_hours = 1.0, 1.0, 0.0, 0.0
    past.idle_hours = 0.0
    past.counted_hours = 0.0 if mixture.anchored else NEVER_HOURS
    mixture.closures, mixture.deepest = 0, memory.deepest_ah / model.capacity_ah
    mixture.overruled = mixture.gap_variance = mixture.fault_charge = mixture.closed_capacity = 0.0
    _spread_capacity(mixture, prior, model)
    r0, r1, r2, r3 = resistances(model, 0.5, 25.0)
    for index in range(HYPOTHESES):
        one = mixture.hypotheses[index]
        if not remembered:
            begin(one, prior, model, prior.guesses[index], 1.0, prior.capacity_sigma)
            # With no count from full to check it, a cell with little hysteresis would be misplaced.
            ekf.reset(one, HYSTERESIS, 1.0, tuning.start_hysteresis_sigma)
            if index >= SENSORS:
                one.log_weight = -math.inf
        ekf.reset(one, FAST, 1.0, model.resistance_sigma)
        ekf.reset(one, SLOW, 0.5, model.resistance_sigma * tuning.slow_sigma)
        ekf.add(one, SLOW, FAST, 0.5)
        if memory.fast_ohm > 0:
            fast = memory.fast_ohm / (r0 + r1)
            ekf.reset(one, FAST, fast, FAST_SIGMA * fast)
        if memory.slow_ohm > 0 and r2 + r3 > 0:
            slow = memory.slow_ohm / (r2 + r3)
            ekf.reset(one, SLOW, slow, SLOW_SIGMA * slow)
        if memory.offset_sigma_a > 0:
            offset = memory.offset_a / model.capacity_ah
            offset_sigma = memory.offset_sigma_a / model.capacity_ah
            _weigh_offset(one, prior, offset, offset_sigma * (3 if index else 1))
            if index == 0:
                ekf.reset(one, OFFSET, offset, offset_sigma)
                one.log_weight -= one.log_fit
    place(mixture, soc, sigma)


@kernel
def place(mixture: Mixture, soc: float, sigma: float) -> None:
    for one in mixture.hypotheses:
        ekf.reset(one, DEPTH, 0.0, sigma * one.mean[CAPACITY])
        ekf.add(one, DEPTH, CAPACITY, 1 - soc)
        limit(one)
    normalise(mixture)


@kernel
def forget_load(mixture: Mixture, model: Record, soc: float, rate_sigma: float) -> None:
    """The slow RC pairs may carry this much more or less than the counter has them."""
    _, _, r2, r3 = resistances(model, soc, mixture.past.temperature_c)
    for one in mixture.hypotheses:
        sigma_v = one.mean[SLOW] * (r2 / 2 + r3) * model.capacity_ah * rate_sigma
        one.covariance[RELAXATION, RELAXATION] += sigma_v**2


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
    for one in mixture.hypotheses:
        ekf.reset(one, FAST, fast, math.hypot(fast_sigma, FAST_SIGMA * fast))
        ekf.reset(one, SLOW, slow, math.hypot(slow_sigma, prior.tuning.slow_sigma * slow / 2))
        ekf.reset(one, DEPTH, depth, sigma)
        ekf.add(one, TOP, DEPTH, 1.0)
        if mixture.closures:
            ekf.reset(one, OFFSET, offset, offset_sigma)
        else:
            _weigh_offset(one, prior, offset, prior.tuning.cheap_offset / 2 + 2 * offset_sigma)
    mixture.anchored = True
    normalise(mixture)


@kernel
def _weigh_offset(one: Hypothesis, prior: Prior, offset: float, sigma: float) -> None:
    ekf.measure(one, prior.work, OFFSET, offset, sigma)
    one.log_weight += one.log_fit - one.log_variance / 2


@kernel
def _spread_capacity(mixture: Mixture, prior: Prior, model: Record) -> None:
    """What an earlier run learned takes the first guesses. The rest are in case it was wrong."""
    mixture.past.passed = 0.0
    for band in range(BANDS):
        mixture.visits[band] = 0.0
    for index in range(HYPOTHESES):
        one, guess = mixture.hypotheses[index], prior.guesses[index]
        if index < SENSORS and mixture.memory.capacity_ah > 0:
            recall(one, prior, guess, model, mixture.memory)
        else:
            begin(one, prior, model, guess, guess.capacity, guess.capacity_sigma)
