"""A meter on each pack, which reads the accepted samples and knows nothing of the estimators.

One cell of a string, its lead, gives the time and the current. Every cell gives its voltage.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.jit import Record, kernel
from bms_service.records import Floats, Rows, Struct, UInt32
from bms_service.telemetry.samples import DEVICE_SOC_SHIFT, DEVICE_SOC_STEPS, HOLDS_FORWARD

PERIOD_S = 1800.0
"""The ledger is written up this often, on the pack's own clock."""
GAP_S = 900.0  # No bridge is slower, so a longer interval is not counted.
CLOCK_STEP_S = 90 * 86400.0  # A longer one is a clock that was set.
LATE_S, LATE_RATIO = 60.0, 5.0  # An interval that is past both has lost samples.
TAKEOVER_SAMPLES = 3  # A cell leads once it has sent so many while the lead sent none.
TOP_RATIO = 0.05  # Until this much of the rating is drawn, more charge tops the same charge up.
INRUSH_RATIO = 4.0  # A sag under so many times the mean load is no cut-off.
IDLE_C = 0.005
PROBE_RANGE_C = (-55.0, 125.0)

EXTREMES = ("lowest_v", "highest_v", "coldest_c", "warmest_c", "charge_a", "discharge_a")
SIGNS = (-1, 1, -1, 1, 1, 1)
"""The meter keeps the greatest of each extreme times its sign."""
NOW, TEST = 0, 1


class Run(Struct):
    """What has passed since the top of the last full charge."""

    drawn_ah: float
    """Net, as the sensor read it."""
    offset_ah: float
    """The part of that which the sensor's offset made."""
    time_s: float
    drawn_wh: float
    charged_ah: float
    loaded_s: float
    degree_s: float
    """The integral of the temperature, over `probed_s` of the time under load."""
    probed_s: float
    gap_s: float
    unseen_s: float
    """Gaps and lost samples under load."""
    faulted: bool


class PackMeter(Struct):
    """It starts with the fields of `book.Dials`, in their order."""

    time_s: float
    count_ah: float
    """All net charge drawn, less the offset."""
    top_s: float
    """NaN before the first full charge."""
    device_soc: float
    device_time_s: float
    runs: Annotated[Rows[Run], 2]
    """Until `NOW`, and until the deepest cut-off, which makes a capacity `TEST`."""
    lead: int
    """-1 before the first sample."""
    samples: int
    interval_s: float
    current_a: float
    due_s: float
    rated_ah: float
    offset_a: float
    gap_s: float
    """Within this period."""
    at_top: bool
    top_count_ah: float
    since_full_s: float
    deepest_ah: float
    test_cell: int
    """The cell that reached its cut-off, or -1."""
    test_v: float
    extremes: Annotated[Floats, len(EXTREMES)]
    """Within this period; NaN until there is one."""
    extreme_cells: Annotated[NDArray[np.int64], len(EXTREMES)]


class CellMeter(Struct):
    pack: int
    """Its meter's row, or -1 for a cell outside the string."""
    cut_off_v: float
    time_s: float
    voltage_v: float
    test_v: float
    pack_samples: int
    """The lead's count at this cell's last sample."""
    alone: int
    alarms: UInt32
    """Those that the ledger raises."""


@kernel
def next_due(samples: Rows[Record], cells: Rows[CellMeter], packs: Rows[PackMeter]) -> int:
    """How many samples there are up to the first outside its pack's period, with that one."""
    for index in range(len(samples)):
        sample = samples[index]
        if not 0 <= sample.cell < len(cells):
            raise IndexError("a sample names a cell that is not in the roster")
        row = cells[sample.cell].pack
        if row >= 0 and not 0 < packs[row].due_s - sample.time_s <= PERIOD_S:
            return index + 1
    return len(samples)


@kernel
def read_samples(
    samples: Rows[Record],
    accepted: NDArray[np.bool_],
    cells: Rows[CellMeter],
    packs: Rows[PackMeter],
) -> int:
    """Gives the row of the pack whose period the last sample has ended, or -1."""
    ended = -1
    for index in range(len(samples)):
        sample = samples[index]
        cell = cells[sample.cell]
        if accepted[index] and cell.pack >= 0:
            pack = packs[cell.pack]
            cell.alone = cell.alone + 1 if cell.pack_samples == pack.samples else 0
            if pack.lead < 0 or cell.alone >= TAKEOVER_SAMPLES:
                pack.lead = sample.cell
            if pack.lead == sample.cell:
                _count(pack, sample)
                if pack.time_s >= pack.due_s:
                    ended = cell.pack
            _read_cell(pack, cell, sample)
    return ended


@kernel
def mark_top(pack: PackMeter) -> None:
    """The pack is as full as it gets, so a new run starts."""
    run = pack.runs[NOW]
    run.drawn_ah = run.offset_ah = run.drawn_wh = run.charged_ah = run.loaded_s = 0.0
    run.degree_s = run.probed_s = run.gap_s = run.unseen_s = 0.0
    run.faulted = False
    pack.at_top, pack.top_s, pack.top_count_ah = True, pack.time_s, pack.count_ah
    pack.since_full_s = pack.deepest_ah = 0.0
    pack.test_cell = -1


@kernel
def _count(pack: PackMeter, sample: Record) -> None:
    run, dt_s = pack.runs[NOW], sample.time_s - pack.time_s
    current_a = pack.current_a if sample.flags & HOLDS_FORWARD else sample.current_a
    if pack.samples > 0:
        counted = 0 <= dt_s <= GAP_S
        late = dt_s > max(LATE_S, LATE_RATIO * pack.interval_s)
        if (late or not counted) and max(pack.current_a, current_a) > IDLE_C * pack.rated_ah:
            run.unseen_s += abs(dt_s)
        if counted:
            _add_charge(pack, current_a, dt_s, sample.temperature_c)
        else:
            run.gap_s += abs(dt_s)
            pack.gap_s += abs(dt_s)
        if 0 < dt_s < CLOCK_STEP_S:
            pack.since_full_s += dt_s
        pack.interval_s = dt_s
    pack.samples += 1
    pack.time_s = run.time_s = sample.time_s
    pack.current_a = sample.current_a
    if not pack.due_s - pack.time_s <= PERIOD_S:  # The first sample, or the clock went back.
        pack.due_s = (math.floor(pack.time_s / PERIOD_S) + 1) * PERIOD_S
    if pack.at_top and run.drawn_ah <= 0:
        mark_top(pack)
    elif run.drawn_ah > TOP_RATIO * pack.rated_ah:
        pack.at_top = False
    pack.deepest_ah = max(pack.deepest_ah, run.drawn_ah)


@kernel
def _add_charge(pack: PackMeter, current_a: float, dt_s: float, temperature_c: float) -> None:
    run, hours = pack.runs[NOW], dt_s / 3600
    pack.count_ah += (current_a - pack.offset_a) * hours
    run.drawn_ah += current_a * hours
    run.offset_ah += pack.offset_a * hours
    if current_a < 0:
        run.charged_ah -= current_a * hours
    elif current_a > IDLE_C * pack.rated_ah:
        run.loaded_s += dt_s
        if PROBE_RANGE_C[0] < temperature_c < PROBE_RANGE_C[1]:
            run.degree_s += temperature_c * dt_s
            run.probed_s += dt_s


@kernel
def _read_cell(pack: PackMeter, cell: CellMeter, sample: Record) -> None:
    run, test, dt_s = pack.runs[NOW], pack.runs[TEST], sample.time_s - cell.time_s
    if 0 < dt_s <= GAP_S and not (pack.at_top and run.drawn_ah <= 0):
        run.drawn_wh += sample.voltage_v * sample.current_a * dt_s / 3600
        if sample.time_s == test.time_s:  # The rest of the frame in which the test ended.
            test.drawn_wh = run.drawn_wh
    if cell.time_s <= test.time_s:
        cell.test_v = cell.voltage_v
    cell.time_s, cell.voltage_v, cell.pack_samples = sample.time_s, sample.voltage_v, pack.samples
    if sample.voltage_v <= cell.cut_off_v and _ends_test(pack, sample):
        pack.runs[TEST] = run
        pack.test_cell, pack.test_v = sample.cell, sample.voltage_v
    device = sample.flags >> DEVICE_SOC_SHIFT
    if device > 0:
        pack.device_soc, pack.device_time_s = (device - 1) / DEVICE_SOC_STEPS, sample.time_s
    temperature_c = sample.temperature_c
    if not PROBE_RANGE_C[0] < temperature_c < PROBE_RANGE_C[1]:
        temperature_c = math.nan
    volts, amps = sample.voltage_v, sample.current_a
    for index, value in enumerate((-volts, volts, -temperature_c, temperature_c, -amps, amps)):
        if value > pack.extremes[index] or math.isnan(pack.extremes[index]):
            pack.extremes[index], pack.extreme_cells[index] = value, sample.cell


@kernel
def _ends_test(pack: PackMeter, sample: Record) -> bool:
    """Whether this sample at the cut-off is the deepest yet, or the lowest cell of that frame."""
    run, test = pack.runs[NOW], pack.runs[TEST]
    if math.isnan(pack.top_s) or pack.at_top or sample.current_a <= IDLE_C * pack.rated_ah:
        return False
    if sample.current_a * run.loaded_s > INRUSH_RATIO * 3600 * run.drawn_ah:
        return False
    if pack.test_cell < 0 or run.drawn_ah > test.drawn_ah:
        return True
    return bool(run.drawn_ah == test.drawn_ah and sample.voltage_v < pack.test_v)
