"""Lead-acid on charge. Its voltage is then no OCV, but the current that it takes bounds its SoC.

What a battery lacks is in proportion to the current that it stores at a held voltage. The rest of
the current makes gas.
"""

from bms_service.cell.circuit import arrhenius, lookup, ocv
from bms_service.estimators.joint_ekf import hypothesis as ekf
from bms_service.estimators.joint_ekf.counter import Bin
from bms_service.estimators.joint_ekf.curve import learned_ocv
from bms_service.estimators.joint_ekf.hypothesis import (
    DEPTH,
    GASSING,
    OFFSET,
    RELAXATION,
    SIZE,
    Hypothesis,
)
from bms_service.estimators.joint_ekf.mixture import Mixture, weigh
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.estimators.joint_ekf.voltage import Reading
from bms_service.jit import Record, kernel

TRICKLE_C = 0.002
MOST_LACKING = 0.03
"""Of a battery that counts as full."""


@kernel
def is_charging(one: Hypothesis, model: Record, now: Reading, charging_c: float) -> bool:
    """A voltage that is not raised shows that a reading of charge is only the sensor's offset."""
    raised_v = now.rest_v + now.rise_v - learned_ocv(one, model, now.soc)
    if charging_c > 5 * TRICKLE_C:
        return raised_v > -2 * lookup(model.ocv_sigma_v, now.soc)
    return charging_c > TRICKLE_C and raised_v > lookup(model.residual_v, now.soc)


@kernel
def take_charge(mixture: Mixture, prior: Prior, model: Record, seen: Bin, now: Reading) -> None:
    tuning, held = prior.tuning, seen.voltage_v > model.float_v and not seen.suspect
    full_v = ocv(model, 1.0)
    overvoltage = max(seen.voltage_v - full_v, 1e-6) / (model.full_v - full_v)
    hours = tuning.acceptance_hours / overvoltage**tuning.acceptance_power
    hours *= arrhenius(model.activation_k, mixture.past.temperature_c)
    least_hours = min(hours, tuning.acceptance_hours) / tuning.acceptance_range
    for one in mixture.hypotheses:
        if one.weight > 0:
            p = one.covariance  # The rise on charge takes hours to relax.
            p[RELAXATION, RELAXATION] = max(p[RELAXATION, RELAXATION], (now.rise_v / 4) ** 2)
            one.log_fit = one.log_variance = 0.0
            if held:
                _bound(one, prior, seen, least_hours, -1.0)
                _bound(one, prior, seen, hours * tuning.acceptance_range, 1.0)
    weigh(mixture, 0.0, 0.0, tuning.change_evidence, 0.0)


@kernel
def lacking(mixture: Mixture, prior: Prior, seen: Bin) -> tuple[float, float]:
    """The depth of a battery that counts as full, and its sigma."""
    stored = max(_stored(mixture.hypotheses[mixture.best], seen), 0.0)
    depth = min(prior.tuning.acceptance_hours / 2 * stored, MOST_LACKING)
    return depth, prior.tuning.acceptance_sigma + depth / 2


@kernel
def _stored(one: Hypothesis, seen: Bin) -> float:
    return float(one.mean[OFFSET] - seen.rate - one.mean[GASSING] * seen.gassing)


@kernel
def _bound(one: Hypothesis, prior: Prior, seen: Bin, hours: float, side: float) -> None:
    """The depth is at most (+1) or at least (-1) so many hours of the stored current."""
    work = prior.work
    ekf.clear(work, SIZE)
    h = work.sensitivity
    h[DEPTH], h[OFFSET], h[GASSING] = side, -side * hours, side * hours * seen.gassing
    work.held[OFFSET] = min(prior.tuning.acceptance_held, 1.0)
    room = side * (min(hours * _stored(one, seen), 1 + side / 2) - one.mean[DEPTH])
    ekf.confine(one, work, -2.0, room, prior.tuning.acceptance_sigma)
