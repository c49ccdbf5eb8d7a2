"""Read capacity, SoH, fade and cycles left from the account, so that they cannot disagree.

The SoC filter's capacity is evidence of the level too. It is a posterior itself, which must not be
added up, so it is joined with the account afresh each time that the figures are read.
"""

import math

from bms_service.estimators.health import account, discharge, forecast
from bms_service.estimators.health.account import LEVEL, RETENTION, UNKNOWN
from bms_service.estimators.health.readings import Health, HealthPrior, longest
from bms_service.estimators.joint_ekf import quantiles
from bms_service.estimators.joint_ekf.quantiles import Components, Interval
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel

MEASURED_WIDTH = 0.22
"""On LFP's plateau the capacity is only the prior's, until its interval is this narrow."""
STEADY_SURPLUS = 0.025
"""Capacity over SoH moves less than this between two readings, unless a count has gone wrong."""


@kernel
def forget(ageing: Ageing) -> None:
    ageing.capacity_ah = ageing.soh = ageing.soh_low = ageing.soh_high = math.nan
    ageing.fade_ratio = ageing.fade_ratio_low = ageing.fade_ratio_high = math.nan
    ageing.cycles_left = ageing.cycles_left_low = ageing.cycles_left_high = math.nan


@kernel
def deliverable_share(health: Health, model: Record) -> float:
    """Of the capacity, from full to the cut-off under the usual load."""
    usual = health.usual
    left = discharge.stranded(model, health.curve.resistance_scale, usual.rate, usual.temperature_c)
    return float(max(model.full_soc - left, 0.1))


@kernel
def report(
    health: Health,
    prior: HealthPrior,
    model: Record,
    capacities: Components,
    out: Interval,
    anchored: bool,
    days_unfilled: float,
    ageing: Ageing,
) -> None:
    """`capacities` are the SoC filter's. They and `out` are overwritten."""
    tuning, books = prior.tuning, health.account
    account.age(books, tuning, health.age)
    quantiles.solve(out, capacities)
    capacity, share = out.middle, deliverable_share(health, model)
    narrow = out.high - out.low < MEASURED_WIDTH * capacity
    evident = longest(health) > tuning.evidence_depth * capacity and (anchored or not prior.plateau)
    if not (evident or books.level_read or books.carried):
        return

    # What indirect readings may have misjudged, or missed, since the last count to the cut-off.
    unseen = max(1 - longest(health) / (share * capacity), 0.0)
    misjudged = tuning.fade_share * (books.mean[RETENTION] - books.counted_retention)
    hidden = tuning.hidden_pace * unseen * (health.age - books.counted_cycles)
    logarithm, variance = account.deliverable(books)
    read, variance = math.exp(logarithm), variance + misjudged**2 + (hidden / 2) ** 2
    sigma = read * math.sqrt(variance) if books.level_read or books.carried else math.inf

    unseen_share = tuning.flat_unseen_share if prior.plateau else tuning.unseen_share
    level_sigma = tuning.flat_level_sigma if prior.plateau else tuning.level_sigma
    link = level_sigma**2 + (tuning.stranded_share * (1 - share)) ** 2
    link += unseen_share**2 * unseen + misjudged**2 * (not prior.plateau)
    if books.level_read:  # The filter has seen the same samples, and adds little.
        link += (tuning.second_opinion * unseen) ** 2
    spread = sigma**2 + capacity**2 * link + ((out.high - out.low) / 4) ** 2
    if books.carried and (read - share * capacity) ** 2 > 4 * spread:  # The earlier run was wrong.
        books.carried, books.covariance[LEVEL, LEVEL], sigma = False, UNKNOWN, math.inf
    if books.carried:  # The filter's capacity was carried too: each has half of the evidence.
        link, sigma = 2 * link, math.sqrt(2) * sigma
    capacity = _join(capacities, share, capacity**2 * link, read, sigma**2)
    quantiles.solve(out, capacities)
    if math.isnan(ageing.soh) and out.high - out.low > tuning.widest * max(out.middle, 1.0):
        return

    soh = ageing.soh = max(out.middle, health.delivered)
    gain = 2 * tuning.sensor_gain * soh
    ageing.soh_low = max(
        out.middle - math.hypot(out.middle - out.low, gain), health.delivered - gain, 0.0
    )
    ageing.soh_high = soh + math.hypot(max(out.high - soh, (out.high - out.middle) / 2), gain)
    if prior.level_v > 0:  # Lead-acid that is left part charged turns to sulphate unseen.
        sulphated = tuning.sulphation * max(days_unfilled - tuning.sulphation_days, 0.0)
        ageing.soh_low *= max(1 - sulphated, 0.5)
    if books.level_read:  # A capacity that parts from the account rests on a count that went wrong.
        surplus = capacity * share / soh
        if health.surplus == 0 or abs(surplus / health.surplus - 1) < STEADY_SURPLUS:
            health.surplus = surplus
        capacity = health.surplus * soh / share
    if narrow or books.level_read or not prior.plateau or ageing.capacity_ah > 0:
        ageing.capacity_ah = max(capacity, ageing.soh_low, health.delivered) * model.capacity_ah
    if books.readings:
        retention = books.mean[RETENTION]
        reach = 2 * math.sqrt(
            books.covariance[RETENTION, RETENTION] + misjudged**2 + tuning.retention_walk**2
        )
        ageing.fade_ratio = max(0.0, -math.expm1(retention))
        ageing.fade_ratio_low = max(0.0, -math.expm1(retention + reach))
        ageing.fade_ratio_high = max(-math.expm1(retention - reach - hidden), tuning.retention_walk)
        _follow_trend(health, prior, soh)
    forecast.report(health.trend, tuning, prior.fade, ageing)


@kernel
def _join(parts: Components, share: float, link: float, read: float, variance: float) -> float:
    """Turn capacities into deliverable charges, given a reading of that. Returns the mean capacity.

    `link` is the variance of the deliverable charge about its `share` of the capacity.
    """
    total = capacity = 0.0
    for k in range(parts.size):
        own = (share * parts.sigma[k]) ** 2
        miss, spread = read - share * parts.mean[k], own + link + variance
        parts.weight[k] *= (1 + miss**2 / (4 * spread)) ** -2.5
        # If the two disagree, it is the link that gives way.
        loose = link + max(miss**2 / 4 - spread, 0.0)
        spread = own + loose + variance
        total += parts.weight[k]
        capacity += parts.weight[k] * (parts.mean[k] + own / share * miss / spread)
        gain = (own + loose) / spread
        parts.mean[k] = share * parts.mean[k] + gain * miss
        parts.sigma[k] = math.sqrt((1 - gain) * (own + loose))
    return capacity / total


@kernel
def _follow_trend(health: Health, prior: HealthPrior, soh: float) -> None:
    trend, retention = health.trend, math.exp(health.account.mean[RETENTION])
    if trend.readings == 0:
        forecast.begin(trend, prior.tuning, prior.fade, retention, soh)
    elif health.cycles > trend.cycles + prior.tuning.evidence_depth:
        forecast.follow(trend, prior.tuning, retention, health.cycles)
    else:
        return
    trend.cycles = health.cycles
