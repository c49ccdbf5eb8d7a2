"""State of health: the tracker's retention times the cell's level, from its surest source."""

import math

from bms_service.estimators.cell.quantiles import Interval
from bms_service.estimators.health import discharge
from bms_service.estimators.health import tracker as tracking
from bms_service.estimators.health.readings import GAIN_SIGMA, Health
from bms_service.estimators.health.tracker import COUNT, GRAPHITE_STEP, SIBLING
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel

EVIDENCE = 0.35
"""With no discharge of this share of the capacity, the level is only the rating's."""
WIDEST = 0.45
"""A wider interval tells an owner nothing."""
UNSEEN_REACH, MOST_REACH = 0.6, 0.2
"""The level may be lower by this share of what no discharge has reached, up to this much. It may be
higher by half as much."""
FLAT_REACH = 0.09
"""On LFP it may be off by this much either way."""
FRESH, FRESH_READINGS = 0.98, 12
"""Partial cycles of a 4.2 V cell show its level no better later, when fade has bent its curve.
So the level is taken from the capacity only down to this retention, and for so many readings."""
SURPLUS = 0.04
"""Few cells hold much more than this over their rating, so a vague reading that says so errs."""
CARRIED_DECAY = 0.2
"""Per cycle: how fast the interval of an earlier run loses its standing among the sources."""
UNSEEN_PACE = 3e-4
"""The fade in a cycle that may go unseen with no reading, or with only that of RTLS."""


@kernel
def follows_capacity(health: Health) -> bool:
    track = health.tracker
    fresh = track.readings < FRESH_READINGS and track.retention > FRESH
    return track.readings == 0 or fresh or track.leader in (COUNT, GRAPHITE_STEP)


@kernel
def deliverable_share(health: Health, model: Record) -> float:
    usual = health.usual
    left = discharge.stranded(model, health.curve.resistance_scale, usual.rate, usual.temperature_c)
    return float(max(model.full_soc - left, 0.1))


@kernel
def take_capacity(health: Health, model: Record, capacity: Interval, flat: bool) -> None:
    """Restate the slow estimator's capacity as the level."""
    retention = health.tracker.retention if health.tracker.readings else 1.0
    share, level = deliverable_share(health, model) / retention, health.level
    # The slow estimator's floor serves SoC, which a shallow cycle keeps far from the unseen part.
    unseen = max(1 - health.longest / capacity.middle, 0.0)
    below = min(UNSEEN_REACH * unseen, MOST_REACH) * capacity.middle
    above = below / 2
    if flat:  # Only the lower bend has sized the cell, and that error stays as the cell fades.
        # A cell that seems nearly empty may hold more: only a cut-off bounds it from above.
        above = FLAT_REACH * capacity.middle / retention
        below = min(unseen * capacity.middle, above)
    level.middle = share * capacity.middle
    level.low = share * min(capacity.low, capacity.middle - below)
    level.high = share * max(capacity.high, capacity.middle + above)


@kernel
def report(health: Health, ageing: Ageing) -> None:
    """Fill SoH, its interval and the fade. With no new reading, the interval widens."""
    track = health.tracker
    retention = track.retention if track.readings else 1.0
    low = middle = high = since = 0.0
    width = WIDEST if math.isnan(ageing.soh) else math.inf
    for level in health.carried, health.level:
        reach = (level.high - level.low) * retention
        faded = (1 - retention) * (not follows_capacity(health))
        if level.middle == health.carried.middle:  # It gives way as new evidence gathers.
            reach *= 1.1 + CARRIED_DECAY * (health.cycles - health.carried_cycles)
            faded = health.carried_at - retention
        if level.middle > 0 and reach < width:
            low, middle, high = (
                level.low * retention,
                level.middle * retention,
                level.high * retention,
            )
            width, since = reach, faded
    read_at = health.carried_cycles
    for index in SIBLING, COUNT:
        kind = track.kinds[index]
        reach = 1.96 * math.hypot(kind.bias, tracking.FADE_SIGMA * (kind.retention - retention))
        if kind.gain > 0 and reach < width:
            middle, width, since = kind.gain * retention, 2 * reach, 0.0
            low, high = middle - reach, middle + reach
            if index == SIBLING and kind.gain > 1:
                middle -= (kind.gain - 1) * retention * kind.bias**2 / (kind.bias**2 + SURPLUS**2)
                low = min(low, middle - reach / 2)
    if middle == 0:
        return
    for index in range(GRAPHITE_STEP + 1):
        read_at = max(read_at, track.kinds[index].cycles)

    unread = tracking.elapsed(track, health.cycles, health.time_s) * (track.readings > 0)
    variance = track.sigma**2 + tracking.LEVEL_WALK**2 * unread + (tracking.FADE_SIGMA * since) ** 2
    reach = 1.96 * middle * math.sqrt(variance)
    unseen = UNSEEN_PACE * max(health.cycles - read_at, unread)
    ageing.soh = max(middle, health.delivered)
    ageing.soh_high = ageing.soh + math.hypot(
        max(high - ageing.soh, 2 * GAIN_SIGMA * ageing.soh), reach
    )
    low = middle - math.hypot(middle - low, reach) - unseen
    ageing.soh_low = max(low, health.delivered * (1 - 2 * GAIN_SIGMA) - unseen, 0.0)
    if track.readings:
        ageing.fade_ratio = max(1 - retention, 0.0)
