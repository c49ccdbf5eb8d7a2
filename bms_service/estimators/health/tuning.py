"""Every tuned number of the account of health. `python -m benchmarks.tune` searches them.

Charge is in rated capacities. A walk is a sigma for each root cycle.
"""

import numpy as np

from bms_service.jit import Record
from bms_service.records import Struct


class HealthTuning(Struct):
    # How a cell ages.
    retention_walk: float = 0.0069
    usual_pace: float = 0.00015  # The share that is lost in a cycle.
    idle_cycles: float = 0.1  # What a day is worth in cycles, since time ages a cell too.
    carried_walk: float = 0.03  # Of a level that an earlier run left, until it is read again.

    # A reading's error holds for this many cycles, but for this share of its sigma.
    error_cycles: float = 500.0
    fresh_error: float = 0.33
    count_sigma: float = 0.0012
    count_doubt_c: float = 0.00034  # A current that may have passed unseen all through a count.
    sensor_gain: float = 0.008  # The sigma of a current sensor's gain.
    sibling_sigma: float = 0.86  # On that of the match with a sibling's curve.
    step_reading: float = 0.0071  # Of the graphite step's depth.
    rtls_sigma: float = 0.09
    # Of a discharge against the cell's own first ones, as shares of the working range of voltage:
    shift_v: float = 0.014  # a shift of the whole curve,
    shape_v: float = 0.0031  # a change of its shape,
    referral_share: float = 0.19  # and of the correction for another load.
    # Part of a curve stretches by more than the whole: by its share to this power.
    partial_power: float = 1.3
    reference_visits: float = 1.9  # The first ones are so many.

    # An indirect reading misjudges the fade by this share of it...
    fade_share: float = 0.1
    hidden_pace: float = (
        0.00038  # ...and misses up to this in a cycle, in the part that it never sees.
    )
    # The sigma of the level that the SoC filter's capacity implies has these shares...
    stranded_share: float = 0.53  # of what the load leaves in the cell,
    unseen_share: float = 0.057  # of the depth that no discharge has reached,
    flat_unseen_share: float = 0.072  # the same on LFP,
    level_sigma: float = 0.0084  # of the whole,
    flat_level_sigma: float = 0.03  # and the same on LFP.
    # And this share of that depth, once the account has a reading of the level.
    second_opinion: float = 0.15
    sulphation: float = 0.018  # The share that lead-acid may lose in a day...
    sulphation_days: float = 7.0  # ...after so many with no full charge.
    evidence_depth: float = 0.18  # With no discharge of this share, health is unknown...
    widest: float = 0.55  # ...as it is with a wider interval.

    # The forecast.
    pace_sigma: float = 1.2  # Of the logarithm of the pace, at first...
    sibling_pace_sigma: float = 0.8  # ...and about a sibling's.
    # Of the retention that the UPF follows: its walk, and its sigma.
    trend_walk: float = 0.004
    trend_noise: float = 0.01
    pace_walk: float = 0.03  # As a share of the pace.
    future_sigma: float = 0.5  # Of log(cycles left). A sibling's curve halves it.
    clear_fade: float = 0.025  # Rests and seasons move retention nearly this much.


LEAD_ACID = {
    "fresh_error": 1.0,
    "shift_v": 0.01,
    "shape_v": 0.02,
    "partial_power": 0.3,
    "unseen_share": 0.13,
    "retention_walk": 0.02,
    "idle_cycles": 0.3,
    "error_cycles": 3000.0,
}


def tuning_for(*, lead_acid: bool, **changes: float) -> Record:
    changes = (LEAD_ACID if lead_acid else {}) | changes
    names = HealthTuning.dtype.names or ()
    values = (changes.get(name, getattr(HealthTuning, name)) for name in names)
    return np.array(tuple(values), HealthTuning.dtype)[()]
