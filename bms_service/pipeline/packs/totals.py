"""Energy in and out. Each cell counts its own, and a pack's is their sum."""

import numpy as np

from bms_service.jit import Record, inlined

TOTALS = np.dtype([("charged_wh", "f8"), ("discharged_wh", "f8")], align=True)


@inlined
def count_energy(totals: Record, step: Record, limits: Record) -> None:
    """Like a meter, it takes the current as the sensor read it, and counts nothing in a gap."""
    if not limits.in_string:
        return
    energy_wh = step.voltage_v * step.mean_current_a * step.dt_s / (3600 * limits.per_cell)
    if energy_wh > 0:
        totals.discharged_wh += energy_wh
    else:
        totals.charged_wh -= energy_wh
