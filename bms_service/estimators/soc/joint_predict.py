"""The joint EKF's time update: the mean at every sample, and the covariance once a block."""

import math

from bms_service.cell.circuit import charging_rise, decay, step_hysteresis
from bms_service.cell.model import PAIRS
from bms_service.estimators.soc import kalman, load
from bms_service.estimators.soc.belief import UNKNOWN_SIGMA
from bms_service.estimators.soc.joint_state import (
    ERROR,
    GAIN,
    HIGHEST_SOC,
    HYSTERESIS,
    LOWEST_SOC,
    OFFSET,
    RC1,
    RC2,
    RC3,
    SCALE,
    SHAPE,
    SLOW,
    SOC,
)  # fmt: skip
from bms_service.jit import Record, inlined, kernel

SOC_WALK = 1e-5
"""Per root second: the sensor's noise, and self-discharge."""
BLIND_WALK = 1e-3
"""The same, once the voltage has shown that a sensor which reads zero is missing a load."""
GASSING = 1.0
"""The doubt in how much of a charge is stored, per share of the voltage that is charging rise."""
RC_SHARED = 0.5
"""The correlation between unseen charge and the slow RC currents that it leaves behind."""
FAULT_S = 600.0
"""A fault errs one way, so its doubts add up in step over about this long."""
ERROR_S = 23.0
"""How long the circuit's short-lived error lasts."""
SHAPE_S = 3e7
"""Even at rest, the OCV's error changes within a year."""
BRANCH_SIGMA, BRANCH_WALK = 0.05, 0.15
"""The doubt in hysteresis once the cell is on a branch, and what it gains on the way to one."""
PRESSING_C = 0.004
"""Pressed against a branch by more than noise, the cell forgets where it came from."""
SLOW_SIGMA, SLOW_FITTED = 0.6, 0.25
"""SLOW's doubt is this share of how far the profile's exceeds that of a good fit."""
SCALE_WALK = 0.025
"""Per root of the capacity passed, as a share of the scale: the table's error from SoC to SoC."""
GAIN_SPAN = 2.0
"""GAIN is forgotten over this many capacities. Kept longer, it would take the OCV's error, which
repeats in every cycle, for ever firmer evidence. The capacity estimator has the long memory."""
OFFSET_WALK_C, DEAD_WALK_C = 4e-6, 1e-5
"""Per root second: 0.001C in a day, and more at a reading of exactly zero, as in a dead band."""
OFFSET_TAIL, OFFSET_TAIL_S = 0.07, 8000.0
"""Most offsets are small and a few are large. So for its first hours, an offset that seems large
may move by this share of itself per root second, unless the load's stops have shown it."""
LARGE_OFFSET_C = 0.1


@inlined
def count(state: Record, model: Record, step: Record) -> None:
    """Pass one sample's current through the mean, and add the sample to the block."""
    x, block, dt_s = state.mean, state.block, step.dt_s
    load.watch(state.load, step)
    current_a, variance = load.counted(state.load, step)
    soc_per_a = dt_s / (3600 * step.capacity_ah)
    counted = (x[OFFSET] - current_a) * soc_per_a
    x[SOC] = min(max(x[SOC] + counted * (1 + x[GAIN]), LOWEST_SOC), HIGHEST_SOC)
    hidden = step.current_sigma_a * soc_per_a
    block.counted_soc += counted
    block.count_variance += variance * soc_per_a**2 + hidden * (hidden + 2 * state.fault_soc)
    state.fault_soc += hidden

    for k in range(PAIRS):
        keep = decay(model, k, dt_s)
        current_a, variance = load.over(state.load, step, model.tau_s[k] * (1 - keep))
        x[RC1 + k] += (1 - keep) * (current_a - x[OFFSET] - x[RC1 + k])
        block.rc_keep[k] *= keep
        block.rc_variance[k] += variance * (1 - keep) ** 2 + step.current_sigma_a**2 * (1 - keep**2)
        block.rc_current_as[k] += x[RC1 + k] * dt_s
    block.dt_s += dt_s
    block.voltage_vs += step.voltage_v * dt_s
    block.current_as += step.current_a * dt_s
    block.current_sigma_a = max(block.current_sigma_a, step.current_sigma_a)
    block.suspect |= step.suspect


@kernel
def slow_sigma(model: Record) -> float:
    return float(SLOW_SIGMA * max(model.resistance_sigma - SLOW_FITTED, 0.0))


@kernel
def spread(state: Record, model: Record, gain_sigma: float) -> None:
    """P <- F P F' + Q over the block, one state at a time."""
    x, p, block, dt_s = state.mean, state.covariance, state.block, state.block.dt_s
    soc_per_a = dt_s / (3600 * state.capacity_ah)
    # The charge that moved, with the ripple of a varying load and the sensor's noise smoothed out.
    moved = min(abs(x[RC3]) * soc_per_a, 1.0)

    kalman.mix(state, SOC, 1.0, OFFSET, soc_per_a)
    kalman.mix(state, SOC, 1.0, GAIN, block.counted_soc)
    gassing = GASSING * charging_rise(model, x[SOC], x[RC2]) / model.full_v
    state.blind &= block.current_as == 0
    walk = BLIND_WALK if state.blind else SOC_WALK
    p[SOC, SOC] += block.count_variance + walk**2 * dt_s + gassing**2 * moved
    for k in range(PAIRS):
        kalman.mix(state, RC1 + k, block.rc_keep[k], OFFSET, block.rc_keep[k] - 1)
        p[RC1 + k, RC1 + k] += block.rc_variance[k]
    for index in RC2, RC3:
        shared = RC_SHARED * math.sqrt(block.count_variance * block.rc_variance[index - RC1])
        p[SOC, index] = p[index, SOC] = p[SOC, index] - shared
    if p[SOC, SOC] > (2 * UNKNOWN_SIGMA) ** 2:  # No SoC can be that far off.
        kalman.restart(state, SOC, x[SOC], 1.5 * UNKNOWN_SIGMA)
    state.fault_soc *= FAULT_S / (FAULT_S + dt_s)

    x[HYSTERESIS] = step_hysteresis(model, x[HYSTERESIS], block.counted_soc)
    if x[HYSTERESIS] * x[RC3] < -PRESSING_C * model.capacity_ah and abs(x[HYSTERESIS]) == 1:
        keep = model.hysteresis_span / (model.hysteresis_span + abs(block.counted_soc))
        kalman.fade(state, HYSTERESIS, keep, BRANCH_SIGMA)
    else:
        p[HYSTERESIS, HYSTERESIS] += BRANCH_WALK**2 * moved / model.hysteresis_span
    forget(state, ERROR, math.exp(-dt_s / ERROR_S), 1.0)
    forget(state, SHAPE, math.exp(-moved / model.ocv_error_span - dt_s / SHAPE_S), 1.0)
    forget(state, SLOW, 1 / (1 + moved), slow_sigma(model))

    p[SCALE, SCALE] += (SCALE_WALK * x[SCALE]) ** 2 * moved
    forget(state, GAIN, GAIN_SPAN / (GAIN_SPAN + moved), gain_sigma)
    state.passed += moved
    state.offset_age_s += dt_s
    young = (OFFSET_TAIL_S / (OFFSET_TAIL_S + state.offset_age_s)) ** 2
    large_a = LARGE_OFFSET_C * model.capacity_ah
    tail_a = OFFSET_TAIL * young * (1 - state.zero.chance) * min(abs(x[OFFSET]), large_a)
    walk_a = (OFFSET_WALK_C if block.current_as else DEAD_WALK_C) * model.capacity_ah
    if p[OFFSET, OFFSET] < large_a**2:
        p[OFFSET, OFFSET] += (walk_a**2 + tail_a**2) * dt_s


@kernel
def forget(state: Record, index: int, keep: float, sigma: float) -> None:
    """Step a state that drifts about zero."""
    state.mean[index] *= keep
    kalman.fade(state, index, keep, sigma)
