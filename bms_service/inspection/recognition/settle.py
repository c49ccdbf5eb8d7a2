"""From a battery's channels to a source that reads them right: units, sign, shunt and probe."""

import re
from typing import Any

import numpy as np

from bms_service.inspection.diagnosis import units
from bms_service.inspection.diagnosis.readings import batteries_in_turn
from bms_service.inspection.diagnosis.sign import CELL_V, LoadResponse, agreed, response
from bms_service.inspection.files.batch import FileBatch, read_ahead
from bms_service.inspection.recognition import scales, surroundings
from bms_service.inspection.recognition.battery import Battery, Fact
from bms_service.inspection.recognition.layout import Layout, aligned, place, same_digits, source_of
from bms_service.inspection.recognition.traffic import Channel, Traffic
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import SAMPLE, Samples
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import Decoder

_UNSEEN = "but these readings do not show it"
_INA219_OHM, _INA219_MOST_A, _INA219_MOST_V = 0.1, 3.2, 26.0


def settle(
    layout: Layout, nearby: list[Channel], traffic: Traffic, capacity_ah: float | None
) -> Battery | None:
    """None if no source can address its channels."""
    draft = _Draft(layout, nearby, traffic)
    if not draft.addresses_its_cells():
        return None
    draft.read_voltage()
    if (count := draft.batteries_in_turn()) > 1:
        return Battery(draft.source, layout, np.zeros(0, SAMPLE), draft.sensor_v, in_turn=count)
    draft.read_surroundings()
    return draft.battery(capacity_ah)


class _Draft:
    def __init__(self, layout: Layout, nearby: list[Channel], traffic: Traffic) -> None:
        self.layout, self.nearby, self.traffic = layout, nearby, traffic
        self.keys: dict[str, Any] = dict(layout.keys)
        self.facts = [Fact("wiring", doubt, False) for doubt in layout.doubts]
        self.sensor_v = 0.0

    @property
    def source(self) -> Source:
        return Source(**self.keys)

    @property
    def battery_v(self) -> float:
        return self.sensor_v * self.layout.sensors_in_series

    def addresses_its_cells(self) -> bool:
        """Narrows `{cell}` until it catches no channel that is not a cell."""
        wanted = set(self.layout.voltages)
        if not (source := source_of(self.keys)) or source.preset:
            return source is not None
        caught = self.traffic.read_by(source, "voltage")
        names = [cell for (_, cell), channel in caught.items() if channel in wanted]
        parts = sorted({re.escape(part) for name in names for part in (name, *name.split("-"))})
        for pattern in (r"\d+", "|".join(parts)) if any(names) else ():
            narrowed = source_of(self.keys | {"cell_pattern": pattern})
            cells = self.traffic.read_by(narrowed, "voltage").values() if narrowed else ()
            if {channel for channel in cells if channel.typical} == wanted:
                self.keys["cell_pattern"] = pattern
                break
        return len(names) == len(wanted)

    def read_voltage(self) -> None:
        voltages = self.layout.voltages
        unit = scales.voltage_scale(voltages)
        self.keys["voltage_scale"] = unit.factor
        self.sensor_v = unit.factor * float(np.median([channel.typical for channel in voltages]))
        if unit.factor != 1:
            text = f"the voltage is in {units.spelled(unit.factor, 'V')} ({unit.reason})"
            self.facts.append(Fact("unit", text, unit.proven))
        total = self.layout.total
        if total and (strings := self.layout.parallel_strings) > 1:
            text = f"its cells add up to {strings} times {total.name}. For parallel strings on one "
            text += f"shunt, set current_scale = {1 / strings:.3g} and in_string = false"
            self.facts.append(Fact("wiring", text, False))
        elif total and not same_digits(self.battery_v, total.typical, 0.03):
            text = f"its cells add up to {self.battery_v:.4g} V, but {total.name} reads "
            self.facts.append(Fact("wiring", f"{text}{total.typical:g}: are some missing?", False))

    def batteries_in_turn(self) -> int:
        paired = self._decode(self.keys | {"hold_s": None, "on_change_only": False})
        on_change = self.source.hold_s is not None
        return next((batteries_in_turn(cell, on_change) for cell in paired.values()), 1)

    def read_surroundings(self) -> None:
        layout, source = self.layout, self.source
        probes = self.traffic.read_by(source, "temperature").values()
        if not probes:
            self._add(*surroundings.probe(layout, self.nearby))
        if not source.preset:
            self.keys |= surroundings.clock(layout, self.traffic)
        if not (source.hold_s or self.source.time_path):
            self._add(*surroundings.pace(layout, self.traffic))
        if not layout.charge and not layout.currents[1:] and layout.currents[0].values.min() >= 0:
            self._read_direction()

    def _read_direction(self) -> None:
        """A current that was never negative takes its sign from a state, if the voltage agrees."""
        for channel in surroundings.directions(self.nearby):
            keys: dict[str, Any] = place("direction", [channel])
            keys["invert_current"] = self.source.traits.charge_positive
            cells = self._decode(self.keys | keys).values()
            seen = [response(cell) for cell in cells]
            varies = len({*channel.texts, *channel.numbers}) > 1
            wrong = agreed(seen).reversed if seen else True
            confirmed = wrong is False or (wrong is None and surroundings.state_of(channel))
            if confirmed and not agreed(seen).unsigned and (varies or not self.source.preset):
                self.keys |= keys
                return

    def battery(self, capacity_ah: float | None) -> Battery:
        layout = self.layout
        rating = surroundings.rating(self.nearby)
        capacity_ah = capacity_ah or (rating[0] if rating else None)
        raw = self._decode(self.keys | {"shunt_ohm": 0.0})
        responses = {cell: response(s) for cell, s in raw.items()}
        seen = self._common(responses)
        self._read_current(seen, capacity_ah)
        battery = Battery(self.source, layout, np.zeros(0, SAMPLE), self.sensor_v, facts=self.facts)
        self._read_sign(battery, seen, raw)
        if not layout.is_string and seen and seen.reversed is not None:
            battery.others = [
                Source(pack=self.source.pack_name, cell=cell, invert_current=True)
                for cell, own in responses.items()
                if own.reversed not in (None, seen.reversed)
            ]
        self._read_shunt(seen)
        for quantity in (
            "current",
            "charge_current",
            "direction",
            "temperature",
        ):  # One message is named once.
            beside = "current" if quantity in ("charge_current", "direction") else "voltage"
            same = self.source.topics(quantity) == self.source.topics(beside)
            if same and self.source.paths(quantity) and not self.source.preset:
                self.keys.pop(f"{quantity}_topic", None)
        battery.source = Source(**self.source.given())
        battery.samples = self._samples(battery.sources)[0]
        if layout.is_string and self.sensor_v < 5:
            battery.cells_in_series = 1
        elif count := surroundings.series_count(self.nearby, self.sensor_v):
            battery.cells_in_series = count[0]
            self.facts.append(Fact("cells", f"{count[0]} in series, by {count[1]}"))
        means = [float(channel.values.mean()) for channel in layout.currents]
        are_equal = len(means) > 1 and max(means) - min(means) <= 0.02 * abs(means[0])
        battery.in_series = are_equal and layout.voltages[0].meaning.of_cell
        battery.capacity_ah = rating[0] if rating else None
        return battery

    def _add(self, keys: dict[str, Any], facts: list[Fact]) -> None:
        if source_of(self.keys | keys):
            self.keys |= keys
            self.facts += facts

    def _samples(self, sources: list[Source]) -> tuple[Samples, Roster]:
        decoder = Decoder(Roster(), Rejections(), "\0", sources)
        ahead = read_ahead(FileBatch(samples, None) for samples in self.traffic.decode(decoder))
        return np.concatenate([np.zeros(0, SAMPLE), *(b.samples for b in ahead)]), decoder.roster

    def _decode(self, keys: dict[str, Any]) -> dict[str, Samples]:
        """Each cell's samples."""
        samples, roster = self._samples([source] if (source := source_of(keys)) else [])
        own = {name: samples[samples["cell"] == n] for n, (_, name) in enumerate(roster.names)}
        return {name: cell for name, cell in own.items() if len(cell)}

    def _common(self, responses: dict[str, LoadResponse]) -> LoadResponse | None:
        """What the cells show, or else the total voltage, which may come more often."""
        every = list(responses.values())
        if not self.layout.is_string:
            return min(every, key=lambda each: each.reversed is None, default=None)
        seen = agreed(every) if every else None
        total, cell = self.layout.total, self.layout.voltages[0]
        slow = total and len(total.numbers) > 2 * len(cell.numbers)
        if total and (slow or seen is None or not (seen.steps or seen.unsigned)):
            keys = self.source.given() | {"voltage_path": ()} | place("voltage", [total])
            if not self.source.preset:
                keys["current_topic"] = self.layout.currents[0].topic
            keys |= {"temperature_topic": (), "temperature_path": (), "voltage_scale": 1.0}
            for whole in self._decode(keys).values():
                witness = response(whole)
                return witness if witness.steps or witness.unsigned or slow or not seen else seen
        return seen

    def _read_current(self, seen: LoadResponse | None, capacity_ah: float | None) -> None:
        unit = scales.current_scale(self.layout, self.nearby, self.battery_v, seen, capacity_ah)
        current, source = self.layout.currents[0], self.source
        # A preset's unit stands, unless the device only looks like it.
        if source.preset and not unit.proven and np.abs(current.values).max() < 1000:
            return
        self.keys["current_scale"] = unit.factor
        if not (source.preset and unit.factor == 1):
            name = units.spelled(unit.factor, "W" if source.current_in_watts else "A")
            what = "its power stands in for the current," if source.current_in_watts else ""
            text = f"{what or 'the current is'} in {name} ({unit.reason})"
            self.facts.append(Fact("unit", text, unit.proven))

    def _read_sign(
        self, battery: Battery, seen: LoadResponse | None, raw: dict[str, Samples]
    ) -> None:
        source, values = self.source, self.layout.currents[0].values
        traits, never_negative = source.traits, bool(values.min() >= 0 < values.max())
        one_signed = not (self.layout.charge or source.topics("direction"))
        twin = traits.unsigned_twin if never_negative and seen and seen.reversed else None
        if one_signed and (twin or traits.unsigned or (seen and seen.unsigned)):
            battery.unsigned = True
            self.keys |= {"preset": traits.unsigned_twin} if traits.unsigned_twin else {}
            self.keys["invert_current"] = self.source.traits.charge_positive
            self.facts.append(Fact("sign", "the current has no sign"))
            return
        if not one_signed and seen and seen.unsigned:
            seen = None
        reverse, why, battery.sign_proven = self._evidence(seen, raw, one_signed)
        self.keys["invert_current"] = reverse != source.invert_current
        text = f"positive is {'charge' if reverse != traits.charge_positive else 'discharge'}"
        if self.layout.charge:
            text = "two unsigned currents, " + ("swapped" if reverse else "discharge less charge")
        elif not one_signed:
            text = f"from {source.topics('direction')[0]} {''.join(source.direction_path)}".strip()
        self.facts.append(Fact("sign", f"{text}: {why}", battery.sign_proven))
        direction = self.layout.currents[0].meaning.direction
        if one_signed and never_negative and direction:
            text = f"it is named a {direction} current and was never negative, so it may miss the "
            text += "loads" if direction == "charge" else "charge"
            self.facts.append(Fact("sign", text, False))
        elif one_signed and never_negative and not source.preset:
            text = "it was never negative: see that it turns negative when the flow reverses"
            self.facts.append(Fact("sign", text))

    def _evidence(
        self, seen: LoadResponse | None, raw: dict[str, Samples], one_signed: bool
    ) -> tuple[bool, str, bool]:
        """Whether the current as decoded is the wrong way round, why, and whether that is proof."""
        if seen and seen.reversed is not None:
            how = f"at {seen.steps} changes of load" if seen.steps else "while the load lasted"
            return seen.reversed, f"the voltage fell with discharge {how}", True
        if not one_signed:
            return False, "as the bridge names them", True
        current_a = next((samples["current_a"] for samples in raw.values()), np.zeros(1))
        flow = float(np.sign(current_a[0])) if abs(np.sign(current_a).mean()) == 1 else 0.0
        if flow and (trend := surroundings.charge_trend(self.nearby)):
            moved = "rose" if trend[1] > 0 else "fell"
            return trend[1] * flow > 0, f"{trend[0].name} {moved} meanwhile", True
        for word in surroundings.directions(self.nearby) if flow else ():
            if len({*map(str.lower, word.texts)}) == 1 and (state := surroundings.state_of(word)):
                return flow not in state, f"{word.name} says {word.texts[0]}", True
        source, current = self.source, self.layout.currents[0]
        if source.preset and not source.traits.sign_varies:
            return False, f"as is usual for {source.preset}, {_UNSEEN}", False
        if current.meaning.direction == "charge":
            return True, f"by its name, {_UNSEEN}", False
        guess = "if the battery was discharging, which these readings do not show"
        return current.typical * source.current_gain < 0, guess, False

    def _read_shunt(self, seen: LoadResponse | None) -> None:
        """ESPHome's ina219 gives the voltage beyond its shunt, and other chips have its topics."""
        if self.keys.get("preset") != "esphome-ina219":
            return
        current = self.layout.currents[0]
        named = "ina219" in current.topic.lower()
        drops = (c for c in self.nearby if {"shunt", "voltage"} <= c.meaning.own and c.numbers)
        measured = None
        for drop in drops:
            volts, amps = np.abs(aligned(drop, current))
            if volts.any() and amps.any():
                measured = float(f"{volts.sum() / amps.sum():.2g}")
        in_range = np.abs(current.values).max() <= _INA219_MOST_A and self.sensor_v < _INA219_MOST_V
        stepped_ohm = seen.ohm * self.sensor_v / CELL_V if seen and seen.ohm else None
        usual = in_range and (stepped_ohm > 0.9 * _INA219_OHM if stepped_ohm else named)
        if self.keys["invert_current"]:
            ohm, fact = 0.0, Fact("shunt", "the battery is on IN-, so no drop is added back")
        elif measured and measured < 10 and (named or measured == _INA219_OHM):
            ohm, fact = measured, Fact("shunt", f"{measured:g} ohm, by its shunt voltage")
        elif usual and not measured:
            text = "0.1 ohm, as on the usual INA219 board; set shunt_ohm if yours differs"
            ohm, fact = _INA219_OHM, Fact("shunt", text, False)
        else:
            text = "no drop is added back; set shunt_ohm if the voltage is measured beyond it"
            ohm, fact = 0.0, Fact("shunt", text, False)
        self.keys["shunt_ohm"] = ohm
        if not (in_range or named):
            self.keys["preset"] = "esphome-ina226"
        self.facts.append(fact)
