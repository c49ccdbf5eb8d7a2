"""A `[[sources]]` entry of the configuration."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from bms_service.telemetry.roster import Roster
from bms_service.telemetry.sources.patterns import JsonPath, TopicPattern
from bms_service.telemetry.sources.presets import NO_PRESET, PRESETS, Preset

CORRECTION_KEYS = frozenset(("invert_current", "current_scale", "voltage_scale", "shunt_ohm"))
QUANTITIES = (
    "voltage", "current", "charge_current", "direction", "temperature", "device_soc",
    "age", "status",
)  # fmt: skip
_ANOTHER_PROBE = {"temperature_path": (), "temperature_unit": "C"}
_NO_GAUGE = {"device_soc_topic": (), "device_soc_path": ()}
_BESIDE = {"charge_current": "current", "direction": "current"}

Scale = Annotated[float, Field(ge=1e-9, le=1e9)]
OneOrMore = Annotated[
    tuple[Annotated[str, Field(min_length=1, max_length=500, pattern=r"^[^\x00-\x1f]*$")], ...],
    BeforeValidator(lambda value: (value,) if isinstance(value, str) else value),
]


class Source(BaseModel):
    """With a preset or topics, how to read a bridge's messages.

    Without, corrections to the samples of a cell, of a pack, or of tables and our own format.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    preset: str | None = None
    device: str | None = None
    entity_prefix: str | None = None
    """What sensors' names start with, where that is not the device's first level."""
    topic_prefix: str | None = None
    """Levels in front of every topic, as a bridge between brokers adds them."""
    pack: str | None = None
    """Names the pack, or picks one where the input has names."""
    cell: str | None = None
    current_for: str | None = None
    """This is a shunt, whose current replaces that pack's own. It is no pack itself."""

    voltage_topic: OneOrMore = ()
    voltage_path: OneOrMore = ()
    current_topic: OneOrMore = ()
    current_path: OneOrMore = ()
    charge_current_topic: OneOrMore = ()
    charge_current_path: OneOrMore = ()
    """Of a second unsigned current. The first is then the discharge."""
    direction_topic: OneOrMore = ()
    direction_path: OneOrMore = ()
    """Of a word or flag that gives an unsigned current its sign."""
    current_in_watts: bool = False
    temperature_topic: OneOrMore = ()
    temperature_path: OneOrMore = ()
    temperature_unit: Literal["C", "K", "F"] = "C"
    temperature_scale: Scale = 1.0
    device_soc_topic: OneOrMore = ()
    device_soc_path: OneOrMore = ()
    device_soc_unit: Literal["%", "fraction"] = "%"
    age_topic: OneOrMore = ()
    age_path: OneOrMore = ()
    """Of the seconds since the bridge last heard from the battery."""
    status_topic: OneOrMore = ()
    status_path: OneOrMore = ()
    """Of a word or flag that says when the bridge has lost the battery."""
    time_path: OneOrMore = ()
    cell_pattern: str = "[^/]+"
    hold_s: Annotated[float, Field(gt=0, le=3600)] | None = None
    """The source sends on change, and a value holds for this long."""
    on_change_only: bool = False
    """It never repeats a value, so all of them hold for `hold_s` after any message."""

    invert_current: bool = False
    current_scale: Scale = 1.0
    voltage_scale: Scale = 1.0
    shunt_ohm: Annotated[float, Field(ge=0, le=100)] = 0.0
    """The voltage is measured beyond a shunt of this resistance."""

    @property
    def traits(self) -> Preset:
        return PRESETS[self.preset] if self.preset else NO_PRESET

    @property
    def is_mapping(self) -> bool:
        return bool(self.voltage_topic)

    @property
    def current_gain(self) -> float:
        """Makes discharge positive. `invert_current` acts on top of the preset's own sign."""
        inverted = self.invert_current != self.traits.charge_positive
        return -self.current_scale if inverted else self.current_scale

    @property
    def pack_name(self) -> str:
        return self.pack or (self.device or "").replace("/", "-") + self.traits.pack_suffix

    def given(self) -> dict[str, Any]:
        """The fewest keys that make this source, as a user would write them."""
        defaults = {name: field.default for name, field in Source.model_fields.items()}
        defaults |= self.traits.keys
        own = defaults["temperature_topic"]
        if self.temperature_topic != ((own,) if isinstance(own, str) else tuple(own)):
            defaults |= _ANOTHER_PROBE
        gauge = defaults["device_soc_topic"]
        if self.device_soc_topic != ((gauge,) if isinstance(gauge, str) else tuple(gauge)):
            defaults["device_soc_path"] = ()
        keys = {
            name: (value[0] if len(value) == 1 else list(value)) if type(value) is tuple else value
            for name, value in self
        }
        return {
            name: value
            for name, value in keys.items()
            if value != defaults[name] and (value != [] or defaults[name])
        }

    def fill(self, template: str) -> str:
        """A topic with the device and the prefixes put in."""
        if self.device is not None:
            root = self.device.partition("/")[0]
            template = template.replace("{entity}", self.entity_prefix or root)
            template = template.replace("{device}", self.device).replace("{root}", root)
        return f"{self.topic_prefix}/{template}" if self.topic_prefix else template

    def topics(self, quantity: str) -> list[str]:
        """A quantity with only a path is in the voltage's message, or its current's."""
        if own := getattr(self, f"{quantity}_topic"):
            # A named entity leaves the unnamed sensors to another battery on the node.
            named = [template for template in own if "{entity}" in template and self.entity_prefix]
            return [self.fill(template) for template in named or own]
        beside = _BESIDE.get(quantity, "voltage")
        return self.topics(beside) if self.paths(quantity) and quantity != beside else []

    def celsius(self, reading: float) -> float:
        degrees = reading * self.temperature_scale
        if self.temperature_unit == "F":
            return (degrees - 32) / 1.8
        return degrees - 273.15 if self.temperature_unit == "K" else degrees

    def paths(self, quantity: str) -> list[str]:
        return list(getattr(self, f"{quantity}_path"))

    def captures(self, quantity: str, placeholder: str) -> bool:
        return any(placeholder in text for text in self.topics(quantity) + self.paths(quantity))

    @model_validator(mode="before")
    @classmethod
    def _under_the_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or (name := keys.get("preset")) is None:
            return keys
        if not isinstance(name, str) or name not in PRESETS:
            raise ValueError(f"there is no preset {name!r}: use one of {', '.join(PRESETS)}")
        defaults = dict(PRESETS[name].keys)
        if "temperature_topic" in keys:  # Another sensor: the preset's path is not for it.
            defaults |= _ANOTHER_PROBE
        if "device_soc_topic" in keys or "device" not in keys or "{pack}" in str(keys):
            defaults |= _NO_GAUGE  # The preset's would not fit topics that are laid out anew.
        return defaults | keys

    @field_validator("pack", "cell", "current_for")
    @classmethod
    def _usable_name(cls, name: str | None) -> str | None:
        if name is not None:
            Roster().enrol(name, name)
        return name

    @field_validator("device", "entity_prefix", "topic_prefix")
    @classmethod
    def _usable_device(cls, device: str | None) -> str | None:
        if device is not None and not re.fullmatch(r"[^+#*{}\x00-\x1f]*[^+#*{}/\x00-\x1f]", device):
            raise ValueError("give it as in the topics, with no wildcard and no / at the end")
        return device

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.is_mapping:
            given = set(self.model_dump(exclude_defaults=True))
            if idle := given - CORRECTION_KEYS - {"pack", "cell"}:
                raise ValueError(f"{min(idle)} needs a preset or a voltage_topic")
            return self
        self._check_device()
        self._check_patterns()
        if not self.topics("current"):
            raise ValueError("say where the current is, with current_topic or current_path")
        if len({self.captures(name, "{pack}") for name in QUANTITIES if self.topics(name)}) > 1:
            raise ValueError("put {pack} in every topic, or in none")
        if not self.captures("voltage", "{pack}"):
            if not self.pack_name:
                raise ValueError("name the pack with pack, or put {pack} in the topics")
            self._usable_name(self.pack_name)
        if self.captures("current", "{cell}") and not self.captures("voltage", "{cell}"):
            raise ValueError("the current has a {cell}, so the voltage needs one too")
        if self.topics("charge_current") and self.topics("direction"):
            raise ValueError("give a charge current or a direction, not both")
        if self.current_in_watts and self.captures("voltage", "{cell}") > self.captures(
            "current", "{cell}"
        ):
            raise ValueError("current_in_watts needs the whole battery's voltage, not its cells'")
        if self.current_for and self.captures("current", "{cell}"):
            raise ValueError("current_for needs one current, not one for each {cell}")
        if self.on_change_only and not self.hold_s:
            raise ValueError("on_change_only needs hold_s: how long a silence may last")
        if self.hold_s and self.time_path:
            raise ValueError("held values go by their arrival: drop hold_s or time_path")
        return self

    def _check_device(self) -> None:
        traits = self.traits
        if self.device is None:
            usable = not any(self.captures(name, "{device}") for name in QUANTITIES)
            usable = usable and not traits.keepalive
        else:
            usable = re.fullmatch(traits.device_pattern, self.device) is not None
        if not usable:
            raise ValueError(
                f'set device, such as "{traits.example_device or "shed"}": `bms init` finds it'
            )

    def _check_patterns(self) -> None:
        try:
            re.compile(self.cell_pattern)
            for quantity in QUANTITIES:
                TopicPattern(self.topics(quantity), self.cell_pattern)
                JsonPath(self.paths(quantity), self.cell_pattern)
            JsonPath(self.time_path, self.cell_pattern)
        except re.error as error:
            raise ValueError(f"cell_pattern is not a regular expression: {error.msg}") from None
