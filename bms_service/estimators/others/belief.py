"""What every SoC estimator does alike: the first guess, the sigma of a gap, and the interval."""

import math

from bms_service.cell.circuit import charging_rise, lookup, ocv, resistances, soc_at
from bms_service.estimators.signals import Belief, Step
from bms_service.jit import Record, kernel

Z95 = 1.96
UNKNOWN_SIGMA = 0.3
"""The standard deviation of an SoC that could be anything."""
GAP_RATE_C = 0.5
"""The load that may have run while no samples came."""
DROP_SIGMA = 0.5
"""At a first sample the resistive drop is known only to this share of itself."""
GRID = 200


@kernel
def report(belief: Belief, soc: float, sigma: float) -> None:
    """Set the SoC and its 95 % interval, inside 0 to 1."""
    belief.soc = min(max(soc, 0.0), 1.0)
    belief.soc_sigma = sigma
    belief.soc_low = max(belief.soc - Z95 * sigma, 0.0)
    belief.soc_high = min(belief.soc + Z95 * sigma, 1.0)


@kernel
def clear(belief: Belief) -> None:
    """Believe in a rested cell that is just as the profile says, and a true sensor."""
    for k in range(len(belief.rc_current_a)):
        belief.rc_current_a[k] = 0.0
    belief.hysteresis = belief.offset_a = belief.innovation_v = 0.0
    belief.resistance_scale = 1.0
    belief.resistance_known = belief.offset_known = belief.full = False


@kernel
def soc_from_voltage(
    model: Record, rest_v: float, sigma_v: float, prior_soc: float, prior_sigma: float
) -> tuple[float, float]:
    """The mean and standard deviation of SoC after one uncertain open-circuit voltage.

    This is Bayes' rule on a grid, which a flat or bent curve cannot mislead as it does a tangent.
    """
    near_soc = soc_at(model, rest_v)
    noise = sigma_v**2 + lookup(model.ocv_sigma_v, near_soc) ** 2 + 1e-8
    noise += lookup(model.hysteresis_v, near_soc) ** 2 + lookup(model.residual_v, near_soc) ** 2
    # A voltage far beyond either end would leave every weight at zero.
    reach_v = 3 * math.sqrt(noise)
    rest_v = min(max(rest_v, ocv(model, 0.0) - reach_v), ocv(model, 1.0) + reach_v)
    total = first = second = 0.0
    for point in range(GRID + 1):
        soc = point / GRID
        # A steep stretch must not slip between two points of the grid.
        variance = noise + (ocv(model, soc + 0.5 / GRID) - ocv(model, soc)) ** 2
        weight = math.exp(-0.5 * (rest_v - ocv(model, soc)) ** 2 / variance) / math.sqrt(variance)
        # The prior has Cauchy's tails, so that a clear voltage overrules it.
        weight /= 1 + 0.5 * ((soc - prior_soc) / prior_sigma) ** 2
        total += weight
        first += weight * soc
        second += weight * soc**2
    mean = first / total
    return mean, math.sqrt(max(second / total - mean**2, 0.0) + GRID**-2.0)


@kernel
def read_voltage(
    model: Record, step: Step, prior_soc: float, prior_sigma: float
) -> tuple[float, float]:
    """SoC and its sigma from one sample, with nothing known of the load before it."""
    # Cold cells resist more near full. Near empty the tables are too steep to place a guess by.
    near_soc = max(soc_at(model, step.voltage_v), 0.5)
    r0, r1, r2, r3 = resistances(model, near_soc, step.temperature_c)
    drop_v = (r0 + r1) * step.current_a
    sigma_v = (r0 + r1 + r2 + r3) * (DROP_SIGMA * abs(step.current_a) + step.current_sigma_a)
    rise_v = charging_rise(model, 0.5, step.current_a)
    rest_v = step.voltage_v + drop_v - rise_v
    return soc_from_voltage(model, rest_v, sigma_v + rise_v, prior_soc, prior_sigma)


@kernel
def first_guess(model: Record, step: Step, soc_guess: float, sigma: float) -> tuple[float, float]:
    """The given SoC and its sigma or, for NaN, those that one sample's voltage implies."""
    if math.isnan(soc_guess):
        return read_voltage(model, step, 0.5, math.inf)
    return soc_guess, sigma


@kernel
def gap_sigma(step: Step) -> float:
    """The sigma that a gap adds to SoC."""
    return min(GAP_RATE_C * step.dt_s / 3600, UNKNOWN_SIGMA) if step.gap else 0.0
