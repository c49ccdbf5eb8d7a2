"""A bridge that has lost its battery, a state's words, and a shunt that serves a BMS's cells."""

import pytest

from bms_service.telemetry.samples import RETAINED
from tests.telemetry.sources.dialects import (
    START_S,
    Dialect,
    counts,
    decoder_for,
    rows,
    send,
)

MAPPED = {"pack": "p", "voltage_topic": "b", "voltage_path": "v", "current_path": "a"}


def hear(decoder, dialect, after_s, current_a=5.0):
    for topic, payload in dialect.messages(START_S + after_s, 3.3, current_a, 20):
        decoder.feed(topic, payload, START_S + after_s, 0)


@pytest.mark.parametrize(
    ("preset", "topic", "alive", "lost"),
    [
        ("opendtu-onbattery", "solar/battery/dataAge", "4", "75"),
        ("daly2mqtt", "BMS01/Pack_Status", "Discharge", "offline"),
    ],
)
def test_a_bridge_that_only_repeats_itself_gives_no_samples(preset, topic, alive, lost):
    decoder, dialect, sampled = decoder_for(preset), Dialect(preset), []
    for step, sign_of_life in enumerate([alive] * 3 + [lost] * 3 + [alive] * 3):
        send(decoder, topic, sign_of_life, START_S + 10 * step)
        hear(decoder, dialect, 10 * step)
        sampled.append(len(rows(decoder)))
    assert sampled == [1, 1, 1, 0, 0, 0, 1, 1, 1]
    assert counts(decoder) == {"no_reading": 3}


def test_a_sign_of_life_may_be_in_the_message_or_retained():
    decoder = decoder_for(MAPPED | {"status_path": "online"})
    for online in (True, False, 1, 0):
        send(decoder, "b", {"v": 3.3, "a": 1, "online": online})
        assert len(rows(decoder)) == online
    decoder = decoder_for(MAPPED | {"status_topic": "b/link"})
    send(decoder, "b/link", "Offline", flags=RETAINED)
    send(decoder, "b", {"v": 3.3, "a": 1})
    assert not rows(decoder)


@pytest.mark.parametrize(
    ("state", "current_a"),
    [
        *((word, -2) for word in ("Charging", "CC_Chg", "Bulk", "on", "Charger on")),
        *((word, 2) for word in ("Charged", "Charger off", "not charging", "Charge complete")),
        *((word, 2) for word in ("Discharging", "Idle", "off")),
    ],
)
def test_only_words_that_mean_charging_count_as_a_charge(state, current_a):
    decoder = decoder_for(MAPPED | {"direction_path": "state"})
    send(decoder, "b", {"v": 3.3, "a": 2, "state": state})
    assert rows(decoder) == [("p/1", 3.3, current_a)]


def test_opendtu_gives_its_temperature():
    decoder = decoder_for("opendtu-onbattery")
    send(decoder, "solar/battery/BatteryTempOneCelsius", "-5")
    hear(decoder, Dialect("opendtu-onbattery"), 0)
    assert rows(decoder, "temperature_c") == [("solar/1", -5)]


def test_each_battery_of_an_emulator_is_a_pack():
    presets = "battery-emulator", "battery-emulator-2", "battery-emulator-3"
    decoder = decoder_for(*presets)
    for current_a, preset in enumerate(presets, 1):
        hear(decoder, Dialect(preset), 0, current_a)
    assert rows(decoder) == [("BE/1", 3.3, 1), ("BE-2/1", 3.3, 2), ("BE-3/1", 3.3, 3)]


def test_a_shunt_gives_the_cells_its_mean_current_until_it_falls_silent():
    shunt = {"preset": "esphome-ina226", "device": "node226", "current_for": "jk"}
    decoder = decoder_for("esphome-jk-bms", shunt)
    for second in range(61):
        if second <= 30:
            hear(decoder, Dialect("esphome-ina226"), second, 0.3 + 10 * (second % 10 == 3))
        if second % 10 == 0:
            hear(decoder, Dialect("esphome-jk-bms"), second + 0.1, 0.0)
    # The BMS reads nothing of a small load, nor of a pulse between its samples.
    assert [row[2] for row in rows(decoder)] == [0.3, 1.3, 1.3, 1.3, 0, 0, 0]
    assert list(decoder.roster.packs) == ["jk"]
