"""A simulated series string, with a load and a charger. One cell is a string too."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bms_service.cell.model import build_model
from bms_service.cell.profile import Profile
from bms_service.simulation.physics import CELL, DUTY, drive
from bms_service.simulation.trace import TRUTH, Trace

TAPER_C = 0.03
"""The rate at which a charge ends by default."""
LONGEST_CAPACITIES = 2
"""A charge or discharge lasts at most as long as its full current takes to pass this many."""
_NO_END = {
    "hold_v": math.inf,
    "end_a": 0.0,
    "end_v": -math.inf,
    "end_low_soc": -math.inf,
    "end_high_soc": math.inf,
}


class SeriesString:
    """Each method advances the cells and returns their `Trace`.

    `health` is each cell's true capacity over `capacity_ah`. `soc`, `resistance_scale` and
    `leak_a` are one value, or one for each cell. The attributes may be changed between calls,
    as may the fields of `cells`. The SoC is not clipped, so a full charge can end just above 1.
    """

    def __init__(
        self,
        profile: Profile,
        capacity_ah: float,
        health: Sequence[float] = (1.0,),
        *,
        soc: ArrayLike = 1.0,
        resistance_scale: ArrayLike = 1.0,
        leak_a: ArrayLike = 0.0,
        dt_s: float = 1.0,
        time_s: float = 0.0,
        temperature_c: float = 25.0,
    ) -> None:
        self.model = build_model(profile, capacity_ah)
        self.dt_s, self.time_s, self.temperature_c = dt_s, time_s, temperature_c
        self.cells = np.zeros(len(health), CELL)
        self.cells["capacity_ah"] = capacity_ah * np.asarray(health)
        self.cells["soc"] = soc
        self.cells["resistance_scale"] = resistance_scale
        self.cells["leak_a"] = leak_a

    def run(self, currents_a: ArrayLike) -> Trace:
        """One step for each current, with no protection."""
        return self._drive(np.asarray(currents_a))

    def rest(self, duration_s: float) -> Trace:
        return self.run(np.zeros(round(duration_s / self.dt_s)))

    def discharge(self, currents_a: ArrayLike, to_soc: float = -math.inf) -> Trace:
        """Draw a current, or repeat a pattern, until a cell reaches its cut-off or `to_soc`."""
        demand_a = self._repeat(currents_a)
        return self._drive(demand_a, end_v=self.model["empty_v"], end_low_soc=to_soc)

    def charge(self, current_a: float, to_soc: float = math.inf, taper_c: float = TAPER_C) -> Trace:
        """Constant current, then constant voltage on the highest cell. Either sign charges."""
        return self._drive(
            self._repeat(-abs(current_a)),
            hold_v=self.model["full_v"],
            end_a=taper_c * self.model["capacity_ah"],
            end_high_soc=to_soc,
        )

    def _repeat(self, currents_a: ArrayLike) -> ArrayLike:
        pattern_a = np.atleast_1d(np.asarray(currents_a, float))
        hours = LONGEST_CAPACITIES * self.model["capacity_ah"] / abs(pattern_a.mean())
        return np.resize(pattern_a, math.ceil(3600 * (hours + 1) / self.dt_s))

    def _drive(self, demand_a: ArrayLike, **ends: float) -> Trace:
        duty = np.zeros(1, DUTY)[0]
        conditions = {"dt_s": self.dt_s, "temperature_c": self.temperature_c}
        for name, value in (_NO_END | conditions | ends).items():
            duty[name] = value
        trace = np.zeros((np.size(demand_a), len(self.cells)), TRUTH)
        trace["current_a"] = np.reshape(demand_a, (-1, 1))
        trace = trace[: drive(self.model, self.cells, np.zeros(1, CELL), duty, trace)]
        trace["time_s"] = self.time_s + self.dt_s * np.arange(1, len(trace) + 1)[:, None]
        trace["temperature_c"] = self.temperature_c
        self.time_s += self.dt_s * len(trace)
        return trace
