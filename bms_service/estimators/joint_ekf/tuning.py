"""Every tuned number of the default estimator. `python -m benchmarks.tune` searches them.

Charge is in rated capacities, and current in C. A walk is a sigma for each root cycle or day.
"""

import numpy as np

from bms_service.jit import Record
from bms_service.records import Struct


class Tuning(Struct):
    """The values are those for a chemistry's profile, or a learned one."""

    # Bins.
    bin_charge: float = 0.01  # A bin ends once this much charge has moved...
    bin_hours: float = 0.333  # ...or after this long.
    first_bin_hours: float = 0.0021  # After a start or a gap, bins begin this short and grow.
    step_c: float = 0.051  # A smaller change of current may be noise, and shows no resistance.
    resting_c: float = 0.005  # Under this current a bin is idle.
    habit_hours: float = 85.0  # The usual load is taken over this time...
    habit_charge: float = 3.2  # ...and the usual discharge over this much charge.

    # Sensors are good, cheap or broken: the sigma of each kind's offset, and its odds.
    good_offset: float = 0.001
    cheap_offset: float = 0.025
    broken_offset: float = 0.08
    cheap_odds: float = 1.0
    broken_odds: float = 0.2
    large_offset_a: float = 1.9  # Few shunts are off by more, however large the battery.
    # The sigma of the voltmeter's gain, with a good sensor and with any other.
    good_gain: float = 0.0019
    cheap_gain: float = 0.0062

    # Batteries are new, worn or mislabelled.
    new_capacity: float = 1.02
    new_sigma: float = 0.026
    worn_step: float = 0.092  # Worn ones are tried at this spacing...
    worn_odds: float = 0.5  # ...the first with these odds against a new one...
    worn_falloff: float = 0.5  # ...and each further one with this share of the last one's.
    larger_odds: float = 0.035  # Of one that holds two steps more than its label...
    mislabelled_odds: float = 0.013  # ...and of one that holds about twice as much.
    # Of the capacity, until there is a full charge to count from.
    unanchored_sigma: float = 0.14
    memory_odds: float = 10.0  # For what an earlier run learned, against starting afresh.

    # How far the cell may be from its profile.
    hysteresis_sigma: float = 0.3
    start_hysteresis_sigma: float = 0.58  # The same before the first full charge.
    slow_sigma: float = 1.4  # Of the slow resistances, as a share of the profile's sigma.
    step_sigma: float = 0.048  # Of the place of LFP's graphite step.
    # Of a worn LFP cell's loss, which moves that step towards full...
    lithium_share: float = 0.36
    lithium_sigma: float = 0.1  # ...and the sigma of the move, as a share of the loss.
    # Of another cell's loss, which comes off the bottom of its curve...
    bottom_share: float = 0.6
    bottom_sigma: float = 0.35  # ...and the sigma of that share.
    self_discharge: float = 2e-5
    self_discharge_sigma: float = 3.1e-05
    # Diffusion puts the voltage ahead of the count by this much current.
    lag_hours: float = 0.023
    relaxing_c: float = 0.12  # At a first sample, the cell may be relaxing from this load.
    start_widening: float = 2.0  # On the sigma of an SoC that was read from one voltage...
    start_margin: float = 0.024  # ...and the most that it adds.

    # Walks.
    count_walk: float = 0.004
    first_roughness: float = 11.0  # On the count's variance, until closed counts show otherwise.
    roughness_share: float = 0.31  # How far each of those moves it.
    capacity_walk: float = 0.0031
    lithium_walk: float = 0.0011  # It moves the capacity and the graphite step together.
    # The share of the fade in the account of health that is passed on.
    fade_followed: float = 1.0
    resistance_walk: float = 0.026
    cycles_per_day: float = 0.15  # A cell ages at rest too.
    offset_walk: float = 1.9e-05
    unseen_walk: float = 0.52  # As a share of the unseen current.
    # Added to that current's sigma each time that a rested voltage creeps.
    leak_sigma: float = 3e-4
    unseen_days: float = 10.0  # An unseen current that stays this long is an offset.
    curve_memory: float = 300.0  # The charge over which a learned curve is forgotten...
    unlearned_memory: float = 4.0  # ...and the same with `learn = false`.

    # The model's correlated voltage error holds for this much charge, or this long.
    error_span: float = 0.1
    error_days: float = 3.0
    misfit_charge: float = 0.093  # Its size is followed over this much charge.

    # Its sigma has these shares of...
    error_residual: float = 0.81  # the profile's residual,
    error_curve: float = 0.021  # its OCV's sigma,
    error_drop: float = 0.38  # the resistive drop,
    error_chill: float = 0.0055  # the same per degree below 25 C, where it is not linear,
    error_hysteresis: float = 1.2  # hysteresis, between its branches,
    error_bend: float = 1.0  # the curve's bend across the spread of SoC,
    error_cold: float = 0.0009  # its slope, per degree below the profile's temperatures,
    error_warm: float = 2.4e-05  # the voltage, per degree above them,
    error_skin: float = 0.27  # and lead-acid's surface charge.

    # The error that is new in each bin has these shares of...
    noise_residual: float = 0.6  # the profile's residual,
    noise_drop: float = 0.094  # the resistive drop,
    noise_scatter: float = 0.36  # and the drop of the current that snapshots may have missed.
    # Its sigma grows by itself in each such time at a steady voltage...
    noise_rest_hours: float = 1.0
    steady_share: float = 0.00087  # ...which is one that stays within this share of `full_v`.
    outlier_sigmas: float = 1.2  # No measurement pulls harder than one that misses by this.
    least_spread: float = 0.0051  # A bin spans this much SoC, however well its place is known.
    wide_sigma: float = 0.018  # A wider spread of SoC is narrowed on a grid...
    bent_share: float = 0.27  # ...if the curve's bend is over this share of the variance.
    # Of a resistance that is read from steps of the current, as a share...
    step_noise: float = 0.089
    step_noise_v: float = 0.0014  # ...and from the voltmeter's own steps.
    steps_depth: float = 0.85  # Beyond this depth, a step also moves the voltage along the knee.

    # What a voltage is worth. A depth that is visited again is little news.
    evidence: float = 0.36  # The power of a first visit's likelihood, among the hypotheses.
    vagueness: float = 0.16  # The share of its penalty on a vague prediction that is charged.
    repeat_evidence: float = 0.34  # The evidence falls as this power of the visits...
    repeat_learning: float = 0.39  # ...and the correction of the capacity as this one.
    repeat_sloping: float = 4.0  # On both powers, for a curve that is not LFP's.
    visit_memory: float = 38.0  # The most visits that are counted.
    gain_charge: float = 1.9  # The voltmeter's gain is learned over about this much charge.
    fit_reach_c: float = 4.0  # A fit's evidence halves this far below its temperatures.
    doubted_misfit: float = 1.3  # A model that misses by more than this is learned again...
    doubt_capacity: float = 0.1  # ...with this walk on the capacity...
    doubt_offset: float = 0.7  # ...and this one on the offset, as a share of it.

    # The voltage as a bound.
    bound_sigmas: float = 2.4
    # The share of the resistive drop that is added to the voltage's sigma.
    bound_drop: float = 0.23
    bound_sigma: float = 0.0094  # Of the SoC at a bound.
    top_soc: float = 0.883  # Above this SoC...
    top_v: float = 0.053  # ...and this far above its OCV, LFP's voltage is only a bound.

    # Sudden changes: how often each is supposed, its chance in a day, and its size.
    change_hours: float = 4.0
    unseen_chance: float = 0.0026
    unseen_sigma: float = 0.01
    resize_chance: float = 0.00079
    resize_sigma: float = 0.16
    resize_keep: float = 0.85  # The share of the learned curve that another battery keeps.
    change_evidence: float = 0.35  # As `evidence` and `vagueness`, for a supposed change.
    change_vagueness: float = 0.5
    bound_evidence: float = 0.62  # The same for what the bounds show of one.
    unseen_alarm_c: float = 0.004  # A smaller unseen current raises no alarm.
    overruled_limit: float = 0.13  # Nor do smaller corrections of the count by the voltage...
    overruled_charge: float = 0.03  # ...which are forgiven over this much charge.
    overruled_working: float = 0.35  # Under load they count for this share.
    # The resistance is held against that of so many bins with steps...
    usual_steps: float = 36.0
    jump_depth: float = 0.7  # ...above this depth.
    jump_proof: float = 8.0  # This log likelihood ratio for twice or half of it shows a jump...
    jump_odds: float = 1.0  # ...with these odds that a battery has come or gone.

    # Full.
    full_sigma: float = 0.0041
    balancer_c: float = 0.025  # What may pass a full cell unstored.
    closure_hours: float = 3.5  # Full charges that are closer together say little of the offset.
    open_count: float = 0.1  # A count that misses full by this has taught no capacity.
    # LFP's curve is learned afresh until the offset is this sure.
    settled_offset: float = 0.00096

    # Empty. The sigma of what is left has a least part, and a share of what is left.
    cutoff_sigma: float = 0.013
    cutoff_share: float = 0.7
    # The load leaves this much of its current in the cell at the cut-off.
    cutoff_hours: float = 0.041
    # If that is more than this, a cut-off says nothing of the capacity.
    most_stranded: float = 0.1
    knee_soc: float = 0.07  # Below this, LFP's voltage shows what is left...
    knee_share: float = 0.45  # ...with these two in place of the cut-off's.
    knee_hours: float = 0.046
    # This long after full, the count is more in doubt than the capacity.
    stale_hours: float = 32.0

    # Charge that is not stored, and the rest of lead-acid.
    # Lead-acid's gassing at 14.4 V and 25 C: its mean, and its sigma too.
    gassing_c: float = 0.0058
    gassing_charge: float = 0.82  # In any cell, the loss at 1C of charge over that.
    charge_loss: float = 0.07  # The walk of lead-acid's count in a charge.
    level_v: float = 0.061  # The sigma of its resting level from make to make.
    skin_v: float = 0.0  # Its surface charge: the mean, and the sigma too.
    skin_charge: float = 0.12  # That fades over this much discharge...
    skin_hours: float = 44.0  # ...or this long...
    skin_power: float = 2.4  # ...and hides the capacity until then, by this power.
    # The charge that is lacking, over the current stored at 14.4 V.
    acceptance_hours: float = 0.75
    acceptance_power: float = 2.8  # It grows as this power of a lower overvoltage...
    acceptance_range: float = 2.8  # ...and may be off by this factor.
    acceptance_sigma: float = 0.0029  # Of the depth at those bounds.
    acceptance_held: float = 0.95  # The share of their lesson that the offset is denied.

    # Rest.
    stop_sigma: float = 0.0012  # Of the offset, as brief stops of the load show it...
    idle_sigma: float = 3.7e-05  # ...and as a long one does...
    rest_hours: float = 1.9  # ...which is one of this length.
    standing_c: float = 0.0042  # A standing load may be this...
    standing_odds: float = 0.04  # ...with these odds, at a reading of 0.
    usual_standing_a: float = 0.3  # A reading this large is as likely to be one...
    usual_standing_share: float = 0.1  # ...as is this share of the peak.

    # Gaps.
    load_hours: float = 2.1  # A load goes on for about this long, and then is any that is usual.
    # It may have been parked if an end's load is under this of the usual,
    idle_share: float = 0.42
    idle_c: float = 0.09  # and under this.
    gap_tails: float = 3.0  # On the variance of what was drawn, for the unusual.
    filled_chance: float = 0.4  # That a long gap ends full...
    fill_c: float = 0.21  # ...if it was long enough at this current.
    # A gap that leaves the count less sure than this is followed...
    breaking_sigma: float = 0.061
    held_charge: float = 1.0  # ...by this much charge that teaches no offset.

    # What is published. The capacity's sigma is at least...
    floor: float = 0.012  # this,
    floor_hours: float = 0.026  # this for each C of usual load,
    floor_unseen: float = 0.011  # this with no deep discharge,
    floor_bend: float = 0.03  # and this on LFP that has not been emptied.
    # Until a count has closed, SoC's sigma has this share of the curve's,
    unchecked_curve: float = 0.1
    unchecked_offset: float = 0.32  # as far as this share of the offset's allows.
    never_full_sigma: float = 0.05  # With no full charge at all, it is at least this.
    revision: float = 0.02  # A larger revision of SoC in one bin is published...
    easing_hours: float = 0.2  # ...over this long. The interval moves at once.


FITTED = {
    "good_gain": 0.00031,
    "cheap_gain": 0.00024,
    "count_walk": 0.0056,
    "capacity_walk": 0.0043,
    "resistance_walk": 0.044,
    "hysteresis_sigma": 0.038,
    "start_hysteresis_sigma": 0.031,
    "slow_sigma": 0.053,
    "step_sigma": 0.0026,
    "start_widening": 7.1,
    "start_margin": 0.16,
    "unchecked_offset": 0.33,
    "lag_hours": 0.00011,
    "error_span": 0.0066,
    "error_residual": 1.2,
    "error_drop": 0.045,
    "error_hysteresis": 0.73,
    "error_curve": 0.18,
    "error_bend": 1.8,
    "error_cold": 0.00098,
    "error_warm": 5.1e-05,
    "noise_residual": 0.28,
    "noise_drop": 0.04,
    "step_noise": 0.11,
    "evidence": 2.7,
    "repeat_evidence": 0.5,
    "vagueness": 0.42,
    "floor": 0.0027,
    "bound_sigmas": 4.4,
    "noise_scatter": 0.24,
    "lithium_share": 0.13,
    "error_chill": 0.0024,
    "outlier_sigmas": 3.2,
    "floor_hours": 0.0034,
    "floor_unseen": 0.002,
    "floor_bend": 0.0,
    "never_full_sigma": 0.001,
    "doubted_misfit": 4.0,
}
"""What differs for a profile that was fitted to this type of cell, whose tables hold the rest."""


LEAD_ACID = {
    "self_discharge": 3.8e-05,
    "jump_depth": 0.28,
    "skin_v": 0.39,
    "gassing_charge": 6.0,
    "lag_hours": 0.46,
    "error_drop": 0.14,
    "error_residual": 0.35,
    "error_span": 0.11,
    "error_days": 1.7,
    "count_walk": 0.0028,
    "change_evidence": 0.32,
    "evidence": 0.39,
    "floor": 0.029,
    "new_sigma": 0.054,
    "unseen_chance": 0.00086,
    "resize_chance": 0.0013,
    "hysteresis_sigma": 0.21,
    "doubted_misfit": 4.0,
    "repeat_sloping": 2.0,
    "floor_unseen": 0.05,
    "capacity_walk": 0.0037,
    "gassing_c": 0.007,
}
"""What differs for lead-acid, fitted or not: its circuit describes it less well."""


def tuning_for(*, fitted: bool, lead_acid: bool, **changes: float) -> Record:
    """The tuning as a record. A benchmark gives `changes` to see what they are worth."""
    values = {name: getattr(Tuning, name) for name in Tuning.dtype.names or ()}
    values |= (
        (LEAD_ACID if lead_acid else {}) | (FITTED if fitted and not lead_acid else {}) | changes
    )
    return np.array(tuple(values[name] for name in Tuning.dtype.names or ()), Tuning.dtype)[()]
