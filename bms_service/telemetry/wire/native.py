"""The service's own messages: one cell, or a frame of a whole string.

This is the daemon's hot path. Each reader tries the common case in a few C calls, and falls back
on checking value by value.
"""

import math
from array import array
from typing import Any

from bms_service.telemetry.roster import Refused
from bms_service.telemetry.samples import CLIPPED, SAMPLE, UNTIMED, device_soc_flags
from bms_service.telemetry.sink import Sink, pack_sample
from bms_service.telemetry.times import MILLISECONDS_FROM, parse_time
from bms_service.telemetry.wire.payload import parse

MAX_FRAME_CELLS = 1024

_NUMBERS = frozenset((float, int))
# A frame is built as doubles, a column at a time. The cell and its flags share the first.
_WIDTH = SAMPLE.itemsize // 8
_IDENTITY, _VOLTAGE, _TEMPERATURE = (
    slice(SAMPLE.names.index(name) - 1, None, _WIDTH)  # type: ignore[union-attr]
    for name in ("flags", "voltage_v", "temperature_c")
)


class CellReader:
    """Reads `<prefix>/<pack>/<cell>/telemetry`."""

    __slots__ = ("cell", "number", "pack", "sink")

    def __init__(self, sink: Sink, pack: str, cell: str) -> None:
        self.sink, self.pack, self.cell = sink, pack, cell
        self.number = -1

    def read(self, payload: bytes, arrival_s: float, flags: int) -> None:
        message = parse(payload)
        time_s, current_a, temperature_c, flags = _shared_fields(message, arrival_s, flags)
        voltage_v = message.get("voltage_v")
        if type(voltage_v) is not float or voltage_v - voltage_v:
            voltage_v = _field(message, "voltage_v")
        if self.number < 0:
            self.number = self.sink.roster.enrol(self.pack, self.cell)
        self.sink.rows += pack_sample(
            self.number, flags, time_s, arrival_s, voltage_v, current_a, temperature_c
        )


class FrameReader:
    """Reads `<prefix>/<pack>/telemetry`."""

    __slots__ = ("flags", "identities", "pack", "sink")

    def __init__(self, sink: Sink, pack: str) -> None:
        self.sink, self.pack = sink, pack
        self.identities = array("d")  # The first column of the last whole frame...
        self.flags = -1  # ...and the flags that are in it.

    def read(self, payload: bytes, arrival_s: float, flags: int) -> None:
        message = parse(payload)
        time_s, current_a, temperature_c, flags = _shared_fields(message, arrival_s, flags)
        voltages_v = message.get("voltages_v")
        if type(voltages_v) is not list or not voltages_v:
            raise Refused("malformed", "voltages_v must list the voltage of each cell")
        count = len(voltages_v)
        if count > MAX_FRAME_CELLS:
            raise Refused("too_large", f"over {MAX_FRAME_CELLS} cells in one frame")
        temperatures_c = _temperatures(message.get("temperatures_c"), count, temperature_c)

        if flags == self.flags and count == len(self.identities) and _all_finite(voltages_v):
            rows = array("d", (0.0, time_s, arrival_s, 0.0, current_a, temperature_c)) * count
            rows[_IDENTITY] = self.identities
            rows[_VOLTAGE] = array("d", voltages_v)
            if temperatures_c:
                rows[_TEMPERATURE] = array("d", temperatures_c)
            self.sink.rows += rows
            return

        good = bytearray()
        for index, value in enumerate(voltages_v):
            try:
                voltage_v = _number(value, "the voltage")
                cell = self.sink.roster.enrol(self.pack, str(index + 1))
            except Refused as refusal:
                self.sink.refuse(refusal, f"cell {index + 1} of {self.pack}")
                continue
            own_c = temperatures_c[index] if temperatures_c else temperature_c
            good += pack_sample(cell, flags, time_s, arrival_s, voltage_v, current_a, own_c)
        if len(good) == count * SAMPLE.itemsize:
            self.identities, self.flags = array("d", good)[_IDENTITY], flags
        self.sink.rows += good


def _shared_fields(message: Any, arrival_s: float, flags: int) -> tuple[float, float, float, int]:
    """The time, current, temperature and flags, which both kinds of message have."""
    if type(message) is not dict:
        raise Refused("malformed", "not a JSON object")
    time_s = message.get("time")
    if type(time_s) is not float or not 0.0 <= time_s < MILLISECONDS_FROM:
        time_s = _time(message)
        if time_s is None:
            time_s, flags = arrival_s, flags | UNTIMED
    current_a = message.get("current_a")
    if type(current_a) is not float or current_a - current_a:  # x - x is 0 only if x is finite.
        current_a = _field(message, "current_a")
    temperature_c = message.get("temperature_c")
    if type(temperature_c) is not float or temperature_c - temperature_c:
        temperature_c = _temperature(temperature_c, math.nan)
    if "clipped" in message and message["clipped"] is True:
        flags |= CLIPPED
    if "device_soc" in message:
        flags |= device_soc_flags(message["device_soc"])
    return time_s, current_a, temperature_c, flags


def _time(message: dict[str, Any]) -> float | None:
    if (value := message.get("time")) is None:
        if message.get("time_s") is None:
            return None
        value = _field(message, "time_s")
        if abs(value) >= MILLISECONDS_FROM:
            raise Refused("malformed", "time_s is too large for seconds: call it time")
    try:
        return parse_time(value)
    except ValueError as error:
        raise Refused("non_finite" if value != value else "malformed", str(error)) from None


def _field(message: dict[str, Any], name: str) -> float:
    if name not in message:
        raise Refused("malformed", f"{name} is missing")
    return _number(message[name], name)


def _number(value: Any, name: str) -> float:
    if value is None:
        raise Refused("no_reading", f"{name} is null")
    if type(value) not in _NUMBERS:
        raise Refused("malformed", f"{name} is {value!r:.40}, not a number")
    if not math.isfinite(value):
        raise Refused("non_finite", f"{name} is {value}")
    return float(value)


def _all_finite(values: list[Any]) -> bool:
    return _NUMBERS.issuperset(map(type, values)) and math.isfinite(sum(values))


def _temperature(value: Any, otherwise: float) -> float:
    """A failed probe costs the temperature, not the sample."""
    return value if type(value) in _NUMBERS and math.isfinite(value) else otherwise


def _temperatures(values: Any, count: int, otherwise: float) -> list[float] | None:
    """One for each cell. Fewer probes than cells are taken to be spread evenly along the string."""
    if type(values) is not list or not values:
        return None
    if not _all_finite(values):
        values = [_temperature(value, otherwise) for value in values]
    if len(values) == count:
        return list(values)
    return [values[index * len(values) // count] for index in range(count)]
