"""The estimators' state for one cell, and the priors that cells of one type share."""

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.estimators.full_charge import FullCharge
from bms_service.estimators.health import forecast, indicator_map
from bms_service.estimators.health import tuning as health_tuning
from bms_service.estimators.health.readings import Health, HealthPrior
from bms_service.estimators.joint_ekf.counter import Counter
from bms_service.estimators.joint_ekf.cutoff import Cutoff
from bms_service.estimators.joint_ekf.gaps import Habit
from bms_service.estimators.joint_ekf.mixture import Mixture
from bms_service.estimators.joint_ekf.posterior import Posterior
from bms_service.estimators.joint_ekf.prior import Prior, build_prior
from bms_service.estimators.joint_ekf.quantiles import Components, Interval
from bms_service.jit import Record
from bms_service.records import Struct


class Gauge(Struct):
    """All that an ordinary sample touches, and what the cell's string reads of it."""

    started: bool
    was_full: bool  # Before this sample.
    at_cutoff: bool
    per_capacity: float
    hysteresis: float
    counter: Counter
    full_charge: FullCharge
    cutoff: Cutoff
    known: Posterior
    easing_soc: float  # The part of a revision that is not yet published.
    peak_v: float  # Of this spell at full.
    full_time_s: float  # When this cell was last full.
    habit: Habit
    unseen_until_s: float  # Until then, voltage and current are held to disagree...
    resized_until_s: float  # ...and the capacity to have jumped.
    reserve_soc: float  # Where the load will reach `reserve_v`...
    departure_v: float  # ...given that the voltage is this far from the model.
    learning: int  # An index into the estimate's choices for that field.
    curve_learned: bool


class Slow(Struct):
    """What only the end of a bin touches."""

    reviewed_age: float  # When health was last read, the account's readings then...
    readings: int
    followed: float  # ...and the logarithm of its retention.
    first_fast: float  # The scale on the resistance when it was first known.
    interval: Interval  # Scratch, as is the next.
    components: Components
    health: Health
    mixture: Mixture


class Priors(Struct):
    cell: Prior
    health: HealthPrior
    reserve_v: float  # 0 for none.


def build_priors(
    profile: Profile, model: Record, *, learns: bool, reserve_v: float = 0.0, **tuning: float
) -> Record:
    priors = np.zeros(1, Priors.dtype)[0]
    priors["reserve_v"] = reserve_v
    priors["cell"] = build_prior(profile, model, learns=learns, **tuning)
    priors["health"]["tuning"] = health_tuning.tuning_for(
        lead_acid=profile.chemistry == "lead-acid", **tuning
    )
    if profile.chemistry == "lead-acid":
        priors["health"]["level_v"] = profile.curves.ocv_v[-1] - profile.curves.ocv_v[0]
    priors["health"]["plateau"] = profile.chemistry == "lfp"
    priors["health"]["fade"] = forecast.build(profile.ageing)
    if profile.ageing:
        priors["health"]["indicator_map"] = indicator_map.build(profile.ageing)
    return priors
