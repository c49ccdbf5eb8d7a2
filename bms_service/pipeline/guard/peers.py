"""Compare a cell's voltage and resistance with those of its string.

Cells of one string carry one current, so their voltages differ only by their SoC and their
resistance. Voltages are those of one cell, and thresholds are shares of its charge voltage.
"""

import math

from bms_service.cell.circuit import charging_rise, ocv, soc_at
from bms_service.jit import Record, inlined, kernel
from bms_service.pipeline.guard.response import RECENT_STEPS
from bms_service.pipeline.guard.window import settled_v_per_c
from bms_service.pipeline.limits import Limits
from bms_service.records import Rows, Struct

COMPARE_EVERY_S = 120.0
COMPARE_EVERY_SAMPLES = 8
MAX_PEERS = 15  # The next cells around the string.
SAME_LOAD_C = 0.02  # Readings compare if their currents agree within this, or within a tenth.
MISMATCH = 0.007  # Between the channels of a cheap BMS: 25 to 30 mV.
IMBALANCE_SOC = 0.1  # Cells that are further apart than this cost the owner real capacity.
JUMP = 0.02  # No cell's voltage moves by this between samples...
JUMP_PER_CHARGE = 14.0  # ...plus this for each capacity passed, as in LFP's knees...
JUMP_PER_C = 0.25  # ...plus the drop of a frozen, worn cell.
OPPOSED = 0.3  # A loose tap takes from one cell what it gives the next, to within this share.
PAIRED = 0.1  # Such a pair is a fault even on a knee, if this large.
STEADY = 0.15  # An offset stays within this share of itself...
STEADY_SOC = 0.25  # ...while this much charge passes...
STEADY_SLOPES = 1.5  # ...and the curve's slope, which an imbalance follows, changes by this factor.


class Peers(Struct):
    due_s: float
    heard: int  # Other cells that the last comparison found.
    typical_v: float  # The string's voltage then, without its highest and lowest cell.
    deviation_v: float  # This cell's from it.
    typical_ratio: float  # The resistance of the others, over the profile's; 0 if unknown.
    jumped: bool  # The last sample jumped for no reason.
    opposed: bool  # The cell before this one deviates as much, the other way.
    apart_v: float  # The deviation that was found too large, until it has halved; else 0.
    bad_tap: bool  # That deviation is an error of the reading.
    paired: bool  # Its neighbour has the opposite error, so their sum is right.
    steady_v: float  # Since the deviation has stayed near this: the charge, and the slopes met.
    least_charge: float
    most_charge: float
    least_slope: float
    most_slope: float


@inlined
def has_jumped(step_v: float, step_c: float, charge: float, full_v: float) -> bool:
    """Whether no change of current, and no charge that passed, can explain this step."""
    allowed = JUMP + JUMP_PER_CHARGE * abs(charge)
    if step_v * step_c < 0:
        allowed += JUMP_PER_C * abs(step_c)
    return abs(step_v) > allowed * full_v


@kernel
def is_carried(cells: Rows[Record], number: int) -> bool:
    """Whether a cell that once worked has a string, half of which still has possible voltages."""
    clock = cells[number].guard.clock
    peers = possible = 0
    other = cells[number].next_in_string
    while other != number and peers < MAX_PEERS:
        guard = cells[other].guard
        peers += guard.clock.count > 0
        possible += guard.clock.time_s >= clock.time_s and guard.impossible == 0
        other = cells[other].next_in_string
    return clock.count > 1 and 0 < peers <= 2 * possible


@kernel
def compare(cells: Rows[Record], number: int, limits: Limits, model: Record) -> None:
    """Judge the cell's sample before the latest, for which the whole string has reported."""
    cell = cells[number]
    guard, peers, step = cell.guard, cell.guard.peers, cell.step
    peers.due_s = step.time_s + max(COMPARE_EVERY_S, COMPARE_EVERY_SAMPLES * step.period_s)
    own = guard.previous
    own_v = total_v = low_v = high_v = own.voltage_v * limits.per_cell
    next_v = math.nan
    same_a = max(SAME_LOAD_C * limits.capacity_ah, 0.1 * abs(own.current_a))
    heard = measured = walked = 0
    ratios = highest_ratio = 0.0
    other = cell.next_in_string
    while other != number and walked < MAX_PEERS:
        peer = cells[other].guard
        time_s, voltage_v, current_a = peer.clock.time_s, peer.voltage_v, peer.current_a
        if abs(peer.previous.time_s - own.time_s) < abs(time_s - own.time_s):
            time_s, voltage_v = peer.previous.time_s, peer.previous.voltage_v
            current_a = peer.previous.current_a
        fresh = peer.clock.count > 1 and abs(time_s - own.time_s) <= 2.5 * step.period_s
        alike = cells[other].rated_ah == cell.rated_ah or not limits.has_capacity
        if fresh and alike and not peer.impossible and abs(current_a - own.current_a) <= same_a:
            voltage_v *= limits.per_cell
            heard, total_v = heard + 1, total_v + voltage_v
            low_v, high_v = min(low_v, voltage_v), max(high_v, voltage_v)
            next_v = voltage_v if walked == 0 else next_v
            if peer.response.steps >= RECENT_STEPS / 2:
                measured, ratios = measured + 1, ratios + peer.response.ratio
                highest_ratio = max(highest_ratio, peer.response.ratio)
        other, walked = cells[other].next_in_string, walked + 1
    peers.heard = heard
    if walked == 0:  # It has been taken out of its string.
        peers.apart_v = peers.typical_ratio = 0.0
        peers.bad_tap = peers.paired = False
    if heard == 0:
        return
    if measured:
        peers.typical_ratio = (ratios - highest_ratio) / (measured - 1) if measured > 1 else ratios
    # Of two cells, neither can be told to be the odd one: each is held against the other.
    typical_v = (total_v - low_v - high_v) / (heard - 1) if heard > 1 else total_v - own_v
    deviation_v = own_v - typical_v
    opposes = abs(own_v + next_v - 2 * typical_v) < OPPOSED * abs(deviation_v)
    cells[cell.next_in_string].guard.peers.opposed = opposes
    _judge(cell, model, typical_v, deviation_v, heard > 1 and (opposes or peers.opposed))


@kernel
def _judge(cell: Record, model: Record, typical_v: float, deviation_v: float, paired: bool) -> None:
    guard, peers, window = cell.guard, cell.guard.peers, cell.guard.window
    way, mismatch_v = math.copysign(1.0, deviation_v), MISMATCH * model.full_v
    # The voltage of a cell that is IMBALANCE_SOC away. Past full or empty it may be anything.
    soc = soc_at(model, typical_v + way * mismatch_v)
    far_soc = soc + way * IMBALANCE_SOC
    slope = way * (ocv(model, far_soc) - ocv(model, soc)) / IMBALANCE_SOC
    load_c = max(window.out_c, window.in_c, abs(guard.previous.current_a) / model.capacity_ah)
    drop_v = load_c * settled_v_per_c(model, cell.step.temperature_c)
    allowed_v = mismatch_v + slope * IMBALANCE_SOC + max(guard.response.ratio, 1.0) * drop_v
    allowed_v += charging_rise(model, soc, guard.previous.current_a)
    outside = 0 < far_soc < 1 and abs(deviation_v) > allowed_v and guard.mismatch_charge == 0

    large = abs(deviation_v) > JUMP * model.full_v
    sudden = peers.jumped and abs(deviation_v) > 2 * abs(peers.deviation_v)
    # At the top, a balancer's current makes the readings of healthy cells jump.
    below_top = typical_v < ocv(model, 0.99)
    jumped = sudden and (outside or below_top) and peers.heard > 1
    if large and (jumped or (paired and (outside or abs(deviation_v) > PAIRED * model.full_v))):
        peers.apart_v, peers.bad_tap = deviation_v, True
    elif outside and peers.apart_v == 0:
        peers.apart_v = deviation_v
    elif not outside and abs(deviation_v) < abs(peers.apart_v) / 2:
        peers.apart_v, peers.bad_tap = 0.0, False
    peers.paired = peers.bad_tap and paired
    peers.typical_v, peers.deviation_v = typical_v, deviation_v
    steady = _is_steady(peers, slope, window.charge_out - window.charge_in)
    # Under a lasting load, a high resistance gives a steady deviation too.
    if steady and peers.heard > 1 and drop_v < STEADY * abs(deviation_v):
        peers.bad_tap = True


@kernel
def _is_steady(peers: Peers, slope: float, charge: float) -> bool:
    """A difference of SoC shows more where the curve is steep. An error of the reading does not."""
    if peers.apart_v == 0 or abs(peers.deviation_v - peers.steady_v) > STEADY * abs(peers.steady_v):
        peers.steady_v = peers.deviation_v
        peers.least_charge = peers.most_charge = charge
        peers.least_slope = peers.most_slope = slope
    peers.least_slope = min(peers.least_slope, slope)
    peers.most_slope = max(peers.most_slope, slope)
    peers.least_charge = min(peers.least_charge, charge)
    peers.most_charge = max(peers.most_charge, charge)
    far = peers.most_charge - peers.least_charge > STEADY_SOC
    return far and peers.most_slope > STEADY_SLOPES * peers.least_slope
