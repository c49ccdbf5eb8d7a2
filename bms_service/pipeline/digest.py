"""A bounded digest of one cell's history, from which its profile is refitted.

A stretch starts at full and lasts while the count of charge can be trusted. It is cut into
segments, which go into a ring. Nothing that is stored depends on the profile's OCV or resistance,
so a wrong profile cannot confirm itself.
"""

import numpy as np

from bms_service.cell.circuit import charging_rise, ocv, ocv_slope, pass_current, resistances
from bms_service.cell.model import PAIRS
from bms_service.cell.segments import DEPTH, HOURS, RATE, RC1, SEGMENT, VOLTAGE
from bms_service.jit import Record, kernel
from bms_service.pipeline import digest_sums

# In the order of `results.CHOICES["learning"]`.
OFF, NEEDS_FULL_CHARGE, NEEDS_DISCHARGE, NEEDS_SENSOR_FIX, REFITTING, UP_TO_DATE = range(6)

SEGMENTS = 96  # Three whole discharges.
STRETCH_SEGMENTS = 60  # A cell that is seldom full must not push out all the rest.
# Depths and widths are shares of the rated capacity.
USEFUL_DEPTH = 0.25  # A shallower stretch is dropped.
WIDEST = 0.04  # A segment; twice this on charge, which matters less.
NARROWEST_NEAR_FULL, NARROWEST = 0.005, 0.015
SEGMENT_OCV = 0.05  # It is narrower where the OCV would cross more than this share of its range.
LONGEST_SEGMENT_S = 6 * 3600.0
LONGEST_STRETCH_S = 7 * 86400.0  # What is left of the sensor's offset adds up.
LONGEST_GAP_S = 600.0  # A shorter one is bridged, at the cost of doubt.
MOST_DOUBT = 0.015  # The standard deviation of unseen charge at which a stretch ends.
SEEN_S = 2.0  # Loads seldom do anything between samples that are this close.
STILL_FILLING = -0.01  # A cell that takes this much more was not yet full.
FLOAT_SAG = 0.003  # Of the voltage range: a full cell that has sagged no more has lost nothing.
NEAR_FULL = 0.025  # Of the voltage range: how far below the full OCV a rested cell is still full.
NEAR_FULL_SOC = 0.005  # Or this far in SoC, where the curve ends steeply.
RESTING_C = 0.06
CHARGING_C = -0.01  # Even so weak a charge lifts LFP and lead-acid to a full cell's voltage.
IDLE_C, IDLE_SCATTER_C = 0.05, 0.02  # A reading this small and steady may be the offset alone...
IDLE_AFTER_S = 60.0  # ...once it has lasted this long.
IDLE_MEMORY_S = 3600.0

DIGEST = np.dtype(
    [
        ("status", "u1"),
        ("open", "?"),  # A stretch is being recorded.
        ("from_rest", "?"),
        ("was_full", "?"),
        ("stretch", "u4"),
        ("written", "i8"),  # Segments so far; the ring holds the last of them.
        ("stretch_first", "i8"),
        ("stretch_start_s", "f8"),
        ("start_soc", "f8"),
        ("top_v", "f8"),  # When the full charge was recognised.
        ("depth", "f8"),  # Less the filter's offset: it steers the recording, and is not stored.
        ("deepest", "f8"),
        ("doubt", "f8"),  # The variance of the count.
        ("segment_depth", "f8"),
        ("segment_width", "f8"),
        ("discharged", "f8"),  # The depths of all useful stretches, with the open one's so far.
        ("time_s", "f8"),
        ("current_a", "f8"),
        ("quiet_s", "f8"),
        ("idle_s", "f8"),
        ("idle_c", "f8"),  # The mean reading while the cell seems to rest.
        (
            "circuit",  # Driven by the measured current alone.
            np.dtype([("soc", "f8"), ("rc_current_a", "f8", (PAIRS,)), ("hysteresis", "f8")]),
        ),
        # The learner's, kept here so that they are stored with the cell.
        ("pending", "?"),  # A refit is under way, to be collected at adopt_s.
        ("settled", "?"),  # The profile is learned, and the next refit is far off.
        ("confirmed", "?"),  # Two discharges have agreed on it.
        ("spoiled", "?"),  # The last refit blamed the sensor.
        ("refits", "i4"),
        ("adopt_s", "f8"),
        ("refitted_at", "f8"),  # `discharged` at the last refit.
        ("size", "f8"),  # Capacity over rated, at the last confirmed refit; 0 before.
        ("size_sigma", "f8"),  # Its doubt, which is that of the learned profile's SoC 0.
        ("sized_at", "f8"),
        ("refitted_depth", "f8"),  # The extremes that any refit has seen.
        ("refitted_coldest_c", "f8"),
        ("refitted_warmest_c", "f8"),
        ("sums", digest_sums.SUMS),
        ("segments", SEGMENT, (SEGMENTS,)),
    ],
    align=True,
)


@kernel
def observe(digest: Record, belief: Record, model: Record, step: Record) -> bool:
    """Take in one step. True when a useful stretch has ended, or a refit's result is due."""
    mean_a = (digest.current_a + step.current_a) / 2 if step.gap else step.mean_current_a
    unknown = step.dt_s == 0 or (step.gap and step.dt_s > LONGEST_GAP_S)
    pass_current(model, digest.circuit, 0.0 if unknown else mean_a, step.dt_s, model.capacity_ah)
    digest.doubt += _unseen(digest, model, step) ** 2

    ended = False
    if step.suspect:
        # A fault is recognised some time after it begins, so the whole stretch is in doubt.
        _drop(digest)
    else:
        _note_idle(digest, model, step)
        if digest.open:
            if unknown or digest.doubt > MOST_DOUBT**2:
                ended = _close(digest)
            else:
                ended = _record(digest, belief, model, step, mean_a)
        ended |= _start_if_full(digest, belief, model, step, unknown)

    digest.time_s, digest.current_a = step.time_s, step.current_a
    digest.was_full = belief.full and not step.suspect
    if digest.pending:
        digest.status = REFITTING
        return bool(step.time_s >= digest.adopt_s)
    if step.suspect or digest.spoiled:
        digest.status = NEEDS_SENSOR_FIX
    elif digest.settled:
        digest.status = UP_TO_DATE
    else:
        digest.status = NEEDS_DISCHARGE if digest.open else NEEDS_FULL_CHARGE
    return ended


@kernel
def _unseen(digest: Record, model: Record, step: Record) -> float:
    """The standard deviation of the charge that this step may have miscounted."""
    if step.gap:
        recent_a = abs(digest.circuit.rc_current_a[-1])
        unseen_as = step.dt_s * max(abs(digest.current_a), abs(step.current_a), recent_a) / 2
    else:
        # The load changed at some moment of the interval.
        unseen_as = max(step.dt_s - SEEN_S, 0.0) * (step.current_a - digest.current_a) / 12**0.5
    return float(unseen_as / (3600 * model.capacity_ah))


@kernel
def _note_idle(digest: Record, model: Record, step: Record) -> None:
    rate_c = step.current_a / model.capacity_ah
    change_c = rate_c - digest.circuit.rc_current_a[0] / model.capacity_ah
    tapering = model.full_v - step.voltage_v < NEAR_FULL * (model.full_v - model.empty_v)
    if abs(rate_c) > IDLE_C or abs(change_c) > IDLE_SCATTER_C or tapering or step.gap:
        digest.quiet_s = 0.0
        return
    digest.quiet_s += step.dt_s
    if digest.quiet_s > IDLE_AFTER_S:
        digest.idle_s = min(digest.idle_s, IDLE_MEMORY_S) + step.dt_s
        digest.idle_c += (rate_c - digest.idle_c) * step.dt_s / digest.idle_s


@kernel
def _start_if_full(
    digest: Record, belief: Record, model: Record, step: Record, unknown: bool
) -> bool:
    """Count afresh from here if the cell is full. True if that ended a useful stretch."""
    from_rest = False
    if belief.full and not digest.was_full:
        digest.top_v = step.voltage_v
    elif digest.open and digest.deepest < USEFUL_DEPTH:
        sag_v = digest.top_v - step.voltage_v
        floating = belief.full and sag_v < FLOAT_SAG * (model.full_v - model.empty_v)
        if not (floating or digest.depth < STILL_FILLING):
            return False
        from_rest = digest.from_rest and not floating
    elif _rests_at_full(digest, belief, model, step, unknown):
        from_rest = True
    else:
        return False

    ended = _close(digest)
    digest.open, digest.from_rest, digest.start_soc = True, from_rest, model.full_soc
    digest.stretch_first, digest.stretch_start_s = digest.written, step.time_s
    digest.depth = digest.deepest = digest.doubt = digest.segment_depth = 0.0
    digest.segment_width = _width(model, model.full_soc, 0.0)
    digest.circuit.soc = digest.circuit.hysteresis = 1.0
    digest_sums.clear(digest.sums)
    return ended


@kernel
def _rests_at_full(
    digest: Record, belief: Record, model: Record, step: Record, unknown: bool
) -> bool:
    """Whether only a full cell has this voltage: at rest, or at the first sample after a gap."""
    rest_v = step.voltage_v
    if unknown:
        if step.current_a < -RESTING_C * model.capacity_ah:
            return False
        # Credit only half of the drop, since the cell may have less resistance than its profile.
        series_ohm = resistances(model, model.full_soc, step.temperature_c)[0]
        rest_v += series_ohm * step.current_a / 2 - charging_rise(model, 1.0, step.current_a)
    else:
        if belief.soc_high < model.full_soc - WIDEST:
            return False
        for current_a in (step.current_a, digest.circuit.rc_current_a[-1]):
            if not CHARGING_C < (current_a - belief.offset_a) / model.capacity_ah < RESTING_C:
                return False
    near_v = ocv(model, model.full_soc) - NEAR_FULL * (model.full_v - model.empty_v)
    return bool(rest_v >= min(near_v, ocv(model, model.full_soc - NEAR_FULL_SOC)))


@kernel
def _record(digest: Record, belief: Record, model: Record, step: Record, mean_a: float) -> bool:
    """Add the step to the open stretch. True if that ended it, usefully."""
    per_ah = 1 / model.capacity_ah
    digest.depth += (mean_a - belief.offset_a) * step.dt_s / 3600 * per_ah
    if digest.depth > digest.deepest:
        digest.discharged += digest.depth - digest.deepest
        digest.deepest = digest.depth

    sums, elapsed_s = digest.sums, step.time_s - digest.stretch_start_s
    sums.now[DEPTH] = 1 - digest.circuit.soc
    sums.now[HOURS] = elapsed_s / 3600
    sums.now[RATE] = step.current_a * per_ah
    for pair in range(PAIRS):
        sums.now[RC1 + pair] = digest.circuit.rc_current_a[pair] * per_ah
    sums.now[VOLTAGE] = step.voltage_v
    if not step.gap:
        digest_sums.add(sums, step.dt_s, step.temperature_c, digest.circuit.hysteresis)

    moved = digest.depth - digest.segment_depth
    if max(moved, -moved / 2) >= digest.segment_width or sums.seconds >= LONGEST_SEGMENT_S:
        _store(digest)
        digest.segment_depth = digest.depth
        digest.segment_width = _width(model, belief.soc, digest.depth)
    long = digest.written - digest.stretch_first >= STRETCH_SEGMENTS
    return (long or elapsed_s >= LONGEST_STRETCH_S) and _close(digest)


@kernel
def _width(model: Record, soc: float, depth: float) -> float:
    """Near full the count says where the cell is. Further down only the filter can."""
    near_full = depth < USEFUL_DEPTH
    soc = model.full_soc - depth if near_full else min(soc, 1 - USEFUL_DEPTH)
    slope_v = ocv_slope(model, soc, WIDEST / 2)
    width = SEGMENT_OCV * (model.full_v - model.empty_v) / slope_v
    return float(min(max(width, NARROWEST_NEAR_FULL if near_full else NARROWEST), WIDEST))


@kernel
def _store(digest: Record) -> None:
    if digest.sums.seconds > 0:
        if digest.written == digest.stretch_first:
            digest.stretch += 1
        segment = digest.segments[digest.written % SEGMENTS]
        segment.stretch, segment.from_rest = digest.stretch, digest.from_rest
        digest_sums.summarise(digest.sums, segment)
        digest.written += 1
    digest_sums.clear(digest.sums)


@kernel
def _close(digest: Record) -> bool:
    """End the open stretch, if any. True if it is worth keeping."""
    if not digest.open or digest.deepest < USEFUL_DEPTH:
        _drop(digest)
        return False
    _store(digest)
    digest.open = False
    return True


@kernel
def _drop(digest: Record) -> None:
    """Forget the open stretch, if any."""
    if digest.open:
        for number in range(digest.stretch_first, digest.written):
            digest.segments[number % SEGMENTS].stretch = 0
        digest.written = digest.stretch_first
        digest.discharged -= digest.deepest
        digest.open = False
