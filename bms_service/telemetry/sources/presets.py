"""The known bridges. They are data, in presets.toml."""

import math
import tomllib
from importlib import resources
from typing import Any, NamedTuple

OWN_BATTERY_KEY, OWN_BATTERY_MARK = "ConnectionInformation", "bms-service"
"""A Victron GX publishes this beside a battery that we sent it, which must not be read back."""


class Keepalive(NamedTuple):
    """For a device that publishes only while it is asked to, and only what changes."""

    topic: str
    period_s: float
    full_payload: str
    """Asks for every value."""
    quiet_payload: str
    alive_topic: str
    """While the device publishes here, its silent values are still fresh."""
    announce_topic: str
    """What the device shows of itself before it is asked."""


class Preset(NamedTuple):
    keys: dict[str, Any]
    """Defaults for the source's keys."""
    example_device: str = ""
    device_pattern: str = ".+"
    charge_positive: bool = False
    sign_varies: bool = False
    """With the wiring or the firmware, so `bms init` does not trust `charge_positive`."""
    unsigned: bool = False
    """The meter gives no sign."""
    unsigned_twin: str | None = None
    """The preset for this bridge's meter with no sign, which shows as a reversed one."""
    hint: str | None = None
    """Tells it from presets with the same topics: a regular expression found in its topics."""
    owns: str | None = None
    """No other battery has topics that start with this."""
    missing_temperature_c: float = -math.inf
    """A reading at or below this means no probe."""
    keepalive: Keepalive | None = None
    pack_suffix: str = ""
    """Tells a device's further batteries from its first."""
    faster: str = "make the bridge publish every few seconds"
    finer: str = "make the bridge send three decimals"


def _load() -> dict[str, Preset]:
    tables = tomllib.loads(resources.files(__package__).joinpath("presets.toml").read_text("utf-8"))
    for table in tables.values():
        if "keepalive" in table:
            table["keepalive"] = Keepalive(**table["keepalive"])
        if like := tables.get(table.pop("like", None)):
            table |= like | table | {"keys": like["keys"] | table.get("keys", {})}
    return {name: Preset(**table) for name, table in tables.items()}


PRESETS = _load()
NO_PRESET = Preset(keys={})
