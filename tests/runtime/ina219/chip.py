"""An INA219's registers on an I2C bus, as Texas Instruments' data sheet describes them."""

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
        return (registers[self.pointer] & 0xFFFF).to_bytes(2, "big")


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
        buffer[start:end] = self._chip(address).read()[: len(buffer[start:end])]

    def writeto_then_readfrom(
        self, address, out, into, *, out_start=0, out_end=None, in_start=0, in_end=None
    ):
        self.writeto(address, out, start=out_start, end=out_end)
        self.readfrom_into(address, into, start=in_start, end=in_end)

    def _chip(self, address):
        if address not in self.chips:
            raise OSError(errno.EREMOTEIO, "Remote I/O error")
        return self.chips[address]
