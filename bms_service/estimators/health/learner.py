"""The health timescale: choose the best reading of SoH that a discharge offers, and track it.

In order of trust: a count from full to empty, the indicator against a sibling's map, the indicator
against the cell's own past, and the RTLS capacity. Each calibrates those below it.
"""

import math

import numpy as np

from bms_service.cell.circuit import ocv, resistances
from bms_service.estimators.health import (
    calibration,
    discharge,
    forecast,
    indicator_map,
    ladder,
    tracker,
)
from bms_service.jit import Record, kernel

GAIN_SIGMA = 0.009  # Of a current sensor.
COUNT_SIGMA = 0.002
MEASURED_BIAS = 0.012  # An SoH with less bias than this came from counting.
LASTING_DOUBT = 0.01  # With a count this doubtful, half of the map's bias is the sensor's.
STRANDED_DOUBT = 0.3  # Of the SoC that the profile says is left at the cut-off.
MAX_HEADROOM = 0.15  # Of the interval above the estimate: a poor OCV seldom reads so low.
PROOF_DECAY = 0.01  # Per discharge, of the charge that the cell has shown it can deliver.
MAX_SIGMA = 0.05  # A reading less precise than this is not worth taking.
QUIET_CYCLES = 3.0  # After a better reading, RTLS is only calibrated for this long.
SCATTER_FOLLOW = 0.2
MIN_SCATTER = 0.012
YOUNG_CYCLES = 10.0  # After this, the cell must not be taken for a new one again.
LOAD_MEMORY = 3.0  # Cycles.
PLAUSIBLE = (0.05, 3.0)

LEARNER = np.dtype(
    [
        ("usual", discharge.LOAD),
        ("discharge", discharge.DISCHARGE),
        ("ladder", ladder.LADDER),
        ("reading", tracker.READING),
        ("map_calibration", calibration.CALIBRATION),
        ("map_offset", "f8"),  # The variance from the sensor's offset, in the reading tied to.
        ("map_scatter", indicator_map.SCATTER),
        ("rtls_calibration", calibration.CALIBRATION),
        ("proven", "f8"),  # SoH is at least what a recent discharge delivered.
        ("last_rtls", "f8"),  # Its last reading, and the variance from one to the next.
        ("rtls_scatter", "f8"),
        ("quiet_until", "f8"),  # In cycles.
        ("cycles", "f8"),  # Now.
        ("time_s", "f8"),
        ("history", forecast.HISTORY),
        ("tracker", tracker.TRACKER),
    ],
    align=True,
)


@kernel
def forget(learner: Record) -> None:
    """The readings so far were miscounted. A young SoH starts afresh; an older one is tied to."""
    learner.tracker.known &= learner.cycles > learner.history.first_cycles + YOUNG_CYCLES
    learner.ladder.made = False
    learner.map_calibration.tied = learner.rtls_calibration.tied = False
    learner.quiet_until = learner.last_rtls = learner.proven = 0.0


@kernel
def note_load(learner: Record, sums: Record) -> None:
    """Follow the usual load and temperature, and those of this discharge."""
    learner.usual.weight *= math.exp(-sums.discharged / LOAD_MEMORY)
    discharge.follow(learner.usual, sums)
    discharge.follow(learner.discharge.load, sums)


@kernel
def stranded(learner: Record, model: Record, rate: float, temperature_c: float) -> float:
    """The SoC at which this load reaches the cut-off."""
    low, high, scale = 0.0, 0.9, learner.discharge.resistance_scale
    for _ in range(12):
        soc = (low + high) / 2
        r0, r1, r2, r3 = resistances(model, soc, temperature_c)
        drop_v = scale * (r0 + r1 + r2 + r3) * rate * model.capacity_ah
        if ocv(model, soc) - drop_v < model.empty_v:
            low = soc
        else:
            high = soc
    return low


@kernel
def take_count(learner: Record, prior: Record, model: Record, charge: float, doubt: float) -> None:
    """A discharge was counted from full to the cut-off. `learner.reading.sigma` is set."""
    reading, curve = learner.reading, learner.discharge
    reading.soh, reading.bias = charge, math.hypot(GAIN_SIGMA * charge, doubt)
    if not take(learner, prior):
        return
    learner.quiet_until = learner.cycles + QUIET_CYCLES
    learner.tracker.allowance = 0.0
    if discharge.span(curve) > ladder.MIN_DEPTH * charge:
        if _read_map(learner, prior, model):
            calibration.tie(learner.map_calibration, reading, learner.tracker)
            learner.map_offset = 0.0
        _make_ladder(learner, model)


@kernel
def take_indicator(learner: Record, prior: Record, model: Record, doubt: float) -> None:
    """A discharge ended early. `doubt` is in its counted charge."""
    reading, curve, rungs = learner.reading, learner.discharge, learner.ladder
    span = discharge.span(curve)
    learner.proven = max(span * (1 - 2 * GAIN_SIGMA) - 2 * doubt, learner.proven - PROOF_DECAY)
    if _read_map(learner, prior, model):
        if reading.sigma > MAX_SIGMA:
            return
        indicator_map.weigh(learner.map_scatter, reading)
        offset = (doubt / span) ** 2
        reading.lasting = offset / (offset + LASTING_DOUBT**2)
        reading.bias = math.sqrt(GAIN_SIGMA**2 + offset + reading.bias**2)
        if not learner.map_calibration.tied:
            calibration.tie(learner.map_calibration, reading, learner.tracker)
            learner.map_offset = offset
        if offset < learner.map_offset:  # What the tie took out has since been partly measured.
            reading.lasting *= offset / learner.map_offset
        if learner.map_calibration.factor > 1:  # Wear is never explained away for long.
            reading.lasting = learner.tracker.allowance = 0.0
            reading.bias = math.hypot(reading.bias, (learner.map_calibration.factor - 1) / 2)
        calibration.apply(learner.map_calibration, reading)
    elif rungs.made and span > 0:
        discharge.refer(curve, rungs.load, model)
        if not ladder.read(rungs, curve, model, reading) or reading.sigma > MAX_SIGMA:
            return
    else:
        return
    if take(learner, prior):
        learner.quiet_until = learner.cycles + QUIET_CYCLES


@kernel
def take_capacity(learner: Record, prior: Record, model: Record, more_sigma: float) -> None:
    """`learner.reading` holds an RTLS capacity. Only part of it is deliverable."""
    reading, usual = learner.reading, learner.usual
    left = stranded(learner, model, usual.rate, usual.temperature_c)
    reading.soh *= max(model.full_soc - left, 0.1)
    reading.bias = math.sqrt(reading.bias**2 + GAIN_SIGMA**2 + (STRANDED_DOUBT * left) ** 2)
    reading.lasting = 1.0
    if learner.last_rtls > 0:
        seen = (reading.soh - learner.last_rtls) ** 2 / 2
        learner.rtls_scatter += SCATTER_FOLLOW * (seen - learner.rtls_scatter)
    else:
        learner.rtls_scatter = reading.sigma**2
    learner.last_rtls, reading.sigma = (
        reading.soh,
        math.sqrt(learner.rtls_scatter + MIN_SCATTER**2 + more_sigma**2),
    )
    quiet = learner.cycles < learner.quiet_until
    if quiet or not learner.rtls_calibration.tied:
        calibration.tie(learner.rtls_calibration, reading, learner.tracker)
    if not quiet:
        calibration.apply(learner.rtls_calibration, reading)
        first = not learner.tracker.known
        if take(learner, prior) and first and learner.tracker.allowance > 0:
            learner.quiet_until = learner.cycles + QUIET_CYCLES  # One swing is too few to tie to.


@kernel
def remember(learner: Record, model: Record) -> None:
    """Make the first deep discharge of a cell with a known SoH into its ladder."""
    deep = discharge.span(learner.discharge) > 1.15 * ladder.MIN_DEPTH * learner.tracker.soh
    if deep and learner.tracker.known and not learner.ladder.made:
        _make_ladder(learner, model)


@kernel
def _make_ladder(learner: Record, model: Record) -> None:
    rungs, curve, known = learner.ladder, learner.discharge, learner.tracker
    rungs.load.rate, rungs.load.temperature_c = curve.load.rate, curve.load.temperature_c
    discharge.refer(curve, rungs.load, model)
    ladder.make(rungs, curve, model, known.soh, known.bias)


@kernel
def _read_map(learner: Record, prior: Record, model: Record) -> bool:
    table, curve = prior.indicator_map, learner.discharge
    if not table.present or discharge.span(curve) < indicator_map.MIN_SPAN:
        return False
    discharge.refer(curve, table.load, model)
    return indicator_map.read(table, curve, model, learner.reading)


@kernel
def take(learner: Record, prior: Record) -> bool:
    """Give `learner.reading` to the tracker, unless it is absurd or a lone outlier."""
    reading, known = learner.reading, learner.tracker
    lowest, highest = PLAUSIBLE
    if not (lowest < reading.soh < highest and reading.sigma + reading.bias < 1):
        return False
    reading.sigma = max(reading.sigma, COUNT_SIGMA)
    afresh = not known.known or reading.bias + reading.sigma < known.bias / 3
    if not afresh and not tracker.update(known, reading, learner.cycles, learner.time_s):
        afresh, known.doubted = known.doubted, True
        if not afresh:
            return False
    if afresh:
        forecast.begin(learner.history, prior.fade, reading.soh, learner.cycles)
        tracker.begin(known, reading, prior.fade.curve, learner.history.age)
    known.cycles, known.time_s = learner.cycles, learner.time_s
    forecast.record(learner.history, known.soh, learner.cycles)
    return True


@kernel
def report(learner: Record, prior: Record, ageing: Record) -> None:
    """Fill SoH and the cycles left. With no new reading the interval widens."""
    known = learner.tracker
    if not known.known:
        return
    unread = tracker.LEVEL_WALK * tracker.walked(known, learner.cycles, learner.time_s)
    unseen_fade = tracker.START_RATE_SIGMA * (learner.cycles - known.cycles)
    reach = 1.96 * math.sqrt(known.sigma**2 + known.bias**2 + unread**2)
    ageing.soh = known.soh
    ageing.soh_low = max(
        known.soh - math.hypot(reach, max(known.allowance, 0.0)) - unseen_fade, 0.0
    )
    proven = min(learner.proven - unseen_fade, known.soh - MIN_SCATTER * 2)
    ageing.soh_low = max(ageing.soh_low, proven)
    ageing.soh_high = known.soh + min(reach, MAX_HEADROOM)
    forecast.report(learner.history, prior.fade, known, learner.cycles, ageing)
