"""The rows that hold a cell."""

import numpy as np

from bms_service.estimators.signals import AGEING, BELIEF, STEP
from bms_service.estimators.state import Gauge
from bms_service.pipeline.alarms.conditions import ALARM_STATE
from bms_service.pipeline.guard.admit import GUARD
from bms_service.pipeline.load import Load
from bms_service.pipeline.packs.peer_checks import STANDING
from bms_service.pipeline.packs.totals import TOTALS

LINKS = (
    "estimator",  # Its index in `soc_dispatch.ROWS`.
    "soc_row",  # In that estimator's table.
    "setup_row",
    "gains_row",
    "next_in_string",  # A ring through the pack's series cells.
    "origin",  # Of its profile: an index into CHOICES["profile"].
)
"""Fields that follow from the settings and point into other tables. Stored values are ignored."""

CELL = np.dtype(
    [
        *((name, "i4") for name in LINKS),
        ("stale", "?"),
        ("full", "?"),  # Since a full charge, and not yet drawn down.
        ("rated_ah", "f8"),
        ("restarting", "?"),  # The SoC estimators start at the next sample...
        ("guess", "f8"),  # ...from this SoC, or for NaN from the voltage.
        ("guess_sigma", "f8"),
        ("step", STEP),  # The latest.
        ("belief", BELIEF),
        ("ageing", AGEING),
        ("announced_ah", "f8"),  # The capacity of the last event.
        ("gauge", Gauge.dtype),
        ("load", Load.dtype),
        ("totals", TOTALS),
        ("alarms", ALARM_STATE),
        ("standing", STANDING),
        ("guard", GUARD),
    ],
    align=True,
)
