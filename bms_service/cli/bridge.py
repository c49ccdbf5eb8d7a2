"""`bms bridge`."""

import asyncio
from typing import Annotated

import typer

from bms_service.cli.options import BrokerOption, ConfigOption
from bms_service.cli.record import until_signalled
from bms_service.errors import UserError
from bms_service.runtime.tasks import first_of
from bms_service.telemetry.roster import Refused, Roster

command = typer.Typer(no_args_is_help=True, help="Read sensors and publish their telemetry.")

_ADDRESSES = range(0x40, 0x50)


@command.command()
def ina219(
    sensor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS[=CELL]",
            help="Such as 0x41 or 0x41=left. Repeat it. The default is 0x40.",
        ),
    ] = None,
    pack: Annotated[str, typer.Option(metavar="NAME", help="The pack's name.")] = "ina219",
    shunt_ohm: Annotated[float, typer.Option(metavar="X", help="Each sensor's shunt.")] = 0.1,
    invert_current: Annotated[
        bool, typer.Option("--invert-current", help="The cells are on IN-, not on IN+.")
    ] = False,
    period_s: Annotated[float, typer.Option(metavar="X", help="Time between samples.")] = 1.0,
    bus: Annotated[int, typer.Option(metavar="N", help="The N of /dev/i2c-N.")] = 1,
    broker: BrokerOption = None,
    config: ConfigOption = None,
) -> None:
    """Publish the means of INA219, INA226, INA228 or INA3221 sensors on I2C, until Ctrl-C."""
    from bms_service.runtime.config import load_config
    from bms_service.runtime.ina219 import sensor as chips
    from bms_service.runtime.ina219.bridge import Bridge

    if not 1e-5 <= shunt_ohm <= 100:
        raise UserError(f"--shunt-ohm {shunt_ohm}: give it in ohms. R100 on the board is 0.1")
    if not 0.1 <= period_s <= 300:
        raise UserError(f"--period-s {period_s}: give 0.1 to 300 seconds")
    addresses = _addresses(sensor or ["0x40"], pack)
    settings = load_config(config, broker=broker).mqtt
    i2c = chips.open_bus(bus)
    sensors = {
        cell: chips.I2cSensor(i2c, address, shunt_ohm, invert_current)
        for cell, address in addresses.items()
    }
    bridge = Bridge(settings, pack, sensors, period_s)
    asyncio.run(until_signalled(lambda stop: first_of(bridge.run(), stop.wait())))


def _addresses(sensors: list[str], pack: str) -> dict[str, int]:
    """By cell name, which is the address unless one is given."""
    addresses: dict[str, int] = {}
    for text in sensors:
        digits, _, cell = text.partition("=")
        try:
            address = int(digits, 16)
        except ValueError:
            address = -1
        if address not in _ADDRESSES:
            raise UserError(f"--sensor {text}: these chips' address is from 0x40 to 0x4f")
        cell = cell or f"{address:#x}"
        try:
            Roster().enrol(pack, cell)
        except Refused as refusal:
            raise UserError(str(refusal)) from None
        if cell in addresses or address in addresses.values():
            raise UserError(f"--sensor {text}: give each sensor its own address and name")
        addresses[cell] = address
    return addresses
