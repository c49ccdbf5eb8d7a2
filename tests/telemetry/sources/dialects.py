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
    "esphome-ina219": "node",
    "esphome-jk-bms": "jk",
    "diybms": "emon/diybms",
    "batmon-ha": "battery1",
    "victron": "c0ffee/battery/512",
    "victron-shunt": "c0ffee/battery/279",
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
