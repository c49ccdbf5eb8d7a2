"""Chips' registers on an I2C bus, as Texas Instruments' data sheets describe them."""

import errno

CONFIG, SHUNT, BUS, POWER, CURRENT, CALIBRATION = range(6)


class Chip:
    def __init__(self, cell_v=3.9, current_a=0.5, shunt_ohm=0.1, cell_on_minus=False):
        self.cell_v, self.current_a = cell_v, current_a
        self.shunt_ohm, self.cell_on_minus = shunt_ohm, cell_on_minus
        self.reset()

    def reset(self):
        self.config, self.calibration, self.pointer = 0x399F, 0, CONFIG

    def write(self, data):
        if data:
            self.pointer = data[0]
        if len(data) == 3:
            value = int.from_bytes(data[1:], "big")
            if self.pointer == CALIBRATION:
                self.calibration = value & 0xFFFE
            elif self.pointer == CONFIG and value & 0x8000:
                self.reset()
            elif self.pointer == CONFIG:
                self.config = value

    def read(self):
        drop_v = self.current_a * self.shunt_ohm
        shunt_v, bus_v = (
            (-drop_v, self.cell_v) if self.cell_on_minus else (drop_v, self.cell_v - drop_v)
        )
        limit = 4000 << (self.config >> 11 & 3)
        shunt = max(-limit, min(limit, round(shunt_v / 10e-6)))
        bus = round(bus_v / 4e-3)
        current = shunt * self.calibration // 4096
        overflow = abs(current) > 0x7FFF
        registers = {
            CONFIG: self.config,
            SHUNT: shunt,
            BUS: bus << 3 | 0b10 | overflow,
            POWER: abs(current) * bus // 5000,
            CURRENT: current,
            CALIBRATION: self.calibration,
        }
        return (registers.get(self.pointer, 0) & 0xFFFF).to_bytes(2, "big")


def counts(volts, step_v, bits):
    return max(-(2 ** (bits - 1)), min(2 ** (bits - 1) - 1, round(volts / step_v)))


class Registers(Chip):
    """A chip with a register for its identity. `DEFAULTS` holds the values after a reset."""

    def reset(self):
        self.stored, self.pointer = dict(self.DEFAULTS), 0

    def write(self, data):
        self.pointer = data[0] if data else self.pointer
        if len(data) == 3 and self.pointer == 0 and data[1] & 0x80:
            self.reset()
        elif len(data) == 3:
            self.stored[self.pointer] = int.from_bytes(data[1:], "big")

    @property
    def shunt_v(self):
        return self.current_a * self.shunt_ohm * (-1 if self.cell_on_minus else 1)

    def read(self):
        size, value = self.measured().get(self.pointer) or (2, self.stored.get(self.pointer, 0))
        return (value % 256**size).to_bytes(size, "big")


class Ina226(Registers):
    DEFAULTS = ((0, 0x4127), (0xFE, 0x5449), (0xFF, 0x2260))

    def measured(self):
        return {1: (2, counts(self.shunt_v, 2.5e-6, 16)), 2: (2, round(self.cell_v / 1.25e-3))}


class Ina260(Ina226):
    """It has a shunt of its own, and gives a current where the INA226 gives a voltage."""

    DEFAULTS = ((0, 0x6127), (0xFE, 0x5449), (0xFF, 0x2270))


class Ina228(Registers):
    DEFAULTS = ((0, 0), (1, 0xFB68), (2, 0x1000), (0x3E, 0x5449), (0x3F, 0x2281))

    def measured(self):
        step_v = 78.125e-9 if self.stored[0] & 0x10 else 312.5e-9
        shunt, bus = counts(self.shunt_v, step_v, 20), round(self.cell_v / 195.3125e-6)
        return {4: (3, shunt << 4), 5: (3, bus << 4)}


class Ina238(Ina228):
    DEFAULTS = (*Ina228.DEFAULTS, (0x3F, 0x2381))


class Ina3221(Registers):
    """The cell is on channel 2, and the others have nothing."""

    DEFAULTS = ((0, 0x7127), (0xFE, 0x5449), (0xFF, 0x3220))

    def measured(self):
        bus_v = self.cell_v - (0 if self.cell_on_minus else self.shunt_v)
        return {3: (2, counts(self.shunt_v, 40e-6, 13) << 3), 4: (2, round(bus_v / 8e-3) << 3)}


class Thermometer(Registers):
    """Such as a TMP102 at 0x48, whose first register is a reading."""

    DEFAULTS = ()

    def measured(self):
        return {0: (2, 0x1900)}


class Bus:
    """The part of `busio.I2C` that drivers use. `chips` is by address."""

    def __init__(self, chips):
        self.chips = chips

    def try_lock(self):
        return True

    def unlock(self):
        pass

    def writeto(self, address, buffer, *, start=0, end=None):
        self._chip(address).write(bytes(buffer[start:end]))

    def readfrom_into(self, address, buffer, *, start=0, end=None):
        size = len(buffer[start:end])
        buffer[start:end] = self._chip(address).read().ljust(size, b"\xff")[:size]

    def writeto_then_readfrom(
        self, address, out, into, *, out_start=0, out_end=None, in_start=0, in_end=None
    ):
        self.writeto(address, out, start=out_start, end=out_end)
        self.readfrom_into(address, into, start=in_start, end=in_end)

    def _chip(self, address):
        if address not in self.chips:
            raise OSError(errno.EREMOTEIO, "Remote I/O error")
        return self.chips[address]
