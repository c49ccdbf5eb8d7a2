"""The estimators' state for one cell, and the priors that cells of one type share."""

import numpy as np

from bms_service.cell.profile import Profile
from bms_service.estimators.cell.gaps import Habit
from bms_service.estimators.cell.mixture import Mixture
from bms_service.estimators.cell.posterior import Posterior
from bms_service.estimators.cell.prior import Prior, build_prior
from bms_service.estimators.cell.quantiles import Components, Interval
from bms_service.estimators.counting.counter import Counter
from bms_service.estimators.counting.cutoff import Cutoff
from bms_service.estimators.counting.full_charge import FullCharge
from bms_service.estimators.health import forecast, indicator_map
from bms_service.estimators.health.readings import Health, HealthPrior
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
    rest_hours: float  # How long the cell has rested, and how long it had when last weighed.
    weighed_hours: float
    weighed_v: float
    refuted: int  # Bins in a row whose voltage alone has ruled this SoC out.
    learning: int  # An index into the estimate's choices for that field.
    curve_learned: bool


class Slow(Struct):
    """What only the end of a bin touches."""

    reviewed_s: float
    reviewed_cycles: float
    first_fast: float  # The scale on the resistance when it was first known.
    capacity: Interval
    components: Components
    health: Health
    mixture: Mixture


class Priors(Struct):
    cell: Prior
    health: HealthPrior


def build_priors(profile: Profile, model: Record, *, learns: bool, **tuning: float) -> Record:
    priors = np.zeros(1, Priors.dtype)[0]
    priors["cell"] = build_prior(profile, model, learns=learns, **tuning)
    priors["health"]["plateau"] = profile.chemistry == "lfp"
    priors["health"]["fade"] = forecast.build(profile.ageing)
    if profile.ageing:
        priors["health"]["indicator_map"] = indicator_map.build(profile.ageing)
    return priors
