"""The row that holds a cell."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from bms_service.estimators.joint_ekf.state import Gauge
from bms_service.estimators.signals import Ageing, Belief, Step
from bms_service.pipeline.guard.admit import Guard
from bms_service.pipeline.load import Load
from bms_service.pipeline.packs.totals import Totals
from bms_service.records import Floats, Int32, Struct

MAX_ALARMS = 32
BANDS = 20
"""A smaller cell lags more the emptier its string is, so its usual lag is kept per band of SoC."""


class AlarmState(Struct):
    active: int
    pending: int  # Alarms whose condition has changed, waiting out the debounce.
    charging_a: float
    equalised_s: float
    since_s: Annotated[Floats, MAX_ALARMS]


class Standing(Struct):
    alarms: int
    due_s: float
    usual_lag: Annotated[NDArray[np.float32], BANDS]
    lag_sigma: Annotated[NDArray[np.float32], BANDS]
    lag_time_s: Annotated[Floats, BANDS]  # 0 until the band is visited.


class Links(Struct):
    """Fields that follow from the settings and point into other tables. Stored ones are ignored."""

    estimator: Int32  # Its index in `soc_dispatch.ROWS`.
    soc_row: Int32  # In that estimator's table.
    setup_row: Int32
    gains_row: Int32
    next_in_string: Int32  # A ring through the pack's series cells.
    origin: Int32  # Of its profile: an index into CHOICES["profile"].


class Cell(Links):
    stale: bool
    full: bool  # Since a full charge, and not yet drawn down.
    rated_ah: float
    restarting: bool  # The SoC estimators start at the next sample...
    guess: float  # ...from this SoC, or for NaN from the voltage.
    guess_sigma: float
    step: Step  # The latest.
    belief: Belief
    ageing: Ageing
    announced_ah: float  # The capacity of the last event.
    gauge: Gauge
    load: Load
    totals: Totals
    alarms: AlarmState
    standing: Standing
    guard: Guard


LINKS, CELL = Links.dtype.names or (), Cell.dtype
