"""What each chip's data sheet says: its identity, its registers and its limits.

Each is set to convert for just under `POLL_S`, with about nine tenths of that on the shunt. The
current comes from the shunt's voltage, as a reset silently zeroes a chip's own current register.
"""

from typing import NamedTuple

POLL_S = 0.077
TEXAS_INSTRUMENTS = 0x5449


class Register(NamedTuple):
    address: int
    volts_per_count: float
    unused_bits: int = 0
    """At its low end."""
    size: int = 2


class ShuntRange(NamedTuple):
    full_scale_v: float
    configuration: int


class Chip(NamedTuple):
    name: str
    most_v: float
    ranges: tuple[ShuntRange, ...]
    """Of the shunt's voltage, the narrowest first."""
    channels: tuple[tuple[Register, Register], ...]
    """The shunt's and the bus's."""
    bus_is_on_minus: bool
    """It measures the bus at IN-. The others have a pin for that, VBUS."""
    identity: tuple[int, int] | None = None
    """The register of the maker's code, and the part's number in the next one's top 12 bits."""
    configuration: int = 0
    """The register that holds a range's configuration."""


INA219 = Chip(
    "INA219",
    26.0,
    # Bus range 32 V, then the gain; 16 conversions of the bus and 128 of the shunt; continuous.
    tuple(
        ShuntRange(0.04 * 2**gain, 0x2000 | gain << 11 | 0xC << 7 | 0xF << 3 | 7)
        for gain in (1, 2, 3)
    ),
    ((Register(1, 10e-6), Register(2, 4e-3, 3)),),
    bus_is_on_minus=True,
)
INA219_AFTER_RESET = 0x399F
"""It has no register that names it, so it is known by its configuration after a reset."""

# For these, 588 us on the bus (540 on the INA228) and 4.1 ms on the shunt, 16 times or 4.
IDENTIFIED = (
    Chip(
        "INA226",
        36.0,
        (ShuntRange(0.08192, 0x4000 | 2 << 9 | 3 << 6 | 6 << 3 | 7),),
        ((Register(1, 2.5e-6), Register(2, 1.25e-3)),),
        bus_is_on_minus=False,
        identity=(0xFE, 0x226),
    ),
    Chip(
        "INA3221",
        26.0,
        (ShuntRange(0.1638, 0x7000 | 1 << 9 | 3 << 6 | 6 << 3 | 7),),
        tuple((Register(n, 40e-6, 3), Register(n + 1, 8e-3, 3)) for n in (1, 3, 5)),
        bus_is_on_minus=True,
        identity=(0xFE, 0x322),
    ),
    Chip(
        "INA228",
        85.0,
        (ShuntRange(0.16384, 0xB000 | 4 << 9 | 7 << 6 | 2),),
        ((Register(4, 312.5e-9, 4, size=3), Register(5, 195.3125e-6, 4, size=3)),),
        bus_is_on_minus=False,
        identity=(0x3E, 0x228),
        configuration=1,
    ),
)
