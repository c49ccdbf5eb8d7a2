"""One chip on an I2C bus, averaged over a period. The bus's driver is Adafruit's."""

import contextlib
import logging
from collections import defaultdict
from statistics import fmean
from typing import Any, NamedTuple

from bms_service.errors import UserError
from bms_service.runtime.ina219 import chips
from bms_service.runtime.ina219.chips import Chip, Register

log = logging.getLogger(__name__)

_RESET = 0x8000  # In register 0, on all of them.
_BOARD_OHM = 0.01  # A smaller shunt is a bolted one, made to drop 50 or 75 mV.
_UNWIRED_V = 0.05
_SILENT = "does not answer"


class ChipReading(NamedTuple):
    voltage_v: float
    current_a: float
    clipped: bool


def open_bus(number: int) -> Any:
    """/dev/i2c-<number>, in the shape that the driver takes."""
    try:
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


class I2cSensor:
    """Sets the chip up whenever it appears or has been reset, and outlives its absence."""

    def __init__(self, bus: Any, address: int, shunt_ohm: float, inverted: bool = False) -> None:
        """`inverted`: the cell is on IN-, where it is usually on IN+."""
        self.address = address
        self._bus, self._shunt_ohm, self._inverted = bus, shunt_ohm, inverted
        self._chip: Chip | None = None
        # A wider range has a larger offset, so a bolted shunt starts at the narrowest.
        self._least_range_v = 0.32 if shunt_ohm >= _BOARD_OHM else 0.0
        self._is_first, self._trouble = True, ""
        self._readings: dict[str, list[ChipReading]] = defaultdict(list)

    def poll(self) -> bool:
        """Take one reading. Returns whether the chip answered.

        Raises `UserError` if the first poll finds a chip that is not known.
        """
        is_first, self._is_first = self._is_first, False
        try:
            if self._chip:
                self._read(self._chip)
            else:
                self._set_up(self._identify())  # Its first conversion is ready by the next poll.
        except (OSError, ValueError) as error:
            if is_first and isinstance(error, UserError):
                raise
            self._complain(_SILENT, error)
            self._chip = None
        return self._chip is not None

    def take(self) -> dict[str, ChipReading]:
        """The means since the last call, by what each channel adds to the cell's name.

        The voltage is a mean too, so that it answers the same current.
        """
        readings, self._readings = self._readings, defaultdict(list)
        if readings and self._trouble == _SILENT:
            log.info("the sensor at %#x answers again", self.address)
            self._trouble = ""
        columns = {suffix: zip(*own, strict=True) for suffix, own in readings.items()}
        return {
            suffix: ChipReading(fmean(voltages_v), fmean(currents_a), any(clipped))
            for suffix, (voltages_v, currents_a, clipped) in columns.items()
        }

    def _identify(self) -> Chip:
        # An INA219's two top bits read 0. Any other chip is not written to.
        may_be_ina219, named = self._get(0) < 0x4000, []
        for chip in chips.IDENTIFIED:
            assert chip.identity
            register, part = chip.identity
            with contextlib.suppress(OSError):  # A chip may refuse a register that it lacks.
                if self._get(register) == chips.TEXAS_INSTRUMENTS:
                    named.append(self._get(register + 1) >> 4)
                    if named[-1] == part:
                        return chip
        if may_be_ina219 and not named:
            self._put(0, _RESET)
            if self._get(0) == chips.INA219_AFTER_RESET:
                return chips.INA219
        raise UserError(
            f"the chip at {self.address:#x} is no INA219, INA226, INA228 or INA3221, and would be "
            "misread. Compare --sensor with what `i2cdetect -y 1` lists"
        )

    def _range(self, chip: Chip) -> chips.ShuntRange:
        wide_enough = (each for each in chip.ranges if each.full_scale_v >= self._least_range_v)
        return next(wide_enough, chip.ranges[-1])

    def _set_up(self, chip: Chip) -> None:
        chosen = self._range(chip)
        self._put(0, _RESET)
        self._put(chip.configuration, chosen.configuration)
        most_a = chosen.full_scale_v / self._shunt_ohm
        log.info("%s at %#x: up to %.3g A and %g V", chip.name, self.address, most_a, chip.most_v)
        self._chip = chip

    def _read(self, chip: Chip) -> None:
        chosen = self._range(chip)
        measured = [(self._volts(shunt, True), self._volts(bus)) for shunt, bus in chip.channels]
        # Asked last, so that a reset at any moment of the reading discards it.
        if self._get(chip.configuration) != chosen.configuration:
            log.warning("the sensor at %#x was reset: check its supply", self.address)
            self._set_up(chip)
            return
        for channel, (shunt_v, bus_v) in enumerate(measured, 1):
            clipped = abs(shunt_v) >= 0.9999 * chosen.full_scale_v
            if clipped and chosen != chip.ranges[-1]:
                # For good, since each change of range changes the offset.
                self._least_range_v = 2 * chosen.full_scale_v
                self._set_up(chip)
                return
            if bus_v > chip.most_v:
                self._complain("must be disconnected", f"an {chip.name} takes {chip.most_v:g} V")
            elif len(measured) == 1 or bus_v > _UNWIRED_V:
                drop_v = shunt_v if chip.bus_is_on_minus and not self._inverted else 0.0
                current_a = (-shunt_v if self._inverted else shunt_v) / self._shunt_ohm
                suffix = f"-{channel}" if len(measured) > 1 else ""
                self._readings[suffix].append(ChipReading(bus_v + drop_v, current_a, clipped))

    def _complain(self, trouble: str, detail: object) -> None:
        if trouble != self._trouble:
            log.warning("the sensor at %#x %s (%s)", self.address, trouble, detail)
        self._trouble = trouble

    def _volts(self, register: Register, signed: bool = False) -> float:
        counts = self._get(register.address, register.size, signed) >> register.unused_bits
        return counts * register.volts_per_count

    def _get(self, register: int, size: int = 2, signed: bool = False) -> int:
        answer = bytearray(size)
        self._bus.writeto_then_readfrom(self.address, bytes([register]), answer)
        return int.from_bytes(answer, "big", signed=signed)

    def _put(self, register: int, value: int) -> None:
        self._bus.writeto(self.address, bytes([register]) + value.to_bytes(2, "big"))
