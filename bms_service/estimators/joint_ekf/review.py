"""Say what the estimators have learned: how far learning has come, the resistance, and health."""

import math

from bms_service.estimators.health import account, figures, readings
from bms_service.estimators.health.account import RETENTION
from bms_service.estimators.joint_ekf import landmarks, posterior
from bms_service.estimators.joint_ekf.state import Gauge, Priors, Slow
from bms_service.estimators.signals import Ageing
from bms_service.jit import Record, kernel

OFF, NEEDS_FULL_CHARGE, NEEDS_DISCHARGE, NEEDS_SENSOR_FIX, _, UP_TO_DATE = range(6)
KNOWN_SCALE = 0.1
"""The relative sigma below which the resistance is reported."""
LEARNED_DEPTH = 0.25
"""The curve is the cell's own once a discharge from full has gone this deep."""
FIRST_CYCLES, GROWTH_SHARE = 1.5, 0.02
"""Growth of the resistance is measured from that after so many cycles. Each bin has this weight,
since the scale also takes up the tables' error from SoC to SoC, which a cycle evens out."""
RESIZED = 1.4
"""A capacity that jumps by this factor is another battery's."""
UNSEEN_SHARE = 0.05
"""Of the usual load. A smaller disagreement is within a sensor's gain."""
UNSEEN_S, RESIZED_S = 26 * 3600.0, 7 * 86400.0
REVIEW_CHARGE = 0.05


@kernel
def review(
    gauge: Gauge,
    slow: Slow,
    priors: Priors,
    model: Record,
    ageing: Ageing,
    time_s: float,
    ended: bool,
    faulty: bool,
) -> None:
    """Called after every bin. `ended` says that a discharge has."""
    known, health, mixture = gauge.known, slow.health, slow.mixture
    ageing.cycles, mixture.emptied = health.cycles, health.account.level_read
    if mixture.anchored or ageing.soh > 0:  # Until then, nothing is better than the rating.
        ageing.counting_capacity_ah = known.likely_capacity * model.capacity_ah
    ageing.counting_capacity_sigma_ah = known.capacity_sigma * model.capacity_ah
    if priors.cell.learns:
        gauge.curve_learned |= not health.discharging and mixture.deepest > LEARNED_DEPTH
        gauge.learning = NEEDS_SENSOR_FIX if faulty else waiting_for(gauge, mixture.anchored)

    _act_on_changes(gauge, slow, priors, ageing, time_s)
    if faulty:
        return

    if known.fast_sigma < KNOWN_SCALE * known.fast:
        _follow_resistance(slow, known.fast, ageing)
    # A first discharge shows as it goes.
    overdue = health.age > slow.reviewed_age + (0.5 if health.account.level_read else REVIEW_CHARGE)
    if (
        ended
        or overdue
        or health.delivered > ageing.soh
        or health.account.readings != slow.readings
    ):
        slow.reviewed_age, slow.readings = health.age, health.account.readings
        _follow_fade(slow, priors)
        posterior.capacities(slow.components, known, mixture, priors.cell)
        figures.report(
            health,
            priors.health,
            model,
            slow.components,
            slow.interval,
            mixture.anchored,
            (time_s - gauge.full_time_s) / 86400,
            ageing,
        )


@kernel
def _act_on_changes(
    gauge: Gauge, slow: Slow, priors: Priors, ageing: Ageing, time_s: float
) -> None:
    """Raise alarms for what the mixture has found, and keep the account of health clear of it."""
    known, health, mixture = gauge.known, slow.health, slow.mixture
    least = max(
        priors.cell.tuning.unseen_alarm_c, UNSEEN_SHARE * math.sqrt(gauge.counter.usual_square)
    )
    checked = known.offset_sigma < least / 2 or gauge.counter.rate == 0
    lost, mixture.lost = mixture.lost, False
    # Until the offset is known, what seems to be an unseen current may be just that.
    if lost or (checked and abs(known.unseen) > max(least, 2 * known.unseen_sigma)):
        gauge.unseen_until_s = time_s + UNSEEN_S
    if mixture.resized > 0 and abs(math.log(mixture.resized)) > math.log(RESIZED):
        gauge.resized_until_s = time_s + RESIZED_S
        # A battery that holds less at the same resistance is the same battery, failing.
        # So is lead-acid whose resistance has grown too.
        if mixture.resized > 1 or (mixture.steps.jumped and not priors.cell.gasses):
            readings.open_account(health)
            figures.forget(ageing)
            slow.first_fast = slow.followed = health.curve.resistance_growth = 0.0
            ageing.resistance_growth_ratio = math.nan
    if mixture.retracted and health.account.readings > health.closed.readings:
        account.copy(health.account, health.closed)
        figures.forget(ageing)
        slow.followed, health.delivered = health.account.mean[RETENTION], 0.0
    elif mixture.past.counted_hours == 0 and health.account.readings != health.closed.readings:
        account.copy(health.closed, health.account)
    mixture.resized, mixture.retracted = 0.0, False


@kernel
def waiting_for(gauge: Gauge, anchored: bool) -> int:
    if gauge.curve_learned:
        return UP_TO_DATE
    return NEEDS_DISCHARGE if anchored else NEEDS_FULL_CHARGE


@kernel
def _follow_resistance(slow: Slow, fast: float, ageing: Ageing) -> None:
    curve = slow.health.curve
    if slow.first_fast == 0 and slow.health.age > FIRST_CYCLES:
        curve.resistance_growth = curve.resistance_growth or 1.0
        slow.first_fast = fast / curve.resistance_growth
    if slow.first_fast > 0:
        curve.resistance_growth += GROWTH_SHARE * (fast / slow.first_fast - curve.resistance_growth)
        ageing.resistance_growth_ratio = curve.resistance_growth


@kernel
def _follow_fade(slow: Slow, priors: Priors) -> None:
    """The account owns the fade. On partial cycles the SoC filter would take it for a change of
    the curve, so it is told. A cut-off, and LFP's graphite step, it sees for itself."""
    books = slow.health.account
    change, slow.followed = books.mean[RETENTION] - slow.followed, books.mean[RETENTION]
    if not priors.health.plateau and slow.health.age > books.counted_cycles:
        landmarks.fade(slow.mixture, priors.cell.tuning.fade_followed * change)
