"""What the two ends of the curve show: how near to full a cell is, or how near to empty."""

from bms_service.cell.circuit import arrhenius, soc_at
from bms_service.estimators.health import discharge, readings
from bms_service.estimators.joint_ekf import landmarks, lead_acid, rest
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow
from bms_service.estimators.signals import Step
from bms_service.jit import Record, kernel

HELD_PEAK_SHARE = 0.999
"""A charger is holding a full cell for as long as the voltage keeps this share of its peak."""
RECHARGE_C = 0.02
"""A charging current above this is no offset."""


@kernel
def take_full(
    gauge: Gauge, slow: Slow, priors: Priors, model: Record, step: Step, voltage_v: float
) -> None:
    """A full cell is at about depth 0 for as long as a charger holds its voltage up."""
    state, mixture, seen = gauge.full_charge, slow.mixture, gauge.counter.bin
    if not state.full:
        gauge.peak_v = 0.0
        return
    if voltage_v <= HELD_PEAK_SHARE * gauge.peak_v and voltage_v < model.float_v:
        return
    arrived, gauge.peak_v = gauge.peak_v == 0, max(gauge.peak_v, voltage_v)
    if arrived:
        rest.note_full(gauge.counter.rest, mixture.anchored)
    if seen.hours > 0 and seen.voltage_v > model.float_v:
        depth, sigma = lead_acid.lacking(mixture, priors.cell, seen)
    else:
        lacking = state.shortfall / 2 * min(max(state.charging / RECHARGE_C, 0.0), 1.0)
        depth, sigma = lacking + (1 - model.full_soc) * gauge.known.capacity, state.shortfall / 2
    landmarks.take_full(mixture, priors.cell, model, depth, sigma, arrived, True)
    if slow.health.discharging:
        readings.end_discharge(slow.health, priors.health, model, gauge.known)
    # SoH is counted from where this battery's charger ends.
    readings.restart_count(slow.health, True, state.shortfall / 4)
    gauge.full_time_s, step.full, gauge.cutoff.emptied = step.time_s, True, False


@kernel
def coldness(model: Record, temperature_c: float) -> float:
    """The resistance over that at 25 C, or 1 when warmer. Cold strands charge faster still."""
    return arrhenius(model.activation_k, min(temperature_c, 25.0))


@kernel
def take_cutoff(gauge: Gauge, slow: Slow, priors: Priors, model: Record, cold: float) -> None:
    _take_empty(slow, priors, model, 0.0, gauge.cutoff.load * cold**3)


@kernel
def take_knee(gauge: Gauge, slow: Slow, priors: Priors, model: Record, cold: float) -> None:
    """A discharge that has come into the knee is nearly a test of the capacity."""
    counter, known, tuning = gauge.counter, gauge.known, priors.cell.tuning
    seen, load = counter.bin, known.sustained_c * cold**2
    if not priors.health.plateau:
        left = discharge.left_in_knee(slow.health.curve, model) / known.capacity
        if left > 0:
            _take_empty(slow, priors, model, left, load)
        return
    # Every make of LFP falls off its plateau at much the same distance from empty.
    drop_v = known.fast * (counter.drop_v[0] + counter.drop_v[1]) * seen.rate
    drop_v += known.slow * (counter.drop_v[2] + counter.drop_v[3]) * seen.rc_rate[2]
    left = soc_at(model, seen.voltage_v * (1 - known.gain) + drop_v)
    if left < tuning.knee_soc and not priors.cell.fitted:
        stranded = tuning.knee_hours * load
        sigma = tuning.cutoff_sigma + tuning.knee_share * left + stranded
        landmarks.take_empty(slow.mixture, priors.cell, left + stranded - seen.charge / 2, sigma)


@kernel
def _take_empty(slow: Slow, priors: Priors, model: Record, left: float, load: float) -> None:
    """This share of the capacity is left above the cut-off, and the load strands more below it."""
    tuning = priors.cell.tuning
    stranded = tuning.cutoff_hours * load
    if stranded < tuning.most_stranded and not priors.cell.fitted:  # A fit knows its knee better.
        left += stranded + min(soc_at(model, model.empty_v), 0.5)
        sigma = tuning.cutoff_sigma + tuning.cutoff_share * left
        landmarks.take_empty(slow.mixture, priors.cell, left, sigma)
