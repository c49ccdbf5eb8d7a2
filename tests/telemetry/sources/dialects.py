"""Samples, written as each bridge would send them."""

import json
from datetime import UTC, datetime

from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import Decoder

START_S = 1_773_480_000.0
DEVICES = {
    "tasmota-ina219": "plug219",
    "tasmota-ina226": "plug226",
    "tasmota-ina3221": "plug3221",
    "tasmota-isl28022": "plug28022",
    "esphome-ina219": "node",
    "esphome-ina226": "node226",
    "esphome-ina2xx": "node228",
    "esphome-ina3221": "bench",
    "esphome-jk-bms": "jk",
    "esphome-jbd-bms": "jbd",
    "esphome-seplos-bms": "seplos",
    "esphome-daly-bms": "daly",
    "esphome-pace-bms": "pace",
    "esphome-ant-bms": "ant",
    "ha-statestream": "hass",
    "diybms": "emon/diybms",
    "diybms-pzem": "emon/pzem",
    "batmon-ha": "battery1",
    "batmon-ha-shunt": "smartshunt",
    "python-daly-bms": "daly_bms",
    "victron": "c0ffee/battery/512",
    "victron-shunt": "c0ffee/battery/279",
    "battery-emulator": "BE",
    "battery-emulator-2": "BE",
    "battery-emulator-3": "BE",
    "opendtu-onbattery": "solar",
    "solar-assistant": "solar_assistant/battery_1",
    "mpp-solar": "inverter",
    "daly2mqtt": "BMS01",
    "bmspace": "bmspace/pack_1",
    "signalk": "electrical/batteries/house",
}


def wall(time_s):
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def decoder_for(*sources, max_cells=100):
    """Each source is a preset's name, or a table of keys."""
    tables = [{"preset": s, "device": DEVICES[s]} if isinstance(s, str) else s for s in sources]
    return Decoder(Roster(max_cells), Rejections(), sources=[Source(**keys) for keys in tables])


def send(decoder, topic, payload, arrival_s=START_S, flags=0):
    text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
    decoder.feed(topic, text.encode() if isinstance(text, str) else text, arrival_s, flags)


def rows(decoder, *fields):
    """The new samples as (pack/cell, *fields): by default voltage and current."""
    return [
        (
            "/".join(decoder.roster.names[sample["cell"]]),
            *(round(float(sample[name]), 6) for name in fields or ("voltage_v", "current_a")),
        )
        for sample in decoder.take()
    ]


def counts(decoder):
    return {reason: count for reason, count in decoder.rejections.counts.items() if count}


class Dialect:
    """One cell behind one bridge, with that bridge's signs, rounding, silences and clutter."""

    def __init__(self, preset):
        self.preset, self.device = preset, DEVICES[preset]
        self._sent = {}

    def messages(self, time_s, voltage_v, current_a, temperature_c):
        write = getattr(self, "_" + self.preset.replace("-", "_"))
        pairs = write(time_s, round(voltage_v, 3), round(current_a, 3), round(temperature_c, 1))
        return [(topic, json.dumps(payload).encode()) for topic, payload in pairs]

    def _tasmota(self, time_s, key, fields):
        return [(f"tele/{self.device}/SENSOR", {"Time": wall(time_s + 7200), key: fields})]

    def _tasmota_ina219(self, time_s, v, a, _):
        return self._tasmota(time_s, "INA219", {"Id": 40, "Voltage": v, "Current": a})

    def _tasmota_ina226(self, time_s, v, a, _):
        return self._tasmota(time_s, "INA226-1", {"Id": 0, "Voltage": v, "Current": a})

    def _tasmota_ina3221(self, time_s, v, a, _):
        fields = {"Id": "0x40", "Voltage": [None, v], "Current": [None, a]}
        return self._tasmota(time_s, "INA3221", fields)

    def _tasmota_isl28022(self, time_s, v, a, _):
        return self._tasmota(time_s, "ISL28022", {"Id": 40, "Voltage": v, "Current": a})

    def _under(self, template, values):
        return [(f"{self.device}/{template.format(name)}", x) for name, x in values.items()]

    def _esphome_ina226(self, _, v, a, __):
        return self._under("sensor/ina226_{}/state", {"bus_voltage": v, "current": a})

    def _esphome_ina2xx(self, _, v, a, __):
        return self._under("sensor/ina228_{}/state", {"bus_voltage": v, "current": a})

    def _battery_emulator_2(self, *readings):
        return [(f"{topic}_2", payload) for topic, payload in self._battery_emulator(*readings)]

    def _battery_emulator_3(self, *readings):
        return [(f"{topic}_3", payload) for topic, payload in self._battery_emulator(*readings)]

    def _esphome_ina3221(self, _, v, a, __):
        return self._under("sensor/ina3221_channel_2_{}/state", {"bus_voltage": v, "current": a})

    def _esphome_jbd_bms(self, _, v, a, c, probe="temperature_1"):
        return self._under("sensor/{}/state", {probe: c, "cell_voltage_1": v, "current": -a})

    _esphome_seplos_bms = _esphome_daly_bms = _esphome_jbd_bms

    def _esphome_pace_bms(self, *sample):
        return self._esphome_jbd_bms(*sample, "battery_temperature_1")

    def _esphome_ant_bms(self, time_s, v, a, c):
        return self._esphome_jbd_bms(time_s, v, -a, c)

    def _ha_statestream(self, time_s, v, a, c):
        return self._changed(time_s, dict(self._esphome_jbd_bms(time_s, v, a, c)), float("inf"))

    def _diybms_pzem(self, time_s, v, a, c):
        return self._diybms(time_s, v, -a, c)

    def _batmon_ha_shunt(self, time_s, v, a, c):
        values = {"soc/total_voltage": v, "soc/current": -a, "temperatures/1": c}
        return self._changed(time_s, dict(self._under("{}", values)), 10)

    def _python_daly_bms(self, _, v, a, c):
        return self._under("{}", {"temperatures/1": c, "soc/current": a, "cell_voltages/1": v})

    def _battery_emulator(self, _, v, a, c):
        info = {"battery_current": -a, "cell_max_voltage": v, "temperature_min": c}
        return self._under("{}", {"info": info, "spec_data": {"cell_voltages": [v]}})

    def _opendtu_onbattery(self, _, v, a, __):
        cells = dict.fromkeys(("Cell1MilliVolt", "CellMinMilliVolt"), round(1000 * v))
        return self._under("battery/{}", {"current": -a} | cells)

    def _solar_assistant(self, _, v, a, c):
        return self._under("{}/state", {"temperature": c, "current": -a, "voltage": v})

    def _mpp_solar(self, _, v, a, __):
        values = {"voltage": v, "charging_current": max(-a, 0), "discharge_current": max(a, 0)}
        return self._under("status/battery_{}/value", values)

    def _daly2mqtt(self, _, v, a, c):
        values = {"Cell_Temperature_1": c, "Current": -a, "Cells_Voltage/Cell_1": v}
        return self._under("Pack_{}", values)

    def _bmspace(self, _, v, a, c):
        return self._under(
            "{}", {"temps/temp_1": c, "v_cells/cell_1": round(1000 * v), "i_pack": -a}
        )

    def _signalk(self, _, v, a, c):
        return self._under("{}", {"temperature": round(c + 273.15, 2), "voltage": v, "current": -a})

    def _esphome_ina219(self, _, v, a, __):
        values = {"bus_voltage": round(v - 0.1 * a, 3), "shunt_voltage": 0.1 * a, "current": a}
        return [(f"{self.device}/sensor/{name}/state", x) for name, x in values.items()]

    def _esphome_jk_bms(self, _, v, a, c):
        values = {
            "cell_voltage_1": v,
            "cell_voltage_2": 0.0,
            "min_cell_voltage": v,
            "current": round(-a, 2),
            "balancing_current": 0.0,
            "temperature_sensor_1": c,
        }
        return [(f"{self.device}/sensor/{name}/state", x) for name, x in values.items()]

    def _diybms(self, _, v, a, c):
        return [
            (f"{self.device}/0/0", {"voltage": v, "exttemp": round(c)}),
            (f"{self.device}/modbus_A90", {"valid": 1, "voltage": v, "current": -a}),
            (f"{self.device}/bank/0", {"voltage": v, "range": 0}),
        ]

    def _batmon_ha(self, time_s, v, a, c):
        values = {"soc/current": -a, "cell_voltages/1": v, "cell_voltages/min": v}
        values |= {"cell_voltages/min_index": 1, "temperatures/1": c}
        return self._changed(time_s, {f"{self.device}/{k}": x for k, x in values.items()}, 10)

    def _victron(self, time_s, v, a, c, voltage="Voltages/Cell1"):
        values = {"Dc/0/Voltage": v, voltage: v, "Dc/0/Current": -a, "Dc/0/Temperature": c}
        topics = {f"N/{self.device}/{path}": {"value": x} for path, x in values.items()}
        topics["N/c0ffee/heartbeat"] = {"value": time_s // 3 * 3}
        return self._changed(time_s, topics, float("inf"))

    def _victron_shunt(self, time_s, v, a, c):
        return self._victron(time_s, v, a, c, "Dc/0/Voltage")

    def _changed(self, time_s, values, repeat_s):
        for topic, value in values.items():
            last, sent_s = self._sent.get(topic, (None, time_s))
            if value != last or time_s - sent_s >= repeat_s:
                self._sent[topic] = value, time_s
                yield topic, value
