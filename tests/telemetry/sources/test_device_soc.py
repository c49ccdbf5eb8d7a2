"""The device's own SoC, from each bridge that has one."""

import json

import pytest

from bms_service.telemetry.wire.encode import encode_samples
from tests.telemetry.sources.dialects import DEVICES, START_S, Dialect, counts, decoder_for, send

ESPHOME = "{}/sensor/state_of_charge/state", 61.5
GAUGES = {
    **{f"esphome-{make}-bms": ESPHOME for make in ("jk", "jbd", "seplos", "daly", "pace")},
    "esphome-ant-bms": ("{}/sensor/ant_soc/state", 61.5),
    "ha-statestream": ESPHOME,
    "diybms": ("{}/modbus_A90", {"soc": 61.5}),
    "batmon-ha": ("{}/soc/soc_percent", 61.5),
    "batmon-ha-shunt": ("{}/soc/soc_percent", 61.5),
    "python-daly-bms": ("{}/soc/soc_percent", 61.5),
    "victron": ("N/{}/Soc", {"value": 61.5}),
    "victron-shunt": ("N/{}/Soc", {"value": 61.5}),
    "battery-emulator": ("{}/info", {"SOC": 61.5}),
    "battery-emulator-2": ("{}/info_2", {"SOC": 61.5}),
    "battery-emulator-3": ("{}/info_3", {"SOC": 61.5}),
    "opendtu-onbattery": ("{}/battery/stateOfCharge", 61.5),
    "solar-assistant": ("{}/state_of_charge/state", 61.5),
    "mpp-solar": ("{}/status/battery_capacity/value", 61.5),
    "daly2mqtt": ("{}/Pack_SOC", 61.5),
    "bmspace": ("{}/soc", 61.5),
    "signalk": ("{}/capacity/stateOfCharge", 0.615),
}


def gauges_of(samples, decoder):
    messages = encode_samples(samples, decoder.roster)
    return [json.loads(payload).get("device_soc") for _, payload in messages]


def gauges(decoder):
    """Of each new sample."""
    return gauges_of(decoder.take(), decoder)


def play(decoder, preset, gauge):
    """The gauge joins the bridge's message on that topic, if it has one."""
    dialect, (topic, value) = Dialect(preset), gauge
    topic = topic.format(DEVICES[preset])
    for second in range(0, 20, 2):
        messages = dict(dialect.messages(START_S + second, 3.3 + second / 1000, 1.0, 20))
        messages[topic] = json.loads(messages[topic]) | value if topic in messages else value
        for message in messages.items():
            send(decoder, *message, START_S + second)


@pytest.mark.parametrize("preset", GAUGES)
def test_each_preset_supplies_it(preset):
    play(decoder := decoder_for(preset), preset, GAUGES[preset])
    assert 0.615 in gauges(decoder)[-3:]


def test_only_bare_sensors_have_none():
    assert all("-i" in preset or "pzem" in preset for preset in DEVICES.keys() - GAUGES.keys())


@pytest.mark.parametrize("value", ["unknown", -1, 6500, "", None])
def test_a_bad_one_costs_no_sample(value):
    play(decoder := decoder_for("bmspace"), "bmspace", ("{}/soc", value))
    assert gauges(decoder) == [None] * 10 and not counts(decoder)


def test_our_own_format_takes_a_fraction():
    decoder = decoder_for()
    for soc in (0, 0.615, 1, 61.5, True, "0.5"):
        send(decoder, "bms/a/telemetry", {"current_a": 1, "voltages_v": [3.3], "device_soc": soc})
    assert gauges(decoder) == [0, 0.615, 1, None, None, None]


def test_a_shunt_that_gives_a_pack_its_current_gives_its_soc_too():
    shunt = {"preset": "batmon-ha-shunt", "device": "smartshunt", "current_for": "bmspace-pack_1"}
    decoder = decoder_for("bmspace", shunt)
    dialects = Dialect("batmon-ha-shunt"), Dialect("bmspace")
    for second in range(10):
        send(decoder, "smartshunt/soc/soc_percent", 61.5, START_S + second)
        for dialect in dialects:
            for topic, payload in dialect.messages(START_S + second, 3.3, 1.0 + second, 20):
                send(decoder, topic, payload, START_S + second)
    assert gauges(decoder)[-1] == 0.615


def test_a_preset_whose_topics_are_laid_out_anew_still_loads():
    topics = {"voltage_topic": "x/{pack}/v", "current_topic": "x/{pack}/i"}
    decoder = decoder_for({"preset": "signalk", "temperature_topic": "x/{pack}/t"} | topics)
    assert len(decoder.subscriptions()) == 2 + 3
