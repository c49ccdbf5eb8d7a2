"""The capacity timescale: slices in, swings and full charges tracked, RTLS capacity out.

Nothing here is counted with the capacity that it estimates, so feeding that back to the SoC filter
closes no loop. Only its hysteresis and its recognition of a full charge are used.
"""

import math

import numpy as np

from bms_service.estimators.capacity import offset, rtls, slices, swings
from bms_service.estimators.capacity.meter import (
    IDLE_CHARGE,
    LOSSY,
    METER,
    SLICE_CHARGE,
    open_slice,
)
from bms_service.jit import Record, kernel

TURN = 0.02  # Charge against a swing that ends it.
FULL_SIGMA = 0.007  # Of SoC: how alike two full charges are.
FLOAT_MARGIN = 0.002  # Of the charge voltage: this close, a full cell is being held there.
FLOAT_C = 0.004  # A held cell is not discharging, beyond noise.
TOP_CYCLES = 0.1  # After this much use, a full charge is a new one.
MAX_TOP_DOUBT = 0.06  # Beyond this, the charge since full is unknown.
MAX_REST_DOUBT = 0.01  # A rest ends the swing once its count is this doubtful.
REST_WORTH = 0.5  # Of an independent reading of SoC.
UNSEEN_SOC = 0.015  # A resting voltage that drifts this far shows a current that was not counted.

LEARNER = np.dtype(
    [
        ("meter", METER),
        ("offset", offset.OFFSET),
        ("piece", slices.SLICE),  # The latest.
        ("point", offset.POINT),
        ("swing", swings.SWING),
        ("extreme", "f8"),  # The furthest count of the swing.
        ("idle_slices", "i8"),  # In a row.
        ("rest_soc", "f8"),  # And the count, once a rest has relaxed.
        ("rest_count", "f8"),
        ("topped", "?"),  # The charge since the last full charge is known.
        ("top", offset.POINT),
        ("top_count", "f8"),
        ("top_doubt", "f8"),
        ("top_cycles", "f8"),
        ("cycles", "f8"),
        ("memory", rtls.MOMENTS),  # Of all swings, with forgetting.
        ("fresh", rtls.MOMENTS),  # Of those that SoH has not had yet.
        ("pooled", rtls.MOMENTS),  # The memory and the swing in progress.
        ("seen_span", "f8"),  # The charge that those two have covered.
        ("fresh_span", "f8"),
        ("swing_sigma", "f8"),  # Relative, of the better recent swings: what repeats do not cure.
        ("curve_sigma", "f8"),  # The part of that which the OCV and the resistances cause.
        ("capacity", "f8"),
    ],
    align=True,
)


@kernel
def note_full(learner: Record, model: Record, recognised: bool) -> None:
    """While the cell is full, keep the top at the fullest moment.

    A charger that stops as soon as it has tapered may leave too little time to be `recognised`.
    """
    meter, top = learner.meter, learner.top
    held = meter.voltage_v >= model.full_v * (1 - FLOAT_MARGIN)
    held &= -model.taper_c < min(meter.rate, meter.rc_rate[0]) and meter.rate < FLOAT_C
    if not (held or recognised):
        return
    if (
        held
        or not learner.topped
        or meter.count < learner.top_count
        or learner.top_cycles < learner.cycles - TOP_CYCLES
    ):
        learner.topped, learner.top_count, learner.top_doubt = True, meter.count, meter.doubt
        top.soc, top.soc_sigma = model.full_soc, FULL_SIGMA
        top.raw_count, top.hours, top.wasted = meter.raw_count, meter.hours, meter.wasted
        learner.top_cycles = learner.cycles


@kernel
def lose_track(learner: Record) -> None:
    """Charge has flowed that was not counted."""
    learner.topped = learner.offset.anchored = False
    learner.idle_slices = 0


@kernel
def has_turned(learner: Record) -> bool:
    """Whether the latest slice, or a long rest, ends the swing."""
    swing, meter = learner.swing, learner.meter
    if learner.idle_slices > 2:
        return bool(swing.direction != 0 and meter.doubt - swing.first_doubt > MAX_REST_DOUBT)
    return bool(swing.direction * (learner.extreme - meter.count) > TURN)


@kernel
def count_slice(learner: Record, loss: float) -> bool:
    """Book the latest slice. False if it shows a current that the sensor did not see."""
    piece, meter = learner.piece, learner.meter
    idle = abs(piece.moved) < IDLE_CHARGE
    learner.idle_slices = learner.idle_slices + 1 if idle else 0
    learner.cycles += max(piece.moved, 0.0) if idle else meter.sums.discharged
    meter.doubt += loss / 2 * max(-piece.moved, 0.0)
    if meter.doubt - learner.top_doubt > MAX_TOP_DOUBT:
        learner.topped = False
    if learner.idle_slices == 2:
        if not meter.gassing:
            offset.note_rest(learner.offset, piece.rate)
        learner.rest_soc, learner.rest_count = piece.soc, piece.count
    if learner.idle_slices <= 2 or piece.soc_sigma > slices.MAX_SOC_SIGMA:
        return True
    counted = (piece.count - learner.rest_count) / learner.capacity
    return bool(learner.rest_soc - piece.soc - counted < UNSEEN_SOC + abs(counted) / 2)


@kernel
def add_slice(learner: Record, model: Record, loss: float, full: bool) -> None:
    """Give the latest slice to the swing and to the balance of charge."""
    piece, meter, swing = learner.piece, learner.meter, learner.swing
    if swing.direction == 0 and learner.idle_slices == 0:
        swing.direction = 1 if piece.moved > 0 else -1
        learner.extreme = meter.count
        if swing.direction > 0:
            _add_top(learner)
    advanced = swing.direction * (meter.count - learner.extreme) >= 0
    if advanced:
        learner.extreme = meter.count
    if learner.topped and (full or learner.top.hours > learner.offset.hours):
        offset.balance(learner.offset, learner.top, learner.capacity)
    if piece.soc_sigma > slices.MAX_SOC_SIGMA or (loss > LOSSY and (piece.moved < 0 or full)):
        return

    if learner.idle_slices >= 2 and swing.direction == 0:
        swings.begin(swing, 0)  # The next swing starts from the end of the rest.
        worth = REST_WORTH
    elif learner.idle_slices == 2:
        worth = REST_WORTH
    else:  # Neighbouring slices share the OCV's error.
        worth = min(abs(piece.moved), SLICE_CHARGE) / model.ocv_error_span if advanced else 0.0
    swings.add(swing, piece.soc, piece.count, meter.doubt, worth / piece.soc_sigma**2)

    point = learner.point
    point.soc, point.soc_sigma, point.wasted = piece.soc, piece.soc_sigma, meter.wasted
    point.raw_count, point.hours = meter.raw_count - (meter.count - piece.count), meter.hours
    offset.balance(learner.offset, point, learner.capacity)


@kernel
def _add_top(learner: Record) -> None:
    if learner.topped:
        swing, top = learner.swing, learner.top
        swings.add(swing, top.soc, learner.top_count, learner.top_doubt, 1 / FULL_SIGMA**2)
        swing.first_doubt = min(swing.first_doubt, learner.top_doubt)


@kernel
def end_swing(learner: Record, loss: float) -> None:
    """Move the swing into the memory."""
    swing = learner.swing
    if swing.direction < 0 and learner.top_doubt > swing.first_doubt and loss <= LOSSY:
        _add_top(learner)
    weight = swings.worth(swing)
    swings.age(learner.memory, swing.span / 2)
    if weight > 0:
        information = weight * swing.moments.xx
        share = information / (information + learner.memory.xx)
        learner.swing_sigma += share * (1 / math.sqrt(information) - learner.swing_sigma)
        learner.curve_sigma += share * (swings.relative_sigma(swing.moments) - learner.curve_sigma)
        rtls.merge(learner.memory, swing.moments, weight)
        rtls.merge(learner.fresh, swing.moments, weight)
        learner.seen_span += swing.span
        learner.fresh_span += swing.span
    swings.begin(swing, 0)


@kernel
def estimate(learner: Record) -> tuple[float, float]:
    """Capacity over the rated one and its relative sigma, with the swing in progress."""
    pooled = learner.pooled
    rtls.forget(pooled, 0.0)
    rtls.merge(pooled, learner.memory, 1.0)
    rtls.merge(pooled, learner.swing.moments, swings.worth(learner.swing))
    return rtls.solve(pooled, swings.BETA), swings.relative_sigma(pooled)


@kernel
def distrust(learner: Record, offset_change: float) -> None:
    """The offset was wrong by this much, and so is all that was counted with it."""
    meter = learner.meter
    shift = offset_change * (meter.hours - learner.top.hours)
    learner.top_count += shift
    swings.begin(learner.swing, 0)
    rtls.forget(learner.fresh, 0.0)
    learner.fresh_span = 0.0
    rtls.forget(learner.memory, 0.1)


@kernel
def rescale(learner: Record, ratio: float) -> None:
    """The unit of charge changed: one old rated capacity is `ratio` new ones."""
    learner.cycles *= ratio
    learner.capacity *= ratio
    learner.offset.rate *= ratio
    learner.memory.xy *= ratio
    learner.memory.yy *= ratio**2
    rtls.forget(learner.fresh, 0.0)
    learner.fresh_span = 0.0
    swings.begin(learner.swing, 0)
    open_slice(learner.meter)
    lose_track(learner)
