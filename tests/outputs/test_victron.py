import json

import pytest

from bms_service.outputs.victron import victron_messages
from tests.pipeline.packs.site import START_S, feed, frames, site

# What dbus-mqtt-battery takes, of its paths on the GX's bus. It warns of any other at each message.
DRIVERS_KEYS = {
    "Dc": {"Power", "Voltage", "Current", "Temperature"},
    "System": {"MinCellVoltage", "MaxCellVoltage"},
    "Alarms": {
        *("LowVoltage", "HighVoltage", "LowCellVoltage", "HighCellVoltage", "LowSoc"),
        *("HighChargeCurrent", "HighDischargeCurrent", "CellImbalance", "InternalFailure"),
        *("LowTemperature", "HighTemperature", "LowChargeTemperature", "HighChargeTemperature"),
    },
    **dict.fromkeys(("Soc", "Soh", "TimeToGo", "ConnectionInformation")),
    **dict.fromkeys(("InstalledCapacity", "Capacity", "ConsumedAmphours")),
}


def sent(made):
    messages = victron_messages(made, made.batteries.names(), "bms")
    return {topic: json.loads(payload) for topic, payload in messages}


@pytest.mark.parametrize("current_a", [20.0, -20.0])
def test_the_driver_gets_its_own_keys_units_and_sign(current_a):
    made = site()
    feed(made, frames(made, "b", current_a, end_s=180))
    message = sent(made)["bms/b/victron"]
    dc = {"Power": -13.2 * current_a, "Voltage": 13.2, "Current": -current_a, "Temperature": 20}
    assert message["Dc"] == pytest.approx(dc)
    left_ah = 60 - current_a / 20
    charge = [message[key] for key in ("Soc", "Capacity", "ConsumedAmphours", "InstalledCapacity")]
    assert charge == pytest.approx([left_ah, left_ah, 100 - left_ah, 100], abs=0.5)
    assert (message["TimeToGo"] is None) == (current_a < 0)
    for key, value in message.items():
        assert set(value) <= DRIVERS_KEYS[key] if DRIVERS_KEYS[key] else key in DRIVERS_KEYS
        values = value.values() if isinstance(value, dict) else [value]
        assert all(each is None or type(each) in (int, float, str) for each in values)


def test_an_alarm_is_sent_and_then_cleared_with_a_zero():
    made = site()
    feed(made, frames(made, "b", -5.0, volts=(3.7, 3.6, 3.6, 3.6)))
    assert sent(made)["bms/b/victron"]["Alarms"]["HighVoltage"] == 2
    feed(made, frames(made, "b", 0.0, 610, 1200, volts=(3.5,) * 4))
    assert sent(made)["bms/b/victron"]["Alarms"]["HighVoltage"] == 0


def test_a_stale_battery_falls_silent_and_its_bank_goes_on_without_it():
    made = site({"house": ["a", "b"]})
    feed(made, frames(made, "a", 10.0), frames(made, "b", 5.0))
    assert sent(made)["bms/house/victron"]["Dc"]["Current"] == -15
    feed(made, frames(made, "a", 10.0, 610, 1200))
    made.expire(START_S + 1200)
    assert set(sent(made)) == {"bms/house/victron", "bms/a/victron"}
    made.expire(START_S + 1800)
    assert not sent(made)
