"""Samples as messages in the service's own format."""

from collections.abc import Iterator

import orjson

from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import CLIPPED, DEVICE_SOC_SHIFT, DEVICE_SOC_STEPS, Samples


def encode_samples(
    samples: Samples, roster: Roster, prefix: str = "bms"
) -> Iterator[tuple[str, bytes]]:
    """One (topic, payload) for each sample. Each has its time, so any pace will do."""
    for cell, flags, time_s, _, voltage_v, current_a, temperature_c in samples.tolist():
        pack, name = roster.names[cell]
        message = {"time": time_s, "voltage_v": voltage_v, "current_a": current_a}
        if temperature_c == temperature_c:
            message["temperature_c"] = temperature_c
        if flags & CLIPPED:
            message["clipped"] = True
        if device := flags >> DEVICE_SOC_SHIFT:
            message["device_soc"] = (device - 1) / DEVICE_SOC_STEPS
        yield f"{prefix}/{pack}/{name}/telemetry", orjson.dumps(message)
