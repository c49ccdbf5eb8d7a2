"""The SoC at which the load will pull the voltage down to where the owner's inverter stops."""

from bms_service.cell.circuit import resistances
from bms_service.estimators.joint_ekf.curve import learned_ocv, position
from bms_service.estimators.joint_ekf.hypothesis import CAPACITY, DEPTH, FAST, LAG, SLOW, Hypothesis
from bms_service.estimators.joint_ekf.prior import Prior
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel

BISECTIONS = 10
DEPARTURE_SHARE = 0.3
"""The weight of each bin in the voltage's departure from the model."""


@kernel
def follow(
    gauge: Gauge,
    slow: Slow,
    priors: Priors,
    model: Record,
    step: Step,
    mean_c: float,
    peak_c: float,
) -> None:
    """Called after each bin, with the load that is expected. The learned curve is followed down
    from the present voltage, so that the answer is exact when that meets the reserve."""
    counter, known, prior = gauge.counter, gauge.known, priors.cell
    best = slow.mixture.hypotheses[slow.mixture.best]
    # Where SoC is in doubt, the knee is taken to be the nearer.
    depth = best.mean[DEPTH] + (known.soc.middle - known.soc.low) / 2 * known.capacity
    celsius = step.temperature_c
    rate, lately = counter.rate - known.offset, counter.rc_rate[2] - known.offset
    if min(rate, lately) > 0:
        model_v = _loaded_v(best, prior, model, depth, celsius, lately, rate)
        departure_v = step.voltage_v - known.skin_v * known.skin - model_v
        gauge.departure_v += DEPARTURE_SHARE * (departure_v - gauge.departure_v)
    if mean_c <= 0:
        mean_c = counter.usual_discharge

    above, below = 0.0, best.mean[CAPACITY]
    for _ in range(BISECTIONS):
        middle = (above + below) / 2
        loaded_v = _loaded_v(best, prior, model, middle, celsius, mean_c, max(peak_c, mean_c))
        if loaded_v + gauge.departure_v > priors.reserve_v:
            above = middle
        else:
            below = middle
    gauge.reserve_soc = max(known.soc.middle - (above - depth) / known.capacity, 0.0)


@kernel
def _loaded_v(
    one: Hypothesis,
    prior: Prior,
    model: Record,
    depth: float,
    temperature_c: float,
    mean_c: float,
    peak_c: float,
) -> float:
    soc = position(one, prior, depth + one.mean[LAG] * mean_c)[0]
    r0, r1, r2, r3 = resistances(model, soc, temperature_c)
    drop = one.mean[FAST] * (r0 + r1) * peak_c + one.mean[SLOW] * (r2 + r3) * mean_c
    return float(learned_ocv(one, model, soc) - drop * model.capacity_ah)
