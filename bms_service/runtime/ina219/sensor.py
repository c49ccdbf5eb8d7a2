"""One INA219 on an I2C bus, averaged over a period. The driver is Adafruit's."""

import logging
from statistics import fmean
from typing import Any, NamedTuple

from bms_service.errors import UserError

log = logging.getLogger(__name__)

POLL_S = 0.077
"""One conversion of each input, as set below. The shunt is being measured for 89 % of it."""
_FULL_SCALE_V = 0.32 - 5e-6  # Half a count inside the widest range.


class Reading(NamedTuple):
    voltage_v: float
    current_a: float
    clipped: bool


def open_bus(number: int) -> Any:
    """/dev/i2c-<number>, in the shape that the driver takes."""
    try:
        import adafruit_ina219  # noqa: F401
        from adafruit_extended_bus import ExtendedI2C
    except ImportError:
        raise UserError(
            "the driver is missing: install bms-service with its extra, [ina219]"
        ) from None
    except (RuntimeError, OSError) as error:  # Blinka's word for a missing library or board.
        raise UserError(
            f"Adafruit's driver does not start on this board ({error}): "
            "install bms-service again with its extra, [ina219]"
        ) from None
    try:
        return ExtendedI2C(number)
    except PermissionError:
        raise UserError(
            f"no access to /dev/i2c-{number}: add this user to the group i2c, "
            "which the package i2c-tools creates"
        ) from None
    except (OSError, ValueError, RuntimeError):
        raise UserError(
            f"cannot open /dev/i2c-{number}: turn I2C on (raspi-config), or give another --bus"
        ) from None


class Sensor:
    """Sets the chip up whenever it appears or has been reset, and outlives its absence."""

    def __init__(self, bus: Any, address: int, shunt_ohm: float, inverted: bool = False) -> None:
        """`inverted`: the cell is on IN-, where it is usually on IN+."""
        self.address = address
        self._bus, self._shunt_ohm, self._inverted = bus, shunt_ohm, inverted
        self._chip: Any = None
        self._missed = False
        self._readings: list[Reading] = []

    def poll(self) -> bool:
        """Take one reading. Returns whether the chip answered."""
        try:
            if self._chip is None:
                self._set_up()  # Its first conversion is ready by the next poll.
            else:
                self._read()
        except (OSError, ValueError) as error:
            if not self._missed:
                log.warning("the sensor at %#x does not answer (%s)", self.address, error)
            self._chip, self._missed = None, True
        return self._chip is not None

    def take(self) -> Reading | None:
        """The mean since the last call, or None if nothing was read.

        The voltage is a mean too, so that it answers the same current.
        """
        readings, self._readings = self._readings, []
        if not readings:
            return None
        if self._missed:
            log.info("the sensor at %#x answers again", self.address)
            self._missed = False
        voltages_v, currents_a, clipped = zip(*readings, strict=True)
        return Reading(fmean(voltages_v), fmean(currents_a), any(clipped))

    def _set_up(self) -> None:
        from adafruit_ina219 import INA219, ADCResolution

        chip = INA219(self._bus, self.address)  # Picks the widest ranges: 32 V and 320 mV.
        chip.bus_adc_resolution = ADCResolution.ADCRES_12BIT_16S
        chip.shunt_adc_resolution = self._averaging = ADCResolution.ADCRES_12BIT_128S
        self._chip = chip

    def _read(self) -> None:
        chip = self._chip
        # The current comes from the shunt voltage, as a reset silently zeroes the chip's own.
        shunt_v, bus_v, overflow = chip.shunt_voltage, chip.bus_voltage, chip.overflow
        # Asked last, so that a reset at any moment of the reading discards it.
        if chip.shunt_adc_resolution != self._averaging:
            log.warning("the sensor at %#x was reset: check its supply", self.address)
            self._set_up()
            return
        clipped = bool(overflow) or abs(shunt_v) >= _FULL_SCALE_V
        if self._inverted:  # The bus voltage is that of IN-.
            self._readings.append(Reading(bus_v, -shunt_v / self._shunt_ohm, clipped))
        else:
            self._readings.append(Reading(bus_v + shunt_v, shunt_v / self._shunt_ohm, clipped))
