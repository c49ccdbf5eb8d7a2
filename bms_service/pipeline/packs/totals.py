"""Energy in and out. Each cell counts its own, and a pack's is their sum."""

from bms_service.estimators.signals import Step
from bms_service.jit import inlined
from bms_service.pipeline.limits import Limits
from bms_service.records import Struct


class Totals(Struct):
    charged_wh: float
    discharged_wh: float


@inlined
def count_energy(totals: Totals, step: Step, limits: Limits) -> None:
    """Like a meter, it takes the current as the sensor read it, and counts nothing in a gap."""
    if not limits.in_string:
        return
    energy_wh = step.voltage_v * step.mean_current_a * step.dt_s / (3600 * limits.per_cell)
    if energy_wh > 0:
        totals.discharged_wh += energy_wh
    else:
        totals.charged_wh -= energy_wh
