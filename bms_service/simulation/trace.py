"""What simulated cells did, and what a sensor makes of it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_service.telemetry.samples import SAMPLE, Samples

TRUTH = np.dtype(
    [(name, "f8") for name in ("time_s", "voltage_v", "current_a", "temperature_c", "soc")]
)
Trace: TypeAlias = NDArray[np.void]
"""A row for each time and a column for each cell. `np.concatenate` joins traces."""


class Sensor(NamedTuple):
    """The errors of one current sensor for the string, and a voltmeter for each cell."""

    current_gain: float = 1.0
    current_offset_a: float = 0.0
    current_noise_a: float = 0.0
    voltage_noise_v: float = 0.0
    voltage_step_v: float = 0.0

    def read(self, trace: Trace, seed: int | np.random.Generator = 0) -> Trace:
        """The trace as measured. Its `soc` stays true."""
        random = np.random.default_rng(seed)
        read = trace.copy()
        noise_a = random.normal(0, self.current_noise_a, (len(trace), 1))
        read["current_a"] = self.current_gain * trace["current_a"] + self.current_offset_a + noise_a
        read["voltage_v"] += random.normal(0, self.voltage_noise_v, trace.shape)
        if step_v := self.voltage_step_v:
            read["voltage_v"] = (np.rint(read["voltage_v"] / step_v) * step_v).round(9)
        return read


def cheap_sensor(capacity_ah: float) -> Sensor:
    """An INA219 on a 1 % shunt: an offset of 0.02C, and voltage in steps of 4 mV."""
    return Sensor(1.01, 0.02 * capacity_ah, 0.005 * capacity_ah, 0.002, 0.004)


def as_samples(trace: Trace, cells: Sequence[int] | None = None) -> Samples:
    """The pipeline's input, in order of time. `cells` are roster numbers: 0, 1, ... by default."""
    samples = np.zeros(trace.shape, SAMPLE)
    samples["cell"] = range(trace.shape[1]) if cells is None else cells
    samples["arrival_s"] = trace["time_s"]
    for name in ("time_s", "voltage_v", "current_a", "temperature_c"):
        samples[name] = trace[name]
    return samples.ravel()
