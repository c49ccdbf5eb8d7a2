"""Bridges of our own invention, each with the right reading of its batteries."""

import json
from collections.abc import Callable
from typing import NamedTuple

from bms_service.inspection.files.batch import Recorded

START_S = 1_790_000_000.0


class Now(NamedTuple):
    """A 100 Ah LFP battery under a load that comes and goes."""

    step: int
    a: float
    cells: list[float]
    c: float = 21.5

    @classmethod
    def at(cls, step, count=4, share=1.0, steady=False, charges=False):
        a = share * (20.0 if steady else (4.0, 40.0)[step // 4 % 2])
        a *= -1 if charges and step >= 16 else 1
        return cls(step, a, [round(3.291 + 0.001 * (n % 3) - 6e-4 * a, 3) for n in range(count)])

    @property
    def v(self):
        return round(sum(self.cells), 2)

    @property
    def mv(self):
        return [round(1000 * cell) for cell in self.cells]

    @property
    def half(self):
        """Its neighbour, which carries half as much."""
        return Now.at(self.step, len(self.cells), 0.5)


def each(template, values, first=1):
    return {template.format(n): value for n, value in enumerate(values, first)}


def messages(write, steps=32, period_s=5.0, **state):
    return [
        Recorded(
            topic,
            (value if isinstance(value, str) else json.dumps(value)).encode(),
            START_S + period_s * step + 0.002 * index,
        )
        for step in range(steps)
        for index, (topic, value) in enumerate(pairs(write(Now.at(step, **state))))
    ]


def pairs(written):
    return written.items() if isinstance(written, dict) else written


class Bridge(NamedTuple):
    write: Callable
    sensors: tuple[int, ...] = (4,)
    """In each battery. Those after the first carry half the current."""
    probe: bool = False
    charges: bool = False


def announce(key, name, unit, topic, template=None):
    sensor = {"name": name, "stat_t": topic, "unit_of_meas": unit, "dev": {"name": "Cellar"}}
    return {f"homeassistant/sensor/x/{key}/config": sensor | {"val_tpl": template}}


HOUSEHOLD = {
    "zigbee2mqtt/washer": {"voltage": 231, "current": 1.2, "power": 270, "linkquality": 90},
    "zigbee2mqtt/door": {"battery": 97, "voltage": 3005, "contact": True, "temperature": 12.0},
    "tele/fridge/SENSOR": {"ENERGY": {"Voltage": 229, "Current": 0.41, "Power": 80}},
    "shellies/em/emeter/0/voltage": 232.4,
    "shellies/em/emeter/0/current": 3.1,
    "roof/pv/voltage": 38.2,
    "roof/pv/current": 6.1,
    "weather/temperature": 3.0,
    "weather/rain": {"mm": [2.5, 3.5, 0.4]},
    "bms/old/1/state": {"pack": "old", "time_s": 1.0, "voltage_v": 3.3, "current_a": 1.0},
}

BRIDGES = {
    "nested": Bridge(
        lambda n: {
            "site/rv/bms": {
                "pack": {"volts": n.v, "amps": -n.a, "maxChargeAmps": 100},
                "cells": [{"mV": mv, "balancing": False, "r": 0.4} for mv in n.mv],
                "temps": {"mosfet": 44.0, "probe1": n.c},
            }
        },
        probe=True,
    ),
    "german": Bridge(
        lambda n: (
            each("keller/akku/zellspannung{}", n.cells)
            | {"keller/akku/gesamtspannung": n.v, "keller/akku/strom": n.a}
            | {"keller/akku/temperatur": n.c, "keller/akku/ladestrom_max": 80}
        ),
        probe=True,
    ),
    "french": Bridge(
        lambda n: (
            each("cave/batterie/tension_cellule_{}", [f"{v}".replace(".", ",") for v in n.cells])
            | {"cave/batterie/courant": -n.a, "cave/batterie/température": n.c}
        ),
        probe=True,
    ),
    "registers": Bridge(
        lambda n: {
            "modbus/bms": {"PackVoltage": round(100 * n.v), "PackCurrent": round(-100 * n.a)}
            | each("Cell{:02}", n.mv)
            | {"Temp1": round(10 * (n.c + 273.15)), "Power": round(-n.a * n.v)}
        },
        probe=True,
    ),
    "tenths": Bridge(
        lambda n: (
            {"b/u": round(10 * n.v), "b/i": round(10 * n.a), "b/t": 215} | each("b/cell/{}", n.mv)
        ),
        probe=True,
    ),
    "milliamps with no unit": Bridge(
        lambda n: {"x/bms": {"current": round(-1000 * n.a), "cellVoltages": n.mv}}
    ),
    "short keys": Bridge(
        lambda n: {"dev/7f3a/up": {"ts": START_S + 5 * n.step, "i": n.a, "c": n.cells, "t": n.c}},
        probe=True,
    ),
    "run together": Bridge(
        lambda n: each("shed/vcell{}", n.mv, 0) | {"shed/ibat_ma": -1000 * n.a, "shed/vbat": n.v}
    ),
    "fahrenheit": Bridge(
        lambda n: {"boat/house/volts": n.v, "boat/house/amps": -n.a, "boat/house/temp_f": 70.7},
        (1,),
        True,
    ),
    "units in the payload": Bridge(
        lambda n: (
            each("b/cell{}", [f"{mv} mV" for mv in n.mv])
            | {"b/current": f"{n.a}A", "b/temp": "70.7 °F"}
        ),
        probe=True,
    ),
    "units beside the value": Bridge(
        lambda n: {
            "gw/battery": {
                "reading1": {"value": 1000 * n.v, "unit": "mV"},
                "reading2": {"value": -1000 * n.a, "unit": "mA"},
            }
        },
        (1,),
    ),
    "homie": Bridge(
        lambda n: (
            {"homie/shed/battery/voltage": n.v, "homie/shed/battery/current": 1000 * n.a}
            | {"homie/shed/battery/current/$unit": "mA", "homie/shed/battery/voltage/$unit": "V"}
        ),
        (1,),
    ),
    "a list as text": Bridge(
        lambda n: {"van/cells": ",".join(map(str, n.cells)), "van/current": -n.a}
    ),
    "keys and values": Bridge(lambda n: {"uno/battery": f"V={n.v} I={n.a} T={n.c}"}, (1,), True),
    "keys with dots": Bridge(
        lambda n: {
            "ups/data": {"battery.voltage": n.v, "battery.current": n.a, "input.voltage": 230}
        },
        (1,),
    ),
    "keys with brackets": Bridge(
        lambda n: {"lab/rig": each("Cell {} [V]", n.cells) | {"Current [mA]": 1000 * n.a}}
    ),
    "names and values": Bridge(
        lambda n: {
            "sk/delta": {
                "values": [
                    {"path": "batteries.house.voltage", "value": n.v},
                    {"path": "batteries.house.current", "value": -n.a},
                ][:: 1 if n.step % 2 else -1]
            }
        },
        (1,),
    ),
    "lettered cells": Bridge(
        lambda n: {f"k/cell_{x}": v for x, v in zip("abcd", n.cells, strict=True)} | {"k/amps": n.a}
    ),
    "unused inputs": Bridge(
        lambda n: {"z/bms": {"cells": [*n.cells, 0, 0, 0, 0], "current": -n.a, "cell_count": 4}}
    ),
    "a topic for each cell": Bridge(
        lambda n: (
            each("rack/cell/{}", [{"v": v, "t": n.c} for v in n.cells])
            | {"rack/shunt": {"i": -n.a}}
        ),
        probe=True,
    ),
    "modules": Bridge(
        lambda n: (
            each("ev/module1/cell{}", n.cells[:2])
            | each("ev/module2/cell{}", n.cells[2:])
            | {"ev/current": n.a, "ev/voltage": n.v}
        )
    ),
    "a shunt on another node": Bridge(
        lambda n: each("balancer/cell_{}", n.cells) | {"meter/voltage": n.v, "meter/current": -n.a}
    ),
    "no telling names": Bridge(
        lambda n: {"n/d": {"x": n.mv, "y": -n.a, "z": round(n.a * n.v, 1), "q": n.step + 900}}
    ),
    "discovery": Bridge(
        lambda n: (
            {"d/regs": {"r7": -100 * n.a, "r9": 70.7} | each("r{}", n.mv, 10)}
            | announce("i", "Current", "A", "d/regs", "{{ value_json.r7 | float / 100 }}")
            | announce("t", "Probe", "°F", "d/regs", "{{ value_json['r9'] }}")
            | {
                topic: sensor
                for k in range(4)
                for topic, sensor in announce(
                    k, f"Cell {k + 1}", "mV", "d/regs", f"{{{{ value_json.r{10 + k} }}}}"
                ).items()
            }
        ),
        probe=True,
    ),
    "discovery by device": Bridge(
        lambda n: (
            {"a/1": n.v, "b/2": 1000 * n.a}
            | {
                "ha/device/q/config": {
                    "device": {"name": "Boat battery"},
                    "components": {
                        "u": {"device_class": "voltage", "state_topic": "a/1", "unit_of_meas": "V"},
                        "i": {
                            "device_class": "current",
                            "state_topic": "b/2",
                            "unit_of_meas": "mA",
                        },
                    },
                }
            }
        ),
        (1,),
    ),
    "two unsigned currents": Bridge(
        lambda n: {
            "inv/data": {
                "BatVolt": n.v,
                "BatChargeAmps": max(-n.a, 0),
                "BatDischargeAmps": max(n.a, 0),
            }
            | {"PvVolt": 61.0, "PvAmps": 3.0, "GridVolt": 231.0, "MaxChargeAmps": 60}
        },
        (1,),
        charges=True,
    ),
    "in and out": Bridge(
        lambda n: (
            each("w/cell{}", n.cells) | {"w/current_in": max(-n.a, 0), "w/current_out": max(n.a, 0)}
        ),
        charges=True,
    ),
    "a solar controller": Bridge(
        lambda n: (
            {"mppt/battery_voltage": n.v, "mppt/battery_charging_current": 45 - n.a}
            | {"mppt/load_current": 45.0, "mppt/pv_voltage": 36.0, "mppt/pv_current": 3.0}
        ),
        (1,),
        charges=True,
    ),
    "a direction": Bridge(
        lambda n: {
            "j/bms": {
                "cells": n.cells,
                "current": abs(n.a),
                "mode": "Discharge" if n.a > 0 else "Charge",
            }
        },
        charges=True,
    ),
    "power alone": Bridge(
        lambda n: {
            "ess/battery/voltage": n.v,
            "ess/battery/power": -n.a * n.v,
            "ess/grid/power": 70,
        },
        (1,),
        charges=True,
    ),
    "an inverter with its limits": Bridge(
        lambda n: (
            {"deye/bms/1/charging_voltage": 14.2, "deye/bms/1/discharge_voltage": 11.8}
            | {"deye/bms/1/charge_current_limit": 100, "deye/bms/1/voltage": n.v}
            | {"deye/bms/1/current": n.a, "deye/bms/1/temp": n.c, "deye/radiator_temp": 48.0}
            | {"deye/dc/pv1/voltage": 48.0, "deye/dc/pv1/current": 4.0, "deye/ac/l1/voltage": 231.0}
        ),
        (1,),
        True,
    ),
    "an inverter's view of the same battery": Bridge(
        lambda n: (
            each("home/bms/cell_{}_voltage", n.cells)
            | {"home/bms/current": -n.a, "home/inverter/battery_voltage": round(n.v - 0.05, 1)}
            | {"home/inverter/battery_current": round(n.a)}
        )
    ),
    "entities of a home": Bridge(
        lambda n: (
            {"s/sensor/garage_battery_voltage/state": n.v, "s/sensor/washer_current/state": 2.2}
            | {
                "s/sensor/garage_battery_current/state": -n.a,
                "s/sensor/phone_battery_voltage/state": 3.9,
            }
            | {"s/sensor/attic_temperature/state": 35.0, "s/sensor/garage_current_power/state": 9}
        ),
        (1,),
    ),
    "a site named solar": Bridge(
        lambda n: {"solar/store/volts": n.v, "solar/store/amps": n.a, "solar/store/tempc": n.c},
        (1,),
        True,
    ),
    "factors in the names": Bridge(
        lambda n: {"r/s": {"cell_uV": [1000 * mv for mv in n.mv], "current_100mA": round(10 * n.a)}}
    ),
    "chinese": Bridge(lambda n: {"电池/电压": n.v, "电池/电流": n.a, "电池/温度": n.c}, (1,), True),
    "analogue inputs": Bridge(lambda n: {"adc/1": {"a0": n.v, "a1": -n.a, "a2": 7}}, (1,)),
    "the current with every cell": Bridge(
        lambda n: (
            each("p/1/cells/{}", [{"voltage": v, "current": -n.a} for v in n.cells])
            | {"p/1/voltage": n.v, "p/1/current": -n.a}
        )
    ),
    "cells that take turns": Bridge(
        lambda n: [*(("r/cell", {"cell": k, "mv": mv}) for k, mv in enumerate(n.mv)), ("r/i", n.a)]
    ),
    "a flag for charging": Bridge(
        lambda n: {"b/s": {"volts": n.v, "amps": abs(n.a), "charging": n.a < 0}}, (1,), charges=True
    ),
    "a starter with no shunt": Bridge(
        lambda n: each("van/battery{}/voltage", [n.v, 12.7]) | {"van/battery1/current": n.a}, (1,)
    ),
    "packs in a list": Bridge(
        lambda n: {
            "rack": {
                "packs": [
                    {"amps": -p.a, "volts": p.v, "cells": p.mv, "temp": n.c} for p in (n, n.half)
                ]
            }
        },
        (4, 4),
        True,
    ),
    "packs by name": Bridge(
        lambda n: {
            f"boat/{name}/{key}": value
            for name, p in (("port", n), ("starboard", n.half))
            for key, value in (each("cell/{}/v", p.cells) | {"shunt/i": p.a}).items()
        },
        (4, 4),
    ),
    "packs by suffix": Bridge(
        lambda n: (
            each("e/cell{}_bms1", n.cells)
            | each("e/cell{}_bms2", n.half.cells)
            | {"e/current_bms1": -n.a, "e/current_bms2": n.half.a}
        ),
        (4, 4),
    ),
    "packs under the quantity": Bridge(
        lambda n: (
            {"voltage/house": n.v, "voltage/bow": n.half.v}
            | {"current/house": n.a, "current/bow": -n.half.a}
        ),
        (1, 1),
    ),
    "packs that take turns": Bridge(
        lambda n: [
            ("rs485/out", {"address": k, "current": -p.a, "cells": p.cells})
            for k, p in ((2, n), (3, n.half))
        ],
        (4, 4),
    ),
    "packs and their sum": Bridge(
        lambda n: (
            each("r/p1/cell{}", n.cells)
            | each("r/p2/cell{}", n.half.cells)
            | {"r/p1/current": n.a, "r/p2/current": n.half.a}
            | {"r/total/current": 1.5 * n.a, "r/total/voltage": n.v}
        ),
        (4, 4),
    ),
}
