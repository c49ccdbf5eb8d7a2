"""One configured source: a bridge's own messages, made into samples."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bms_service.telemetry.roster import MAX_NAME_LENGTH, Refused
from bms_service.telemetry.samples import BACKLOG, RETAINED, UNTIMED, device_soc_flags
from bms_service.telemetry.sink import Sink, pack_sample
from bms_service.telemetry.sources.joins import HoldingJoin, PairingJoin
from bms_service.telemetry.sources.keepalive import Keeper
from bms_service.telemetry.sources.local_clock import SET_FROM_S, LocalClock
from bms_service.telemetry.sources.net_current import NetCurrent
from bms_service.telemetry.sources.patterns import JsonPath
from bms_service.telemetry.sources.readings import Quantity, document_of
from bms_service.telemetry.sources.settings import QUANTITIES, Source
from bms_service.telemetry.sources.shunt import Shunt
from bms_service.telemetry.times import parse_iso, parse_time
from bms_service.telemetry.wire.payload import check_limits

TEMPERATURE_HOLD_S = 900.0
"""Probes are often read slowly, and a cell's temperature moves slowly too. So does SoC."""
OLDEST_S = 60.0
"""A bridge that has not heard from its battery for longer is only repeating itself."""

Reader = Callable[[bytes, float, int], None]
Readings = dict[str, float | Refused]
Values = dict[str, dict[str, float | None]]
"""By quantity and cell. None is a reading that failed."""
_LEAST_V = 0.01
_SECOND_PARTS = ("charge_current", "direction")
_SHARED = ""  # In place of a cell's name, for a reading of the whole pack.


@dataclass(slots=True)
class PackState:
    """All that a source remembers of one pack."""

    joins: dict[str, HoldingJoin | PairingJoin] = field(default_factory=dict)
    """By whose current it is."""
    temperatures: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By cell: the value and its arrival."""
    device_soc: tuple[int, float] = (0, 0.0)
    """As a sample's flags, and its arrival."""
    nets: dict[str, NetCurrent] = field(default_factory=dict)
    clocks: dict[str, LocalClock] = field(default_factory=dict)
    lost: dict[tuple[str, str], bool] = field(default_factory=dict)
    """By sign of life and cell: the bridge says that it has lost the battery."""


class Route(NamedTuple):
    """What one topic carries."""

    pack: str
    cell: str
    quantities: tuple[Quantity, ...]
    """Empty for a mere sign of life."""

    @property
    def has_voltage(self) -> bool:
        return any(quantity.name == "voltage" for quantity in self.quantities)


class Mapping:
    def __init__(self, source: Source, sink: Sink, shunts: dict[str, Shunt]) -> None:
        """`shunts` is shared among the mappings, and goes by the pack that each serves."""
        self.source, self.sink, self.shunts = source, sink, shunts
        self.packs: dict[str, PackState] = {}
        self._quantities = [Quantity(source, name) for name in QUANTITIES if source.topics(name)]
        self._second_part = next((name for name in _SECOND_PARTS if source.topics(name)), None)
        self.vouched = bool(source.traits.keepalive) or source.on_change_only
        self._time = JsonPath(source.time_path, source.cell_pattern)
        self._own_currents = source.captures("current", "{cell}")
        keepalive = source.traits.keepalive
        self.keeper = Keeper(keepalive, source.fill(keepalive.topic)) if keepalive else None
        self._alive_topic = source.fill(keepalive.alive_topic) if keepalive else None
        self._starts = tuple(start for each in self._quantities for start in each.topic.starts)
        self._names: set[tuple[str, str]] = set()

    def filters(self) -> list[str]:
        filters = [text for quantity in self._quantities for text in quantity.topic.filters]
        return [*filters, self._alive_topic] if self._alive_topic else filters

    def route(self, topic: str) -> Route | None:
        if topic == self._alive_topic:
            return Route(self.source.pack_name, _SHARED, ())
        if not topic.startswith(self._starts):
            return None
        matches = {q: names for q in self._quantities if (names := q.topic.match(topic))}
        if not matches:
            return None
        # A topic that is named outright is not also a cell under another quantity's wildcard.
        names = min(matches.values(), key=lambda names: len(names.cell))
        if names.pack and self.source.pack not in (None, names.pack):
            return None
        quantities = tuple(quantity for quantity in matches if matches[quantity] == names)
        return Route(names.pack or self.source.pack_name, names.cell, quantities)

    def reader(self, topic: str) -> Reader | None:
        route = self.route(topic)
        return functools.partial(self._read, route) if route else None

    def tick(self, now_s: float | None) -> None:
        """Give the samples that are due, or with None, those that wait for more input."""
        if self.source.hold_s:
            for pack, state in self.packs.items():
                outlet = _Outlet(self, pack, state, None, UNTIMED)
                for join in state.joins.values():
                    join.finish(outlet) if now_s is None else join.advance(now_s, outlet)

    def keepalive(self, now_s: float) -> tuple[str, bytes] | None:
        if self.keeper is None:
            return None
        joins = (join for state in self.packs.values() for join in state.joins.values())
        complete = any(isinstance(join, HoldingJoin) and join.complete for join in joins)
        return self.keeper.due(now_s, complete)

    def _read(self, route: Route, payload: bytes, arrival_s: float, flags: int) -> None:
        document = None
        if payload and any(quantity.path for quantity in route.quantities):
            document = document_of(payload)
        else:
            check_limits(payload)
        ours = [q for q in route.quantities if not payload or q.concerns(document)]
        if route.quantities and not ours:
            return
        found = {q.name: q.find(payload, document, route.cell) for q in ours}
        self._admit(route.pack, route.cell)
        state = self.packs.get(route.pack) or self.packs.setdefault(route.pack, PackState())
        self._note_life(route, state, found)
        time_s = self._time_of(document, state, route.cell, arrival_s, flags)
        if time_s is None:
            time_s, flags = arrival_s, flags | UNTIMED
            if flags & (RETAINED | BACKLOG):
                self._read_old(route, state, found, arrival_s, flags)
                return
        if self.keeper:
            self.keeper.heard(time_s)
        if self.source.hold_s:
            outlet = _Outlet(self, route.pack, state, None, UNTIMED)
            for join in state.joins.values():
                if isinstance(join, HoldingJoin):
                    join.alive(time_s, outlet)
        else:
            outlet = _Outlet(self, route.pack, state, arrival_s, flags)

        values = self._absorb(route, state, found, time_s, arrival_s)
        if "voltage" in values and "current" in values and not self.source.hold_s:
            for cell, voltage_v in values["voltage"].items():
                current_a = values["current"].get(cell, values["current"].get(_SHARED))
                if voltage_v is not None and current_a is not None:
                    outlet.sample(cell, time_s, voltage_v, current_a)
                elif voltage_v is not None:
                    outlet.unmatched(cell)
            return
        for cell, current_a in values.get("current", {}).items():
            self._join(state, cell).current(current_a, time_s, outlet)
        for cell, voltage_v in values.get("voltage", {}).items():
            join = self._join(state, cell if self._own_currents else _SHARED)
            join.voltage(self.cell_name(cell), voltage_v, time_s, outlet)

    def _note_life(self, route: Route, state: PackState, found: dict[str, Readings]) -> None:
        """Retained ones count too, as a bridge may give its status only when that changes."""
        for name in found.keys() & ("age", "status"):
            for cell, value in self._values(route, name, found.pop(name)).items():
                if value is not None:
                    state.lost[name, cell] = value > OLDEST_S if name == "age" else not value

    def _read_old(
        self, route: Route, state: PackState, found: dict[str, Readings], at_s: float, flags: int
    ) -> None:
        """A message of unknown age is of use only if every later change would have been sent."""
        if self.source.on_change_only:
            values = self._absorb(route, state, found, at_s, at_s)
            for cell, current_a in values.get("current", {}).items():
                self._join(state, cell).current_a = current_a
            for cell, voltage_v in values.get("voltage", {}).items():
                join = self._join(state, cell if self._own_currents else _SHARED)
                if isinstance(join, HoldingJoin):
                    join.remember(self.cell_name(cell), voltage_v, at_s)
        elif "voltage" in found or "current" in found:
            raise Refused("retained" if flags & RETAINED else "backlog", "of unknown age")
        elif "direction" in found:  # A state is often sent only when it changes.
            self._absorb(route, state, {"direction": found["direction"]}, at_s, at_s)

    def _absorb(
        self,
        route: Route,
        state: PackState,
        found: dict[str, Readings],
        time_s: float,
        arrival_s: float,
    ) -> Values:
        """Keep a message's temperatures, and give its voltages and its signed currents."""
        source = self.source
        values = {name: self._values(route, name, readings) for name, readings in found.items()}
        for cell, value in values.get("temperature", {}).items():
            if value is None or value <= source.traits.missing_temperature_c:
                state.temperatures.pop(cell, None)
            else:
                state.temperatures[cell] = source.celsius(value), arrival_s
        for value in values.get("device_soc", {}).values():
            whole = 100 if source.device_soc_unit == "%" else 1
            state.device_soc = device_soc_flags(value and value / whole), arrival_s
        if self._second_part:
            firsts, seconds = values.pop("current", {}), values.get(self._second_part, {})
            hold_s = math.inf if self.vouched else source.hold_s
            for cell in firsts | seconds:
                net = state.nets.setdefault(cell, NetCurrent(self._second_part, hold_s))
                if cell in seconds:
                    net.set_second(seconds[cell], time_s)
                if cell in firsts:
                    net.set_first(firsts[cell], time_s)
                if net.is_due(first=cell in firsts):
                    values.setdefault("current", {})[cell] = net.current_a
        return values

    def cell_name(self, captured: str) -> str:
        return captured or self.source.cell or "1"

    def _values(self, route: Route, name: str, readings: Readings) -> dict[str, float | None]:
        """The readings that are ours, with None for each that failed, which is counted."""
        values: dict[str, float | None] = {}
        counted = name == "voltage" or (name == "current" and not route.has_voltage)
        absent = Refused("no_reading", f"the message has no {name}")
        for cell, reading in (readings or {route.cell: absent}).items():
            if cell and self.source.cell not in (None, cell):
                continue
            if name == "voltage" and reading == 0:
                reading = Refused("no_reading", "the voltage is 0")
            known = not cell or self.sink.roster.find(route.pack, cell) is not None
            try:
                if known or not isinstance(reading, Refused) or (route.pack, cell) in self._names:
                    self._admit(route.pack, cell)
                    values[cell] = None if isinstance(reading, Refused) else reading
            except Refused as refusal:
                reading = refusal
            # A channel that has never had a reading is one that is not wired.
            if (
                isinstance(reading, Refused)
                and counted
                and (known or reading.reason != "no_reading")
            ):
                self.sink.refuse(reading, f"{route.pack}/{cell}")
        return values

    def _admit(self, pack: str, cell: str) -> None:
        """Bounds what is held for names that may never become cells."""
        if (pack, cell) in self._names:
            return
        if max(len(pack), len(cell)) > MAX_NAME_LENGTH:
            raise Refused("bad_name", f"a name is over {MAX_NAME_LENGTH} characters")
        if len(self._names) > 2 * self.sink.roster.max_cells:
            raise Refused("too_many_cells", "too many names: raise max_cells")
        self._names.add((pack, cell))

    def _join(self, state: PackState, owner: str) -> HoldingJoin | PairingJoin:
        if owner not in state.joins:
            hold_s, lasting = self.source.hold_s, self.source.on_change_only
            join = HoldingJoin(hold_s, self.vouched, lasting) if hold_s else PairingJoin()
            state.joins[owner] = join
        return state.joins[owner]

    def _time_of(
        self, document: Any, state: PackState, cell: str, arrival_s: float, flags: int
    ) -> float | None:
        _, value = next(self._time.find(document), (_SHARED, None))
        if value is None:
            return None
        try:
            time_s = parse_time(value)
            is_date = isinstance(value, str) and ":" in value
            # A clock that was never set names a zone all the same.
            if not is_date or (parse_iso(value).tzinfo and time_s >= SET_FROM_S):
                return time_s
        except ValueError as error:
            raise Refused("malformed", str(error)) from None
        if flags & RETAINED:  # Such a time does not tell its age.
            return None
        clock = state.clocks.get(cell) or state.clocks.setdefault(cell, LocalClock())
        return clock.time_of(time_s, arrival_s, prompt=not flags & BACKLOG)


class _Outlet(NamedTuple):
    """Corrects a pack's joined readings and writes them as samples."""

    mapping: Mapping
    pack: str
    state: PackState
    arrival_s: float | None
    """None for held values, which are timed by arrival."""
    flags: int

    def sample(self, cell: str, time_s: float, voltage_v: float, current_a: float) -> None:
        source, sink = self.mapping.source, self.mapping.sink
        if any(lost and whose in (_SHARED, cell) for (_, whose), lost in self.state.lost.items()):
            sink.refuse(Refused("no_reading", "the bridge has lost the battery"), self.pack)
            return
        arrival_s = time_s if self.arrival_s is None else self.arrival_s
        held = self.state.temperatures
        temperature_c, read_s = held.get(cell) or held.get(_SHARED) or (math.nan, arrival_s)
        if arrival_s - read_s > TEMPERATURE_HOLD_S and not self.mapping.vouched:
            temperature_c = math.nan
        gauge, read_s = self.state.device_soc
        if arrival_s - read_s > TEMPERATURE_HOLD_S and not self.mapping.vouched:
            gauge = 0
        voltage_v *= source.voltage_scale
        current_a *= source.current_gain
        if source.current_in_watts:
            current_a /= max(abs(voltage_v), _LEAST_V)
        voltage_v += current_a * source.shunt_ohm
        if source.current_for:
            self.mapping.shunts[source.current_for].add(current_a, arrival_s)
            self.mapping.shunts[source.current_for].gauge = gauge
            return
        name = self.mapping.cell_name(cell)
        try:
            number = sink.roster.enrol(self.pack, name)
        except Refused as refusal:
            sink.refuse(refusal, self.pack)
            return
        if shunt := self.mapping.shunts.get(self.pack):
            measured_a = shunt.take(name, arrival_s)
            if measured_a is not None:
                current_a, gauge = measured_a, shunt.gauge or gauge
        sink.rows += pack_sample(
            number, self.flags | gauge, time_s, arrival_s, voltage_v, current_a + 0.0, temperature_c
        )

    def unmatched(self, cell: str) -> None:
        refusal = Refused("no_reading", "a voltage came with no fresh current")
        self.mapping.sink.refuse(refusal, f"{self.pack}/{cell}")
